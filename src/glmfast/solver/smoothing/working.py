"""The Laplace criterion of smooths near one pass, with the deviance taken as a quadratic.

It has the exact criterion's value and gradient there, and costs no pass to minimise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.solver.cholesky import Cholesky
from glmfast.solver.smoothing.penalty import Roughness

_LONGEST_STEP = 4.0  # in a logarithm
# Of the search along each smoothing parameter for another minimum: its step, and its most work.
_GRID, _MOST_GRID_WORK = 2.5, 2e10


class Local(NamedTuple):
    """A function's value and its derivatives."""

    value: float
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Its parameters are the logarithms of the λ and of φ, and the shape's. Those that are known
    have equal limits."""

    roughness: Roughness
    is_integrated: Mask  # the coefficients that the likelihood is marginal to
    limits: Floats  # a lower and an upper row
    origin: Floats
    coefficients: Floats  # of the pass
    deviance: float
    score: Floats
    gram: Floats
    pull: Floats  # the slope of half the log determinant by the coefficients, through the weights
    rest: Local  # what else depends on φ and the shape, around the origin

    def solved(self, parameters: Floats) -> tuple[Floats, Floats, Cholesky]:
        """The coefficients, S, and the factor of X'WX + S."""
        penalty = self.roughness.at(np.exp(parameters[:-2])).fixed
        factor = Cholesky.of(self.gram + np.diag(penalty))
        if not factor.smallest_pivot > 0:
            return self.coefficients * np.nan, penalty, factor
        # The penalised ones are solved for anew, as a step to them would cancel under a large λ.
        return self._base + factor.solve(self._target)[0], penalty, factor

    def at(self, parameters: Floats, derivatives: bool = True) -> Local:
        coefficients, penalty, factor = self.solved(parameters)
        inner = factor
        if not self.is_integrated.all():
            inner = Cholesky.of((self.gram + np.diag(penalty))[np.ix_(*[self.is_integrated] * 2)])
        if not min(factor.smallest_pivot, inner.smallest_pivot) > 0:
            return Local(math.inf, parameters, self.gram)
        change, scale, moved = (
            coefficients - self.coefficients,
            math.exp(parameters[-2]),
            (parameters - self.origin)[-2:],
        )
        deviance = self.deviance + np.einsum(
            "i,i", change, np.einsum("ij,j", self.gram, change) - 2 * self.score
        )
        fit = (deviance + np.einsum("i,i", penalty, coefficients**2)) / (2 * scale)
        penalized = penalty > 0
        n_flat = np.count_nonzero(self.is_integrated & ~penalized)
        value = (
            fit
            + (inner.log_determinant - np.log(penalty[penalized]).sum() - n_flat * parameters[-2])
            / 2
        )
        value += (
            self.pull @ change
            + self.rest.value
            + moved @ (self.rest.gradient + self.rest.hessian @ moved / 2)
        )
        if not derivatives:
            return Local(float(value), parameters, self.gram)

        parts = np.exp(parameters[:-2, np.newaxis]) * self.roughness.free
        shares = parts / np.where(penalized, penalty, 1.0)
        inverse = factor.inverse()
        variances = inverse if inner is factor else self.embedded(inner.inverse())
        forces, pulled = parts * coefficients, np.einsum("ij,j", inverse, self.pull)
        moves = np.einsum("ik,kl", forces, inverse)
        sizes = forces @ coefficients / (2 * scale)
        slopes = sizes + (parts @ variances.diagonal() - shares.sum(axis=1)) / 2 - forces @ pulled
        bends = (parts * pulled) @ moves.T
        bends = bends + bends.T + np.diag(slopes) - forces @ moves.T / scale
        bends += (shares @ shares.T - np.einsum("ik,kl", parts, variances**2) @ parts.T) / 2
        gradient = np.append(slopes, self.rest.gradient + self.rest.hessian @ moved)
        gradient[-2] -= fit + n_flat / 2
        hessian = np.zeros((len(gradient),) * 2)
        hessian[:-2, :-2], hessian[-2:, -2:] = bends, self.rest.hessian
        hessian[-2, :-2] = hessian[:-2, -2] = -sizes
        hessian[-2, -2] += fit
        return Local(float(value), gradient, hessian)

    def embedded(self, inner: Floats) -> Floats:
        """A matrix of the integrated coefficients, with zeros for the others."""
        whole = np.zeros(self.gram.shape)
        whole[np.ix_(self.is_integrated, self.is_integrated)] = inner
        return whole

    @cached_property
    def here(self) -> Local:
        return self.at(self.origin)

    @cached_property
    def distance(self) -> float:
        """From the origin to the minimum, in standard errors."""
        return math.sqrt(abs(self._step(self.origin, self.here, self.limits) @ self.here.gradient))

    @property
    def pull_effect(self) -> float:
        """How far the pull moves the minimum, in standard errors."""
        own = self.here.gradient - replace(self, pull=0 * self.pull).here.gradient
        return math.sqrt(
            abs(self._step(self.origin, self.here._replace(gradient=own), self.limits) @ own)
        )

    def minimum(self, start: Floats, reach: Floats) -> Floats:
        """By Newton's method. φ and the shape stay within `reach`, as far as `rest` holds."""
        limits = self.limits.copy()
        limits[:, -2:] = np.clip(self.origin[-2:] + np.outer([-1, 1], reach), *limits[:, -2:])
        point, local = start, self.at(start)
        for _ in range(100):
            step = self._step(point, local, limits)
            if (promise := -step @ local.gradient) < 1e-13:
                break
            for length in 0.4 ** np.arange(12):
                moved = np.clip(point + length * step, *limits)
                # A fall so small is lost in the rounding of the value.
                if (found := self.at(moved)).value < local.value + (promise < 1e-7) * 1e-7:
                    break
            else:
                break
            point, local = moved, found
        return point

    def elsewhere(self, point: Floats) -> Floats | None:
        """A lower point along some λ. Toward a straight line the criterion levels out, and may hide
        a minimum behind a rise."""
        count = len(point) - 2
        if count * 20 * len(self.gram) ** 3 > _MOST_GRID_WORK:
            return None
        best, lowest = point, self.at(point, False).value - 1e-3
        for k in range(count):
            base = best
            for value in np.arange(
                self.limits[0, k] + 4 * _GRID, self.limits[1, k] - 3 * _GRID, _GRID
            ):
                trial = np.r_[base[:k], value, base[k + 1 :]]
                if (found := self.at(trial, False).value) < lowest:
                    best, lowest = trial, found
        return None if best is point else best

    @cached_property
    def _base(self) -> Floats:
        return np.where(self.roughness.is_penalized, 0.0, self.coefficients)

    @cached_property
    def _target(self) -> Floats:
        return self.score + np.einsum("ij,j", self.gram, self.coefficients - self._base)

    def _step(self, point: Floats, local: Local, limits: Floats) -> Floats:
        """Downhill, also where the curvature is negative."""
        free = np.where(local.gradient > 0, point > limits[0], point < limits[1]) & (
            limits[0] < limits[1]
        )
        hessian, step = local.hessian[np.ix_(free, free)], np.zeros(len(point))
        units = np.sqrt(
            np.maximum(np.abs(hessian.diagonal()), np.abs(local.gradient[free]) / _LONGEST_STEP)
            + 1e-11
        )
        sizes, axes = np.linalg.eigh(hessian / np.outer(units, units))
        step[free] = (
            -axes
            @ (axes.T @ (local.gradient[free] / units) / np.maximum(np.abs(sizes), 1e-3))
            / units
        )
        # Toward a straight line each step would be 1, and take only a share of what is left.
        is_level = (np.abs(local.gradient) < 1e-3) & (np.abs(step - 1) < 0.02)
        step[:-2][is_level[:-2]] = _LONGEST_STEP
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1)
