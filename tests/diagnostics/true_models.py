"""Tables drawn from models that are true, and how often each diagnostic rejects them."""

import contextlib
import io
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import glmfast as gf

TWEEDIE = gf.families.Tweedie(var_power=1.5)


def _columns(random, n):
    """Two columns, one of them positive for Box and Tidwell, and their share of the predictor."""
    x, z = random.normal(size=n), random.uniform(0.5, 3, n)
    return {"x": x, "z": z}, 0.5 * x + 0.3 * (z - 1.75)


def _exposures(random, n):
    """A tenth of them last a few days."""
    return np.where(random.random(n) < 0.1, 0.01, random.uniform(0.1, 1, n))


def poisson(random, n, mean, strength=1.0, family="poisson"):
    data, eta = _columns(random, n)
    data["y"] = random.poisson(mean * np.exp(strength * eta))
    return gf.glm("y ~ x + z", data, family)


def poisson_exposure(random, n, mean, as_rate=False):
    data, eta = _columns(random, n)
    years = _exposures(random, n)
    counts = random.poisson(mean * years * np.exp(eta))
    if as_rate:
        return gf.glm("y ~ x + z", {**data, "y": counts / years}, "poisson", var_weights=years)
    return gf.glm("y ~ x + z", {**data, "y": counts}, "poisson", exposure=years)


def poisson_table(random, n):
    """Equal rows are merged into one, with a frequency."""
    x, z = random.integers(-2, 3, n), random.integers(1, 5, n)
    rows = np.c_[x, z, random.poisson(np.exp(1.9 + 0.1 * x + 0.05 * z))]
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    return gf.glm(
        "y ~ x + z", dict(zip("xzy", rows.T, strict=True)), "poisson", freq_weights=counts
    )


def poisson_separated(random, n):
    data, eta = _columns(random, n)
    data["closed"] = 1.0 * (np.arange(n) % 3 == 0)
    data["y"] = random.poisson(12 * np.exp(eta / 2)) * (1 - data["closed"])
    return gf.glm("y ~ x + z + closed", data, "poisson")


def binary(random, n, intercept, strength=1.0, formula="y ~ x + z"):
    data, eta = _columns(random, n)
    data["known"] = intercept + strength * eta
    data["y"] = random.binomial(1, special.expit(data["known"]))
    return gf.glm(formula, data, "binomial")


def binomial(random, n, trials, intercept=0.0, family="binomial"):
    data, eta = _columns(random, n)
    trials = random.integers(trials, 2 * trials, n)
    data["y"] = random.binomial(trials, special.expit(intercept + eta)) / trials
    return gf.glm("y ~ x + z", data, family, var_weights=trials)


def negative_binomial(random, n, mean, alpha, known=False):
    data, eta = _columns(random, n)
    data["y"] = random.poisson(random.gamma(1 / alpha, alpha * mean * np.exp(eta)))
    return gf.glm("y ~ x + z", data, gf.families.NegativeBinomial(alpha=alpha if known else None))


def quasipoisson(random, n, mean):
    data, eta = _columns(random, n)
    data["y"] = random.poisson(random.gamma(mean * np.exp(eta) / 2, 2))
    return gf.glm("y ~ x + z", data, "quasipoisson")


def gaussian(random, n):
    data, eta = _columns(random, n)
    weights = random.lognormal(size=n)
    data["y"] = random.normal(eta, weights**-0.5)
    return gf.glm("y ~ x + z", data, var_weights=weights)


def gamma(random, n, shape, known=False):
    data, eta = _columns(random, n)
    data["y"] = random.gamma(shape, np.exp(eta) / shape)
    return gf.glm("y ~ x + z", data, "gamma", link="log", scale=1 / shape if known else None)


def inverse_gaussian(random, n):
    data, eta = _columns(random, n)
    data["y"] = random.wald(np.exp(eta), 2)
    return gf.glm("y ~ x + z", data, "inverse_gaussian", link="log")


def tweedie(random, n, scale, exposed=False):
    data, eta = _columns(random, n)
    years, root = _exposures(random, n) if exposed else np.ones(n), np.exp(eta / 2)
    data["y"] = random.gamma(random.poisson(2 * years * root / scale), scale * root / 2) / years
    return gf.glm("y ~ x + z", data, TWEEDIE, var_weights=years)


def tweedie_total(random, n):
    """Not a sum of claims: the variance of this total grows as the exposure to the power 1.5."""
    data, eta = _columns(random, n)
    years = _exposures(random, n)
    root = np.sqrt(years * np.exp(eta))
    data["y"] = random.gamma(random.poisson(root / 4), 4 * root)
    return gf.glm("y ~ x + z", data, TWEEDIE, exposure=years)


def ordinal(random, n, shares, link="logit", skewed=False):
    data, eta = _columns(random, n)
    data["d"] = 1.0 * (random.random(n) < 0.3)
    if skewed:
        data["x"] = np.exp(data["x"])
        eta = 0.3 * (data["x"] - 1.5)
    law = {"logit": stats.logistic, "probit": stats.norm}[link]
    cuts = law.ppf(np.cumsum(shares)[:-1] / np.sum(shares))
    data["y"] = np.digitize(eta + law.rvs(size=n, random_state=random), cuts)
    return gf.ordinal("y ~ x + z + d", data, link)


def rivals(random, n, effect, spare=0):
    """Two fits that are equally far from the truth. Without an effect, both are true."""
    data = {f"x{k}": random.normal(size=n) for k in range(2 + spare)}
    data["y"] = random.poisson(np.exp(0.5 + effect * (data["x0"] + data["x1"])))
    return gf.glm("y ~ x0", data, "poisson"), gf.glm("y ~ . - x0", data, "poisson")


MODELS = {
    "Poisson, mean 7": partial(poisson, mean=7, strength=0.25),
    "Poisson, mean 50": partial(poisson, mean=50),
    "Poisson, mean 4": partial(poisson, mean=4, strength=0.25),
    "Poisson, rare": partial(poisson, mean=0.05),
    "Poisson, wide means": partial(poisson, mean=0.05, strength=3),
    "Poisson, exposures": partial(poisson_exposure, mean=40),
    "Poisson, rare on exposures": partial(poisson_exposure, mean=0.2),
    "Poisson, rate with weights": partial(poisson_exposure, mean=40, as_rate=True),
    "Poisson, frequencies": poisson_table,
    "Poisson, separated level": poisson_separated,
    "binary": partial(binary, intercept=0),
    "binary, rare": partial(binary, intercept=-3.5),
    "binary, strong": partial(binary, intercept=-2, strength=6),
    "binary, known predictor": partial(binary, intercept=0, formula="y ~ 1 + offset(known)"),
    "binomial, 15 to 29 trials": partial(binomial, trials=15),
    "binomial, rare": partial(binomial, trials=5, intercept=-4),
    "negative binomial": partial(negative_binomial, mean=8, alpha=0.3),
    "negative binomial, rare": partial(negative_binomial, mean=0.2, alpha=2),
    "negative binomial, known alpha": partial(negative_binomial, mean=30, alpha=0.5, known=True),
    "quasi-Poisson": partial(quasipoisson, mean=3),
    "quasi-Poisson, rare": partial(poisson, mean=0.1, family="quasipoisson"),
    "quasi-binomial": partial(binomial, trials=5, intercept=-2, family="quasibinomial"),
    "Gaussian, weights": gaussian,
    "gamma, shape 5": partial(gamma, shape=5),
    "gamma, shape 0.5": partial(gamma, shape=0.5),
    "gamma, known shape": partial(gamma, shape=2, known=True),
    "inverse Gaussian": inverse_gaussian,
    "Tweedie": partial(tweedie, scale=1),
    "Tweedie, rare": partial(tweedie, scale=20),
    "Tweedie, rate with weights": partial(tweedie, scale=5, exposed=True),
    "Tweedie, total on exposures": tweedie_total,
    "ordinal, 3 classes": partial(ordinal, shares=[1] * 3),
    "ordinal, 8 classes": partial(ordinal, shares=[1] * 8),
    "ordinal, rare classes": partial(ordinal, shares=[10, 1, 10, 1, 5], link="probit"),
    "ordinal, skewed column": partial(ordinal, shares=[1] * 5, skewed=True),
    "rivals": partial(rivals, effect=0.3),
    "rivals, both true": partial(rivals, effect=0, spare=6),
}


def _vuong(fits):
    table = gf.vuong(*fits)
    # Its p-value is toward whichever fit is ahead, so a test of either direction doubles it.
    return table.assign(pvalue=2 * table["pvalue"].where(table["note"] == ""))


def _outlier_test(fit):
    return gf.outlier_test(fit)[["bonferroni"]].min().to_frame("pvalue")


def _check(fit):
    """As a p-value of 0 or 1. Only these findings say that the model is false."""
    faults = ["overdispersion", "underdispersion", "zeros", "totals", "link", "nonlinearity"]
    found = gf.check(fit).index.isin([*faults, "variance", "outliers"]).any()
    return pd.DataFrame({"pvalue": [0.0 if found else 1.0]}, ["any"])


TESTS = {
    "goodness_of_fit": gf.goodness_of_fit,
    "hosmer_lemeshow": gf.hosmer_lemeshow,
    "overdispersion_test": gf.overdispersion_test,
    "zero_test": gf.zero_test,
    "outlier_test": _outlier_test,
    "link_test": gf.link_test,
    "box_tidwell": partial(gf.box_tidwell, terms="z"),
    "check": _check,
    "proportional_odds_test": gf.proportional_odds_test,
    "vuong": _vuong,
}


def pvalues(model, n, repeats, tests=TESTS):
    """For each test and row of its table, the p-values of the draws in which it gave one."""
    random, found = np.random.default_rng(n), defaultdict(list)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore", UserWarning)
        for _ in range(repeats):
            try:
                fit = MODELS[model](random, n)
            except gf.InputError:  # no events at all
                continue
            for test in tests:
                if (test == "vuong") == isinstance(fit, tuple):
                    with contextlib.suppress(gf.InputError):
                        for row, pvalue in TESTS[test](fit)["pvalue"].dropna().items():
                            found[test, row].append(pvalue)
    return {key: np.array(values) for key, values in found.items()}


def keeps_level(test, values, repeats):
    """Whether the rejections at 5% could come from a rate of 7%, or for `check` of 1%."""
    allowed = 0.01 if test == "check" else 0.07
    return stats.binom.sf(np.count_nonzero(values < 0.05) - 1, repeats, allowed) > 0.001
