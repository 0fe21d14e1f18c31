"""Tail probabilities of each row's response, and the quantile residuals made from them."""

from __future__ import annotations

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases


def has_distribution(cases: Cases) -> bool:
    if cases.family.name == "binomial":
        return cases.has_whole_trials
    if cases.family.name == "tweedie":
        return cases.power is not None and (1 < cases.power <= 2 or cases.power == 3)
    return cases.is_count or cases.family.name in ("gaussian", "gamma", "inverse_gaussian")


def count_mass(cases: Cases, count: int) -> Floats:
    """Each row's probability of this count."""
    mu, alpha = cases.mu, getattr(cases.family, "alpha", 0)
    logarithm = scipy.special.xlogy(count, mu) - scipy.special.gammaln(count + 1)
    if not alpha:
        return np.exp(logarithm - mu)
    rising = np.log1p(alpha * np.arange(count)).sum()
    return np.exp(logarithm + rising - (count + 1 / alpha) * np.log1p(alpha * mu))


def quantile_residuals(cases: Cases, seed: int | None) -> Floats:
    """Dunn and Smyth's. The smaller tail is used, so that far outliers keep their size."""
    cases.require(
        has_distribution(cases),
        "a family with a known distribution, and whole counts without variance weights where it "
        "is discrete, for quantile residuals",
        "kind='standardized_deviance'",
    )
    family, y, weights = cases.family, cases.rows.response, cases.rows.variance_weights
    with np.errstate(all="ignore"):
        if family.name == "gaussian":
            residuals = cases.pearson / np.sqrt(cases.fit.scale)
        else:
            dispersion = cases.fit.scale if cases.has_dispersion else 1.0
            below, above = cases.tails(y, cases.mu, weights, dispersion)
            if not cases.has_dispersion:
                # The probability of the observed count is shared out between the two tails.
                under, over = cases.tails(np.maximum(y - 1 / weights, 0), cases.mu, weights, 1.0)
                ends = np.where(y > 0, under, 0.0), np.where(y > 0, over, 1.0)
            else:
                ends = np.where(y == 0, 0.0, below), np.where(y == 0, 1.0, above)
            residuals = normal_scores(ends, (below, above), uniform_draws(seed, len(y)))
    return np.where(cases.counts > 0, residuals, np.nan)


def uniform_draws(seed: int | None, count: int) -> Floats:
    seed = None if seed is None else options.whole_number("seed", seed, 0)
    return np.random.default_rng(seed).random(count)


def normal_scores(
    before: tuple[Floats, Floats], after: tuple[Floats, Floats], shares: Floats
) -> Floats:
    """From both tails just before and just after each observed value, and a share of the way."""
    below, above = (
        (1 - shares) * old + shares * new for old, new in zip(before, after, strict=True)
    )
    smaller = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
    return np.copysign(scipy.special.ndtri(smaller), below - above)
