"""Weights without effect, trials, boundaries and links, through the functions of the newer fits."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

import glmfast as gf
import glmfast.compat.formula.api as smf

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=300), "g": RNG.choice(list("abc"), 300)})
DATA["id"], DATA["o"] = np.arange(300) // 5, RNG.normal(0, 0.2, 300)
MEANS = np.exp(1 + 0.4 * DATA["x"] + RNG.normal(0, 0.5, 60)[DATA["id"]])
DATA["y"], DATA["steady"] = RNG.poisson(RNG.gamma(3, MEANS / 3)), RNG.binomial(12, 0.4, 300)
DATA["trials"] = np.where(DATA["x"] > 0, 100, 3)
DATA["won"] = RNG.binomial(DATA["trials"], RNG.beta(8 * expit(DATA["x"]), 8 * expit(-DATA["x"])))


@pytest.mark.parametrize("term", ["s(x)", "s(x, by=g, k=5) + g", "te(x, o, k=4)"])
@pytest.mark.parametrize("from_file", [False, True])
def test_rows_without_weight_place_no_knots(term, from_file, tmp_path):
    data = DATA.assign(w=1.0 * (DATA["x"] < 0.5))
    data.to_parquet(path := tmp_path / "rows.parquet", row_group_size=100)
    fit = gf.glm(f"y ~ {term}", path if from_file else data, "poisson", freq_weights="w")
    assert_allclose(
        fit.params, gf.glm(f"y ~ {term}", data[data["w"] > 0], "poisson").params, 1e-4, 1e-4
    )


@pytest.mark.parametrize("from_file", [False, True])
def test_rows_without_trials_place_no_knots_and_may_lie_beyond_given_ones(from_file, tmp_path):
    is_kept = DATA["x"].abs() < 1
    data = DATA.assign(s=DATA["won"] * is_kept, f=(DATA["trials"] - DATA["won"]) * is_kept)
    data.to_parquet(path := tmp_path / "rows.parquet")
    formula = "s + f ~ s(x, bs='cc', knots=[-1, 1], k=5)"
    fit = gf.glm(formula, path if from_file else data, "binomial")
    assert_allclose(fit.params, gf.glm(formula, data[is_kept], "binomial").params, 1e-4, 1e-4)


def test_groups_without_weight_do_not_count():
    data = DATA.assign(w=1 * (DATA["id"] < 8))
    fits = [
        gf.glm("y ~ x + (1 | id)", own, "poisson", freq_weights="w") for own in (data, data[:40])
    ]
    for fit in (fits[0], fits[0].without_data()):
        assert_allclose(gf.variance_components(fit), gf.variance_components(fits[1]), 1e-4)
        assert "only 8 levels" in str(fit.notes)


def test_a_holdout_of_new_groups_is_scored_by_the_average():
    fit, new = gf.glm("y ~ x + (1 | id)", DATA[:150], "poisson"), DATA[150:]
    variance = gf.variance_components(fit)["estimate"].item() ** 2
    total = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * new["x"] + variance / 2).sum()
    found = gf.evaluate(fit, new, random="average")["actual_over_expected"]
    assert_allclose(found, new["y"].sum() / total)


def test_laplaces_bias_is_noted_for_sparse_counts_and_its_remedy_can_be_followed():
    rng = np.random.default_rng(1)
    rare = DATA.assign(y=rng.poisson(np.exp(rng.normal(-2.5, 1.5, 60))[DATA["id"]]))
    assert "Pass quadrature=15" in str(gf.glm("y ~ x + (1 | id)", rare, "poisson").notes)
    assert "no smooths" in str(gf.glm("y ~ s(x) + (1 | id)", rare, "poisson").notes)


@pytest.mark.parametrize("over", ["rows", "grid"])
def test_contrasts_at_given_values_of_a_number(over):
    fit = gf.glm("y ~ g * x", DATA, "poisson")
    found = gf.contrasts(fit, "g", {"x": [0, 2]}, kind="ratio", over=over)
    with pytest.raises(gf.InputError, match="give it values"):
        gf.contrasts(fit, "g", {"x": []}, over=over)
    expected = fit.t_test("g[T.b] + 2 * g[T.b]:x = 0")
    assert_allclose(found.loc[(2, "b / a"), "estimate"], np.exp(expected.effect).item())
    assert_allclose(found.loc[(2, "b / a"), "pvalue"], np.ravel(expected.pvalue))


def test_means_warn_whenever_the_clusters_hold_whole_absorbed_levels():
    data = DATA.assign(flag=1 * (DATA["x"] > 2))
    fit = gf.glm("y ~ flag | id", data, "poisson", cov_type="cluster", cov_kwds={"groups": "id"})
    with pytest.warns(gf.DataWarning) as caught:
        gf.marginal_means(fit, {"flag": [1]})
    assert any("clustered by an absorbed factor" in str(own.message) for own in caught)


def test_amounts_under_the_poisson_get_a_note_unless_the_errors_are_robust():
    for given, is_noted in (({}, True), ({"cov_type": "HC1"}, False), ({"scale": "X2"}, False)):
        fit = gf.glm("I(1000.37 * y) ~ x", DATA, "poisson", **given)
        assert ("not counts" in str(fit.notes)) == is_noted


def test_bounds_take_the_names_that_reports_show():
    fit = gf.glm("y ~ lump(g, 0.01)", DATA, "poisson", bounds={"g[T.b]": (1, 1), "g": (2, 2)})
    assert fit.params.tolist()[1:] == [1, 2]
    with pytest.raises(gf.InputError, match="are the same"):
        gf.glm("y ~ C(g)", DATA, "poisson", bounds={"g[T.b]": (0, 1), "C(g)[T.b]": (0, 2)})


def test_a_beta_binomials_averages_count_its_trials():
    fit = gf.distributional("won + I(trials - won) ~ x + g", DATA, "beta_binomial")
    expected = np.average(fit.predict(DATA.assign(g="a")), weights=DATA["trials"])
    assert_allclose(gf.marginal_means(fit, "g").loc["a", "estimate"], expected)


def test_a_dispersion_at_its_end_leaves_the_means_their_errors():
    with pytest.warns(gf.BoundaryWarning):
        fit = gf.distributional("steady ~ x + g", DATA, "negative_binomial")
    plain = gf.glm("steady ~ x + g", DATA, "poisson")
    for function in (gf.marginal_means, gf.contrasts):
        assert_allclose(function(fit, "g"), function(plain, "g"), 1e-4)
    assert_allclose(gf.effects(fit, "x"), gf.effects(plain, "x"), 1e-4)


def test_a_probit_zero_part_has_no_ratios():
    fit = gf.hurdle("y ~ x", DATA, zero="~ x", zero_link="probit")
    assert gf.relativities(fit)["variable"].tolist() == ["count_Intercept", "count_x"]
    assert str(gf.table(fit, ratios=True)).count("not a ratio") == 2
    ax = gf.plots.coefficients(fit, ratios=True, ax=Figure().subplots())
    assert [own.get_text() for own in ax.get_yticklabels()] == ["count_x"]


def test_a_zero_offset_is_read_from_a_source(tmp_path):
    fit = gf.hurdle("y ~ x", DATA, zero="~ x", zero_offset="o")
    DATA.to_parquet(path := tmp_path / "rows.parquet")
    assert_allclose(gf.evaluate(fit, path), gf.evaluate(fit))


def test_an_aliased_column_changes_no_leverage():
    with pytest.warns(gf.RankWarning):
        fit = gf.robust("y ~ x + x2", DATA.assign(x2=2 * DATA["x"]), "poisson", leverage=True)
    assert_allclose(fit.params[:2], gf.robust("y ~ x", DATA, "poisson", leverage=True).params)


def test_times_have_a_mean_or_a_refusal():
    times = DATA.assign(t=np.exp(np.random.default_rng(0).logistic(0, 1.5, 300)))
    ax = gf.plots.effects(gf.survival("t ~ x", times), "x", ax=Figure().subplots())
    assert ax.get_ylabel().startswith("Mean of t")
    with pytest.raises(gf.InputError, match="no finite mean"):
        gf.effects(gf.survival("t ~ x", times, "loglogistic"), "x")


@pytest.mark.filterwarnings("ignore:.*Poisson fit")
def test_statsmodels_negative_binomial_without_overdispersion_is_the_poisson():
    fit = smf.negativebinomial("steady ~ x", DATA).fit(disp=0)
    assert_allclose(fit.predict(which="var"), fit.predict())
    assert_allclose(fit.predict(which="prob")[:, 0], np.exp(-fit.predict()))
    with pytest.raises(gf.InputError, match="alpha is 0"):
        _ = fit.get_influence().cooks_distance
