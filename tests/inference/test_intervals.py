import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmfast as gf
from tests.inference.reference import NAMES, R, fitted
from tests.samples import policies

DATA = policies()
CRITICAL = stats.chi2.isf(0.05, 1)


@pytest.mark.parametrize("name", NAMES)
def test_against_r(name):
    fit = fitted(name)
    errors = fit.bse.to_numpy()[:, np.newaxis]
    assert np.abs((gf.confint(fit).to_numpy() - R[name]["mass"]) / errors).max() < 2e-3
    for method in ("profile", "score"):
        found = gf.confint(fit, method, coefficients=fit.params.index[1]).iloc[0]
        assert_allclose(found, R[name][method], atol=1e-6 * errors[1, 0], rtol=0)
    assert_allclose(gf.confint(fit, "wald"), fit.conf_int())


def test_the_score_interval_of_a_proportion_is_wilsons():
    fit = gf.glm("s + f ~ 1", {"s": [3], "f": [17]}, "binomial")
    expected = stats.binomtest(3, 20).proportion_ci(method="wilson")
    assert_allclose(special.expit(gf.confint(fit, "score").iloc[0]), expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["profile", "score"])
def test_one_side_is_infinite_under_separation(method):
    data = {"y": [0, 0, 0, 2, 3, 1], "g": list("aaabbb")}
    with pytest.warns(gf.SeparationWarning):
        fit = gf.glm("y ~ 0 + g", data, "poisson")
    # Three zeros at the rate λ have the deviance 6λ, and the score statistic 3λ.
    upper = np.log(CRITICAL / (6 if method == "profile" else 3))
    assert_allclose(gf.confint(fit, method).iloc[0], [-np.inf, upper], rtol=1e-6)


def test_complete_separation_against_an_optimiser():
    x, y = np.array([-2.0, -1, -0.5, 0.5, 1, 3]), np.array([0, 0, 0, 1, 1, 1])
    with pytest.warns(gf.SeparationWarning):
        limits = gf.confint(gf.glm("y ~ x", {"x": x, "y": y}, "binomial"))
    lower = limits.loc["x", "lower"]
    best = optimize.minimize_scalar(
        lambda a: 2 * np.logaddexp(0, (1 - 2 * y) * (a + lower * x)).sum()
    )
    assert best.fun == pytest.approx(CRITICAL, abs=1e-6)
    assert limits.to_numpy().ravel()[[0, 1, 3]].tolist() == [-np.inf, np.inf, np.inf]


def test_firth_fits_use_the_penalised_likelihood():
    x, y = np.c_[np.ones(8), np.arange(8.0)], np.array([0, 0, 0, 0, 1, 1, 1, 1])

    def penalized(intercept, slope):
        eta = x @ [intercept, slope]
        information = x.T * (special.expit(eta) * special.expit(-eta)) @ x
        return 2 * np.logaddexp(0, (1 - 2 * y) * eta).sum() - np.linalg.slogdet(information)[1]

    def rise(slope):
        best = optimize.minimize_scalar(
            penalized, (-3.5 * slope - 0.1, -3.5 * slope), args=(slope,)
        )
        return best.fun - penalized(*fit.params)

    fit = gf.GLM(y, x, "binomial").fit(firth=True)
    assert_allclose([rise(limit) for limit in gf.confint(fit).iloc[1]], CRITICAL, atol=1e-6)
    assert gf.anova(fit)["statistic"].iloc[0] == pytest.approx(rise(0.0), abs=1e-6)


def test_aliased_coefficients_have_no_interval():
    with pytest.warns(gf.RankWarning):
        fit = gf.glm("y ~ x + I(2 * x) + z", DATA, "poisson")
    expected = gf.confint(gf.glm("y ~ x + z", DATA, "poisson"))
    assert_allclose(gf.confint(fit), expected.reindex(fit.params.index), rtol=1e-7)
    with pytest.raises(gf.InputError, match="aliased"):
        gf.delta_method(fit, lambda b: b["I(2 * x)"])
    with pytest.raises(gf.InputError, match="aliased"):
        fit.t_test("I(2 * x) = 0")


def test_the_delta_method_against_car():
    found = gf.delta_method(
        fitted("probit"), lambda b: {"r": -b["neuroticism"] / b["extraversion"]}
    )
    assert_allclose(found.loc["r", ["estimate", "se"]], R["delta"], rtol=1e-7)


def test_ratios_of_a_two_by_two_table():
    fit = gf.glm("s + f ~ g", {"s": [10, 30], "f": [40, 20], "g": ["a", "b"]}, "binomial")
    margin = stats.norm.isf(0.025) * np.sqrt(1 / 10 + 1 / 30 + 1 / 40 + 1 / 20)
    found = gf.ratios(fit).loc["g[T.b]", ["estimate", "lower", "upper"]]
    assert_allclose(found, 6 * np.exp([0, -margin, margin]), rtol=1e-6)


def test_gaussian_prediction_intervals_are_those_of_least_squares():
    expected = smf.ols("cost ~ x", DATA[:20]).fit().get_prediction(DATA[20:25]).conf_int(obs=True)
    fit = gf.glm("cost ~ x", DATA[:20], use_t=True)
    assert_allclose(fit.get_prediction(DATA[20:25]).prediction_interval(), expected)


@pytest.mark.parametrize("rows", [25, 600])
@pytest.mark.parametrize(
    "family",
    [
        "poisson",
        "negative_binomial",
        "binomial",
        "gamma",
        "inverse_gaussian",
        "tweedie",
        "gaussian",
    ],
)
@pytest.mark.filterwarnings("ignore:The dispersion is")
def test_prediction_intervals_against_simulation(family, rows):
    response = {
        "binomial": "sold",
        "poisson": "y",
        "negative_binomial": "firm",
        "tweedie": "I(y * cost)",
    }
    chosen = gf.families.Tweedie(var_power=1.5) if family == "tweedie" else family
    link = "logit" if family == "binomial" else "log"
    fit = gf.glm(
        f"{response.get(family, 'cost')} ~ x", DATA[:rows], chosen, link=link, cov_type="HC0"
    )
    new, weight = (
        {"x": [1.5, None]},
        1 if family == "negative_binomial" else 20 if family == "binomial" else 2,
    )
    limits = fit.get_prediction(new).prediction_interval(0.2, var_weights=weight)
    linear, rng = fit.get_prediction(new, which="linear"), np.random.default_rng(0)
    mu = fit.family.link.inverse(rng.normal(linear.predicted[0], linear.se[0], 400_000))
    scale = fit.scale / weight
    draws = {
        "poisson": lambda: rng.poisson(mu * weight) / weight,
        "negative_binomial": lambda: rng.poisson(
            rng.gamma(1 / fit.family.alpha, fit.family.alpha * mu)
        ),
        "binomial": lambda: rng.binomial(weight, mu) / weight,
        "gamma": lambda: rng.gamma(1 / scale, scale * mu),
        "inverse_gaussian": lambda: rng.wald(mu, 1 / scale),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mu**0.5 / scale), scale * mu**0.5 / 2),
        "gaussian": lambda: rng.normal(mu, scale**0.5),
    }[family]()
    for limit, share in zip(limits.iloc[0], (0.1, 0.9), strict=True):
        assert (
            np.mean(draws < limit - 1e-9) - 0.002 < share < np.mean(draws <= limit + 1e-9) + 0.002
        )
    assert limits.iloc[1].isna().all()
