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

from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.families.stirling import stirling_remainder
from glmfast.solver import warmup
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution, solve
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
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None
) -> ShapedSolution:
    profile = _AlphaProfile(rows, family, settings, guess)
    peak = _highest(profile.peaks())
    error = math.nan
    if 0 < peak.alpha < _MOST_ALPHA and peak.information > 0:
        error = peak.alpha / math.sqrt(peak.information)
    return ShapedSolution(
        peak.solution if peak.settled else replace(peak.solution, converged=False),
        family._with(alpha=peak.alpha),
        error,
        at_limit=peak.settled and peak.alpha in (0, _MOST_ALPHA),
        steps=sum(point.solution.history.iterations for point in profile.visited.values()),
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
    visited: dict[float, _AlphaPoint] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._largest, squares, fourths = self.rows.reduce(_count_sizes, _join_sizes)
        # The information about a small α goes with the squares of the counts.
        self._many_large_counts = squares * squares >= _MANY_ROWS * fourths and fourths < math.inf

    def peaks(self) -> list[_AlphaPoint]:
        """From those of a sample where many rows decide the matter, and otherwise from a grid."""
        found = [self._climb(self.at(alpha)) for alpha in self._peaks_of_sample()]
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

    def at(self, alpha: float) -> _AlphaPoint:
        if alpha not in self.visited:
            family = self.family._with(alpha=alpha)
            solution = solve(self.rows, family, self.settings, self._start_for(alpha))
            sums = self.rows.total(partial(_sums, family, solution.coefficients))
            self.visited[alpha] = _AlphaPoint(alpha, solution, *sums)
        return self.visited[alpha]

    def _start_for(self, alpha: float) -> Floats | None:
        if not self.visited:
            return self.guess
        shift = _NEARLY_POISSON / self._largest
        nearest = min(self.visited, key=lambda a: abs(math.log((a + shift) / (alpha + shift))))
        return self.visited[nearest].solution.coefficients

    def _peaks_of_sample(self) -> list[float]:
        sample = warmup.sample_of(Objective(self.rows, self.family._with(alpha=0.0)))
        if sample is not None:
            rough = replace(self.settings, max_iterations=12, tolerance=0.3)
            with suppress(InputError):  # all rows will show what is wrong, if anything is
                peaks = _AlphaProfile(sample.rows, self.family, rough, self.guess).peaks()
                return sorted({peak.alpha for peak in peaks})
        return []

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
        (ceiling,) = self.rows.total(partial(_saturated, self.family._with(alpha=0.0)))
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


def _count_sizes(rows: Rows) -> tuple[float, float, float]:
    """The largest count, and the sums of the squares and the fourth powers."""
    y = rows.response if rows.weights is None else rows.response[rows.weights > 0]
    with np.errstate(over="ignore"):
        squares = y * y
        fourths = np.einsum("i,i", squares, squares)
        return float(y.max(initial=0.0)), float(squares.sum()), float(fourths)


def _join_sizes(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    return max(first[0], second[0]), first[1] + second[1], first[2] + second[2]


def _tally(rows: Rows) -> tuple[Floats, Floats]:
    """The distinct counts and their weights, so that each special function is taken once."""
    y = rows.response
    if y.max() < len(y) and np.array_equal(positions := y.astype(np.int64), y):
        weights = np.bincount(positions, rows.weights).astype(np.float64)
        present = np.flatnonzero(weights)
        return present.astype(np.float64), weights[present]
    counts, positions = np.unique(y, return_inverse=True)
    return counts, np.bincount(positions, rows.weights).astype(np.float64)


def _saturated(family: Family, rows: Rows) -> tuple[float]:
    return (float(family._saturated_log_likelihood(*_tally(rows), 1.0).sum()),)


def _sums(family: Family, coefficients: Floats, rows: Rows) -> tuple[float, float, float]:
    """A point's saturated log-likelihood, slope and information."""
    y, (counts, weights) = rows.response, _tally(rows)
    saturated = float(family._saturated_log_likelihood(counts, weights, 1.0).sum())
    with np.errstate(all="ignore"):
        mu = family.link.inverse(rows.linear_predictor(coefficients))
    mu = mu if rows.weights is None else np.where(rows.weights > 0, mu, 1.0)

    def total(values: Floats) -> float:
        return float(
            values.sum() if rows.weights is None else np.einsum("i,i", values, rows.weights)
        )

    if not (alpha := vars(family)["alpha"]):
        return saturated, total((y - mu) ** 2 - y) / 2, total(mu * mu) / 2
    size = 1 / alpha
    shifted = np.append(counts, 0.0) + size
    first, second = (r[:-1] - r[-1] for r in (stirling_remainder(shifted, k) for k in (1, 2)))
    share = counts / (size * (counts + size))
    score = np.sum(weights * (first + share / 2))
    second_score = np.sum(weights * (second - share * (1 / size + 1 / (counts + size)) / 2))
    with np.errstate(all="ignore"):
        excess = (y - mu) / (mu + size)
        # Far below its mean, 1 + excess would round to nothing.
        logarithm = np.log1p(excess)
        if (far := excess < -0.999).any():
            logarithm[far] = np.log((y[far] + size) / (mu[far] + size))
    score += total(logarithm - excess)
    second_score += total(excess * excess / (y + size))
    return saturated, -size * float(score), -(size**2) * float(second_score)
