"""The limits of a variance or a correlation at which its profile likelihood has fallen far enough.

Those are functions of the parameters, so none can simply be held. A spring pulls the function
toward a target instead. Wherever it comes to rest, the rest is at its best for that value, so the
point lies on the profile. A target beyond the end of the range reaches that end exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.solver.cholesky import Cholesky, shifted
from glmfast.solver.mixed.blocks import NotDefinite
from glmfast.solver.mixed.criterion import Criterion, Spring
from glmfast.solver.mixed.search import Climb
from glmfast.solver.mixed.solve import Peak

# A spring that is stretched by the whole distance from the estimate costs half of this.
_STIFFNESS = 100.0
_MOST_WIDENINGS = 40


class _Profiled(NamedTuple):
    measure: Callable[[Floats], tuple[float, Floats]]  # its value and gradient
    ends: tuple[float, float]


class _Rest(NamedTuple):
    value: float  # of the quantity
    root: float  # of the likelihood-ratio statistic; NaN if it was not found


class VarianceProfiles:
    """A factor is named by its place among those given, and its effects are `transform` times
    those of the solver."""

    def __init__(self, peak: Peak, critical: float) -> None:
        self._peak, self._critical, self._criterion = peak, critical, peak.climb.criterion
        # A singular Λ is a saddle, where no spring could move it.
        self._start = peak.starts.nudged(peak.climb.point.parameters)

    def of_deviation(self, factor: int, transform: Floats, effect: int) -> Floats:
        def variance(parameters: Floats) -> tuple[float, Floats]:
            covariance, slopes = self._covariance(factor, transform, parameters)
            return covariance[effect, effect], slopes[:, effect, effect]

        return np.sqrt(self._limits(_Profiled(variance, (0.0, math.inf))))

    def of_correlation(self, factor: int, transform: Floats, j: int, k: int) -> Floats:
        def correlation(parameters: Floats) -> tuple[float, Floats]:
            covariance, slopes = self._covariance(factor, transform, parameters)
            size = np.sqrt(covariance[j, j] * covariance[k, k])
            by_size = (slopes[:, j, j] / covariance[j, j] + slopes[:, k, k] / covariance[k, k]) / 2
            return covariance[j, k] / size, (slopes[:, j, k] - covariance[j, k] * by_size) / size

        return self._limits(_Profiled(correlation, (-1.0, 1.0)))

    def of_residual(self) -> Floats:
        """Of a Gaussian's standard deviation."""
        slope = np.eye(len(self._start))[-1]
        log_scale = _Profiled(lambda parameters: (parameters[-1], slope), (-math.inf, math.inf))
        return np.exp(self._limits(log_scale) / 2)

    def _covariance(
        self, factor: int, transform: Floats, parameters: Floats
    ) -> tuple[Floats, Floats]:
        """With its slopes by each parameter."""
        criterion, k = self._criterion, self._peak.places.index(factor)
        root = transform @ criterion.roots(parameters)[k]
        halves = np.zeros((len(parameters), *root.shape))
        halves[criterion.spans[k]] = (
            transform @ criterion.pattern.structure.factors[k].root_slopes @ root.T
        )
        return root @ root.T, halves + halves.transpose(0, 2, 1)

    def _limits(self, quantity: _Profiled) -> Floats:
        climb, slope = self._peak.climb, quantity.measure(self._start)[1]
        estimate = quantity.measure(climb.point.parameters)[0]
        error = math.sqrt(shifted(Cholesky.of, climb.information).solve(slope)[1])
        return np.array([self._limit(quantity, estimate, error, end) for end in quantity.ends])

    def _limit(self, quantity: _Profiled, estimate: float, error: float, end: float) -> float:
        if (room := abs(end - estimate)) <= 1e-9 * error:
            return end
        distance = math.copysign(min(1.2 * self._critical * error, 2 * room), end - estimate)
        for _ in range(_MOST_WIDENINGS):
            rest_at = self._spring(quantity, _STIFFNESS / min(abs(distance), room) ** 2)
            rest = rest_at(estimate + distance)
            if rest.root > self._critical:
                return self._crossing(rest_at, estimate, distance)
            if abs(rest.value - end) <= 1e-6 * min(room, error):
                return end
            if math.isnan(rest.root):
                return math.nan
            distance *= 3
        return end

    def _crossing(
        self, rest_at: Callable[[float], _Rest], estimate: float, distance: float
    ) -> float:
        def excess(share: float) -> float:
            return (rest_at(estimate + share * distance).root if share else 0.0) - self._critical

        with suppress(ValueError):  # at a NaN
            rest = rest_at(estimate + scipy.optimize.brentq(excess, 0, 1, xtol=1e-6) * distance)
            if abs(rest.root - self._critical) < 1e-2:
                return rest.value
        return math.nan

    def _spring(self, quantity: _Profiled, stiffness: float) -> Callable[[float], _Rest]:
        @cache
        def rest_at(target: float) -> _Rest:
            spring = Spring(quantity.measure, target, stiffness)
            with suppress(NotDefinite, np.linalg.LinAlgError), np.errstate(all="ignore"):
                if (climb := self._climb(replace(self._criterion, spring=spring))) is not None:
                    point = climb.point
                    fall = point.value - spring.at(point.parameters)[0]
                    fall -= self._peak.climb.point.value
                    return _Rest(quantity.measure(point.parameters)[0], max(2 * fall, 0) ** 0.5)
            return _Rest(math.nan, math.nan)

        return rest_at

    def _climb(self, criterion: Criterion) -> Climb | None:
        peak = self._peak.climb
        if (point := criterion.at(self._start, [peak.point.modes], 1e-2)) is None:
            return None
        climb = Climb(criterion, point, replace(peak.settings, max_iterations=300))
        return climb if climb.approach(1e-4) or climb.finish(1e-3)[1] else None
