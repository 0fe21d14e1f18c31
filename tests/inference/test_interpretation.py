import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmfast as gf
from tests.inference.reference import R, fitted
from tests.samples import firms, policies

DATA = policies()


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_marginal_effects_against_statsmodels(at, cov_type):
    y, x = DATA["sold"] == "yes", gf.add_constant(DATA[["x", "z", "flag"]].astype(float))
    twin = (
        sm.Probit(1.0 * y, x).fit(disp=False, cov_type="HC0")
        if cov_type == "HC0"
        else sm.Logit(1.0 * y, x).fit(disp=False)
    )
    link = "probit" if cov_type == "HC0" else "logit"
    by_columns = gf.GLM(y, x, "binomial", link=link).fit(cov_type=cov_type)
    by_formula = gf.glm("sold ~ x + I(z) + flag", DATA, "binomial", link=link, cov_type=cov_type)
    for fit, dummy in ((by_columns, False), (by_formula, True)):
        expected = twin.get_margeff(at, dummy=dummy)
        found = gf.marginal_effects(fit, at)
        assert_allclose(
            found[["estimate", "se"]].T, [expected.margeff, expected.margeff_se], rtol=1e-6
        )


@pytest.mark.parametrize("at", ["average", {"z": 2.5, "a": "south"}])
def test_marginal_effects_through_transforms_and_interactions(at):
    formula = "y ~ C(a, Treatment('north')) * log(z) + x * z + I(x**2) + offset(log(z * years))"
    fit = gf.glm(formula, DATA, "poisson", freq_weights="w")
    rows = DATA.loc[DATA.index.repeat(DATA["w"])].assign(**({} if at == "average" else at))

    def by_hand(coefficients):
        def mean(a=rows["a"], x=rows["x"], z=rows["z"]):
            east, south, log = 1.0 * (a == "east"), 1.0 * (a == "south"), np.log(z)
            columns = [1, east, south, log, x, z, x**2, east * log, south * log, x * z]
            eta = sum(b * column for b, column in zip(coefficients, columns, strict=True))
            return np.mean(np.exp(eta) * z * rows["years"])

        # A complex step gives a derivative to full precision.
        slopes = [mean(**{name: rows[name] + 1e-20j}).imag * 1e20 for name in "zx"]
        return np.array(
            [mean(a="east") - mean(a="north"), mean(a="south") - mean(a="north"), *slopes]
        )

    b = fit.params.to_numpy()
    gradient = (
        np.array([by_hand(b + step) - by_hand(b - step) for step in 1e-5 * np.eye(10)]) / 2e-5
    )
    found = gf.marginal_effects(fit, at)
    assert list(found.index) == ["a[T.east]", "a[T.south]", "z", "x"]
    assert_allclose(found["estimate"], by_hand(b), rtol=1e-6)
    assert_allclose(
        found["se"] ** 2, np.diag(gradient.T @ fit.cov_params().to_numpy() @ gradient), rtol=1e-5
    )


def test_grouped_and_single_trials_have_the_same_effects():
    grouped = pd.crosstab([DATA["a"], DATA["k"]], DATA["sold"]).reset_index()
    fits = gf.glm("sold ~ a + k", DATA, "binomial"), gf.glm("yes + no ~ a + k", grouped, "binomial")
    assert_allclose(*map(gf.marginal_effects, fits), rtol=1e-5)


def test_a_spline_is_not_stepped_beyond_its_ends():
    spline, cubic = (gf.glm(f"y ~ {t}", DATA, "poisson") for t in ("bs(x, df=3)", "poly(x, 3)"))
    assert_allclose(gf.marginal_effects(spline), gf.marginal_effects(cubic), rtol=1e-5)


def test_effects_that_do_not_exist_are_nan():
    with pytest.warns(gf.DataWarning, match="'x' does not enter the model smoothly"):
        table = gf.marginal_effects(gf.glm("y ~ I(x > 0) + I(k > 2)", DATA, "poisson"))
    assert table["estimate"].isna().to_dict() == {"x": True} | {
        f"k[T.{k}]": False for k in (2, 3, 4)
    }
    with pytest.warns(gf.RankWarning):
        fit = gf.glm("y ~ x + a * c", DATA.query("a != 'south' or c != 'v'"), "poisson")
        table = gf.marginal_effects(fit)
    assert table["estimate"].isna().tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("name", "variables"),
    [
        ("probit", {"neuroticism": [0, 12, 24], "extraversion": [5, 20]}),
        ("claims", {"Age": None}),
        ("quasi", {"assets": [100, 10000], "nation": None}),
    ],
)
def test_effect_displays_against_r(name, variables):
    expected = pd.DataFrame(R["effects"][name]).set_index(list(variables)).sort_index()
    found = gf.effects(fitted(name), variables).set_index(list(variables)).sort_index()
    assert_allclose(found, expected, rtol=1e-6)


def test_effects_per_unit_of_exposure():
    fit = gf.glm("y ~ x + z", DATA, "poisson", exposure="years")
    table = gf.effects(fit, "x", offset=0)
    assert len(table) == 50
    assert_allclose(
        table["estimate"], fit.predict({"x": table["x"], "z": DATA["z"].mean(), "years": 1})
    )


def test_quasi_variances_against_r():
    table = gf.quasi_variances(fitted("claims"), "Age")
    expected = pd.DataFrame(R["quasi_variances"])[["estimate", "SE", "quasiVar", "quasiSE"]]
    assert_allclose(table, expected, rtol=1e-6)
    for nation in ("nation", "C(nation, contr.sum)"):
        fit = gf.glm(f"interlocks ~ assets + {nation} + sector", firms(), "quasipoisson")
        found = gf.quasi_variances(fit, "nation")["quasi_se"]
        assert_allclose(found, [0.104864, 0.090388, 0.185234, 0.234021], atol=1e-6)


def test_pseudo_rsquared_against_statsmodels():
    twin = sm.Logit(1.0 * (DATA["sold"] == "yes"), sm.add_constant(DATA["x"])).fit(disp=False)
    fit, cox_snell = gf.glm("sold ~ x", DATA, "binomial"), 1 - np.exp(-twin.llr / 600)
    expected = {
        "mcfadden": twin.prsquared,
        "deviance": twin.prsquared,
        "mcfadden_adjusted": 1 - (twin.llf - 2) / twin.llnull,
        "cox_snell": cox_snell,
        "nagelkerke": cox_snell / (1 - np.exp(twin.llnull / 300)),
    }
    assert {kind: fit.pseudo_rsquared(kind) for kind in expected} == pytest.approx(expected)
