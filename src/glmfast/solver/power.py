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
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution, solve
from glmfast.solver.stream import AnyRows

# Its ends are those of the range searched. It is closer where the likelihood changes fast.
_GRID = (1.01, 1.03, 1.07, 1.15, 1.3, 1.5, 1.7, 1.87, 1.99)
_AT_END = 1e-4
# Above this power the amounts of one, two and three claims overlap, and φ has a single peak.
_SPIKY_BELOW = 1.2


class _PowerPoint(NamedTuple):
    power: float
    solution: Solution
    dispersion: float
    log_likelihood: float


def estimate_power(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None
) -> ShapedSolution:
    profile = _PowerProfile(rows, family, settings, guess)
    peak = max(map(profile.climb, profile.brackets()), key=lambda point: point.log_likelihood)
    room, error = min(peak.power - _GRID[0], _GRID[-1] - peak.power), math.nan
    if room > _AT_END:
        step = min(2e-3, room)
        beside = sum(profile.at(peak.power + side * step).log_likelihood for side in (-1, 1))
        if (curvature := (2 * peak.log_likelihood - beside) / step**2) > 0:
            error = 1 / math.sqrt(curvature)
    return ShapedSolution(
        peak.solution,
        family._with(var_power=peak.power),
        error,
        at_limit=room <= _AT_END,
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
    visited: list[_PowerPoint] = field(default_factory=list)

    def brackets(self) -> list[int]:
        """The places on the grid that are more likely than their neighbours, in a sample if any."""
        if sample := warmup.sample_of(Objective(self.rows, self.family._with(var_power=1.5))):
            rough = replace(self.settings, max_iterations=12, tolerance=0.1)
            with suppress(InputError):  # all rows will show what is wrong, if anything is
                return _PowerProfile(sample.rows, self.family, rough, self.guess).brackets()
        # From the middle outward, so that each fit starts from its neighbour's.
        order = sorted(_GRID, key=lambda power: abs(power - 1.5))
        heights = {power: self.at(power, 1e-3).log_likelihood for power in order}
        padded = [-math.inf, *(heights[power] for power in _GRID), -math.inf]
        return [k for k in range(len(_GRID)) if padded[k] <= padded[k + 1] >= padded[k + 2]]

    def climb(self, place: int) -> _PowerPoint:
        """To the peak beside a place on the grid, or further on if a sample misjudged it."""
        from scipy.optimize import minimize_scalar

        tried: set[int] = set()
        while True:
            low, high = max(place - 1, 0), min(place + 1, len(_GRID) - 1)
            first = len(self.visited)
            minimize_scalar(
                lambda power: -self.at(float(power)).log_likelihood,
                bounds=(_GRID[low], _GRID[high]),
                method="bounded",
                options={"xatol": 1e-6},
            )
            peak = max(self.visited[first:], key=lambda point: point.log_likelihood)
            tried.add(place)
            onward = [k for k in (low, high) if abs(peak.power - _GRID[k]) < _AT_END]
            if not onward or onward[0] in tried or onward[0] in (0, len(_GRID) - 1):
                return peak
            place = onward[0]

    def at(self, power: float, tolerance: float = 1e-7) -> _PowerPoint:
        family = self.family._with(var_power=power)
        nearest = min(self.visited, key=lambda point: abs(point.power - power), default=None)
        start = self.guess if nearest is None else nearest.solution.coefficients
        solution = solve(self.rows, family, self.settings, start)
        best = best_dispersion(self.rows, family, solution.deviance, tolerance)
        self.visited.append(_PowerPoint(power, solution, *best))
        return self.visited[-1]


def best_dispersion(
    rows: AnyRows, family: Family, deviance: float, tolerance: float = 1e-7
) -> tuple[float, float]:
    """φ and the log-likelihood there. Zeros enter through the deviance alone."""
    from scipy.optimize import minimize_scalar

    power, totals = family._variance.shape, rows.totals
    if deviance <= 1e-20 * totals.weight * totals.mean_response ** (2 - power):
        raise InputError(
            "the model fits every row exactly, so the Tweedie power cannot be estimated. "
            "Give var_power."
        )
    positive = rows.reduce(_count_positive, np.add)
    centre = math.log(deviance / positive)

    def losses(shifts: Floats) -> Floats:
        dispersions = np.exp(centre + shifts)
        peaks = rows.reduce(partial(_saturated, family, dispersions), np.add)
        return deviance / (2 * dispersions) - peaks

    def loss(shift: float) -> float:
        return float(losses(np.array([shift - 1]))[0])  # Brent's tolerance is relative

    bracket: tuple[float, ...] = (0.3, 1.0)
    if power < _SPIKY_BELOW:
        # A claim's amount varies by this share of its mean, and a spike in φ is no wider.
        width = math.sqrt((power - 1) / (2 - power))
        shifts = np.arange(-2.5, 1.0, width / 2)
        best = shifts[np.argmin(losses(shifts))] + 1
        bracket = (best - width / 8, best)
    found = minimize_scalar(loss, bracket, tol=tolerance)
    return math.exp(centre + found.x - 1), -float(found.fun)


def _count_positive(rows: Rows) -> float:
    return float(np.sum(rows.observation_counts[rows.response > 0]))


def _saturated(family: Family, dispersions: Floats, rows: Rows) -> Floats:
    """At each dispersion. It enters as a divisor of the weights, so one series serves them all."""
    rows = rows.where(lambda chunk: (chunk.response > 0) & (chunk.prior_weights > 0))
    sums = np.zeros(len(dispersions))
    size = max(1, 2**20 // len(dispersions))
    for start in range(0, len(rows), size):
        part = rows.take(slice(start, start + size))
        precisions = np.outer(1 / dispersions, part.variance_weights)
        y = np.tile(part.response, len(dispersions))
        peaks = family._saturated_log_likelihood(y, precisions.ravel(), 1.0)
        sums += np.einsum("ij,j", peaks.reshape(precisions.shape), part.observation_counts)
    return sums
