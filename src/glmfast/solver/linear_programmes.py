"""Linear programmes with a constraint for every row, solved on the few rows that bind."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design
from glmfast.solver.rows import Rows

# HiGHS's tightest setting. The programmes here are scaled so that their numbers are near 1.
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Where one method meets numerical trouble, another often does not.
_ATTEMPTS = (("highs", _TIGHT), ("highs-ipm", _TIGHT), ("highs-ds", {"presolve": False}))
SIGN_TOLERANCE = 1e-9


class UnsolvedProgramme(ArithmeticError):
    """No method solved it, so nothing is known: not that it has no solution."""


def inside_interval(rows: Rows, interval: tuple[float, float], level: float) -> Floats:
    """Coefficients that keep η as far inside the interval as `level` is, or as far as they can."""
    rows = rows.take(np.flatnonzero(rows.prior_weights > 0))
    edges = [(e, inward) for e, inward in zip(interval, (1, -1), strict=True) if math.isfinite(e)]
    room = min(abs(level - edge) for edge, _ in edges)
    scales = np.sqrt(rows.design.weighted_squares(np.ones(len(rows))) / len(rows))
    scales[scales == 0] = 1
    offset = np.zeros(len(rows)) if rows.offset is None else rows.offset

    # The unknowns are the scaled coefficients and the least distance, both in units of `room`.
    def constraints(chosen: Indices) -> tuple[Floats, Floats]:
        block = rows.design.take(chosen).to_dense() / scales
        ones = np.ones((len(chosen), 1))
        return (
            np.vstack([np.hstack([-inward * block, ones]) for _, inward in edges]),
            np.concatenate([inward * (offset[chosen] - edge) / room for edge, inward in edges]),
        )

    def violations(solution: Floats) -> Floats:
        eta = rows.linear_predictor(room * solution[:-1] / scales)
        distance = np.min([inward * (eta - edge) for edge, inward in edges], axis=0) / room
        return solution[-1] - distance - abs(solution[-1]) / 2

    gain = np.append(np.zeros(len(scales)), 1.0)
    bounds = [(None, None)] * len(scales) + [(None, 1.0)]
    try:
        return room * _maximize(gain, bounds, len(rows), constraints, violations)[:-1] / scales
    except UnsolvedProgramme:
        return np.full(len(scales), np.nan)  # a start that is passed over


def improving_direction(design: Design, sides: Floats, directions: Floats) -> Floats | None:
    """The mix d of the directions that has side · x'd ≥ 0 in every row, with the largest sum."""
    gram = design.gram(np.ones(len(sides)))
    sizes = np.einsum("ij,ij->j", directions, gram @ directions)
    visible = sizes > 1e-14 * (gram.diagonal() @ directions**2)
    if not visible.any():
        return None
    directions = directions[:, visible] / np.sqrt(sizes[visible] / len(sides))

    def constraints(chosen: Indices) -> tuple[Floats, Floats]:
        dense = design.take(chosen).to_dense()
        block = -sides[chosen, np.newaxis] * (dense @ directions)
        block[np.abs(block) < SIGN_TOLERANCE * (np.abs(dense) @ np.abs(directions))] = 0
        largest = np.abs(block).max(axis=1, keepdims=True)
        return block / np.where(largest > 0, largest, 1), np.zeros(len(chosen))

    def mixed(solution: Floats) -> Floats:
        direction = directions @ solution
        return np.where(
            np.abs(direction) > 1e-12 * (np.abs(directions) @ np.abs(solution)), direction, 0
        )

    def violations(solution: Floats) -> Floats:
        direction = mixed(solution)
        wrong = sides * design.signs(direction, SIGN_TOLERANCE) < 0
        return np.where(wrong, np.abs(design.times(direction)), 0.0)

    gain = design.transposed_times(sides) @ directions / len(sides)
    solution = _maximize(gain, [(-1.0, 1.0)] * len(gain), len(sides), constraints, violations)
    # Any multiple of a direction that gains is one too, so the best would reach a bound.
    if np.abs(solution).max() < 0.5:
        return None
    return mixed(np.where(np.abs(solution) > 1e-10, solution, 0))


def _maximize(
    gain: Floats,
    bounds: list,
    n_rows: int,
    constraints: Callable[[Indices], tuple[Floats, Floats]],
    violations: Callable[[Floats], Floats],
) -> Floats:
    """Maximize gain · z with A z ≤ b, adding the rows that are violated most until none is."""
    from scipy.optimize import linprog

    batch = 4 * len(gain) + 200
    chosen = np.unique(np.linspace(0, n_rows - 1, batch).astype(np.int64))
    while True:
        matrix, limits = constraints(chosen)
        for method, options in _ATTEMPTS:
            result = linprog(-gain, matrix, limits, bounds=bounds, method=method, options=options)
            if result.status == 0:
                break
        else:
            raise UnsolvedProgramme
        excess = violations(result.x)
        excess[chosen] = 0
        violated = np.flatnonzero(excess > 0)
        if not len(violated):
            return result.x
        chosen = np.union1d(chosen, violated[np.argsort(excess[violated])[-batch:]])
