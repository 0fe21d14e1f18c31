"""The likelihoods of counts whose zeros have a model of their own.

The predictors are log μ, the logit of the zero part, and for the negative binomial log α.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.families.stirling import stirling_remainder
from glmfast.joint.likelihood import Terms, no_information, pairs

_ZERO = 1  # the zero part's predictor


@dataclass(frozen=True)
class ZeroInflated:
    """A row is an excess zero with the zero part's chance, and otherwise a count."""

    concave = False

    def terms(self, response: Floats, eta: Floats, information: bool) -> Terms:
        count, logit, zero = count_terms(response, eta, information), eta[_ZERO], response == 0
        log_likelihood, counted = count.log_likelihood, np.ones(len(response))
        # The chance that a zero came from the count part.
        counted[zero] = scipy.special.expit(log_likelihood[zero] - logit[zero])
        excess = np.zeros(len(response))
        excess[zero] = scipy.special.expit(logit[zero] - log_likelihood[zero])
        log_likelihood[zero] = np.logaddexp(log_likelihood[zero], logit[zero])
        chance, complement = scipy.special.expit(logit), scipy.special.expit(-logit)
        scores = counted * count.scores
        scores[_ZERO] = excess * complement - counted * chance
        weights = counted * count.information
        if information:
            count.scores[_ZERO] = -1
            for row, (a, b) in zip(weights, pairs(len(eta)), strict=True):
                row -= counted * excess * count.scores[a] * count.scores[b]
                row += chance * complement if a == b == _ZERO else 0
        return Terms(log_likelihood + scipy.special.log_expit(-logit), scores, weights)

    def shares(self, eta: Floats, log_zero: Floats) -> tuple[Floats, Floats]:
        """The chance of a zero, and the factor on the count part's chance of any other value."""
        factor = scipy.special.expit(-eta[_ZERO])
        return scipy.special.expit(eta[_ZERO]) + factor * np.exp(log_zero), factor

    def mean_slopes(self, eta: Floats) -> Floats:
        """Of the logarithm of the mean, by each predictor."""
        slopes = np.zeros(eta.shape)
        slopes[0], slopes[_ZERO] = 1, -scipy.special.expit(eta[_ZERO])
        return slopes


@dataclass(frozen=True)
class Hurdle:
    """A row is positive with the zero part's chance, and then a count that cannot be zero."""

    concave = False

    def terms(self, response: Floats, eta: Floats, information: bool) -> Terms:
        positive, logit = response > 0, eta[_ZERO]
        count, zero = (
            count_terms(y, eta[:, positive], information) for y in (response[positive], np.zeros(1))
        )
        odds = 1 / np.expm1(-zero.log_likelihood)
        sign = np.where(positive, 1.0, -1.0)
        log_likelihood, scores = scipy.special.log_expit(sign * logit), np.zeros(eta.shape)
        log_likelihood[positive] += count.log_likelihood + np.log1p(odds)
        scores[:, positive] = count.scores + odds * zero.scores
        scores[_ZERO] = sign * scipy.special.expit(-sign * logit)
        weights = np.zeros((len(count.information), len(response)))
        for k, (a, b) in enumerate(pairs(len(eta)) if information else ()):
            weights[k, positive] = count.information[k] + odds * zero.information[k]
            weights[k, positive] -= (odds * zero.scores[a]) * ((1 + odds) * zero.scores[b])
            weights[k] += (
                scipy.special.expit(logit) * scipy.special.expit(-logit) if a == b == _ZERO else 0
            )
        return Terms(log_likelihood, scores, weights)

    def shares(self, eta: Floats, log_zero: Floats) -> tuple[Floats, Floats]:
        zero, positive = scipy.special.expit([-eta[_ZERO], eta[_ZERO]])
        return zero, positive / -np.expm1(log_zero)

    def mean_slopes(self, eta: Floats) -> Floats:
        zero = count_terms(np.zeros(1), eta, False)
        slopes = zero.scores / np.expm1(-zero.log_likelihood)
        slopes[0] += 1
        slopes[_ZERO] = scipy.special.expit(-eta[_ZERO])
        return slopes


def count_terms(y: Floats, eta: Floats, information: bool) -> Terms:
    """Of the Poisson, or with three predictors the negative binomial. `y` may be one value."""
    mu, scores = np.exp(eta[0]), np.zeros(eta.shape)
    weights = np.zeros((len(pairs(len(eta))), len(mu))) if information else no_information(eta)
    values, places = _distinct(y)
    log_likelihood = y * eta[0] - scipy.special.gammaln(values + 1)[places]
    if len(eta) == 2:
        scores[0], weights[:1] = y - mu, mu
        return Terms(log_likelihood - mu, scores, weights)
    size = np.exp(-eta[2, :1].sum())  # 1 / α, which is the same in every row
    rising, slope, bend = (part[places] for part in _rising(values, size))
    stretch, rest = np.log1p(mu / size), size / (size + mu)
    share = mu / (size + mu)
    scores[0], scores[2] = (y - mu) * rest, slope + size * stretch - (y + size) * share
    if information:
        weights[0] = (y + size) * share * rest
        weights[3], weights[5] = scores[0] * share, weights[0] + size * (stretch - 2 * share) - bend
    return Terms(log_likelihood + rising - (y + size) * stretch, scores, weights)


def _distinct(y: Floats) -> tuple[Floats, Any]:
    """So that each special function is taken once for a count, rather than for a row."""
    if y.max(initial=0) < len(y):
        return np.arange(y.max() + 1), y.astype(np.int64)
    return y, slice(None)


def _rising(y: Floats, size: float) -> tuple[Floats, Floats, Floats]:
    """Σ log(1 + jα) over j < y, and two derivatives by log α. No term grows as α goes to zero."""
    rest = [
        stirling_remainder(y + size, order) - stirling_remainder(size, order) for order in range(3)
    ]
    stretch, share = np.log1p(y / size), y / (y + size)
    digammas = size * (stretch + rest[1]) + share / 2
    trigammas = size**2 * rest[2] - size * share - share * (2 - share) / 2
    return (y + size - 0.5) * stretch - y + rest[0], y - digammas, digammas + trigammas
