"""A proximal Newton step on more working columns than a matrix should be formed of."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmfast._types import Floats
from glmfast.penalized import lagrangian
from glmfast.penalized.curvature import Curvature, dot
from glmfast.penalized.quadratic import Subproblem, shrink

# Gradient steps are cheap, but correlated columns make them short. They give way to Newton's after
# this many, or sooner once their number times their stiffness is beyond the budget.
_GRADIENT_STEPS, _BUDGET = 3000, 50_000
_STRONG_RIDGE, _ROUNDS_OF_SIGNS = 0.1, 10  # the ridge as a share of a column's own curvature


def by_products(problem: Subproblem, curvature: Curvature) -> Floats:
    """The change in the working coefficients, through products with X."""
    centred = replace(problem, score=curvature.centred(problem.score))
    if problem.l1.any():
        near = _newton_on_signs(centred, curvature) or _accelerated_gradient(centred, curvature)
        values = near.coefficients if near.solved else lagrangian.minimize(near, curvature)
        change = values - problem.coefficients
    else:
        change = curvature.solve(
            np.ones(len(problem.l2), bool), problem.l2, centred.pull, problem.tolerances
        )
    return curvature.with_intercept(change, problem.score)


def _newton_on_signs(problem: Subproblem, curvature: Curvature) -> Subproblem | None:
    """Guesses the signs and solves for them, in turn. That settles only under a strong ridge."""
    held = problem.l1 > 0
    if np.median(problem.l2[held] / curvature.diagonal[held]) < _STRONG_RIDGE:
        return None
    signs = np.sign(problem.coefficients)
    for _ in range(_ROUNDS_OF_SIGNS):
        entering = (signs == 0) & (np.abs(problem.pull) > problem.l1)
        signs = np.where(entering, np.sign(problem.pull), signs)
        active = (signs != 0) | ~held
        rest = problem.pull - problem.l1 * signs
        values = problem.coefficients + curvature.solve(
            active, problem.l2, rest, problem.tolerances / 10
        )
        leaving = held & (values * signs <= 0)
        values[leaving], signs[leaving] = 0, 0
        score = problem.score - curvature.times(values - problem.coefficients)
        problem = replace(problem, coefficients=values, score=score)
        if problem.solved:
            return problem
    return None


def _accelerated_gradient(problem: Subproblem, curvature: Curvature) -> Subproblem:
    """The problem at better coefficients: FISTA, whose momentum restarts when it points uphill."""
    before, stiffness, run = problem, 1.0, 0
    for count in range(_GRADIENT_STEPS):
        ties, momentum = stiffness * curvature.diagonal, run / (run + 3)
        ahead = problem.coefficients + momentum * (problem.coefficients - before.coefficients)
        score = problem.score + momentum * (problem.score - before.score)
        values = shrink(ties * ahead + score, problem.l1) / (ties + problem.l2)
        step = values - ahead
        fall = curvature.times(step)
        if (bend := dot(step, fall)) > (allowed := dot(ties * step, step)):
            stiffness *= max(1.5, bend / allowed)
            continue
        run = 0 if dot(ties * step, values - problem.coefficients) < 0 else run + 1
        before, problem = problem, replace(problem, coefficients=values, score=score - fall)
        if problem.solved or count * stiffness > _BUDGET:
            break
    return problem
