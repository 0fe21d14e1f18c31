import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.absorbed.test_dummies import table

DATA = table()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.glm("y ~ x | a | g ~ c", DATA), "no instruments"),
        (lambda: gf.glm("y ~ x |", DATA), "no factor follows"),
        (lambda: gf.glm("y ~ x | 1", DATA), "must be factors to absorb"),
        (lambda: gf.glm("y ~ x | a + offset(o)", DATA), "offset stands before"),
        (lambda: gf.glm("y ~ x | a[x]", DATA), "slopes cannot be absorbed"),
        (lambda: gf.glm("y ~ x | .", DATA), "dot cannot"),
        (lambda: gf.glm("y ~ x | y", DATA), "both sides"),
        (lambda: gf.glm("y ~ x | firms", DATA), "Did you mean 'firm'"),
        (lambda: gf.glm("y ~ x | I(x > x.mean())", DATA), "all rows at once"),
        (lambda: gf.glm("y ~ x | a", DATA, "poisson", firth=True), "firth=True needs"),
        (lambda: gf.glm("y ~ x | a", DATA, cov_type="HC3"), "need leverages"),
        (lambda: gf.glm("y ~ x | a", lambda: [DATA]), "table in memory"),
        (lambda: gf.hurdle("y ~ x | a", DATA), "only gf.glm absorbs"),
        (lambda: gf.fit_groups("y ~ x | a", DATA, "b"), "only gf.glm absorbs"),
        (lambda: gf.elastic_net(gf.GLM.from_formula("y ~ x | a", DATA)), "absorbs no factors"),
        (lambda: gf.glm("I(a > 3) ~ x | a", DATA, "binomial"), "no rows are left"),
        (lambda: gf.glm("y ~ x | a", DATA.assign(x=np.inf)), "'x' is missing or infinite"),
        (lambda: gf.glm("y ~ x | a", DATA.assign(x=DATA["x"] * 1e200)), "[Rr]escale"),
        (lambda: gf.effects(gf.glm("y ~ x:a | a", DATA), "a"), "'a' is a grouping factor"),
        (lambda: gf.step(gf.glm("y ~ x | a", DATA), scope="~ x | b"), "cannot change the abs"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(gf.InputError, match=message):
        call()


def test_the_spellings_of_a_formula():
    expected = gf.glm("y ~ x + g | a + bc", DATA).params
    for formula in (
        "0 + x + g | a + b^c",
        "x + g | C(a) + b:c",
        "x + g | b * c + a",
        ". | a + b:c",
    ):
        assert_allclose(gf.glm(f"y ~ {formula}", DATA[list("yxgabc")]).params, expected, 1e-7)
    assert gf.glm("y ~ I((a > 3) | (g == '|')) | b", DATA).params.size == 1


def test_a_missing_level_drops_its_row():
    gappy = DATA.assign(b=DATA["b"].mask(DATA.index < 7), c=DATA["c"].mask(DATA.index == 9))
    fit = gf.glm("y ~ x | b:c", gappy, "poisson")
    assert "8 of 1,200 rows had a missing value" in fit.notes[0]
    assert_allclose(fit.params, gf.glm("y ~ x | b:c", gappy.dropna(), "poisson").params)
    assert fit.predict(gappy).isna().sum() == 8
    with pytest.raises(gf.InputError, match="7 of 'b' are"):
        gf.glm("y ~ x | b:c", gappy, missing="raise")


@pytest.mark.parametrize("formula", ["y ~ x + g | a + b:c", "y ~ x + g + C(a) + b:C(c)"])
def test_an_unseen_level_is_handled_as_asked(formula):
    fit = gf.glm(formula, DATA, "poisson")
    known = pd.DataFrame({"x": [1.0] * 4, "g": "u", "a": 0, "b": "p", "c": 2001})
    new = known.assign(g=["u", "new", "u", "u"], a=[0, 0, 99, 0], c=[2001, 2001, 2001, 1990])
    with pytest.raises(gf.InputError, match="99 in row 2"):
        fit.predict(new.assign(g="u"))
    assert fit.predict(new, unseen="nan").isna().tolist() == [False, True, True, True]
    assert_allclose(fit.predict(new, unseen="baseline"), fit.predict(known))
    assert fit.predict(lambda: [new], unseen="nan").isna().sum() == 3
    with pytest.raises(gf.InputError, match="unseen"):
        fit.predict(new, unseen="zero")


def test_a_binary_model_of_few_rows_a_level_points_to_the_conditional_one():
    events = table("events").assign(pair=np.arange(1200) // 4)
    with pytest.warns(gf.DataWarning, match="gf.conditional_logit"):
        gf.glm("y ~ x | pair", events, "binomial")
    assert gf.glm("y ~ x | b", events, "binomial").notes == []


def test_one_treated_cluster_is_pointed_out():
    data = DATA.assign(treated=1.0 * ((DATA["firm"] == 3) & (DATA["c"] > 2001)))
    with pytest.warns(gf.DataWarning, match="'treated' are too small"):
        gf.glm("y ~ treated + x | firm + c", data, cov_type="cluster", cov_kwds={"groups": "firm"})


def test_a_later_edit_of_the_table_is_noticed():
    columns = {name: DATA[name].to_numpy().copy() for name in "yxa"}
    fit = gf.glm("y ~ x | a", columns, "poisson")
    columns["x"][5] += 1
    with pytest.raises(gf.InputError, match="have been changed"):
        gf.marginal_effects(fit)


def test_a_band_that_the_clusters_cannot_see_is_not_given():
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    fit = gf.glm("y ~ x | firm", DATA, **clustered)
    with pytest.warns(gf.DataWarning, match="cannot see"):
        errors = gf.effects(fit, {"x": DATA["x"].mean() + np.array([0, 0.1])})["se"]
    assert errors.isna().tolist() == [True, False]


def test_singletons_do_not_hide_that_clusters_are_few():
    data = DATA.assign(unit=np.where(DATA.index < 100, 10 + DATA.index, DATA["c"]))
    with pytest.warns(gf.DataWarning, match="Only 3 of the 103 clusters"):
        gf.glm("y ~ x | unit", data, cov_type="cluster", cov_kwds={"groups": "unit"})


@pytest.mark.filterwarnings("ignore:There are only .* observations for each")
def test_tests_and_resamples_of_small_levels_warn():
    events = table("events").assign(unit=np.arange(1200) // 3)
    events["y"] = events["x"] + np.random.default_rng(0).logistic(size=1200) > 1.5
    fit, plain = (gf.glm(f"y ~ x{more}", events, "binomial") for more in (" | unit", ""))
    with pytest.warns(gf.DataWarning, match="399 absorbed effects"):
        gf.compare(plain, fit)
    with pytest.warns(gf.DataWarning, match="one side of the estimate"):
        gf.bootstrap(fit, 50, "parametric", seed=0)


def test_means_that_run_away_are_pointed_out():
    data = DATA.assign(y=np.exp(DATA["x"].clip(upper=5)), x=DATA["x"].mask(DATA.index == 0, 30))
    with pytest.warns(gf.DataWarning, match="largest fitted mean"):
        gf.glm("y ~ x | a", data, "inverse_gaussian", link="log")


def test_a_day_is_one_level_however_it_is_stored():
    days = pd.to_datetime(DATA["c"].astype(str))
    fit = gf.glm("y ~ x | day", DATA.assign(day=days))
    for same in (days.dt.date, days.dt.as_unit("s"), days.dt.strftime("%F")):
        assert_allclose(fit.predict(DATA.assign(day=same)), fit.fittedvalues)
