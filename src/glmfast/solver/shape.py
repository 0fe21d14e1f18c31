"""Estimates the negative binomial's α or the Tweedie power, with the coefficients profiled out."""

from __future__ import annotations

from glmfast._types import Floats
from glmfast.families import Family, NegativeBinomial
from glmfast.solver.alpha import estimate_alpha
from glmfast.solver.newton import Settings
from glmfast.solver.power import estimate_power
from glmfast.solver.solve import ShapedSolution, Solver, solve
from glmfast.solver.stream import AnyRows


def estimate_shape(
    rows: AnyRows,
    family: Family,
    settings: Settings,
    guess: Floats | None = None,
    solver: Solver = solve,
) -> ShapedSolution:
    """At the highest peak of the profile likelihood, which can have several."""
    estimate = estimate_alpha if isinstance(family, NegativeBinomial) else estimate_power
    return estimate(rows, family, settings, guess, solver)


def solve_shaped(
    rows: AnyRows,
    family: Family,
    settings: Settings,
    guess: Floats | None,
    constant: int | None = None,
) -> ShapedSolution:
    """`solve`, with the family's shape estimated if it is unknown."""
    if family._shape_unknown:
        return estimate_shape(rows, family, settings, guess)
    return ShapedSolution(solve(rows, family, settings, guess, constant), family)
