"""Tail probabilities of each row's response, and the quantile residuals made from them."""

from __future__ import annotations

import numpy as np
from scipy import special

from glmfast import options
from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases


def has_distribution(cases: Cases) -> bool:
    if cases.family.name == "binomial":
        trials = cases.rows.variance_weights
        counts = (trials, trials * cases.rows.response)
        return all(np.allclose(count, np.rint(count), rtol=0, atol=1e-6) for count in counts)
    return cases.is_count or cases.family.name in ("gaussian", "gamma", "inverse_gaussian")


def count_mass(cases: Cases, count: int) -> Floats:
    """Each row's probability of this count."""
    mu, alpha = cases.mu, getattr(cases.family, "alpha", 0)
    logarithm = special.xlogy(count, mu) - special.gammaln(count + 1)
    if not alpha:
        return np.exp(logarithm - mu)
    rising = np.log1p(alpha * np.arange(count)).sum()
    return np.exp(logarithm + rising - (count + 1 / alpha) * np.log1p(alpha * mu))


def quantile_residuals(cases: Cases, seed: int | None) -> Floats:
    """Dunn and Smyth's. The smaller tail is used, so that far outliers keep their size."""
    cases.require(
        has_distribution(cases),
        "a Gaussian, gamma or inverse Gaussian family, or whole counts without variance weights, "
        "for quantile residuals",
        "kind='standardized_deviance'",
    )
    generator = np.random.default_rng(
        None if seed is None else options.whole_number("seed", seed, 0)
    )
    with np.errstate(all="ignore"):
        if cases.family.name == "gaussian":
            residuals = cases.pearson / np.sqrt(cases.fit.scale)
        else:
            discrete = cases.is_count or cases.is_proportion
            below, above = _discrete_tails(cases) if discrete else _continuous_tails(cases)
            if discrete:
                below, above = _randomized(cases, below, above, generator.random(len(below)))
            smaller = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
            residuals = np.copysign(special.ndtri(smaller), below - above)
    return np.where(cases.counts > 0, residuals, np.nan)


def _randomized(cases: Cases, below: Floats, above: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The probability of the observed count is shared out between the two tails."""
    y, mu = cases.rows.response, cases.mu
    peak = cases.family._saturated_log_likelihood(y, cases.rows.variance_weights, 1.0)
    mass = np.where((y == mu) & (peak == 0), 1.0, np.exp(peak - cases.deviance**2 / 2))
    return below + share * mass, above + (1 - share) * mass


def _discrete_tails(cases: Cases) -> tuple[Floats, Floats]:
    """P(Y < y) and P(Y > y)."""
    y, mu = cases.rows.response, cases.mu
    if cases.is_proportion:
        trials = np.rint(cases.rows.variance_weights)
        y = np.rint(y * trials)
        below = special.betainc(trials - y + 1, y, 1 - mu)
        above = np.where(y < trials, special.betainc(y + 1, trials - y, mu), 0.0)
    elif alpha := getattr(cases.family, "alpha", 0):
        below = special.betainc(1 / alpha, y, 1 / (1 + alpha * mu))
        above = special.betainc(y + 1, 1 / alpha, alpha * mu / (1 + alpha * mu))
    else:
        below, above = special.gammaincc(y, mu), special.gammainc(y + 1, mu)
    return np.where(y > 0, below, 0.0), above


def _continuous_tails(cases: Cases) -> tuple[Floats, Floats]:
    y, mu = cases.rows.response, cases.mu
    shape = cases.rows.variance_weights / cases.fit.scale
    if cases.family.name == "gamma":
        return special.gammainc(shape, shape * y / mu), special.gammaincc(shape, shape * y / mu)
    root = np.sqrt(shape / y)
    mirrored = np.exp(2 * shape / mu + special.log_ndtr(-root * (y / mu + 1)))
    distance = root * (y / mu - 1)
    return special.ndtr(distance) + mirrored, special.ndtr(-distance) - mirrored
