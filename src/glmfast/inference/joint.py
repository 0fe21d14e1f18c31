"""The analysis of deviance of models with several predictors."""

from __future__ import annotations

import math
from functools import cache

from glmfast.errors import ConvergenceWarning, warn
from glmfast.inference.significance import Gain
from glmfast.joint.fit import JointFit
from glmfast.joint.solve import solve_joint


def refitted_gain(fit: JointFit) -> Gain:
    training = fit._trained("gf.anova")
    training.check_unchanged()

    @cache
    def model(absent: frozenset[int]) -> tuple[int, float]:
        solution = training.solution
        if absent:
            objective = training.problem.without(sorted(absent)).working()[0]
            solution = solve_joint(objective, training.starts, training.settings)
        if not solution.converged:
            warn("A model could not be fitted, so some tests are NaN.", ConvergenceWarning)
        peak = solution.log_likelihood if solution.converged else math.nan
        return len(solution.coefficients), peak

    def gain(without: frozenset[int], beside: frozenset[int]) -> tuple[int, float]:
        (smaller, low), (larger, high) = model(without), model(beside)
        return larger - smaller, 2 * (high - low)

    return gain
