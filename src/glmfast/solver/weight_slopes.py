"""How a row's weight changes with its linear predictor, which moves a Laplace approximation."""

from __future__ import annotations

import math

import numpy as np

from glmfast import _core
from glmfast._types import Floats
from glmfast.families import Family
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows


def weight_slopes(
    rows: Rows, family: Family, eta: Floats, scores: Floats, weights: Floats
) -> Floats:
    """Of each row's observed information, which is `weights`."""
    kind, shape = family._variance.kernel, family._variance.shape
    if family._canonical and kind == _core.Variance.binomial:
        # 1 − 2μ, from the score y − μ.
        slopes = (scores if rows.weights is None else scores / rows.weights) - rows.response
        slopes *= 2
        slopes += 1
        return np.multiply(slopes, weights, out=slopes)
    if family.link.name == "log" and family.link._compiled and kind is not None:
        if kind == _core.Variance.negative_binomial:
            return weights * (2 / (1 + shape * np.exp(eta)) - 1)
        if kind != _core.Variance.binomial:
            slopes = (3 - 2 * shape) * weights
            return slopes if shape in (1, 2) else slopes - (shape - 1) * (2 - shape) * scores
    steps = np.full(len(eta), 2e-5)
    if family._link_power:
        steps *= np.where(eta == 0, 1e-3, np.abs(eta))
    for end in filter(math.isfinite, family._ends):
        np.minimum(steps, 2e-5 * np.abs(eta - end), out=steps)
    below, above = (
        row_terms(rows, family, eta + side * steps, "information", observed=True)[0]
        for side in (-1, 1)
    )
    return (above - below) / (2 * steps)
