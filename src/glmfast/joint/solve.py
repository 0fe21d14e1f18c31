"""The optimum of a model with several predictors, and the directions in which there is none."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.joint.likelihood import pairs
from glmfast.joint.problem import JointObjective, MadePositive
from glmfast.solver import newton, warmup
from glmfast.solver.cholesky import factorize
from glmfast.solver.newton import Descent, History, Outcome, Settings

# The likelihood is flat along a direction whose information is this share of that of unit weights.
_FLAT = 1e-9
_SAMPLE_ROWS = 10_000

Starts = Callable[[JointObjective], Iterable[Floats]]


@dataclass(frozen=True)
class JointSolution:
    """In the working parameters."""

    coefficients: Floats
    log_likelihood: float
    covariance: Floats  # the inverse of the observed information, where that is not flat
    flat: Floats  # a column for each direction in which the estimates run off
    converged: bool
    history: History


def solve_joint(objective: JointObjective, starts: Starts, settings: Settings) -> JointSolution:
    """Every start is tried, on a sample if the rows are many, and the best is carried on."""
    history, width = History(), objective.structure.shape[1]
    size = max(_SAMPLE_ROWS, len(objective.rows) // 16, 60 * objective.rows.n_columns)
    descent = None
    if len(objective.rows) >= 3 * size:
        sample = replace(objective, rows=objective.rows.sample(size))
        rough = (
            Settings(12, 0.5 * math.sqrt(width))
            if objective.likelihood.concave
            else Settings(25, 0.05)
        )
        if sample.rows.totals.n_rows and (found := _best(sample, starts, rough)):
            point, _, outcome = found[0]
            gain = objective.rows.totals.weight / sample.rows.totals.weight
            information = gain * point.summary.information if outcome == Outcome.CONVERGED else None
            error, weight = 1.5 * math.sqrt(width / size), objective.rows.totals.weight
            guess = warmup.Guess(point.coefficients, information, error, 1.0, weight / 4)
            descent = _descend(
                objective, warmup.approach(objective, guess, settings, history), settings, history
            )
    solution = descent and _finish(objective, descent, settings, history)
    # A sample may lack a class or a level, and then starts in a direction that has no way back.
    if solution is None or not solution.converged or solution.flat.size:
        if (found := _best(objective, starts, settings)) is None:
            raise InputError("no start gives a finite likelihood. Check the size of the offsets.")
        solution = _finish(objective, found[0], settings, found[1])
    return solution


def _best(
    objective: JointObjective, starts: Starts, settings: Settings
) -> tuple[Descent, History] | None:
    best = None
    for start in starts(objective):
        descent = _descend(objective, start, settings, history := History())
        if descent and (
            best is None or descent.point.summary.deviance < best[0].point.summary.deviance - 1e-7
        ):
            best = descent, history
    return best


def _descend(
    objective: JointObjective, start: Floats, settings: Settings, history: History
) -> Descent | None:
    point = newton.evaluate(objective, start)
    if point.summary.objective == math.inf:
        return None
    while True:
        before = history.iterations
        descent = newton.minimize(objective, point, settings, history, patient=True)
        # Damped steps go on where the information has become nearly singular.
        if descent.outcome != Outcome.ILL_CONDITIONED or history.iterations == before:
            return descent
        point = descent.point


def _finish(
    objective: JointObjective, descent: Descent, settings: Settings, history: History
) -> JointSolution:
    from scipy.linalg import eigh

    point, converged = descent.point, descent.outcome == Outcome.CONVERGED
    newton.record(history, objective, point, descent.step, settings)
    summary = point.summary
    if isinstance(summary, MadePositive):
        summary = objective.observed(point.coefficients)
    gram = objective.rows.design.gram(objective.rows.prior_weights)
    reference = objective.assembled(np.array([gram * (a == b) for a, b in pairs(objective.count)]))
    factor, flat = factorize(summary.information), np.empty((len(reference), 0))
    covariance = factor.into_inverse() if factor.reliable else None
    if covariance is None or np.max(covariance.diagonal() * reference.diagonal()) > 1e-3 / _FLAT:
        spread, axes = eigh(summary.information, reference)
        curved = spread > _FLAT
        covariance = (axes[:, curved] / spread[curved]) @ axes[:, curved].T
        sizes = np.abs(axes[:, ~curved]) * np.sqrt(reference.diagonal())[:, np.newaxis]
        flat = np.where(sizes > 1e-5, axes[:, ~curved], 0.0)
        distance = summary.score @ covariance @ summary.score / objective.dispersion(summary)
        converged = spread[0] > -_FLAT and distance <= 100 * settings.tolerance**2
        flat = flat if converged else flat[:, :0]
    return JointSolution(
        point.coefficients, -summary.deviance / 2, covariance, flat, bool(converged), history
    )
