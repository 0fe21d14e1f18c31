"""Families for proportions and counts. Their dispersion is 1."""

import numpy as np
import scipy
from numpy.random import Generator

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.families import links
from glmfast.families.base import Family, both_tails
from glmfast.families.stirling import log_poisson_peak
from glmfast.families.variances import (
    BinomialVariance,
    NegativeBinomialVariance,
    PowerVariance,
    Variance,
)


class Binomial(Family):
    """Binary outcomes, or successes out of trials. The default link is the logit.

    Examples
    --------
    >>> Binomial("probit").variance([0.5])
    array([0.25])
    """

    name, _title, _default_link = "binomial", "binomial", links.Logit
    _variance, _has_dispersion = BinomialVariance(), False

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        result = np.zeros_like(y)
        mixed = (y > 0) & (y < 1)
        share, trials = y[mixed], np.broadcast_to(weights, y.shape)[mixed]
        result[mixed] = (
            log_poisson_peak(trials * share)
            + log_poisson_peak(trials * (1 - share))
            - log_poisson_peak(trials)
        )
        return result

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        successes, failures = y * weights + 1, np.maximum(weights * (1 - y), 1e-300)
        return both_tails(
            lambda a, b, p: scipy.special.betainc(b, a, 1 - p),
            scipy.special.betainc,
            y < mu,
            successes,
            failures,
            mu,
        )

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        trials = np.rint(weights)
        if not np.allclose(trials, weights):
            raise InputError("binomial responses can be drawn only for whole numbers of trials.")
        return generator.binomial(trials.astype(np.int64), mu) / trials


class Poisson(Family):
    """Counts with variance μ. The default link is the logarithm.

    Examples
    --------
    >>> Poisson()
    Poisson(Log())
    """

    name, _title, _default_link = "poisson", "Poisson", links.Log
    _variance, _has_dispersion = PowerVariance(1.0), False

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return weights * log_poisson_peak(y) / dispersion

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        return both_tails(
            scipy.special.gammaincc, scipy.special.gammainc, y < mu, y * weights + 1, mu * weights
        )

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        return generator.poisson(mu * weights) / weights


class NegativeBinomial(Family):
    """Counts with variance μ + αμ². The default link is the logarithm.

    Parameters
    ----------
    link
        A link or its name.
    alpha
        The overdispersion; 0 is the Poisson family. None has it estimated.

    Examples
    --------
    >>> NegativeBinomial(alpha=0.5).variance([2.0])
    array([4.])
    """

    name, _title, _default_link = "negative_binomial", "negative binomial", links.Log
    _has_dispersion, _shape_name = False, "alpha"

    def __init__(self, link: links.Link | str | None = None, alpha: float | None = None) -> None:
        super().__init__(link)
        self.alpha = alpha if alpha is None or alpha == 0 else options.number("alpha", alpha, 0)

    @property
    def _variance(self) -> Variance:  # type: ignore[override]
        return NegativeBinomialVariance(self.alpha) if self.alpha else Poisson._variance

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        peak = log_poisson_peak(y)
        if self.alpha:
            size = 1 / self.alpha
            peak += log_poisson_peak(size) - log_poisson_peak(y + size) - np.log1p(self.alpha * y)
        return weights * peak / dispersion

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        if not self.alpha:
            return Poisson()._tails(y, mu, weights, dispersion)
        size, odds = weights / self.alpha, self.alpha * mu
        return both_tails(
            lambda n, k, odds: scipy.special.betainc(n, k, 1 / (1 + odds)),
            lambda n, k, odds: scipy.special.betainc(k, n, odds / (1 + odds)),
            y < mu,
            size,
            y * weights + 1,
            odds,
        )

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        rates = (
            generator.gamma(weights / self.alpha, self.alpha * mu) if self.alpha else mu * weights
        )
        return generator.poisson(rates) / weights
