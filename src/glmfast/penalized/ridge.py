"""The effective degrees of freedom and the variances of a ridge fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.penalized.standardized import Standardized
from glmfast.solver.cholesky import Cholesky, shifted

_LARGEST_SIDE = 5000


def ridge_spread(columns: Standardized, weights: Floats, l2: Floats) -> tuple[float, Floats]:
    """tr(A⁻¹ H) and the diagonal of A⁻¹ H A⁻¹, where H = X'WX and A = H + diag(l2).

    Both are NaN if the rows and the columns are each too many for a square matrix.
    """
    usable = np.flatnonzero(columns.usable)
    design, variances = columns.rows.design.select(usable), np.zeros(len(l2))
    # The model's intercept, from the coefficients of the centred columns.
    intercept = np.zeros(len(l2))
    if columns.intercept is not None:
        intercept[columns.intercept], intercept[columns.shifted] = 1.0, -columns.shifts
    if min(design.n_rows, len(usable)) > _LARGEST_SIDE:
        return np.nan, variances + np.nan
    own: Any
    if len(usable) <= design.n_rows:
        information = design.gram(weights)
        inverse = shifted(Cholesky.of, information + np.diag(l2[usable]), 1e-15).into_inverse()
        smoother = inverse @ information
        df, variances[usable] = np.trace(smoother), np.sum(smoother * inverse, axis=1)
        own = intercept[usable] @ smoother @ inverse @ intercept[usable]
    else:
        df, influence = _by_rows(design, weights, l2[usable])
        variances[usable] = np.sum(influence**2, axis=1)
        own = np.sum((intercept[usable] @ influence) ** 2)
    if columns.intercept is not None:
        variances[columns.intercept] = own
    return float(df), variances


def _by_rows(design: Design, weights: Floats, l2: Floats) -> tuple[float, Floats]:
    """Through a matrix of rows by rows: the trace, and A⁻¹ X' √W."""
    weighted, free = np.sqrt(weights)[:, np.newaxis] * design.to_dense(), l2 == 0
    regression = np.linalg.pinv(weighted[:, free])
    slopes = regression @ weighted[:, ~free]
    rest = weighted[:, ~free] - weighted[:, free] @ slopes
    kernel = (rest / l2[~free]) @ rest.T + np.eye(len(weights))
    influence = np.empty(weighted.T.shape)
    influence[~free] = np.linalg.solve(kernel, rest / l2[~free]).T
    influence[free] = regression - slopes @ influence[~free]
    return float(np.sum(influence * weighted.T)), influence
