"""Rows with the same predictors, as one row with their mean response and their summed weight.

The optimum is the same, and a design of factors often has far fewer such cells than rows.
"""

from __future__ import annotations

import numpy as np

from glmfast._types import Floats
from glmfast.families import Family
from glmfast.solver.rows import Rows

_FEWEST_ROWS = 30_000
_GLIMPSE = 4096
_ROWS_PER_CELL = 8


def merged_rows(rows: Rows, family: Family) -> Rows | None:
    """None where a glimpse shows too few repeats for merging to pay."""
    if not rows.design.coded or len(rows) < _FEWEST_ROWS:
        return None
    import pandas as pd

    # Under the Poisson variance and the log link, exposures add up as well.
    adds_exposure = family._variance.shape == 1 and family._canonical
    # Equal rows have the same product with any vector. Should two others share one by chance, the
    # start is a little worse, and the pass over all rows corrects it.
    vector = np.random.default_rng(0).uniform(1, 2, rows.n_columns)

    def keys(part: Rows) -> Floats:
        return part.design.times(vector) if adds_exposure else part.linear_predictor(vector)

    glimpse = np.random.default_rng(0).choice(len(rows), _GLIMPSE, replace=False)
    repeats = _GLIMPSE - len(np.unique(keys(rows.take(np.sort(glimpse)))))
    if repeats * len(rows) / _ROWS_PER_CELL < _GLIMPSE**2 / 2:
        return None
    cells, distinct = pd.factorize(keys(rows).view(np.int64), size_hint=1 << 15)
    if 2 * len(distinct) > len(rows):
        return None
    examples = np.empty(len(distinct), np.int64)
    examples[cells] = np.arange(len(rows))
    weights, offset = np.bincount(cells, rows.weights).astype(np.float64), rows.offset

    def mean(values: Floats) -> Floats:
        sums = np.bincount(cells, values if rows.weights is None else values * rows.weights)
        return np.divide(sums, weights, values[examples], where=weights > 0)

    if offset is not None:
        with np.errstate(all="ignore"):
            offset = np.log(mean(np.exp(offset))) if adds_exposure else offset[examples]
    response = np.clip(mean(rows.response), *family._variance.means)
    return Rows(rows.design.take(examples), response, weights, offset)
