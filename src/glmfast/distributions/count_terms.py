"""The rows' terms of a Poisson or negative binomial count, within a model of several predictors.

The predictors are log μ, that of the zero part, and for the negative binomial log α.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from glmfast import _core
from glmfast._types import Floats
from glmfast.design.numbers import distinct_counts
from glmfast.families.links import Link
from glmfast.families.stirling import stirling_remainders
from glmfast.solver.joint_problem import Kernel

ZERO = 1  # the zero part's predictor
_SUMMED_UP_TO = 1000  # larger counts take Stirling's series


def count_kernel(
    likelihood: _core.Likelihood, y: Floats, has_alpha: bool, zero_link: Link
) -> Kernel:
    values, places = distinct_counts(y)
    table = np.zeros((len(values), 3))
    table[:, 0] = -scipy.special.gammaln(values + 1)
    if not has_alpha:
        model = _core.JointModel(likelihood, y, None, table, places, zero_link._kernel)
        return lambda _: model

    def at(log_alpha: float) -> _core.JointModel:
        with np.errstate(all="ignore"):
            size = np.exp(-log_alpha)
            return _core.JointModel(
                likelihood, y, size, table + _rising(values, size).T, places, zero_link._kernel
            )

    return at


def count_terms(y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """The log probability and its slope in each predictor: of the Poisson, or with three
    predictors the negative binomial. `y` may be one value."""
    mu, scores = np.exp(eta[0]), np.zeros(eta.shape)
    values, places = distinct_counts(y)
    log_likelihood = y * eta[0] - scipy.special.gammaln(values + 1)[places]
    if len(eta) == 2:
        scores[0] = y - mu
        return log_likelihood - mu, scores
    size = np.exp(-eta[2, :1].sum())  # 1 / α, which is the same in every row
    rising, slope, _ = _rising(values, size)[:, places]
    stretch, share = np.log1p(mu / size), mu / (size + mu)
    scores[0] = (y - mu) * size / (size + mu)
    scores[2] = slope + size * stretch - (y + size) * share
    return log_likelihood + rising - (y + size) * stretch, scores


def _rising(y: Floats, size: float) -> Floats:
    """Σ log(1 + jα) over j < y, and two derivatives by log α. No term grows as α goes to zero."""
    if (most := y.max(initial=0)) <= _SUMMED_UP_TO:
        excess = np.arange(-1, most).clip(0) / size
        share = excess / (1 + excess)
        return np.cumsum([np.log1p(excess), share, share / (1 + excess)], 1)[:, y.astype(np.int64)]
    return rising_by_series(y, size)


def rising_by_series(y: Floats, size: Any) -> Floats:
    """The same by Stirling's series, for any y, and with a size for each."""
    of_sum, of_size = stirling_remainders(y + size), stirling_remainders(size)
    rest = [one - other for one, other in zip(of_sum, of_size, strict=True)]
    stretch, share = np.log1p(y / size), y / (y + size)
    digammas = size * (stretch + rest[1]) + share / 2
    trigammas = size**2 * rest[2] - size * share - share * (2 - share) / 2
    return np.array([(y + size - 0.5) * stretch - y + rest[0], y - digammas, digammas + trigammas])
