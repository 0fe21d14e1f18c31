"""The moments that test statistics have under the fitted model, for where χ² does not hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.diagnostics.cases import Cases

# The usual p-value stays, as other programs give it, while a test at 5% rejects this many true
# models, and one at 1% no more than the last figure.
LEAST_LEVEL, MOST_LEVEL, _MOST_STRICT_LEVEL = 0.005, 0.07, 0.02
# Enough for eight standard deviations on each side, in strides that lose no digit that matters.
_SUPPORT_POINTS = 64


class StatisticMoments(NamedTuple):
    """A statistic's first three cumulants."""

    mean: float
    variance: float
    third: float

    def upper_tail(self, statistic: float) -> float:
        """In the shifted gamma distribution that has these cumulants."""
        if not self.variance > 1e-12:
            return 1.0
        shape = 4 / max(self.third / self.variance**1.5, 1e-6) ** 2
        distance = (statistic - self.mean) / self.variance**0.5
        return float(scipy.special.gammaincc(shape, max(shape + distance * shape**0.5, 0)))

    def suits_chi_squared(self, df: float) -> bool:
        usual, strict = (self.upper_tail(scipy.special.chdtri(df, level)) for level in (0.05, 0.01))
        return LEAST_LEVEL <= usual <= MOST_LEVEL and strict <= _MOST_STRICT_LEVEL


class Cumulants(NamedTuple):
    """Of each row's response, standardised to a variance of 1."""

    third: Floats
    fourth: Floats
    fifth: Floats
    sixth: Floats


def has_cumulants(cases: Cases) -> bool:
    """All but a variance function of the user's own."""
    return cases.power is not None or cases.is_proportion or hasattr(cases.family, "alpha")


def cumulants(cases: Cases, scale: float) -> Cumulants:
    """In an exponential family, each is φV times the derivative in μ of the one before.

    Where they are not known, they are taken to be the normal distribution's.
    """
    dispersion, power = scale / cases.rows.variance_weights, cases.power
    mu = np.minimum(cases.mu, 1e30)  # the cumulants of a far row would overflow
    if power == 0 or not has_cumulants(cases):
        return Cumulants(*np.zeros((4, len(mu))))
    # The floor keeps the sixth cumulant finite where a mean has rounded to the end of its range.
    variance = np.maximum(cases.family.variance(mu), 1e-60)
    if power is not None:
        step = np.sqrt(dispersion * variance) / np.maximum(mu, 1e-60)
        third = power * step
        fourth = (2 * power - 1) * step * third
        fifth = (3 * power - 2) * step * fourth
        return Cumulants(third, fourth, fifth, (4 * power - 3) * step * fifth)
    bend = getattr(cases.family, "alpha", -1.0)  # V = μ + bend · μ²
    third, curve = (1 + 2 * bend * mu) * np.sqrt(dispersion / variance), 2 * bend * dispersion
    square = third**2
    sixth = square * (square + 11 * curve) + 4 * curve**2
    return Cumulants(third, square + curve, third * (square + 4 * curve), sixth)


def pearson_moments(cases: Cases, weights: Floats | float = 1.0) -> StatisticMoments:
    """Of the weighted sum of the squared Pearson residuals r, given the estimates.

    The fit fixes the sums X'W^½ r, and so takes from each r² a multiple of r (McCullagh, 1986).
    """
    k3, k4, k5, k6 = cumulants(cases, cases.fit.scale)
    root = np.sqrt(cases.information / cases.counts) * np.sign(
        cases.family.link.inverse_deriv(cases.eta)
    )
    slope = root * cases.absorbed(np.divide(weights * k3, root, np.zeros(len(k3)), where=root != 0))
    # The cumulants of weight · r² − slope · r.
    variance = weights * (weights * (2 + k4) - 2 * slope * k3) + slope**2
    variance = np.maximum(variance, 0)  # less than one trial has no distribution
    third = weights**2 * (weights * (k6 + 12 * k4 + 10 * k3**2 + 8) - 3 * slope * (k5 + 8 * k3))
    third += slope**2 * (3 * weights * (2 + k4) - slope * k3)
    left = 1 - cases.leverage
    return StatisticMoments(*(cases.total(left * part) for part in (weights, variance, third)))


def has_exact_deviance_moments(cases: Cases) -> bool:
    return cases.family.name in ("poisson", "binomial") and cases.fit.scale == 1


def deviance_moments(cases: Cases) -> StatisticMoments:
    """Each row's deviance has a mean a little off 1. Over many rows, that outgrows the spread."""
    if has_exact_deviance_moments(cases):
        means, variances = _count_deviance_moments(cases)
    else:
        k3, k4, *_ = cumulants(cases, cases.fit.scale)
        means = 1 + (5 * k3**2 - 3 * k4) / 12  # Bartlett's factor
        variances = 2 * means**2
    left = 1 - cases.leverage
    mean, variance = cases.total(left * means), cases.total(left * variances)
    return StatisticMoments(mean, variance, 2 * variance**2 / mean)


def _count_deviance_moments(cases: Cases) -> tuple[Floats, Floats]:
    """By sums over the possible counts, once for each cell of rows that are nearly alike."""
    mu, weights = cases.mu, cases.rows.variance_weights
    if cases.is_proportion:
        expected, trials = np.minimum(mu, 1 - mu) * weights, np.maximum(np.rint(weights), 1)
    else:
        expected, trials = mu * weights, np.ones(len(mu))
    # Beyond these ends the moments no longer change.
    expected = np.clip(expected, 1e-12, 1e8)
    keys = np.rint(50 * np.log(expected)) + 1e4 * np.rint(20 * np.log(trials))
    cells = np.unique(keys, return_inverse=True)[1]
    expected, trials = (np.bincount(cells, v) / np.bincount(cells) for v in (expected, trials))
    expected, trials = expected[:, np.newaxis], np.rint(trials[:, np.newaxis])

    reach = 8 * np.sqrt(expected) + 8
    stride = np.ceil(2 * reach / _SUPPORT_POINTS)
    counts = np.maximum(np.floor(expected - reach), 0) + stride * np.arange(_SUPPORT_POINTS)
    possible = (counts <= trials) | (not cases.is_proportion)
    y, mean, size = (
        np.broadcast_to(part, counts.shape).flatten()
        for part in (possible * counts / trials, expected / trials, trials)
    )
    deviances = (size * cases.distribution.unit_deviances(y, mean)).reshape(counts.shape)
    chances = possible * np.exp(
        cases.distribution.peaks(y, size).reshape(counts.shape) - deviances / 2
    )
    first, second = (np.average(deviances**order, 1, chances) for order in (1, 2))
    return first[cells], (second - first**2)[cells]


def grouped_moments(cases: Cases, groups: Indices, precision: Floats) -> StatisticMoments:
    """Of Σ precision · (observed − expected)² over groups of binomial rows, given the estimates."""
    weights, mu, root = cases.rows.prior_weights, cases.mu, np.sqrt(precision)
    slopes = weights * cases.family.link.inverse_deriv(cases.eta)
    sums = root[:, np.newaxis] * cases.design.group_sums(slopes, groups.astype(np.int32), len(root))
    own = precision * np.bincount(groups, weights * mu * (1 - mu))
    covariance = np.diag(own) - sums @ cases.solution.inverse_information @ sums.T
    spreads = np.linalg.eigvalsh(covariance)
    # A group that expects few events adds the cumulants of a squared Poisson count. One that
    # expects almost none is taken to add no more than such a group would: it almost never has one.
    left, rarity = covariance.diagonal(), np.minimum(precision, 100)
    variance = 2 * np.sum(spreads**2) + np.sum(left**2 * rarity)
    third = 8 * np.sum(spreads**3) + np.sum(left**3 * rarity * (22 + rarity))
    return StatisticMoments(spreads.sum(), variance, third)


def excess_moments(cases: Cases, regressor: Floats) -> StatisticMoments:
    """Of Σ regressor · ((y − μ)² − y) / μ for Poisson counts."""
    third = cases.total(regressor**3 * (8 + 4 / np.maximum(cases.mu, 1e-60)))
    return StatisticMoments(
        -cases.total(regressor * cases.leverage), 2 * cases.total(regressor**2), third
    )
