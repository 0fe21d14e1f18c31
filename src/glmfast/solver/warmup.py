"""Gets close to the optimum of many rows in few and cheap passes.

It fits a sample, then steps on all rows without the deviance and mostly without X'WX. That is only
a start: Newton's method then checks the result on all rows, so a bad sample costs only time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.solver import newton
from glmfast.solver.cholesky import factorize
from glmfast.solver.newton import History, Outcome, Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.solver.start import candidates

# Below this many rows a pass costs less than the Python that would save it.
_FEWEST_ROWS = 20_000
_SAMPLE_SHARE = 16
_ROWS_PER_COLUMN = 20, 60  # at least, and where the rows allow
# Steps that shrink by less than this are outside the region where the deviance is quadratic.
_WORST_RATE = 0.5
_MEMORY = 6
_FAR = 0.3  # standard errors
# Of the linear predictor of an indicator's rows: a standard error of about a third.
_LEAST_PRECISION = 10


@dataclass(frozen=True)
class Guess:
    """Coefficients near the optimum, and what is known of the deviance around them."""

    coefficients: Floats
    information: Floats | None = None  # for all rows, and worth reusing
    error: float = 0.0  # the relative error of that information
    dispersion: float = 1.0
    eta_size: float = math.inf
    # The sample's information at other coefficients, where that costs little.
    information_at: Callable[[Floats], Floats] | None = None
    renews_beyond: float = _FAR


def sample_of(objective: Objective, stratified: bool = True) -> Objective | None:
    """A sample that is worth fitting first, if there is one."""
    rows = objective.rows
    if rows.levels is not None:
        return None
    fewest, usual = (count * rows.n_columns for count in _ROWS_PER_COLUMN)
    size = max(len(rows) // _SAMPLE_SHARE, min(usual, max(fewest, len(rows) // 5)), 4096)
    # Every scan of a stream is dear, however few its rows.
    cheap = isinstance(rows, Rows) and (
        len(rows) < max(_FEWEST_ROWS, 3 * size) or objective.family._linear
    )
    if cheap or (sample := (rows.stratified_sample if stratified else rows.sample)(size)) is None:
        return None
    if isinstance(rows, Rows) and 2 * len(sample) * (1 + sample.gram_cost) > len(rows) * (
        1 + rows.gram_cost
    ):
        return None
    low, high = objective.family._means
    if not low < sample.totals.mean_response < high:
        return None
    return Objective(sample, objective.family)


def stands_for_sample(rows: Any) -> bool:
    """Whether there would be a sample, but for absorbed levels, of which it would lack most."""
    return rows.levels is not None and len(rows) >= _FEWEST_ROWS


def guess_from_sample(
    objective: Objective, settings: Settings, nested: bool = False, start: Floats | None = None
) -> Guess | None:
    sample = sample_of(objective, not nested)
    if sample is None:
        return None
    if start is None:
        guess = guess_from_sample(sample, settings, nested=True)
        start = guess.coefficients if guess else next(candidates(sample))
    point = newton.evaluate(sample, start)
    if point.summary.objective == math.inf:
        return None
    # The sample's own error is √p standard errors, so there is no use in getting much closer. The
    # loose stop also keeps a level that is separated in the sample from running off.
    width = len(start)
    # But the rare rows of a stratified one are all that there are, and count for little in it.
    is_stratified = not nested and getattr(sample.rows, "frequencies", None) is not None
    tolerance = 0.3 if is_stratified else max(1.0, 0.7 * math.sqrt(width))
    rough = Settings(12, tolerance, settings.dispersion)
    descent = newton.minimize(sample, point, rough, History(), persistent=True)
    point, step = descent.point, descent.step
    if descent.outcome != Outcome.CONVERGED:
        point = _despite_empty_columns(sample, point, rough)
    trust = _trust(sample, point, settings, is_stratified)
    if descent.outcome != Outcome.CONVERGED:
        return Guess(trust * point.coefficients)
    rows, gain = objective.rows, len(objective.rows) / len(sample.rows)
    if isinstance(rows, Rows):
        gain = rows.totals.weight / sample.rows.totals.weight
    coefficients, information_at = point.coefficients + step.change, information_of(sample, gain)
    information = gain * point.summary.information
    if trust.min() < 1:
        coefficients = trust * point.coefficients
        # Any less, and the sample knows too little of some level to steer its steps.
        if nested or information_at is None or trust.min() < 0.01:
            return Guess(coefficients)
        information = information_at(coefficients)
    has_levels = not isinstance(rows, Rows) or rows.design.coded
    return Guess(
        coefficients,
        information,
        1.5 * math.sqrt(width / len(sample.rows)),
        newton.dispersion_guess(sample, point.summary, settings),
        gain * newton.eta_size(sample, point.summary),
        information_at if has_levels or width > 100 else None,
        _FAR if has_levels else 2 * math.sqrt(width),  # or else only the first step moves much
    )


def information_of(sample: Any, gain: float) -> Callable[[Floats], Floats] | None:
    """As a `Guess` has it. `gain` is the weight of all rows over that of the sample."""
    if not 0 < sample.gram_cost < 1.5 * gain:
        return None
    return lambda at: gain * sample.summarize(at, sample.information_kind, False).information


def _despite_empty_columns(sample: Objective, point: newton.Point, rough: Settings) -> newton.Point:
    """Damped steps leave the coefficients that the sample cannot determine where they are."""
    history = History()
    while history.iterations < rough.max_iterations:
        before = history.iterations
        point = newton.minimize(sample, point, rough, history, persistent=True).point
        if history.iterations == before:
            break
    return point


def _trust(
    sample: Objective, point: newton.Point, settings: Settings, is_stratified: bool
) -> Floats:
    """The share of each coefficient to keep. That of a rare indicator or of a spline's tail is
    mostly noise, and a start far out costs many more passes than one at zero."""
    dispersion = newton.dispersion_guess(sample, point.summary, settings) or 1.0
    precision = point.summary.information.diagonal() / dispersion
    if not sample.relative and precision.min() >= _LEAST_PRECISION:
        return np.ones(len(precision))
    counts, squares, of_stratum, in_splines = sample.rows.total(_column_sums)
    precision = squares / 4 if sample.relative else precision
    rare = ((counts == squares) | (in_splines > 0)) & (squares < len(sample.rows) / 4)
    rare &= precision < _LEAST_PRECISION
    if is_stratified:
        rare &= of_stratum <= squares / 2
    return np.where(rare, (precision / _LEAST_PRECISION).clip(0) ** 2, 1.0)


def _column_sums(rows: Rows) -> tuple[Floats, ...]:
    """The third is of the squares in the rare rows that a stratified sample has all of."""
    design, ones = rows.design, np.ones(len(rows))
    squares = design.weighted_squares(ones)
    of_stratum = 0 * squares
    if rows.frequencies is not None:
        of_stratum = design.weighted_squares(np.where(rows.frequencies < 1, 1.0, 0.0))
    return design.transposed_times(ones), squares, of_stratum, design.spline_columns.astype(float)


def approach(objective: Any, guess: Guess, settings: Settings, history: History) -> Floats:
    """Step from the guess for as long as the steps shrink fast, until one more pass should do."""
    coefficients = guess.coefficients
    if guess.information is None or not (guess.dispersion > 0 and guess.eta_size > 0):
        return coefficients
    factor = factorize(guess.information)
    kind = objective.information_kind
    plan = _Plan(
        objective.gram_cost,
        0.35 * math.sqrt(guess.dispersion / guess.eta_size),
        settings.tolerance / 2,
    )
    rate = guess.error
    expected = math.sqrt(len(coefficients) * _SAMPLE_SHARE)
    last_good, last_distance = coefficients, math.inf
    earlier: list[tuple[Floats, Floats, Floats]] = []
    stalled = False
    while expected > plan.target and history.iterations < settings.max_iterations - 1:
        refresh = stalled or not plan.gram_cost or plan.refreshes(expected, rate)
        summary = objective.summarize(coefficients, kind if refresh else Information.none, False)
        # A rare level's weights still move much while the whole is some way off.
        renewed = (
            not (refresh or plan.has_refreshed) and guess.renews_beyond < last_distance < math.inf
        )
        if refresh:
            factor = factorize(summary.information)
        elif renewed := renewed and guess.information_at is not None:
            factor = factorize(guess.information_at(coefficients))
        if not factor.reliable or summary.invalid_rows or not np.isfinite(summary.score).all():
            return last_good
        change, decrement = factor.solve(summary.score)
        distance = math.sqrt(decrement / guess.dispersion)
        stalled = not distance < (0.9 if renewed else _WORST_RATE) * last_distance
        if stalled and (plan.exact or not distance < last_distance):
            return coefficients if distance < last_distance else last_good
        if last_distance < math.inf and not renewed:
            # Trust what the last step did over what was predicted for it.
            surprise = distance / expected
            plan = replace(plan, bend=plan.bend * surprise) if plan.exact else plan
            rate *= surprise
        rate = 2 * plan.bend * distance if refresh else rate
        expected = distance * (rate / 2 if refresh else rate)
        plan = replace(plan, exact=refresh, has_refreshed=plan.has_refreshed or refresh)
        last_good, last_distance = coefficients, distance
        earlier = [] if refresh or renewed else earlier[-_MEMORY:]
        earlier.append((coefficients, summary.score, change))
        coefficients = _accelerated(earlier)
        history.distances.append(distance)
        history.iterations += 1
    return coefficients


def _accelerated(earlier: list[tuple[Floats, Floats, Floats]]) -> Floats:
    """Anderson's step from some coefficients, scores and plain steps that share one information.

    It steps from the mixture of them whose score is least, which corrects that information's error.
    """
    coefficients, scores, changes = (np.array(column) for column in zip(*earlier, strict=True))
    products = np.einsum("ik,jk", scores, changes)
    sizes = np.sqrt(products.diagonal())
    if len(earlier) == 1 or not sizes.all():
        return coefficients[-1] + changes[-1]
    shares = np.linalg.lstsq(products / np.outer(sizes, sizes), 1 / sizes, rcond=1e-10)[0] / sizes
    moves = coefficients - coefficients[-1] + changes
    return coefficients[-1] + np.einsum("i,ij", shares / shares.sum(), moves)


@dataclass(frozen=True)
class _Plan:
    """Chooses between a pass with and one without X'WX, by the cost of all that would follow.

    At a distance d, a step with fresh information leaves bend · d², and each later step that
    reuses it multiplies the distance by 2 · bend · d.
    """

    gram_cost: float
    bend: float
    target: float
    exact: bool = False  # whether the last step had fresh information
    has_refreshed: bool = False

    def refreshes(self, distance: float, rate: float) -> bool:
        return self._with_refresh(distance, 3) < 1 + self._cost(distance * rate, rate, 3)

    def _with_refresh(self, distance: float, depth: int) -> float:
        rate = min(2 * self.bend * distance, _WORST_RATE)
        return 1 + self.gram_cost + self._cost(distance * rate / 2, rate, depth - 1)

    def _cost(self, distance: float, rate: float, depth: int) -> float:
        if distance <= self.target:
            return 0.0
        rate = min(rate, _WORST_RATE)
        if depth == 0:
            return math.ceil(math.log(self.target / distance) / math.log(rate))
        reuse = 1 + self._cost(distance * rate, rate, depth - 1)
        return min(reuse, self._with_refresh(distance, depth))
