"""How unlikely each row's response is, where its residual is not normal far into the tails."""

from __future__ import annotations

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.dispersion import weighted_dispersion
from glmfast.diagnostics.moments import MOST_LEVEL, cumulants, has_cumulants
from glmfast.distributions.base import Tails
from glmfast.distributions.family import FamilyDistribution
from glmfast.errors import DataWarning, warn
from glmfast.families import Binomial, Family, NegativeBinomial, Poisson, Tweedie

# So many rows, spread evenly over the expected sizes, tell the level of the test on all of them.
_SAMPLE_ROWS = 1000
# Beyond this, the t distribution no longer allows for the error in an estimated dispersion.
_MOST_SQUARED_SKEWNESS = 0.5
# Gauss and Hermite's rule of three points, to average over what the dispersion may be.
_NODES = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))


def normal_tails_hold(cases: Cases) -> bool:
    """Whether a Bonferroni test of the deviance residuals keeps its level in the fitted model."""
    if cases.power in (0, 3) or not cases.fit.deviance > 0:
        return True  # the deviance of a Gaussian or an inverse Gaussian is exactly χ²
    if not _has_tails(cases):
        message = (
            f"The p-values of {cases.purpose} take the residuals to be normal. They are not valid "
            "for a skewed response, and this family has no distribution by which to correct them."
        )
        warn(message, DataWarning)
        return True
    scale = dispersion = cases.fit.scale
    if cases.scale_estimated:
        scale, dispersion = cases.fit.deviance / cases.df_resid, weighted_dispersion(cases).estimate
        if cases.mean(cumulants(cases, dispersion).third ** 2) > _MOST_SQUARED_SKEWNESS:
            return False
    order = np.argsort(cases.family.variance(cases.mu) / cases.rows.variance_weights)
    size, shares = cases.counts.sum(), cases.counts[order].cumsum()
    places = np.searchsorted(shares, (np.arange(_SAMPLE_ROWS) + 0.5) * size / _SAMPLE_ROWS)
    rows, repeats = np.unique(order[places], return_counts=True)
    limit = scipy.special.ndtri(0.025 / size) ** 2 * scale
    chance = _chance_of_deviance(cases, rows, limit, np.full(len(rows), dispersion))
    return bool(size * np.average(chance, weights=repeats) <= MOST_LEVEL)


def tail_pvalues(cases: Cases) -> Floats:
    """Twice the chance of a response as far out on its own side; 1 for rows that are not far."""
    dispersions, error = np.full(len(cases.rows), cases.fit.scale), 0.0
    if cases.scale_estimated:
        _, error, dispersions = weighted_dispersion(cases)
    sizes = np.abs(cases.deviance) / np.sqrt(dispersions)
    near = -scipy.special.ndtri(0.025 / cases.counts.sum()) - 1.5
    rows = np.flatnonzero(sizes >= min(near, sizes.max()))
    y = cases.rows.response[rows]
    tails = sum(
        share * _beyond(cases, rows, y, dispersions[rows] * np.exp(node * error))
        for node, share in (_NODES if error else ((0.0, 1.0),))
    )
    pvalues = np.ones(len(cases.rows))
    pvalues[rows] = np.minimum(2 * tails, 1)
    return pvalues


def _has_tails(cases: Cases) -> bool:
    if cases.power is None:
        return has_cumulants(cases)
    return 1 <= cases.power <= 2


def _chance_of_deviance(cases: Cases, rows: Indices, limit: float, dispersions: Floats) -> Floats:
    """Each row's chance of a deviance above the limit."""
    mu, weights = np.maximum(cases.mu[rows], 1e-300), cases.rows.variance_weights[rows]
    chance = np.zeros(len(rows))
    is_discrete = cases.power in (None, 1)
    top = np.ones(len(rows)) if cases.is_proportion else 1e12 * (mu + 1 / weights)
    for end, outward in ((1e-300 * mu, np.floor), (top, np.ceil)):
        inner, outer = np.log(mu), np.log(np.maximum(end, 1e-305))
        reached = weights * cases.distribution.unit_deviances(np.exp(outer), mu) > limit
        for _ in range(24):
            middle = (inner + outer) / 2
            beyond = weights * cases.distribution.unit_deviances(np.exp(middle), mu) > limit
            inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
        y = np.exp(outer)
        if is_discrete:
            y = np.minimum(outward(y * weights) / weights, top)
        chance[reached] += _beyond(cases, rows[reached], y[reached], dispersions[reached])
    return chance


def _beyond(cases: Cases, rows: Indices, y: Floats, dispersions: Floats) -> Floats:
    """P(Y ≥ y) where y is above the mean, and otherwise P(Y ≤ y).

    A quasi family stands for the usual distribution that has its mean and variance.
    """
    mu, weights, power = cases.mu[rows], cases.rows.variance_weights[rows], cases.power
    high = y > mu
    with np.errstate(all="ignore"):
        if power not in (None, 1):
            below, above = _tails(Tweedie(var_power=power), y, mu, weights / dispersions)
        elif power == 1 and np.any(dispersions > 1):
            # The negative binomial whose variance is φμ, as the mean of `size` geometric counts.
            odds = np.maximum(dispersions - 1, 1e-6)
            size, count = mu * weights / odds, np.maximum(y * weights - high, -1 + 1e-9)
            below, above = _tails(NegativeBinomial(alpha=1.0), count / size, odds, size)
        else:
            family = Binomial() if cases.is_proportion else Poisson() if power else cases.family
            size = weights if cases.is_binary else weights / dispersions
            below, above = _tails(family, y - high / size, mu, size)
    return np.nan_to_num(np.where(high, above, below), nan=1.0)


def _tails(family: Family, y: Floats, mu: Floats, weights: Floats) -> Tails:
    return FamilyDistribution(family).tails(y, mu, weights)
