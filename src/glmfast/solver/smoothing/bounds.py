"""Bounds on coefficients. Those that sit on one are an offset, and any solver fits the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution
from glmfast.solver.stream import AnyRows

# Of some of the columns, from a guess.
SolverOfColumns = Callable[[AnyRows, Indices, Floats | None], ShapedSolution]
# In standard errors. A coefficient leaves its bound only for a pull beyond this.
_LEAST_PULL = 1e-5


def with_held(rows: Rows, values: Floats, free: Indices) -> Rows:
    """`values` has zeros for the free columns."""
    return rows.select(free).with_offset(rows.linear_predictor(values))


def solve_bounded(
    rows: AnyRows, lower: Floats, upper: Floats, solver: SolverOfColumns, guess: Floats | None
) -> ShapedSolution:
    """By Júdice and Pires's pivoting: all that are on the wrong side change over at once. While
    that does not make them fewer, only the last does, which cannot cycle."""
    held = np.where(lower == upper, lower, np.nan)
    fewest, chances, steps = len(held) + 1, 3, 0
    for _ in range(100 + 10 * len(held)):
        free, values = np.flatnonzero(np.isnan(held)), np.nan_to_num(held)
        own = (
            rows
            if len(free) == len(held)
            else rows.mapped(partial(with_held, values=values, free=free))
        )
        shaped = _among(solver(own, free, None if guess is None else guess[free]), free, values)
        solution, steps = (
            shaped.solution,
            steps + (shaped.steps or shaped.solution.history.iterations),
        )
        nearest = np.clip(solution.coefficients, lower, upper)
        is_wrong = nearest != solution.coefficients
        if len(free) < len(held):
            pulls = _pulls(rows, shaped)
            is_wrong |= (lower < upper) & (
                ((held == lower) & (pulls > _LEAST_PULL))
                | ((held == upper) & (pulls < -_LEAST_PULL))
            )
        if not (count := int(np.count_nonzero(is_wrong))):
            return replace(shaped, steps=steps)
        fewest, chances = (count, 3) if count < fewest else (fewest, chances - 1)
        changed = np.flatnonzero(is_wrong)[0 if chances >= 0 else -1 :]
        held[changed] = np.where(np.isnan(held[changed]), nearest[changed], np.nan)
        guess = None if solution.n_separated_rows else nearest
    return replace(shaped, solution=replace(solution, coefficients=nearest, converged=False))


def _pulls(rows: AnyRows, shaped: ShapedSolution) -> Floats:
    objective = Objective(rows, shaped.family)
    summary = objective.summarize(shaped.solution.coefficients, Information.expected)
    return summary.score / np.sqrt(
        objective.dispersion(summary) * summary.information.diagonal() + 1e-300
    )


def _among(shaped: ShapedSolution, free: Indices, values: Floats) -> ShapedSolution:
    solution, width = shaped.solution, len(values)
    if len(free) == width:
        return shaped
    coefficients, lost = values.copy(), np.ones(width)
    coefficients[free], lost[free] = (
        solution.coefficients,
        0 if solution.lost_df is None else solution.lost_df,
    )
    whole = replace(
        solution,
        coefficients=coefficients,
        basis=solution.basis.within(free, width),
        aliased=solution.aliased.within(free, width),
        separated=solution.separated.within(free, width),
        lost_df=lost,
        at_bounds=tuple(np.delete(np.arange(width), free).tolist()),
    )
    return replace(shaped, solution=whole)
