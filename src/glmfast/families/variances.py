"""Variance functions. All that the fit needs to know of a family follows from V(μ)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from glmfast import _core
from glmfast._types import Floats


@dataclass(frozen=True)
class ResponseRule:
    """The responses that have a finite deviance."""

    allows: Callable[[Any], Any]  # of an interval, so its two extremes decide for a vector
    wording: str


_ANY = ResponseRule(np.isfinite, "must be finite")
_NOT_NEGATIVE = ResponseRule(lambda y: y >= 0, "cannot be negative")
_POSITIVE = ResponseRule(lambda y: y > 0, "cannot be zero or negative")
_PROPORTION = ResponseRule(lambda y: (y >= 0) & (y <= 1), "cannot be outside 0 to 1")


class Variance:
    """V(μ), the range of μ, and the kernel that computes the deviance, if there is one."""

    kernel: _core.Variance | None = None
    shape = 0.0
    means = (-math.inf, math.inf)
    edges: tuple[float, ...] = ()  # the ends of that range that a response may take

    @property
    def rule(self) -> ResponseRule:
        return _ANY

    def __call__(self, mu: Floats) -> Floats:
        raise NotImplementedError

    def anscombe_difference(self, y: Floats, mu: Floats) -> Floats:
        """The integral of V^(-1/3) from μ to y."""
        return (y - mu) * mean_along(lambda t, _: self(t) ** (-1 / 3), y, mu)


class PowerVariance(Variance):
    """V = μ^power."""

    def __init__(self, power: float) -> None:
        self.shape = power
        kernels = _core.Variance
        special_cases = {0.0: kernels.constant, 1.0: kernels.linear, 2.0: kernels.quadratic}
        self.kernel = special_cases.get(power, kernels.power)
        if power > 0:
            self.means = (0.0, math.inf)
            self.edges = (0.0,) if power < 2 else ()

    @property
    def rule(self) -> ResponseRule:
        return _ANY if self.shape == 0 else _NOT_NEGATIVE if self.shape < 2 else _POSITIVE

    def __call__(self, mu: Floats) -> Floats:
        return mu**self.shape

    def anscombe_difference(self, y: Floats, mu: Floats) -> Floats:
        exponent = 1 - self.shape / 3
        return (y**exponent - mu**exponent) / exponent if exponent else np.log(y / mu)


class BinomialVariance(Variance):
    """V = μ(1 − μ)."""

    kernel, means, edges = _core.Variance.binomial, (0.0, 1.0), (0.0, 1.0)

    @property
    def rule(self) -> ResponseRule:
        return _PROPORTION

    def __call__(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def anscombe_difference(self, y: Floats, mu: Floats) -> Floats:
        betainc = scipy.special.betainc
        difference = betainc(2 / 3, 2 / 3, y) - betainc(2 / 3, 2 / 3, mu)
        return scipy.special.beta(2 / 3, 2 / 3) * difference


class NegativeBinomialVariance(Variance):
    """V = μ + αμ², for positive α."""

    kernel, means, edges = _core.Variance.negative_binomial, (0.0, math.inf), (0.0,)

    def __init__(self, alpha: float) -> None:
        self.shape = alpha

    @property
    def rule(self) -> ResponseRule:
        return _NOT_NEGATIVE

    def __call__(self, mu: Floats) -> Floats:
        return mu + self.shape * mu**2

    def anscombe_difference(self, y: Floats, mu: Floats) -> Floats:
        def integral(t: Floats) -> Floats:
            return 1.5 * t ** (2 / 3) * scipy.special.hyp2f1(2 / 3, 1 / 3, 5 / 3, -self.shape * t)

        return integral(y) - integral(mu)


class CustomVariance(Variance):
    """A user's function. A mean is valid wherever the function is positive."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self.function = function
        with np.errstate(all="ignore"):
            at_ends = self(np.array([0.0, 1.0])) == 0
        if at_ends[0]:
            self.means = (0.0, 1.0 if at_ends[1] else math.inf)
            self.edges = (0.0, 1.0) if at_ends[1] else (0.0,)

    @property
    def rule(self) -> ResponseRule:
        return (_ANY, _NOT_NEGATIVE, _PROPORTION)[len(self.edges)]

    def __call__(self, mu: Floats) -> Floats:
        return np.broadcast_to(np.asarray(self.function(mu), np.float64), np.shape(mu))

    def deviance(self, y: Floats, mu: Floats) -> Floats:
        """Twice the integral of (y − t) / V(t) from μ to y.

        At an edge where V vanishes as fast as a square, that is infinite. It then ends just short
        of the edge, which changes it by a constant, and leaves the estimates as they are.
        """
        found = 2 * (y - mu) ** 2 * mean_along(lambda t, share: share / self(t), y, mu)
        for edge in self.edges:
            inward = 1 - 2 * edge
            near, nearer = self(edge + inward * np.array([1e-6, 1e-7]))
            if near > 90 * nearer and (is_on_edge := np.broadcast_to(y == edge, found.shape)).any():

                def by_log_gap(u: Floats, _: float, edge: float = edge) -> Floats:
                    return np.exp(2 * u) / self(edge + (1 - 2 * edge) * np.exp(u))

                with np.errstate(all="ignore"):
                    end = np.log(inward * (np.broadcast_to(mu, found.shape)[is_on_edge] - edge))
                start = np.full(len(end), math.log(1e-6))
                found[is_on_edge] = 2 * (end - start) * mean_along(by_log_gap, start, end)
        return found


def mean_along(function: Callable[[Floats, float], Floats], y: Floats, mu: Floats) -> Floats:
    """The mean of function(t, share) as t = y + share · (μ − y) goes from y to μ.

    By the tanh-sinh rule, whose nodes crowd toward both ends, where V may vanish.
    """
    spacing = 1 / 8
    nodes = np.arange(-25, 26) * spacing
    stretched = np.pi * np.sinh(nodes)
    shares, rests = scipy.special.expit(stretched), scipy.special.expit(-stretched)
    weights = spacing * np.pi * np.cosh(nodes) * shares * rests
    total = np.zeros(np.broadcast(y, mu).shape)
    with np.errstate(all="ignore"):
        for share, rest, weight in zip(shares, rests, weights, strict=True):
            t = rest * y + share * mu
            # A node that rounds onto y has no weight to speak of, but V may be 0 there.
            values = function(t, share)
            total += weight * np.where((t == y) & ~np.isfinite(values), 0.0, values)
    return total
