"""Likelihoods that are compared rest on comparable dispersions and shapes."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import glmfast as gf
from tests.samples import firms, policies

FIRMS, DATA = firms(), policies()


@pytest.mark.parametrize("stream", [False, True])
def test_the_null_model_has_its_own_alpha(stream):
    data = (lambda: [FIRMS[:90], FIRMS[90:]]) if stream else FIRMS
    fit = gf.glm("interlocks ~ log(assets)", data, "negative_binomial")
    null = sm.NegativeBinomial(FIRMS["interlocks"], np.ones(248)).fit(disp=0, gtol=1e-9)
    assert fit.llnull == pytest.approx(null.llf, abs=1e-6)
    assert fit.pseudo_rsquared("mcfadden") == pytest.approx(1 - fit.llf / null.llf)


@pytest.mark.parametrize("family", ["negative_binomial", "tweedie"])
@pytest.mark.parametrize("terms", ["x", "0 + x"])
def test_llnull_is_that_of_fitting_the_null_model(family, terms):
    data = DATA[:60].assign(n=DATA["y"] ** 2, total=DATA["y"] * DATA["cost"])
    left = "n" if family == "negative_binomial" else "total"
    fit, null = (gf.glm(f"{left} ~ {t}", data, family, exposure="years") for t in (terms, "1"))
    assert fit.llnull == pytest.approx(null.llf, abs=1e-4)


def test_without_an_intercept_rs_null_model_has_only_alpha():
    fit = gf.glm("y ~ 0 + z", DATA, "negative_binomial", convention="r")
    alphas = np.linspace(0.01, 2, 2000)[:, np.newaxis]
    heights = stats.nbinom.logpmf(DATA["y"], 1 / alphas, 1 / (1 + alphas)).sum(axis=1)
    assert fit.llnull == pytest.approx(heights.max(), abs=1e-3)


@pytest.mark.parametrize("convention", ["statsmodels", "r"])
@pytest.mark.parametrize("kind", ["cox_snell", "nagelkerke"])
def test_a_gaussian_pseudo_rsquared_is_the_ordinary_one_in_any_units(kind, convention):
    for unit in (1e-3, 1e3):
        fit = gf.glm(f"I(cost * {unit}) ~ x", DATA, convention=convention)
        assert fit.pseudo_rsquared(kind) == pytest.approx(DATA["cost"].corr(DATA["x"]) ** 2)


def test_a_gamma_pseudo_rsquared_gives_each_model_its_dispersion():
    def height(fit):
        dispersion = fit.deviance / 600
        return stats.gamma.logpdf(DATA["cost"], 1 / dispersion, scale=fit.mu * dispersion).sum()

    fit, null = (gf.glm(f"cost ~ {terms}", DATA, "gamma", link="log") for terms in ("x + a", "1"))
    assert fit.pseudo_rsquared() == pytest.approx(-np.expm1((height(null) - height(fit)) / 300))
    with pytest.warns(gf.DataWarning, match="depends on the units"):
        fit.pseudo_rsquared("mcfadden")


@pytest.mark.parametrize("scale", ["X2", "dev"])
def test_counts_with_an_estimated_scale_are_ranked_by_the_quasi_aic(scale):
    data = FIRMS.assign(noise=np.random.default_rng(3).normal(size=248))
    formulas = ["interlocks ~ 1", "interlocks ~ log(assets)", "interlocks ~ log(assets) + noise"]
    fits = [gf.glm(formula, data, "poisson", scale=scale) for formula in formulas]
    heights = np.array([stats.poisson.logpmf(data["interlocks"], f.mu).sum() for f in fits])
    expected = -2 * heights / fits[-1].scale + 2 * np.arange(1, 4)
    assert gf.compare(*fits)["aic"].tolist() == pytest.approx(expected)
    assert expected.argmin() == 1 and gf.step(fits[-1]).model.formula == formulas[1]
    wider = gf.glm(formulas[1], data, "negative_binomial")
    assert gf.compare(fits[1], wider)["llf"].tolist() == pytest.approx([heights[1], wider.llf])


def test_a_ranking_that_pearsons_dispersion_turns_round_is_warned_of():
    rng = np.random.default_rng(0)
    data = {"x": np.arange(2000) % 2, "y": rng.gamma(2, size=2000)}
    data["y"][0] = 150  # it weighs far more in Pearson's statistic than in the deviance
    data["y"][1::2] *= data["y"][::2].mean() / data["y"][1::2].mean()
    data["u"] = np.r_[0.3, rng.normal(size=1999)]
    formulas = ("y ~ 1", "y ~ x + u")
    fits = [gf.glm(formula, data, "gamma", link="log") for formula in formulas]
    steady = [gf.glm(formula, data, "gamma", link="log", scale="dev").aic for formula in formulas]
    assert np.argmin(steady) != np.argmin([fit.aic for fit in fits])
    with pytest.warns(gf.DataWarning, match="another model ranks first"):
        gf.compare(*fits)


@pytest.mark.parametrize("family", ["tweedie", gf.families.Tweedie(var_power=1.7), "gamma"])
def test_a_distribution_at_pearsons_dispersion_is_warned_of_where_the_tail_is_heavy(family):
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(0, 1.5, 3000) * ((rng.random(3000) > 0.1) | (family == "gamma"))
    fit = gf.glm("y ~ 1", {"y": amounts}, family, link="log")
    assert (family == "tweedie") == any("likelihood is highest" in note for note in fit.notes)
    with pytest.warns(gf.DataWarning, match="likelihood is highest"):
        gf.residuals(fit, "quantile")
    with pytest.warns(gf.DataWarning, match="fit again with scale=") as caught:
        fit.get_prediction({"x": [0]}).prediction_interval()
    scale = float(str(caught[0].message).rpartition("=")[2][:-1])
    likelihoods = [
        gf.glm("y ~ 1", {"y": amounts}, fit.family, scale=scale * k).llf for k in (0.98, 1, 1.02)
    ]
    assert np.argmax(likelihoods) == 1
