"""The table of a fit's smooths."""

from __future__ import annotations

from typing import TYPE_CHECKING

from glmfast.results.fit import Fit, parts_of
from glmfast.results.smooth_terms import smooth_table

if TYPE_CHECKING:
    import pandas as pd


def smooths(fit: Fit) -> pd.DataFrame:
    """A row for each smooth, or for each level of its `by`.

    `edf` is its effective degrees of freedom, which are 1 for a straight line. `df`, `statistic`
    and `pvalue` test that it is zero: by F where the dispersion is estimated, and otherwise by χ².
    `penalty` is its smoothing parameter, and `penalty_2` that of a surface's second variable.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"x": range(8), "y": [1, 3, 2, 5, 4, 7, 6, 9]}
    >>> gf.smooths(gf.glm("y ~ s(x, k=5)", data))["edf"].round(2).to_dict()
    {'s(x, k=5)': 1.0}
    """
    parts = parts_of(fit, "gf.smooths")
    return smooth_table(parts.curves, parts.smooths)
