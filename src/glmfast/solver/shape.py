"""Estimates the negative binomial's α or the Tweedie power, with the coefficients profiled out."""

from __future__ import annotations

import math

import numpy as np

from glmfast._types import Floats
from glmfast.errors import Unfittable
from glmfast.families import Family, NegativeBinomial
from glmfast.solver.alpha import estimate_alpha
from glmfast.solver.basis import Basis
from glmfast.solver.newton import History, Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.power import estimate_power
from glmfast.solver.rank import NullSpace
from glmfast.solver.solve import ShapedSolution, Solution, Solver, solve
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


def solve_without_columns(rows: AnyRows, family: Family, settings: Settings) -> ShapedSolution:
    """Where every coefficient is held, and so in the offset."""
    if family._shape_unknown:
        return estimate_shape(rows, family, settings)
    summary = Objective(rows, family).summarize(np.empty(0), Information.none)
    if summary.objective == math.inf:
        raise Unfittable(
            f"the bounds give some row a mean that is not valid under the {family.link.name} link."
        )
    empty, nothing = (np.empty(0), Basis.of(0), np.empty((0, 0))), NullSpace.empty(0)
    totals, history = (summary.deviance, summary.pearson), History([], [0.0])
    return ShapedSolution(Solution(*empty, *totals, True, history, nothing, nothing), family)
