"""The highest peak of the Tweedie profile likelihood in the power, with β and φ at their best.

Toward a power of 1 the density turns into spikes at the multiples of φ. There the likelihood can
have several peaks, both in the power and in φ.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.solver import warmup
from glmfast.solver.dispersion import Amounts, best_dispersion, with_deviance
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective, Request
from glmfast.solver.rows import Rows, add
from glmfast.solver.solve import ShapedSolution, Solution, Solver, solve
from glmfast.solver.stream import AnyRows

# Its ends are those of the range searched. It is closer where the likelihood changes fast.
_GRID = (1.01, 1.03, 1.07, 1.15, 1.3, 1.5, 1.7, 1.87, 1.99)
_AT_END = 1e-4
# Of central differences, as a share of the distance from a power of 1 or 2.
_DIFFERENCE = 2e-4
# Ten times what those differences can tell.
_CLOSE = 1e-7


class _PowerPoint(NamedTuple):
    power: float
    solution: Solution
    dispersion: float
    log_likelihood: float


class _Derivatives(NamedTuple):
    """Of the profile at a point, by the power."""

    slope: float
    information: float
    drift: Floats  # of the coefficients


def estimate_power(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None, solver: Solver
) -> ShapedSolution:
    profile = _PowerProfile(rows, family, settings, guess, solver)
    peak, information = max(profile.peaks(), key=lambda found: found[0].log_likelihood)
    at_limit = min(peak.power - _GRID[0], _GRID[-1] - peak.power) <= _AT_END
    return ShapedSolution(
        peak.solution,
        family._with(var_power=peak.power),
        1 / math.sqrt(information) if information > 0 and not at_limit else math.nan,
        at_limit=at_limit,
        steps=sum(point.solution.history.iterations for point in profile.visited),
        log_likelihood=peak.log_likelihood,
        dispersion=peak.dispersion,
    )


@dataclass
class _PowerProfile:
    rows: AnyRows
    family: Family
    settings: Settings
    guess: Floats | None
    solver: Solver = solve
    visited: list[_PowerPoint] = field(default_factory=list)

    def peaks(self) -> list[tuple[_PowerPoint, float]]:
        """Each with its information. They are climbed from those of a sample, or from a grid."""
        if warmup.stands_for_sample(self.rows):
            return self.peaks_of_grid()
        if sample := warmup.sample_of(Objective(self.rows, self.family._with(var_power=1.5))):
            rough = replace(self.settings, max_iterations=12, tolerance=0.3)
            powers = []
            with suppress(InputError):  # all rows will show what is wrong, if anything is
                profile = _PowerProfile(sample.rows, self.family, rough, self.guess)
                powers = [peak.power for peak, _ in profile.peaks_of_grid()]
            if powers:
                return [self._climb(self.at(power)) for power in powers]
        # From the middle outward, so that each fit starts from its neighbour's.
        points = {power: self.at(power) for power in sorted(_GRID, key=lambda p: abs(p - 1.5))}
        places = _local_peaks([points[power].log_likelihood for power in _GRID])
        return [self._climb(points[_GRID[k]], *_beside(k)) for k in places]

    def peaks_of_grid(self) -> list[tuple[_PowerPoint, float]]:
        """The grid is judged at one fit's means, which on many rows hardly depend on the power."""
        coefficients, heights = self.at(1.5).solution.coefficients, []
        for power in _GRID:
            objective = Objective(self.rows, self.family._with(var_power=power))
            deviance = objective.summarize(coefficients, Information.none).deviance
            heights.append(best_dispersion(self.rows, objective.family, deviance)[1])
        return [self._climb(self.at(_GRID[k]), *_beside(k)) for k in _local_peaks(heights)]

    def at(self, power: float, close: Floats | None = None, is_last: bool = False) -> _PowerPoint:
        family = self.family._with(var_power=(power := float(power)))
        nearest = min(self.visited, key=lambda point: abs(point.power - power), default=None)
        start = self.guess if nearest is None else nearest.solution.coefficients
        start = start if close is None else close
        solution = self.solver(self.rows, family, self.settings, start, is_close=is_last)
        near = nearest.dispersion if nearest and abs(nearest.power - power) < 0.02 else None
        best = best_dispersion(self.rows, family, solution.deviance, near)
        self.visited.append(_PowerPoint(power, solution, *best))
        return self.visited[-1]

    def _climb(
        self, point: _PowerPoint, low: float = -math.inf, high: float = math.inf
    ) -> tuple[_PowerPoint, float]:
        """By Newton's method to a peak between `low` and `high`, which are less likely."""
        for _ in range(100):
            power, (slope, information, drift) = point.power, self._derivatives(point)
            if not math.isfinite(slope) or power == (_GRID[-1] if slope > 0 else _GRID[0]):
                break
            low, high = (power, high) if slope > 0 else (low, power)
            reach = min(power - 1, 0.2) / 2
            step = (
                slope / information
                if abs(slope) < information * reach
                else math.copysign(reach, slope)
            )
            if min(abs(step), high - low) < _CLOSE or slope * step <= self.settings.tolerance**2:
                break
            following = min(max(power + step, _GRID[0]), _GRID[-1])
            if not low < following < high:
                following = (low + high) / 2
            start = point.solution.coefficients + (following - power) * drift
            trial = self.at(following, start, is_last=abs(step) < 1e-4)
            # Among spikes, a slope may point across a valley.
            if trial.log_likelihood < point.log_likelihood - 1e-3 - self.settings.tolerance**2:
                low, high = (low, following) if slope > 0 else (following, high)
            else:
                point = trial
        return point, information

    def _derivatives(self, point: _PowerPoint) -> _Derivatives:
        """By differences at fixed means. β is at its best, so its drift adds no slope."""
        solution, log_dispersion = point.solution, math.log(point.dispersion)
        step = _DIFFERENCE * min(point.power - 1, 2.2 - point.power)
        families = [self.family._with(var_power=point.power + k * step) for k in (-1, 0, 1)]
        sums = partial(_sums_at, families, solution.coefficients, log_dispersion)
        deviances, scores, saturated = self.rows.reduce(sums, add)
        heights = []
        for deviance, own in zip(deviances, saturated, strict=True):
            ((height, slope, bend),) = with_deviance(own[np.newaxis], deviance, (log_dispersion,))
            heights.append(height - slope * slope / (2 * bend))  # at its own best φ
        below, centre, above = heights
        drift = solution.step_for(pull := (scores[2] - scores[0]) / (2 * step))
        coupling = float(np.einsum("i,i", pull, drift)) / point.dispersion
        information = (2 * centre - below - above) / step**2 - coupling
        return _Derivatives((above - below) / (2 * step), information, drift)


def _sums_at(
    families: list[Family], coefficients: Floats, log_dispersion: float, rows: Rows
) -> tuple[Floats, ...]:
    """For each family: the deviance, the score, and `Amounts.saturated`."""
    passes = [
        Request(f, f._kernel(), coefficients, Information.none).summarize(rows) for f in families
    ]
    return (
        np.array([summary.deviance for summary in passes]),
        np.array([summary.score for summary in passes]),
        np.array([Amounts.of(rows).saturated(f._variance.shape, log_dispersion) for f in families]),
    )


def _local_peaks(heights: list[float]) -> list[int]:
    padded = [-math.inf, *heights, -math.inf]
    return [k for k in range(len(heights)) if padded[k] <= padded[k + 1] >= padded[k + 2]]


def _beside(place: int) -> tuple[float, float]:
    padded = [-math.inf, *_GRID, math.inf]
    return padded[place], padded[place + 2]
