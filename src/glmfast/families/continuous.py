"""Families for measurements."""

import numpy as np
import scipy
from numpy.random import Generator

from glmfast._types import Floats
from glmfast.families import links
from glmfast.families.base import Family, both_tails
from glmfast.families.stirling import log_poisson_peak
from glmfast.families.variances import PowerVariance


class Gaussian(Family):
    """Constant variance. The default link is the identity.

    Examples
    --------
    >>> Gaussian("log")
    Gaussian(Log())
    """

    name, _title, _default_link = "gaussian", "Gaussian", links.Identity
    _variance = PowerVariance(0.0)

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return -0.5 * np.log(2 * np.pi * dispersion / weights)

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        distance = (y - mu) * np.sqrt(weights / dispersion)
        return scipy.special.ndtr(distance), scipy.special.ndtr(-distance)

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        return generator.normal(mu, np.sqrt(dispersion / weights))


class Gamma(Family):
    """Positive responses with variance φμ². The default link is the inverse.

    Examples
    --------
    >>> Gamma("log").variance([3.0])
    array([9.])
    """

    name, _title, _default_link = "gamma", "gamma", links.InversePower
    _variance = PowerVariance(2.0)

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        shape = weights / dispersion
        return log_poisson_peak(shape) + np.log(shape / y)

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        shape = weights / dispersion
        return both_tails(
            scipy.special.gammainc, scipy.special.gammaincc, y < mu, shape, shape * y / mu
        )

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        return np.maximum(generator.gamma(weights / dispersion, mu * dispersion / weights), 1e-300)


class InverseGaussian(Family):
    """Positive responses with variance φμ³. The default link is 1 / μ².

    Examples
    --------
    >>> InverseGaussian("log").variance([2.0])
    array([8.])
    """

    name, _title, _default_link = "inverse_gaussian", "inverse Gaussian", links.InverseSquared
    _variance = PowerVariance(3.0)

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return -0.5 * np.log(2 * np.pi * dispersion / weights) - 1.5 * np.log(y)

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        shape = weights / dispersion
        root = np.sqrt(shape / y)
        mirrored = np.exp(2 * shape / mu + scipy.special.log_ndtr(-root * (y / mu + 1)))
        distance = root * (y / mu - 1)
        return scipy.special.ndtr(distance) + mirrored, scipy.special.ndtr(-distance) - mirrored

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        return generator.wald(mu, weights / dispersion)
