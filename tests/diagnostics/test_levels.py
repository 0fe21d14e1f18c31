"""True models are seldom rejected, and false ones still are. bench/levels.py has the full study."""

import numpy as np
import pytest
from scipy import stats

import glmfast as gf
from tests.diagnostics.true_models import MODELS, TWEEDIE, keeps_level, pvalues


@pytest.mark.parametrize(
    ("model", "n", "repeats", "tests"),
    [
        ("Poisson, mean 7", 100_000, 5, ["goodness_of_fit", "outlier_test", "check"]),
        ("Poisson, frequencies", 100_000, 4, ["goodness_of_fit", "overdispersion_test"]),
        ("Poisson, exposures", 100, 60, ["goodness_of_fit", "zero_test", "check"]),
        ("Poisson, wide means", 100, 30, ["overdispersion_test"]),
        ("binomial, 15 to 29 trials", 50_000, 5, ["goodness_of_fit", "hosmer_lemeshow"]),
        ("binary, strong", 1000, 60, ["hosmer_lemeshow", "outlier_test"]),
        ("negative binomial, known alpha", 20_000, 5, ["goodness_of_fit"]),
        ("quasi-Poisson, rare", 1000, 20, ["outlier_test"]),
        ("Tweedie, rare", 100, 100, ["link_test", "box_tidwell", "outlier_test"]),
        ("Tweedie, rate with weights", 20_000, 5, ["outlier_test", "check"]),
        ("ordinal, 8 classes", 100, 100, ["proportional_odds_test"]),
        ("rivals, both true", 1000, 30, ["vuong"]),
    ],
)
def test_true_models_are_seldom_rejected(model, n, repeats, tests):
    for (test, row), values in pvalues(model, n, repeats, tests).items():
        assert keeps_level(test, values, repeats), (test, row)


def test_the_deviance_is_judged_by_its_exact_mean_and_keeps_its_power():
    random = np.random.default_rng(0)
    y = random.poisson(6, 100_000)
    row = gf.goodness_of_fit(gf.glm("y ~ 1", {"y": y}, "poisson")).loc["deviance"]
    counts, mu = np.arange(60), y.mean()
    chances = stats.poisson.pmf(counts, mu)
    deviances = 2 * (stats.poisson.logpmf(counts, counts) - np.log(chances))
    mean = chances @ deviances
    z = (row["statistic"] - row["df"] * mean) / (
        row["df"] * chances @ (deviances - mean) ** 2
    ) ** 0.5
    assert row["valid"] and row["pvalue"] == pytest.approx(stats.norm.sf(z), abs=0.005)

    wider = gf.glm("y ~ 1", {"y": random.poisson(random.gamma(120, 0.05, 100_000))}, "poisson")
    assert (gf.goodness_of_fit(wider)["pvalue"] < 1e-6).all()


def test_one_zero_where_a_tenth_is_expected_is_no_evidence():
    y = np.r_[0, np.full(93, 7), np.full(6, 8)]
    row = gf.zero_test(gf.glm("y ~ 1", {"y": y}, "poisson")).iloc[0]
    assert row["pvalue"] == pytest.approx(2 * stats.poisson.sf(0, 100 * np.exp(-y.mean())))


def test_a_huge_claim_cannot_hide_behind_the_dispersion_that_it_inflates():
    random = np.random.default_rng(0)
    y = random.gamma(random.poisson(0.1, 2000), 10)
    y[7] = 1000
    fit = gf.glm("y ~ 1", {"y": y}, TWEEDIE)
    table = gf.outlier_test(fit)
    assert table.index.tolist() == [7] and table["bonferroni"].iloc[0] < 1e-4


def test_a_curve_is_found_in_a_skewed_response():
    random = np.random.default_rng(0)
    x = random.uniform(0.2, 4, 200)
    fit = gf.glm("y ~ x", {"x": x, "y": random.gamma(0.5, x**-2)}, "gamma", link="log")
    assert gf.link_test(fit)["pvalue"].item() < 0.01 and gf.box_tidwell(fit)["pvalue"].item() < 0.01


def test_unequal_slopes_are_found_among_thin_classes():
    random = np.random.default_rng(0)
    x = random.normal(size=300)
    y = np.digitize(np.exp(0.8 * x) * random.logistic(size=300), np.linspace(-2, 2, 7))
    assert gf.proportional_odds_test(gf.ordinal("y ~ x", {"x": x, "y": y}))["pvalue"].max() < 1e-4


def test_vuong_says_when_both_models_may_be_true():
    fits = MODELS["rivals, both true"](np.random.default_rng(0), 1000)
    with pytest.warns(gf.DataWarning, match="two true models"):
        assert gf.vuong(*fits)["note"].str.startswith("Not valid").all()


@pytest.mark.parametrize(
    ("family", "test"),
    [
        *(("poisson", test) for test in (gf.goodness_of_fit, gf.overdispersion_test, gf.zero_test)),
        *(("quasipoisson", test) for test in (gf.outlier_test, gf.link_test, gf.box_tidwell)),
        ("binomial", gf.hosmer_lemeshow),
    ],
)
def test_separated_rows_change_no_test(family, test):
    random = np.random.default_rng(0)
    x, closed = random.uniform(1, 2, 300), np.arange(300) >= 200
    y = random.poisson(8 * x) * ~closed
    y = 1 * (y > 12) if family == "binomial" else y
    with pytest.warns(gf.SeparationWarning):
        whole = gf.glm("y ~ x + closed", {"x": x, "y": y, "closed": closed}, family)
    rest = gf.glm("y ~ x", {"x": x[:200], "y": y[:200]}, family)
    found, expected = (test(fit).select_dtypes("number") for fit in (whole, rest))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
