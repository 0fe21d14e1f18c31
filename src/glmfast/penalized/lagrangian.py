"""A semismooth Newton augmented Lagrangian method, for a quadratic with a penalty.

It solves a sequence of problems that tie the coefficients ever more loosely to their last values.
Each has a smooth dual, even where the columns outnumber the rows, and a Newton step on that dual
lets any number of coefficients enter or leave at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmfast._types import Floats
from glmfast.penalized.curvature import Curvature, dot
from glmfast.penalized.quadratic import Subproblem, shrink

# A coefficient's tie is its own curvature over the slack. Beyond the last slack, rounding in the
# score would be magnified to the size of the tolerance.
_FIRST_SLACK, _GROWTH, _LAST_SLACK = 100.0, 5.0, 1e6
_MOST_STEPS = 200


@dataclass(frozen=True)
class _Tied:
    """The problem with Σ tie · (β − anchor)² / 2 added.

    A point of its dual is a vector of coefficients, with the score there. It is the optimum once
    it equals the coefficients that answer its score.
    """

    problem: Subproblem
    anchor: Floats
    ties: Floats

    def answer(self, score: Floats) -> Floats:
        """The coefficients at which the penalty and the ties balance a score."""
        problem = self.problem
        return shrink(self.ties * self.anchor + score, problem.l1) / (self.ties + problem.l2)

    def step_length(self, dual: Floats, score: Floats, step: Floats, fall: Floats) -> float:
        """By bisection of the dual's slope, which needs no product with X."""

        def descends(length: float) -> bool:
            return dot(fall, dual + length * step - self.answer(score - length * fall)) <= 0

        low, high = 0.0, 1.0
        if descends(high):
            return high
        while high - low > 0.01 * low + 1e-12:
            middle = (low + high) / 2
            low, high = (middle, high) if descends(middle) else (low, middle)
        return low


def minimize(problem: Subproblem, curvature: Curvature) -> Floats:
    """The optimal coefficients, or the best that the limit on steps allows."""
    dual, score, slack = problem.coefficients, problem.score, _FIRST_SLACK
    tied = _Tied(problem, dual, curvature.diagonal / slack)
    for _ in range(_MOST_STEPS):
        values = tied.answer(score)
        gap = values - dual
        missed = curvature.times(gap)
        reached = replace(problem, coefficients=values, score=score - missed)
        if reached.solved:
            return values
        active, error = (values != 0) | (problem.l1 == 0), dot(gap, missed)
        # Then the values lower the objective, by nearly as much as the tied optimum would.
        if error <= 0.5 * dot(tied.ties, (values - tied.anchor) ** 2):
            slack = min(_GROWTH * slack, _LAST_SLACK)
            tied = _Tied(problem, values, curvature.diagonal / slack)
            # The next dual starts at what would be its optimum if no coefficient changed its sign.
            descent = np.where(active, reached.violations, 0.0)
            step = curvature.solve(active, tied.ties + problem.l2, descent, 0.03 * descent)
            dual, score = values + step, reached.score - curvature.times(step)
            continue
        ridge = tied.ties + problem.l2
        # A residual over the ridge is the next gap, which should be well below this one.
        tolerances = 0.3 * ridge * np.sqrt(error / (curvature.diagonal * len(gap)))
        step = gap - curvature.solve(active, ridge, missed, tolerances)
        fall = curvature.times(step)
        if not (length := tied.step_length(dual, score, step, fall)):
            break
        dual, score = dual + length * step, score - length * fall
    return tied.anchor
