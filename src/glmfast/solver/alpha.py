"""The highest peak of the negative binomial's profile likelihood in α.

It can have several. A large count that is fitted closely loses ½ log(1 + α·y) at once, which makes
α = 0 a local peak however overdispersed the other rows are.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Floats
from glmfast.design.numbers import distinct_counts
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.families.stirling import stirling_remainder
from glmfast.solver import warmup
from glmfast.solver.newton import History, Settings
from glmfast.solver.passes import Information, Objective, PassSummary
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution, Solver, solve
from glmfast.solver.stream import AnyRows

# With α times the largest count below this, the family is the Poisson to working precision.
_LEAST_OVERDISPERSION = 1e-8
_MOST_ALPHA = 1e10
# A row's likelihood takes about a factor of ten in α to bend, so no peak hides between these steps.
_GRID_RATIO = 4.0
# Below this α times the largest count the likelihood is a parabola, with at most one peak.
_NEARLY_POISSON = 0.1
# What this many rows decide shows in a sample, and no handful of large counts can outweigh it.
_MANY_ROWS = 1000


class _AlphaPoint(NamedTuple):
    """The profile at one α. Its derivatives are by log α, but at zero by α."""

    alpha: float
    solution: Solution
    saturated: float  # the log-likelihood of a perfect fit, which falls as α grows
    slope: float
    information: float  # at fixed means, for 1 / α, and scaled to the units of the slope
    settled: bool = False  # whether it has been found to be a peak

    @property
    def log_likelihood(self) -> float:
        return self.saturated - self.solution.deviance / 2


def estimate_alpha(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None, solver: Solver
) -> ShapedSolution:
    profile = _AlphaProfile(rows, family, settings, guess, solver)
    peak = _highest(profile.peaks())
    error = math.nan
    if 0 < peak.alpha < _MOST_ALPHA and peak.information > 0:
        error = peak.alpha / math.sqrt(peak.information)
    return ShapedSolution(
        peak.solution if peak.settled else replace(peak.solution, converged=False),
        family._with(alpha=peak.alpha),
        error,
        at_limit=peak.settled and peak.alpha in (0, _MOST_ALPHA),
        steps=profile.approach_steps
        + sum(point.solution.history.iterations for point in profile.visited.values()),
        log_likelihood=peak.log_likelihood,
    )


def _highest(points: list[_AlphaPoint]) -> _AlphaPoint:
    return max(points, key=lambda point: point.log_likelihood)


@dataclass
class _AlphaProfile:
    rows: AnyRows
    family: Family
    settings: Settings
    guess: Floats | None
    solver: Solver = solve
    visited: dict[float, _AlphaPoint] = field(default_factory=dict)
    approach_steps: int = 0

    def __post_init__(self) -> None:
        self._counts, self._weights, occurrences = self.rows.reduce(tally, join_tallies)
        self._largest = float(self._counts.max(initial=0.0))
        # The information about a small α goes with the squares of the counts.
        with np.errstate(over="ignore"):
            squares, fourths = (float(occurrences @ self._counts**power) for power in (2, 4))
        self._many_large_counts = squares * squares >= _MANY_ROWS * fourths and fourths < math.inf

    def peaks(self) -> list[_AlphaPoint]:
        """From those of a sample where many rows decide the matter, and otherwise from a grid."""
        found = [self._climb(self._approached(*peak)) for peak in self._peaks_of_sample()]
        if found and self._rests_on_many_rows(_highest(found)):
            return found
        if not (start := _highest(found) if found else self.at(1.0)).solution.converged:
            return found or [start]
        self._walk_grid(start)
        points = [self.visited[alpha] for alpha in sorted(self.visited)]
        for low, high in pairwise(points):
            known = any(low.alpha <= peak.alpha <= high.alpha for peak in found)
            if low.slope > 0 >= high.slope and not known:
                found.append(self._climb(_highest([low, high]), low.alpha, high.alpha))
        # That leaves the ends of the range, and a fit that failed on the way.
        if not found or _highest(points).log_likelihood > _highest(found).log_likelihood + 1e-6:
            found.append(self._climb(_highest(points)))
        if points[0].alpha == 0 and points[0].slope <= 0:
            found.append(points[0]._replace(settled=True))
        return found

    def at(self, alpha: float, close: Floats | None = None) -> _AlphaPoint:
        if alpha not in self.visited:
            family = self.family._with(alpha=alpha)
            start = self._start_for(alpha) if close is None else close
            solution = self.solver(
                self.rows, family, self.settings, start, is_close=close is not None
            )
            if alpha:
                derivatives = self._derivatives_at(alpha, solution.coefficients)
            else:
                derivatives = self.rows.total(partial(_at_zero, family, solution.coefficients))
            self.visited[alpha] = _AlphaPoint(alpha, solution, self._saturated(alpha), *derivatives)
        return self.visited[alpha]

    def derivatives(self, alpha: float, summary: PassSummary) -> tuple[float, float]:
        """A point's slope and information, from what the counts add and what the means do."""
        size, counts = 1 / alpha, self._counts
        shifted = np.append(counts, 0.0) + size
        first, second = (r[:-1] - r[-1] for r in (stirling_remainder(shifted, k) for k in (1, 2)))
        share = counts / (size * (counts + size))
        score = np.sum(self._weights * (first + share / 2)) + summary.alpha_score
        bend = np.sum(self._weights * (second - share * (1 / size + 1 / (counts + size)) / 2))
        return -size * float(score), -(size**2) * float(bend + summary.alpha_curvature)

    def _derivatives_at(self, alpha: float, coefficients: Floats) -> tuple[float, float]:
        objective = Objective(self.rows, self.family._with(alpha=alpha), alpha_sums=True)
        return self.derivatives(alpha, objective.summarize(coefficients, Information.none, False))

    def _saturated(self, alpha: float) -> float:
        family = self.family._with(alpha=alpha)
        return float(family._saturated_log_likelihood(self._counts, self._weights, 1.0).sum())

    def _approached(self, alpha: float, coefficients: Floats | None) -> _AlphaPoint:
        """From a peak of the sample, with α and β in the same cheap passes."""
        moving = _MovingAlpha(self, alpha)
        if alpha:
            guess = warmup.guess_from_sample(moving.objective, self.settings, start=coefficients)
            if guess is not None:
                coefficients = warmup.approach(moving, guess, self.settings, moving.history)
                self.approach_steps += moving.history.iterations
                return self.at(moving.alpha, coefficients)
        return self.at(alpha)

    def _start_for(self, alpha: float) -> Floats | None:
        if not self.visited:
            return self.guess
        shift = _NEARLY_POISSON / self._largest
        nearest = min(self.visited, key=lambda a: abs(math.log((a + shift) / (alpha + shift))))
        return self.visited[nearest].solution.coefficients

    def _peaks_of_sample(self) -> list[tuple[float, Floats]]:
        if warmup.stands_for_sample(self.rows) and self.guess is not None:
            return [(alpha, self.guess) for alpha in self.peaks_at(self.guess)]
        sample = warmup.sample_of(Objective(self.rows, self.family._with(alpha=0.0)))
        if sample is not None:
            rough = replace(self.settings, max_iterations=12, tolerance=0.3)
            with suppress(InputError):  # all rows will show what is wrong, if anything is
                profile = _AlphaProfile(sample.rows, self.family, rough, self.guess)
                middle = solve(sample.rows, self.family._with(alpha=1.0), rough, self.guess)
                peaks = profile.peaks_at(middle.coefficients)
                return [(alpha, middle.coefficients) for alpha in peaks]
        return []

    def peaks_at(self, coefficients: Floats) -> list[float]:
        """Roughly, and of the likelihood at these means, which takes no refit."""

        def slope_at(alpha: float) -> float:
            return self._derivatives_at(alpha, coefficients)[0]

        alphas = [_NEARLY_POISSON / self._largest]
        slopes = [slope_at(alphas[0])]
        while (slopes[-1] > 0 or alphas[-1] < 1) and alphas[-1] < _MOST_ALPHA:
            alphas.append(min(alphas[-1] * _GRID_RATIO, _MOST_ALPHA))
            slopes.append(slope_at(alphas[-1]))
        peaks = [0.0] if not slopes[0] > 0 else []
        for (low, rise), (high, fall) in pairwise(zip(alphas, slopes, strict=True)):
            if rise > 0 >= fall:
                for _ in range(3):
                    middle = math.sqrt(low * high)
                    low, high = (middle, high) if slope_at(middle) > 0 else (low, middle)
                peaks.append(math.sqrt(low * high))
        return peaks

    def _rests_on_many_rows(self, peak: _AlphaPoint) -> bool:
        """A row adds at most about a half to the information about log α."""
        totals = self.rows.totals
        rows_behind = peak.information * totals.n_rows / totals.weight if peak.alpha else 0.0
        return self._many_large_counts or rows_behind >= _MANY_ROWS / 2

    def _walk_grid(self, start: _AlphaPoint) -> None:
        """Up and then down, each until a bound shows that nothing beyond is as likely."""
        point = start
        while point.saturated >= self._best() and point.alpha < _MOST_ALPHA:
            larger = point.alpha * _GRID_RATIO or _NEARLY_POISSON / self._largest
            point = self.at(min(larger, _MOST_ALPHA))
        # The deviance only grows as α falls, and the saturated likelihood is highest at zero.
        ceiling = self._saturated(0.0)
        point = start
        while point.alpha and ceiling - point.solution.deviance / 2 >= self._best():
            smaller = point.alpha / _GRID_RATIO
            point = self.at(smaller if point.alpha * self._largest > _NEARLY_POISSON else 0.0)

    def _best(self) -> float:
        return _highest(list(self.visited.values())).log_likelihood

    def _climb(self, point: _AlphaPoint, low: float = -1.0, high: float = math.inf) -> _AlphaPoint:
        """To a root of the slope, which is known to be positive at `low` and negative at `high`."""
        least, previous = _LEAST_OVERDISPERSION / self._largest, None
        for _ in range(self.settings.max_iterations + 1):
            alpha, slope = point.alpha, point.slope
            if not point.solution.converged:
                break
            if (alpha == 0 and slope <= 0) or (alpha == _MOST_ALPHA and slope >= 0):
                return point._replace(settled=True)
            low, high = (alpha, high) if slope > 0 else (low, alpha)
            if alpha == 0:
                following = max(slope / point.information, least)
            else:
                bend = _bend(point, previous)
                close = slope * slope <= bend * max(self.settings.tolerance**2, 1e-26 * bend)
                if close or high - low <= 1e-12 * alpha or high <= least:
                    return point._replace(settled=True)
                step = slope / bend if bend > abs(slope) / 2 else math.copysign(2.0, slope)
                following = min(alpha * math.exp(step), _MOST_ALPHA)
                if low < 0 and bend <= -2 * slope:  # a parabola in α itself peaks below zero
                    following = 0.0
            if not low < following < high:
                following = math.sqrt(low * high) if low > 0 else high / _GRID_RATIO
            previous, point = point, self.at(following)
        return point


def _bend(point: _AlphaPoint, previous: _AlphaPoint | None) -> float:
    """Minus the profile's second derivative by log α.

    β and α are nearly orthogonal, so that at fixed means mostly serves. Where a far row couples
    them and the steps shrink slowly, the secant takes its place.
    """
    if previous is not None and previous.alpha and abs(point.slope) > abs(previous.slope) / 20:
        secant = (previous.slope - point.slope) / math.log(point.alpha / previous.alpha)
        if secant > 0:
            return secant
    return point.information + point.slope


class _MovingAlpha:
    """An objective for `warmup.approach` whose α takes a step of its own after each pass."""

    def __init__(self, profile: _AlphaProfile, alpha: float) -> None:
        self._profile, self.alpha, self.history = profile, alpha, History()
        self.information_kind, self.gram_cost = Information.observed, profile.rows.gram_cost

    @property
    def objective(self) -> Objective:
        return Objective(self._profile.rows, self._profile.family._with(alpha=self.alpha))

    def summarize(self, coefficients: Floats, kind: Information, deviance: bool) -> PassSummary:
        summary = replace(self.objective, alpha_sums=True).summarize(coefficients, kind, deviance)
        slope, information = self._profile.derivatives(self.alpha, summary)
        if information + slope > 2 * abs(slope):  # anything harder is left to the climb
            self.alpha = min(self.alpha * math.exp(slope / (information + slope)), _MOST_ALPHA)
        return summary


def tally(rows: Rows) -> tuple[Floats, ...]:
    """The distinct counts, their weights and their rows, so that each special function is taken
    once."""
    counts, places = distinct_counts(rows.response)
    if rows.weights is None:
        weights = occurrences = _core.count_levels(places, len(counts), rows.design.n_threads)
    else:
        weights = np.bincount(places, rows.weights).astype(np.float64)
        occurrences = np.bincount(places, rows.weights > 0).astype(np.float64)
    return tuple(column[weights > 0] for column in (counts, weights, occurrences))


def join_tallies(first: tuple[Floats, ...], second: tuple[Floats, ...]) -> tuple[Floats, ...]:
    counts, *sums = map(np.concatenate, zip(first, second, strict=True))
    distinct, places = np.unique(counts, return_inverse=True)
    return distinct, *(np.bincount(places, own).astype(np.float64) for own in sums)


def _at_zero(family: Family, coefficients: Floats, rows: Rows) -> tuple[float, float]:
    """The slope and the information at α = 0."""
    y, weights = rows.response, rows.prior_weights
    with np.errstate(all="ignore"):
        mu = np.where(weights > 0, family.link.inverse(rows.linear_predictor(coefficients)), 1.0)
    return float(np.sum(weights * ((y - mu) ** 2 - y))) / 2, float(np.sum(weights * mu * mu)) / 2
