"""Which rows depend on the directions in which the data do not fix the coefficients."""

from __future__ import annotations

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.design.matrix import Design

# A row's terms count as cancelling to within this share of their size.
_CANCELLATION = 1e-7


def generic_weights(count: int) -> Floats:
    """Fixed weights that no structure in the data will cancel."""
    return np.random.default_rng(1).uniform(1, 2, count)


def moved_rows(design: Design, direction: Floats) -> Mask:
    """Those in which a predictor changes along the direction, which has a column for each."""
    moved = np.zeros(design.n_rows, bool)
    for own in direction.T[direction.any(axis=0)]:
        moved |= design.signs(own, _CANCELLATION) != 0
    return moved


def sensitivities(design: Design, direction: Floats, jacobian: Floats) -> Floats:
    """By outcome and row, how fast the mean changes as the row's predictors go along the direction.

    The jacobian is by outcome, predictor and row. The fastest predictor moves at a speed of one.
    """
    found = np.zeros((len(jacobian), design.n_rows))
    if len(rows := np.flatnonzero(moved_rows(design, direction))):
        speeds = design.take(rows).times(direction).T
        speeds /= np.abs(speeds).max(axis=0)
        found[:, rows] = np.abs(np.einsum("okn,kn->on", jacobian[:, :, rows], speeds))
    return found
