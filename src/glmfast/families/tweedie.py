"""The Tweedie family, and its density between the Poisson and the gamma."""

from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from glmfast import _core, options
from glmfast._types import Floats
from glmfast.families import links
from glmfast.families.base import Family, both_tails
from glmfast.families.continuous import Gamma, Gaussian, InverseGaussian
from glmfast.families.discrete import Poisson
from glmfast.families.variances import PowerVariance, Variance
from glmfast.runtime import threads_for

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
        result[positive] = log_series(log_y, log_precision, power)[0] - log_y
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
    """Σ over j ≥ 1 of P(j claims) · tail(j · shape, amount), in strides where the bell is wide."""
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


def log_series(
    log_y: Floats, log_precision: Floats | float, power: float, threads: int | None = None
) -> Floats:
    """log(y · density) at μ = y, and in two more rows its derivatives by the log precision."""
    log_rate = (2 - power) * log_y + (log_precision - np.log(2 - power))
    threads = threads or threads_for(16 * len(log_y))
    return _core.tweedie_series(log_rate, (2 - power) / (power - 1), threads)
