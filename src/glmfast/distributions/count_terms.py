"""The rows' terms of a Poisson or negative binomial count, within a model of several predictors.

The predictors are log μ, the logit of the zero part, and for the negative binomial log α.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.families.stirling import stirling_remainder
from glmfast.solver.joint_problem import RowTerms, no_information, pairs

ZERO = 1  # the zero part's predictor


def count_terms(y: Floats, eta: Floats, information: bool) -> RowTerms:
    """Of the Poisson, or with three predictors the negative binomial. `y` may be one value."""
    mu, scores = np.exp(eta[0]), np.zeros(eta.shape)
    weights = np.zeros((len(pairs(len(eta))), len(mu))) if information else no_information(eta)
    values, places = _distinct(y)
    log_likelihood = y * eta[0] - scipy.special.gammaln(values + 1)[places]
    if len(eta) == 2:
        scores[0], weights[:1] = y - mu, mu
        return RowTerms(log_likelihood - mu, scores, weights)
    size = np.exp(-eta[2, :1].sum())  # 1 / α, which is the same in every row
    rising, slope, bend = (part[places] for part in _rising(values, size))
    stretch, rest = np.log1p(mu / size), size / (size + mu)
    share = mu / (size + mu)
    scores[0], scores[2] = (y - mu) * rest, slope + size * stretch - (y + size) * share
    if information:
        weights[0] = (y + size) * share * rest
        weights[3], weights[5] = scores[0] * share, weights[0] + size * (stretch - 2 * share) - bend
    return RowTerms(log_likelihood + rising - (y + size) * stretch, scores, weights)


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
