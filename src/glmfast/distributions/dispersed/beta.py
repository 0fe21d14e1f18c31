"""The beta distribution, of a share strictly between 0 and 1."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.random import Generator

from glmfast._types import Floats, Mask
from glmfast.distributions.base import Tails
from glmfast.distributions.dispersed.base import PROPORTION_LINKS, Dispersed, refuse_exact_fit
from glmfast.families import Binomial, Family
from glmfast.families.stirling import stirling_remainders
from glmfast.solver.joint_problem import RowTerms, no_information
from glmfast.solver.rows import Rows

# With both shapes above this, a response is within seven digits of its mean.
_MOST_SHAPE = 1e16


class Beta(Dispersed):
    """Its shapes are a = μφ and b = (1 − μ)φ."""

    name = title = "beta"
    link_names, parameter, is_discrete = PROPORTION_LINKS, "precision", False
    meaning = (
        "the precision φ: the variance is μ(1 − μ) / (1 + φ), so a positive one means less spread"
    )

    @property
    def is_proportion(self) -> bool:
        return True

    def mean_family(self) -> Family:
        return Binomial(self.link)

    def first_dispersions(self, rows: Rows, mu: Floats) -> list[float]:
        spread = np.average((rows.response - mu) ** 2, weights=rows.weights)
        precision = np.average(mu * (1 - mu), weights=rows.weights) / max(spread, 1e-30) - 1
        return [np.log(max(precision, 0.1)), 0.0]

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        """Through Stirling's remainders, so that nothing cancels however large φ is."""
        y, mu, phi = response, self.link.inverse(eta[0]), np.exp(eta[1])
        rest = self.link._mirror().inverse(-eta[0])  # 1 − μ, with its digits near 1
        miss = np.where(mu > 0.5, rest - (1 - y), y - mu)
        a, b = shapes = np.array([mu * phi, rest * phi])
        is_near = miss**2 * phi < 100 * mu * rest
        refuse_exact_fit(y, is_near & (shapes.min(axis=0) > _MOST_SHAPE))
        of_shapes, of_sum = stirling_remainders(shapes), stirling_remainders(phi)
        log_ratios = np.array([_log_ratio(y, mu, miss), _log_ratio(1 - y, rest, -miss)])
        log_likelihood = (shapes * log_ratios - of_shapes[0]).sum(axis=0)
        log_likelihood += of_sum[0] - np.log(y) - np.log1p(-y)
        log_likelihood += np.log(a * rest / (2 * np.pi)) / 2
        # log y − ψ(a) + log φ, and the same of 1 − y and b.
        gaps = log_ratios + 1 / (2 * shapes) - of_shapes[1]
        by_mean, slope = phi * (gaps[0] - gaps[1]), self.link.inverse_deriv(eta[0])
        by_precision = (shapes * gaps).sum(axis=0) + phi * of_sum[1] - 0.5
        scores = np.array([slope * by_mean, by_precision])
        if not information:
            return RowTerms(log_likelihood, scores, no_information(eta))
        # x² ψ'(x) − x, which tends to a half.
        excess, own_excess = 0.5 + shapes**2 * of_shapes[2], 0.5 + phi**2 * of_sum[2]
        of_mean = (a + excess[0]) / mu**2 + (b + excess[1]) / rest**2
        weights = [
            slope**2 * of_mean - self.link.inverse_deriv2(eta[0]) * by_mean,
            slope * (excess[0] / mu - excess[1] / rest - by_mean),
            excess.sum(axis=0) - own_excess - by_precision,
        ]
        return RowTerms(log_likelihood, scores, np.array(weights))

    def variance(self, eta: Floats) -> Floats:
        mu = self.mean(eta)
        return mu * (1 - mu) * scipy.special.expit(-eta[1])

    def allows(self, response: Floats) -> Mask:
        return (response > 0) & (response < 1)

    def best_predictors(self, rows: Rows, eta: Floats) -> Floats:
        """A row's best mean solves ψ(a) − ψ(b) = logit y, and lies between y and a half."""
        y, phi = rows.response, np.exp(eta[1])
        target = scipy.special.logit(y)
        low, high = np.minimum(target, 0), np.maximum(target, 0)
        for _ in range(40):
            middle = (low + high) / 2
            a, b = phi * scipy.special.expit([middle, -middle])
            above = scipy.special.digamma(a) - scipy.special.digamma(b) > target
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return self.link(scipy.special.expit(middle))

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        (a, b), y = self._shapes(eta), rows.response
        tails = scipy.special.betainc(a, b, y), scipy.special.betaincc(a, b, y)
        return tails, tails

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        return np.clip(generator.beta(*self._shapes(eta)), 1e-300, 1 - 2**-53)

    def _shapes(self, eta: Floats) -> tuple[Floats, Floats]:
        mu, phi = self.mean(eta), np.exp(eta[1])
        return mu * phi, (1 - mu) * phi


def _log_ratio(above: Floats, below: Floats, difference: Floats) -> Floats:
    """Where the two are close, their difference has more digits than their ratio."""
    return np.where(2 * above > below, np.log1p(difference / below), np.log(above / below))
