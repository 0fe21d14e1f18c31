"""Weights that fall with a row's distance from the bulk of the design."""

from __future__ import annotations

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows

_SAMPLE, _CHUNK = 20_000, 1 << 16


def leverage_weights(rows: Rows) -> Floats:
    """min(1, q / D²), with the squared Mahalanobis distance D² and the 97.5% point q of its χ².

    Far rows would hide each other behind the plain covariance. So it is that of the rows within q,
    found by steps from the medians. A column with one value in most rows, as a factor's, has no
    far rows. Neither has one with two values.
    """
    used = np.flatnonzero(rows.prior_weights > 0)
    most = min(_SAMPLE, 2**23 // rows.n_columns)
    some = (
        used if len(used) <= most else np.sort(np.random.default_rng(0).choice(used, most, False))
    )
    values, counts = rows.design.take(some).to_dense(), rows.observation_counts[some]

    def median(table: Floats) -> Floats:
        return np.quantile(table, 0.5, axis=0, weights=counts, method="inverted_cdf")

    centre = median(values)
    spreads = median(np.abs(values - centre)) / scipy.special.ndtri(0.75)
    is_between = (values > values.min(axis=0)) & (values < values.max(axis=0))
    if not len(columns := np.flatnonzero((spreads > 0) & is_between.any(axis=0))):
        return np.ones(len(rows))
    varied = Design(len(some), (np.ones(len(some)), values[:, columns]))
    repeats = find_rank(Rows(varied, np.zeros(len(some))))[1].columns
    columns = np.delete(columns, repeats - 1)
    count, centre, spreads = len(columns), centre[columns], spreads[columns]
    values, limit = (values[:, columns] - centre) / spreads, scipy.special.chdtri(count, 0.025)
    middle, inverse = np.zeros(count), np.eye(count)

    def distances(table: Floats) -> Floats:
        return np.einsum("ij,ij->i", (table - middle) @ inverse, table - middle)

    for _ in range(10):
        squares = distances(values)
        kept = counts * (squares <= max(limit, median(squares)))
        middle = np.average(values, axis=0, weights=kept)
        covariance = (kept * (values - middle).T) @ (values - middle) / kept.sum()
        inverse = np.linalg.pinv(covariance, hermitian=True)
        inverse *= scipy.special.chdtri(count, 0.5) / (median(distances(values)) or 1.0)
    design = rows.design.select(columns)
    chunks = (design.take(slice(k, k + _CHUNK)).to_dense() for k in range(0, len(rows), _CHUNK))
    squares = np.concatenate([distances((own - centre) / spreads) for own in chunks])
    return limit / np.maximum(squares, limit)
