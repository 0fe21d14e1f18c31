"""Firth's correction: the root of the score adjusted by half of leverage · μ''/μ'.

For a canonical link that is the maximum of the likelihood penalised by Jeffreys' prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.families import Family
from glmfast.solver import newton, start, warmup
from glmfast.solver.basis import LARGEST_INFLATION, Basis
from glmfast.solver.cholesky import factorize
from glmfast.solver.newton import History, Settings
from glmfast.solver.passes import Information, Objective, PassSummary, row_terms
from glmfast.solver.rank import NullSpace, find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution
from glmfast.solver.stream import AnyRows

# Earlier steps that the acceleration remembers.
_MEMORY = 8
# The adjustment changes over a few units of η, so no step moves a row further than this.
_LONGEST_MOVE = 3.0


@dataclass(frozen=True)
class AdjustedPoint:
    coefficients: Floats
    summary: PassSummary
    inverse: Floats  # of the expected information
    score: Floats  # adjusted
    penalized_deviance: float  # deviance − log det X'WX
    held: Floats | None

    @property
    def step(self) -> Floats:
        return self.inverse @ self.score

    @property
    def decrement(self) -> float:
        return float(self.score @ self.step)


def adjusted_point(
    objective: Objective, coefficients: Floats, held: Floats | None = None
) -> AdjustedPoint | None:
    """The adjusted score, from two passes. None where it is not defined.

    Steps from the point will leave `held` · coefficients as it is.
    """
    summary = objective.summarize(coefficients, Information.expected)
    if summary.objective == math.inf:
        return None
    factor = factorize(summary.information)
    if not factor.reliable:
        return None
    penalized = summary.deviance - factor.log_determinant
    inverse, family = factor.into_inverse(), objective.family

    def adjustment(chunk: Rows) -> tuple[Floats]:
        eta = chunk.linear_predictor(coefficients)
        (weights,) = row_terms(chunk, family, eta, "information")
        leverage = weights * chunk.design.quadratic_forms(inverse)
        with np.errstate(all="ignore"):
            terms = np.where(leverage > 0, leverage * family.link._curvature(eta) / 2, 0.0)
        return (chunk.design.transposed_times(terms),)

    score = summary.score + objective.rows.total(adjustment)[0]
    if held is not None:
        score -= held.T @ np.linalg.solve(held @ inverse @ held.T, held @ inverse @ score)
    return AdjustedPoint(coefficients, summary, inverse, score, penalized, held)


def penalized_deviance_at(
    rows: AnyRows, family: Family, settings: Settings, basis: Basis, start: Floats, held: Indices
) -> tuple[Floats, float, bool]:
    """The minimum with some coefficients as in `start`: where, how large, whether converged."""
    objective = Objective(rows.in_basis(basis), family)
    constraints = basis.contrasts_to_working(np.eye(len(start))[held]) if len(held) else None
    plain = np.where(np.isin(np.arange(len(start)), held), start, 0.0)
    points = (adjusted_point(objective, basis.from_model(s), constraints) for s in (start, plain))
    point = next(filter(None, points), None)
    if point is None:
        return start, math.inf, False
    point, converged = _find_root(objective, point, settings, History())
    return basis.to_model(point.coefficients), point.penalized_deviance, converged


def solve_firth(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None = None
) -> Solution:
    basis, aliased = Basis.of(rows.n_columns), NullSpace.empty(rows.n_columns)
    objective = Objective(rows, family)
    point = _first_point(objective, settings, guess)
    if point is None or np.any(
        point.inverse.diagonal() * point.summary.information.diagonal() > LARGEST_INFLATION
    ):
        basis, aliased = find_rank(rows)
        objective = Objective(rows.in_basis(basis), family)
        guess = None if guess is None else basis.from_model(aliased.fold(guess))
        point = _first_point(objective, settings, guess)
    if point is None:
        raise start.no_valid_start(objective)
    history = History()
    point, converged = _find_root(objective, point, settings, history)
    return Solution(
        basis.to_model(point.coefficients),
        basis,
        point.inverse,
        point.summary.deviance,
        point.summary.pearson,
        converged,
        history,
        aliased,
        NullSpace.empty(basis.n_columns),
    )


def _first_point(
    objective: Objective, settings: Settings, guess: Floats | None
) -> AdjustedPoint | None:
    if guess is not None and (point := adjusted_point(objective, guess)):
        return point
    if sampled := warmup.guess_from_sample(objective, settings):
        rough = Settings(settings.max_iterations, 0.1, settings.dispersion)
        if point := adjusted_point(
            objective, warmup.approach(objective, sampled, rough, History())
        ):
            return point
    points = (adjusted_point(objective, candidate) for candidate in start.candidates(objective))
    return next(filter(None, points), None)


def _find_root(
    objective: Objective, point: AdjustedPoint, settings: Settings, history: History
) -> tuple[AdjustedPoint, bool]:
    """Fisher scoring ignores how the leverages change; Anderson's acceleration learns that."""
    earlier: list[AdjustedPoint] = []
    while True:
        history.deviances.append(point.summary.deviance)
        history.distances.append(math.sqrt(max(point.decrement, 0.0)))
        # The scoring step can understate the distance several times over in a small sample.
        wanted = (settings.tolerance / 10) ** 2 * min(1.0, objective.near_exact_below * 1e8 or 1.0)
        plain = newton.Point(point.coefficients, point.summary, Information.expected)
        if point.decrement <= max(wanted, newton.rounding_decrement(objective, plain)):
            return point, True
        if history.iterations >= settings.max_iterations:
            return point, False
        history.iterations += 1
        following = None
        if earlier:
            following = _try_step(objective, point, _accelerated_step(point, earlier), 1)
        if following is None:
            earlier.clear()
            following = _try_step(objective, point, point.step, 30)
        if following is None:
            return point, False
        earlier = [*earlier[-_MEMORY + 1 :], point]
        point = following


def _accelerated_step(point: AdjustedPoint, earlier: list[AdjustedPoint]) -> Floats:
    moves = np.array([other.coefficients - point.coefficients for other in earlier]).T
    changes = np.array([other.score - point.score for other in earlier]).T
    lengths = np.sqrt(np.einsum("ij,ij->j", changes, point.inverse @ changes))
    moves, changes = moves / lengths, changes / lengths
    steps = point.inverse @ changes
    mix = np.linalg.lstsq(changes.T @ steps, -steps.T @ point.score, rcond=1e-10)[0]
    return moves @ mix + point.step + steps @ mix


def _try_step(
    objective: Objective, point: AdjustedPoint, step: Floats, attempts: int
) -> AdjustedPoint | None:
    """Halve until the step is valid and has not overshot the root along its own line."""
    slope = float(point.score @ step)
    if not slope > 0:
        return None
    if point.decrement > 1e-4 and not objective.family._link_power:
        step = step / objective.rows.reduce(partial(_excess_length, point.coefficients, step), max)
    for _ in range(attempts):
        trial = adjusted_point(objective, point.coefficients + step, point.held)
        if trial is not None and trial.score @ step > -0.5 * (point.score @ step):
            return trial
        step = step / 2
    return None


def _excess_length(coefficients: Floats, step: Floats, rows: Rows) -> float:
    eta = np.abs(rows.linear_predictor(coefficients))
    moves = np.abs(rows.design.times(step)) / (_LONGEST_MOVE + eta / 2)
    return float(np.max(moves, where=rows.prior_weights > 0, initial=1.0))
