"""The Tweedie family, and its density between the Poisson and the gamma."""

from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from glmfast import options
from glmfast._types import Floats
from glmfast.families import links
from glmfast.families.base import Family, both_tails
from glmfast.families.continuous import Gamma, Gaussian, InverseGaussian
from glmfast.families.discrete import Poisson
from glmfast.families.stirling import stirling_remainder
from glmfast.families.variances import PowerVariance, Variance

_NAMED_POWERS = {0.0: Gaussian, 1.0: Poisson, 2.0: Gamma, 3.0: InverseGaussian}


class Tweedie(Family):
    """Variance φμ^p. For 1 < p < 2, a positive amount or exactly zero, such as a year's claims.

    Parameters
    ----------
    link
        A link or its name; by default the logarithm.
    var_power
        The power p, at least 0. None has it estimated between 1 and 2. The log-likelihood is
        known for 0, for 1 to 2 and for 3, and is NaN for other powers.

    Examples
    --------
    >>> Tweedie(var_power=1.5).variance([4.0])
    array([8.])
    """

    name, _title, _default_link, _shape_name = "tweedie", "Tweedie", links.Log, "var_power"

    def __init__(
        self, link: links.Link | str | None = None, var_power: float | None = None
    ) -> None:
        super().__init__(link)
        if var_power is not None:
            var_power = 0.0 if var_power == 0 else options.number("var_power", var_power, 0)
        self.var_power = var_power

    @property
    def _variance(self) -> Variance:  # type: ignore[override]
        # An unknown power lies between 1 and 2, and all of those allow the same responses.
        return PowerVariance(1.5 if self.var_power is None else self.var_power)

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        power = self._variance.shape
        if power in _NAMED_POWERS:
            return _NAMED_POWERS[power]()._saturated_log_likelihood(y, weights, dispersion)
        if not 1 < power < 2:
            return np.full_like(y, np.nan)
        result = np.zeros_like(y)  # a zero is certain when its mean is zero
        positive = y > 0
        log_y = np.log(y[positive])
        log_precision = np.log(np.broadcast_to(weights, y.shape)[positive] / dispersion)
        log_rate = (2 - power) * log_y + log_precision - np.log(2 - power)
        result[positive] = _log_series(log_rate, (2 - power) / (power - 1)) - log_y
        return result

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        power = self._variance.shape
        if power in (0, 2, 3):
            return _NAMED_POWERS[power]()._tails(y, mu, weights, dispersion)
        rate, shape = self._compound(mu, weights, dispersion)
        below = partial(_compound_tail, scipy.special.gammainc, shape)
        above = partial(_compound_tail, scipy.special.gammaincc, shape)
        return both_tails(
            lambda rate, amount: np.exp(-rate) + below(rate, amount),
            above,
            y < mu,
            rate,
            y / mu * rate * shape,
        )

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        if (power := self._variance.shape) in (0, 2, 3):
            return _NAMED_POWERS[power]()._draw(generator, mu, weights, dispersion)
        rate, shape = self._compound(mu, weights, dispersion)
        return generator.gamma(generator.poisson(rate) * shape, mu / (rate * shape))

    def _compound(self, mu: Floats, weights: Floats, dispersion: float) -> tuple[Floats, float]:
        """As a sum of claims: their Poisson rate, and the gamma shape of each."""
        power = self._variance.shape
        if not 1 < power < 2:
            raise self._without_distribution()
        return mu ** (2 - power) * weights / (dispersion * (2 - power)), (2 - power) / (power - 1)


def _compound_tail(tail: Any, shape: float, rate: Floats, amount: Floats) -> Floats:
    """Σ over j ≥ 1 of P(j claims) · tail(j · shape, amount), with strides as in `_sum_series`."""
    # So many claims add up to the gamma distribution of the same mean and variance.
    many = rate > 1e10
    total, rows = np.zeros(len(rate)), np.flatnonzero((amount > 0) & (rate <= 1e10))
    total[many] = tail(rate[many] * shape / (1 + shape), amount[many] / (1 + shape))
    rate, amount = rate[rows], amount[rows]
    stride = np.maximum(1.0, np.floor(np.sqrt(rate / (1 + shape)) / 1.5))
    # Far in a tail, the counts that matter lie between the rate and what the amount suggests.
    peak = rate ** (1 / (1 + shape)) * (amount / shape) ** (shape / (1 + shape))
    first = np.maximum(1.0, np.floor(np.minimum(rate, peak) - 8 * np.sqrt(rate)))
    first = np.maximum(first, np.floor(rate - 40 * np.sqrt(rate)))  # fewer have no chance at all
    last = np.minimum(np.maximum(rate, peak), 40 * np.sqrt(rate) + rate + 400)
    count, last = first, last + 8 * np.sqrt(last) + 6
    while len(rows):
        chance = np.exp(count * np.log(rate) - rate - scipy.special.gammaln(count + 1))
        total[rows] += stride * chance * tail(count * shape, amount)
        more = count + stride <= last
        rows = rows[more]
        rate = rate[more]
        amount = amount[more]
        stride = stride[more]
        last = last[more]
        count = count[more] + stride
    return total


def _log_series(log_rate: Floats, shape: float) -> Floats:
    """`_sum_series` for many rows: from a spline where that is checked to be as good."""
    n_knots = 2048
    while 4 * n_knots < len(log_rate) and np.ptp(log_rate) > 1e-3:
        from scipy.interpolate import make_interp_spline

        grid = np.linspace(log_rate.min(), log_rate.max(), 2 * n_knots - 1)
        exact = _sum_series(grid, shape)
        spline = make_interp_spline(grid[::2], exact[::2], k=5)
        if np.allclose(spline(grid), exact, rtol=1e-12, atol=1e-11):
            return spline(log_rate)
        n_knots *= 4
    distinct, positions = np.unique(log_rate, return_inverse=True)
    pieces = np.array_split(distinct, len(distinct) // 4096 + 1)
    return np.concatenate([_sum_series(piece, shape) for piece in pieces])[positions]


def _sum_series(log_rate: Floats, shape: float) -> Floats:
    """log(y · density) at μ = y of a Poisson number j of gamma amounts with the given shape.

    The terms form a bell around j = rate. Where the bell is wide, every stride-th term times the
    stride gives the same sum to all digits, so 65 terms serve for any rate.
    """
    # Beyond this rate the bell is Gaussian to all digits, and only its width still changes.
    capped = np.minimum(log_rate, 36.0)[:, np.newaxis]
    rate = np.exp(capped)
    stride = np.maximum(1.0, np.floor(np.sqrt(rate / (1 + shape)) / 1.5))
    counts = np.maximum(1.0, np.round(rate) - 32 * stride) + stride * np.arange(65)
    divergence = counts * (np.log(counts) - capped) - (counts - rate)
    near = np.abs(counts - rate) < 0.01 * rate
    excess = (counts - rate)[near] / np.broadcast_to(rate, near.shape)[near]
    # (1 + u) log(1 + u) − u by its series, since the difference above cancels.
    series = np.polyval([(-1) ** k / (k * (k - 1)) for k in range(10, 1, -1)], excess)
    divergence[near] = (counts - rate)[near] * excess * series
    terms = -(1 + shape) * divergence - stirling_remainder(counts)
    terms -= stirling_remainder(shape * counts)
    constant = 0.5 * np.log(shape) - np.log(2 * np.pi)
    widening = 0.5 * (log_rate - capped[:, 0])
    return scipy.special.logsumexp(terms, axis=1) + np.log(stride[:, 0]) + constant + widening
