"""The negative binomial whose overdispersion is fitted together with its mean."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy
from numpy.random import Generator

from glmfast._types import Floats
from glmfast.distributions.base import Tails
from glmfast.distributions.count_terms import rising_by_series
from glmfast.distributions.dispersed.base import DispersedCounts
from glmfast.distributions.joint import JointDistribution
from glmfast.errors import BoundaryWarning, Note
from glmfast.families import Poisson, links
from glmfast.families.stirling import stirling_remainder
from glmfast.solver.joint_problem import JointObjective, RowTerms, no_information
from glmfast.solver.joint_solve import rough_fit
from glmfast.solver.rows import Rows


def negative_binomial_terms(y: Floats, eta: Floats, information: bool) -> RowTerms:
    """The predictors are log μ and log α, of the variance μ + αμ²."""
    mu, size = np.exp(eta[0]), np.exp(-eta[1].clip(-300, 300))
    rising, slope, bend = rising_by_series(y, size)
    stretch, share, rest = np.log1p(mu / size), mu / (size + mu), size / (size + mu)
    log_likelihood = y * eta[0] - scipy.special.gammaln(y + 1) + rising - (y + size) * stretch
    if len(large := np.flatnonzero(y > 1e4)):
        log_likelihood[large] = _of_large_counts(y[large], mu[large], size[large])
    scores = np.array([(y - mu) * rest, slope + size * stretch - (y + size) * share])
    # Next to the Poisson those cancel to rounding error, and the first term of a series serves.
    if (is_near := size > 1e7 * (1 + y + mu)).any():
        scores[1] = np.where(is_near, ((y - mu) ** 2 - y) / (2 * size), scores[1])
    if not information:
        return RowTerms(log_likelihood, scores, no_information(eta))
    of_mean = (y + size) * share * rest
    of_alpha = np.where(is_near, -scores[1], of_mean + size * (stretch - 2 * share) - bend)
    return RowTerms(log_likelihood, scores, np.array([of_mean, scores[0] * share, of_alpha]))


def _of_large_counts(y: Floats, mu: Floats, size: Floats) -> Floats:
    """The log-likelihood, without terms of the size y log y that cancel."""
    rests = stirling_remainder(y + size) - stirling_remainder(size) - stirling_remainder(y)
    miss = (y - mu) / (size + y)
    shrink = np.where(miss < 0.5, np.log1p(-miss), np.log((size + mu) / (size + y)))
    half_deviance = y * np.log1p(miss * size / mu) + size * shrink
    return rests - np.log(2 * np.pi * y * (1 + y / size)) / 2 - half_deviance


class DispersedNegativeBinomial(DispersedCounts):
    name, title, parameter = "negative_binomial", "negative binomial", "alpha"
    meaning = "α: the variance is μ + αμ², so a positive one means more spread"
    limits = (
        "There the counts show no overdispersion, and are Poisson; family='conway_maxwell' allows "
        "for less spread than that."
    )

    def first_dispersions(self, rows: Rows, mu: Floats) -> list[float]:
        excess, squares = (
            np.average(own, weights=rows.weights) for own in ((rows.response - mu) ** 2 - mu, mu**2)
        )
        return [np.log(np.clip(excess / squares, 0.1 / (1 + np.sqrt(squares)), 10))]

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        return negative_binomial_terms(response, eta, information)

    def variance(self, eta: Floats) -> Floats:
        return np.exp(eta[0]) + np.exp(2 * eta[0] + eta[1])

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        size, y = np.exp(-eta[1].clip(-23, 300)), rows.response
        share = np.exp(eta[0]) / (np.exp(eta[0]) + size)
        before, at = (
            (scipy.special.betaincc(k, size, share), scipy.special.betainc(k, size, share))
            for k in (np.maximum(y, 1), y + 1)
        )
        return (np.where(y > 0, before[0], 0.0), np.where(y > 0, before[1], 1.0)), at

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        size = np.exp(-eta[1].clip(-30, 300))
        return 1.0 * generator.poisson(generator.gamma(size, np.exp(eta[0]) / size))


class ConstantOverdispersion(JointDistribution):
    """One α for all rows. A linear variance, μ + αμ, is the usual one at α / μ."""

    name, title, link = "negative_binomial", "negative binomial", links.Log()
    own_names = ("log(alpha)",)

    def __init__(self, is_linear: bool) -> None:
        self.is_linear = is_linear

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        if not self.is_linear:
            return negative_binomial_terms(response, eta, information)
        values, scores, bends = negative_binomial_terms(
            response, np.array([eta[0], eta[1] - eta[0]]), information
        )
        if information:
            bends = np.array([bends[0] - 2 * bends[1] + bends[2], bends[1] - bends[2], bends[2]])
        return RowTerms(values, np.array([scores[0] - scores[1], scores[1]]), bends)

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        rows = objective.rows
        yield np.append(rough_fit(objective, 0, Poisson(), rows.response, rows.prior_weights), -0.5)

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        if self.own_names[0] not in running:
            return running, []
        text = "The counts show no overdispersion: alpha is 0, and this is the Poisson fit."
        return running[:-1], [Note(text, BoundaryWarning)]
