"""What every estimating equation is made of."""

from __future__ import annotations

import math

import numpy as np

from glmfast._types import Floats
from glmfast.families import Family
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows


def standardized(rows: Rows, family: Family, eta: Floats) -> tuple[Floats, Floats] | None:
    """Of one observation of each row: its Pearson residual, and the root of its working weight,
    with the sign of dμ/dη. Their product is its score. None if some mean is not valid."""
    low, high = sorted(family._ends)
    if math.isfinite(low) or math.isfinite(high):
        used = eta if rows.weights is None else eta[rows.weights > 0]
        if not low < used.min() <= used.max() < high:
            return None
    scores, weights = map(
        rows.per_observation, row_terms(rows, family, eta, "score", "information")
    )
    roots = np.sqrt(weights, out=weights)
    if family._ends[0] > family._ends[1]:
        roots *= -1
    residuals = np.divide(scores, roots, out=scores, where=roots != 0)
    return (residuals, roots) if math.isfinite(residuals.sum() + roots.sum()) else None
