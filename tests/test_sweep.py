"""Tables like users' own, for every family: a fit is at its optimum or warns, and whatever is asked
of it gives numbers or an InputError."""

import contextlib
import io
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import glmfast as gf

# More seeds for a longer hunt: GLMFAST_SWEEP=200 pytest tests/test_sweep.py
SEEDS = range(int(os.environ.get("GLMFAST_SWEEP", 4)))
# In these tables a far row's mean or variance overflows.
OVERFLOWING = {("cloglog", 13), ("negative_binomial", 4), ("inverse_gaussian", 6)}
OURS = (
    *(gf.BoundaryWarning, gf.ConvergenceWarning, gf.DataWarning),
    *(gf.RankWarning, gf.SeparationWarning),
)
FORMULA = "y ~ x + z + g"


def table(rng):
    """A lognormal column, a far row, short exposures, and rare and empty levels."""
    n = int(rng.choice([25, 80, 400]))
    x, z = rng.lognormal(size=n), rng.normal(50, 10, n)
    if rng.random() < 0.3:
        x[0] = 1000
    levels = rng.choice(list("abcd"), n, p=[0.6, 0.3, 0.08, 0.02])
    years = np.where(rng.random(n) < 0.1, 1 / 365, rng.uniform(0.1, 1, n))
    data = pd.DataFrame(
        {"x": x, "z": z, "g": pd.Categorical(levels, list("abcde")), "years": years}
    )
    slope = rng.choice([-1, 0.3, 1])
    eta = rng.uniform(-2, 2) + np.clip(slope * x, -12, 12) + 0.02 * (z - 50) + 0.5 * (levels == "b")
    return data.assign(firm=rng.integers(0, 12, n)), eta


def huge(rng, y):
    y = 1.0 * y
    if rng.random() < 0.3:
        y[rng.integers(len(y))] = 10.0 ** rng.integers(3, 7)
    return y


def counts(rng, mean):
    return huge(rng, rng.poisson(mean * rng.gamma(2, 0.5, len(mean))))


def claims(rng, mean):
    return huge(rng, rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)))


def binary(rng, mean):
    return 1.0 * (rng.random(len(mean)) < mean / (1 + mean))


def amounts(rng, mean):
    return huge(rng, rng.gamma(2, mean / 2))


def poisson_loss(y, eta, family):
    return np.exp(eta) - y * eta


def logit_loss(y, eta, family):
    return np.logaddexp(0, (1 - 2 * y) * eta)


def negative_binomial_loss(y, eta, family):
    if not family.alpha:
        return poisson_loss(y, eta, family)
    return (y + 1 / family.alpha) * np.logaddexp(0, eta + np.log(family.alpha)) - y * eta


def tweedie_loss(y, eta, family):
    p = family.var_power
    return np.exp((2 - p) * eta) / (2 - p) + np.where(y > 0, y * np.exp((1 - p) * eta), 0) / (p - 1)


# The family, its responses, and half its deviance up to a constant.
FAMILIES = {
    "gaussian": ("gaussian", amounts, lambda y, eta, _: (y - eta) ** 2 / 2),
    "logit": ("binomial", binary, logit_loss),
    "probit": (
        gf.families.Binomial("probit"),
        binary,
        lambda y, eta, _: -stats.norm.logcdf((2 * y - 1) * eta),
    ),
    "cloglog": (
        gf.families.Binomial("cloglog"),
        binary,
        lambda y, eta, _: np.where(y, -np.log(-special.expm1(-np.exp(eta))), np.exp(eta)),
    ),
    "quasibinomial": ("quasibinomial", binary, logit_loss),
    "poisson": ("poisson", counts, poisson_loss),
    "quasipoisson": ("quasipoisson", counts, poisson_loss),
    "negative_binomial": ("negative_binomial", counts, negative_binomial_loss),
    "gamma": (gf.families.Gamma("log"), amounts, lambda y, eta, _: y * np.exp(-eta) + eta),
    "inverse gamma": ("gamma", amounts, lambda y, eta, _: y * eta - np.log(eta)),
    "inverse_gaussian": (
        gf.families.InverseGaussian("log"),
        amounts,
        lambda y, eta, _: y * np.exp(-2 * eta) / 2 - np.exp(-eta),
    ),
    "tweedie": (gf.families.Tweedie(var_power=1.8), claims, tweedie_loss),
    "tweedie power": ("tweedie", claims, tweedie_loss),
}
FUNCTIONS = [
    *(gf.anova, gf.check, gf.influence, gf.marginal_effects, gf.outlier_test, gf.residuals),
    *(gf.vif, gf.goodness_of_fit, gf.link_test, gf.overdispersion_test, gf.zero_test, gf.ratios),
    lambda fit: str(fit.summary()),
    lambda fit: gf.anova(fit, test="wald"),
    lambda fit: gf.confint(fit, coefficients=fit.params.index[1]),
    lambda fit: gf.effects(fit, "g"),
    lambda fit: gf.residuals(fit, "quantile", seed=0),
]
METHODS = [
    lambda fit: fit.get_prediction().prediction_interval(),
    lambda fit: fit.pseudo_rsquared("nagelkerke"),
]


def attempt(function, *arguments, **options):
    """The result or None, and the kinds of our warnings. NumPy's warnings are errors."""
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("error")
        for category in OURS:
            warnings.simplefilter("always", category)
        try:
            return function(*arguments, **options), {warning.category for warning in caught}
        except gf.InputError:
            return None, set()


@pytest.mark.parametrize(
    ("name", "seed"), sorted({(name, seed) for name in FAMILIES for seed in SEEDS} | OVERFLOWING)
)
def test_a_glm_is_at_its_optimum_or_warns(name, seed):
    family, draw, loss = FAMILIES[name]
    rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
    data, eta = table(rng)
    exposed = draw in (counts, claims)
    offset = np.log(data["years"].to_numpy()) if exposed else 0.0
    data["y"] = draw(rng, np.exp(eta + offset))
    options = [{}, {"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}]
    chosen = options[seed % 3] | ({"exposure": "years"} if exposed else {})
    fit, warned = attempt(gf.glm, FORMULA, data, family, **chosen)
    if fit is None:
        assert data["y"].nunique() == 1 or name == "tweedie power"
        return
    assert np.isfinite(fit.params.drop(fit.aliased)).all() and np.isfinite(fit.fittedvalues).all()
    assert fit.converged or gf.ConvergenceWarning in warned
    assert np.isfinite(fit.bse).all() or warned

    if not warned & {gf.ConvergenceWarning, gf.BoundaryWarning}:
        x, y, found = fit.model.exog, data["y"].to_numpy(), fit.params.fillna(0).to_numpy()
        sizes = np.sqrt(np.mean(x**2, axis=0))

        def total(point):
            value = loss(y, x @ (point / sizes) + offset, fit.family).sum() / fit.scale
            return value if np.isfinite(value) else 1e300

        flat = np.r_[fit.family.link(y.mean()), np.zeros(len(found) - 1)]
        with warnings.catch_warnings(action="ignore"):
            own = total(found * sizes)
            others = [optimize.minimize(total, start * sizes).fun for start in (found, flat)]
        assert own <= min(others) + 1e-5 + 1e-12 * abs(own)
    for function in FUNCTIONS + METHODS:
        attempt(function, fit)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "model", [gf.multinomial, gf.ordinal, gf.hurdle, gf.distributional, gf.zero_inflated]
)
def test_a_further_model_is_at_its_optimum_or_warns(model, seed):
    rng = np.random.default_rng([seed, len(model.__name__)])
    data, eta = table(rng)
    if model in (gf.multinomial, gf.ordinal):
        data["y"] = np.digitize(eta + rng.logistic(size=len(eta)), np.quantile(eta, [0.3, 0.9]))
        options = {}
    elif model is gf.distributional:
        mu, precision = 1 / (1 + np.exp(-np.clip(eta, -8, 8))), 10 ** rng.uniform(0, 4)
        data["y"] = np.clip(rng.beta(mu * precision, (1 - mu) * precision), 1e-9, 1 - 1e-9)
        options = {"family": "beta", "dispersion": "~ z"}
    else:
        data["y"] = counts(rng, np.exp(eta + 1) * data["years"]) * (rng.random(len(eta)) < 0.7)
        family = ["poisson", "negative_binomial"][seed % 2]
        options = {"family": family, "zero": "~ x", "exposure": "years"}
    fit, warned = attempt(model, FORMULA, data, **options)
    if fit is None:
        assert data["y"].max() <= 1 or data["y"].min() > 0
        return
    assert (fit.converged and np.isfinite(fit.bse).all()) or warned
    smaller, _ = attempt(model, "y ~ z + g", data, **options)
    assert fit.llf >= smaller.llf - 1e-4 or gf.ConvergenceWarning in warned
    assert np.isfinite(attempt(fit.predict)[0]).all(axis=None) or warned
    for function in FUNCTIONS:
        attempt(function, fit)
