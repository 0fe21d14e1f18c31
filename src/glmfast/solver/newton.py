"""Newton's method with step control: iteratively reweighted least squares, solved for the step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from glmfast._types import Floats
from glmfast.solver.cholesky import Factorization, factorize, shifted
from glmfast.solver.passes import Information, PassSummary

# The relative error of a sum over rows, or of η, with room to spare.
ROUNDING = 16 * float(np.finfo(np.float64).eps)
# Near a regular optimum the squared decrement falls much faster than this.
SLOW = 0.1


class Minimizable(Protocol):
    """The deviance of a GLM, or of a model with several predictors."""

    @property
    def information_kind(self) -> Information:
        """The one to take steps with."""

    @property
    def linear(self) -> bool:
        """Whether the information never changes."""

    @property
    def relative(self) -> bool:
        """Whether a change in η counts relative to η, as under a power link."""

    def summarize(
        self, coefficients: Floats, information: Information, deviance: bool = True
    ) -> PassSummary: ...

    def dispersion(self, summary: PassSummary) -> float: ...


@dataclass(frozen=True)
class Settings:
    max_iterations: int = 100
    tolerance: float = 1e-6  # the distance to the optimum, in standard errors
    dispersion: float = math.inf  # if it is known


class Outcome(Enum):
    CONVERGED = auto()
    ITERATION_LIMIT = auto()
    STALLED = auto()  # no step lowers the deviance
    ILL_CONDITIONED = auto()
    BLOCKED = auto()  # steps keep leaving the range of valid means
    DRIFTING = auto()  # progress is steady but slow, as on the way to infinity


@dataclass
class History:
    """Before each step on all rows, and at the end. The first steps may lack a deviance."""

    deviances: list[float] = field(default_factory=list)
    distances: list[float] = field(default_factory=list)
    iterations: int = 0

    def follow(self, earlier: History) -> None:
        """Puts the steps of an earlier descent in front."""
        self.deviances[:0], self.distances[:0] = earlier.deviances, earlier.distances
        self.iterations += earlier.iterations


class Point(NamedTuple):
    coefficients: Floats
    summary: PassSummary
    kind: Information  # of the information in the summary


class Step(NamedTuple):
    change: Floats
    decrement: float  # score' · information⁻¹ · score: the fall in deviance that it promises
    factor: Factorization
    reliable: bool


class Descent(NamedTuple):
    point: Point
    step: Step  # the next one, not taken
    outcome: Outcome


def evaluate(
    objective: Minimizable, coefficients: Floats, kind: Information | None = None
) -> Point:
    kind = objective.information_kind if kind is None else kind
    return Point(coefficients, objective.summarize(coefficients, kind), kind)


def minimize(
    objective: Minimizable, point: Point, settings: Settings, history: History, *, persistent: bool
) -> Descent:
    """Descend from a valid point until there is nothing to gain, or something to look into.

    Unless `persistent`, it returns early when it is blocked or drifting.
    """
    watch = _Watch()
    while True:
        point, step = newton_step(objective, point)
        outcome = watch.judge(objective, point, step, settings, persistent)
        if outcome is None and history.iterations >= settings.max_iterations:
            outcome = Outcome.ITERATION_LIMIT
        if outcome is not None:
            return Descent(point, step, outcome)
        record(history, objective, point, step, settings)
        history.iterations += 1
        better, left_range = halve_until_better(objective, point, step.change)
        if better is None:
            return Descent(point, step, Outcome.STALLED)
        if persistent and watch.slow_steps >= 2:
            better = double_while_better(objective, point, better)
        watch.blocked_steps += left_range
        point = better


def newton_step(objective: Minimizable, point: Point) -> tuple[Point, Step]:
    """The step from a point; with the expected information if the observed is not positive."""
    factor = factorize(point.summary.information)
    if not factor.reliable and point.kind == Information.observed:
        point = evaluate(objective, point.coefficients, Information.expected)
        factor = factorize(point.summary.information)
    reliable = factor.reliable
    if not reliable:
        # Where every weight has underflowed, rounding can leave a matrix that no shift mends.
        matrix = np.where(np.abs(point.summary.information) > 1e-290, point.summary.information, 0)
        factor = shifted(factorize, matrix, 1e-11)
    return point, Step(*factor.solve(point.summary.score), factor, reliable)


def halve_until_better(
    objective: Minimizable, point: Point, change: Floats
) -> tuple[Point | None, bool]:
    """The first point along the step that is no worse, and whether a longer one was invalid."""
    ceiling = point.summary.deviance + point.summary.barrier
    trial = _evaluate_next(objective, point, point.coefficients + change)
    left_range = trial.summary.invalid_rows > 0
    reached = trial.summary.objective
    if reached > ceiling:
        ceiling += deviance_noise(objective, point.summary)
    if reached <= ceiling:
        return trial, left_range
    length = 1.0
    # Where the weights have underflowed a step can be 1e100 times too long, so halving speeds up.
    for attempt in range(120):
        length /= 2 ** (1 + attempt // 8)
        coefficients = point.coefficients + length * change
        if np.array_equal(coefficients, point.coefficients):
            break
        if _value(objective, coefficients) <= ceiling:
            trial = _evaluate_next(objective, point, coefficients)
            if trial.summary.objective < math.inf:
                return trial, left_range
    return None, left_range


def double_while_better(objective: Minimizable, origin: Point, reached: Point) -> Point:
    """Lengthen a step. Down an exponential wall, Newton's method gains only 1 in η a step."""
    change = reached.coefficients - origin.coefficients
    best, lowest = reached.coefficients, reached.summary.objective
    for length in (2, 4, 8):
        coefficients = origin.coefficients + length * change
        value = _value(objective, coefficients)
        if not value < lowest - deviance_noise(objective, reached.summary):
            break
        best, lowest = coefficients, value
    if best is reached.coefficients:
        return reached
    further = evaluate(objective, best)
    return further if further.summary.objective < math.inf else reached


def dispersion_guess(objective: Minimizable, summary: PassSummary, settings: Settings) -> float:
    return min(objective.dispersion(summary), settings.dispersion)


def eta_size(objective: Minimizable, summary: PassSummary) -> float:
    """Σ W · (the change in η that alters a mean by its own size)²."""
    return summary.weighted_eta2 if objective.relative else summary.weight


def deviance_noise(objective: Minimizable, summary: PassSummary) -> float:
    """The rounding error of the deviance. Smaller changes mean nothing."""
    size = summary.weighted_eta2 + eta_size(objective, summary)
    return ROUNDING * (
        abs(summary.deviance) + abs(summary.barrier) + min(size, 1e6 * abs(summary.deviance))
    )


def rounding_decrement(objective: Minimizable, point: Point) -> float:
    """The decrement that the rounding of η alone would cause. No tolerance can ask for less."""
    summary = point.summary
    sizes = np.minimum(np.abs(point.coefficients), 1e150)  # along a flat direction they can be more
    terms = float(np.abs(summary.information.diagonal()) @ sizes**2)
    return ROUNDING**2 * (terms + summary.weighted_eta2 + eta_size(objective, summary))


def record(
    history: History, objective: Minimizable, point: Point, step: Step, settings: Settings
) -> None:
    dispersion = dispersion_guess(objective, point.summary, settings)
    history.deviances.append(point.summary.deviance)
    history.distances.append(math.sqrt(step.decrement / dispersion) if dispersion else 0.0)


def _value(objective: Minimizable, coefficients: Floats) -> float:
    return objective.summarize(coefficients, Information.none).objective


def _evaluate_next(objective: Minimizable, previous: Point, coefficients: Floats) -> Point:
    if not objective.linear:
        return evaluate(objective, coefficients)
    summary = objective.summarize(coefficients, Information.none)
    return Point(
        coefficients, summary._replace(information=previous.summary.information), previous.kind
    )


@dataclass
class _Watch:
    """Follows the steps of one descent, and says when to end it."""

    decrement: float | None = None
    slow_steps: int = 0
    blocked_steps: int = 0

    def judge(
        self, objective: Minimizable, point: Point, step: Step, settings: Settings, persistent: bool
    ) -> Outcome | None:
        previous, self.decrement = self.decrement, step.decrement
        slow = previous is not None and step.decrement > SLOW * previous
        self.slow_steps = self.slow_steps + 1 if slow else 0
        summary = point.summary
        wanted = settings.tolerance**2 * dispersion_guess(objective, summary, settings)
        settled = step.decrement <= wanted
        if not settled and step.decrement < 1e-9 * (summary.weight + summary.weighted_eta2):
            settled = step.decrement <= rounding_decrement(objective, point)
        # A persistent descent takes one damped step, so that its caller cannot loop on the spot.
        if not step.reliable and (settled or previous is not None or not persistent):
            return Outcome.ILL_CONDITIONED
        if settled:
            return Outcome.CONVERGED
        if not persistent and self.blocked_steps >= 3:
            return Outcome.BLOCKED
        if not persistent and self.slow_steps >= 4:
            return Outcome.DRIFTING
        return None
