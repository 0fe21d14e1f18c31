"""Robust errors that have nothing to rest on are never passed off as small."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

DATA = policies().assign(n=lambda table: table["y"] + 1)
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["i", "j"]}}


@pytest.mark.parametrize("term", ["C(firm)", "0 + C(firm)", "C(firm, contr.sum)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", gf.families.Gamma("log")])
def test_dummies_for_the_clusters_have_no_errors(term, family):
    with pytest.warns(gf.DataWarning, match="rest on a single cluster"):
        fit = gf.glm(f"n ~ {term}", DATA, family, **BY_FIRM)
    assert fit.bse.isna().all() and fit.pvalues.isna().all()
    assert np.isnan([*fit.t_test(np.eye(40)[1]).pvalue, *fit.get_prediction(DATA[:2]).se]).all()
    with pytest.warns(gf.DataWarning, match="are NaN"):
        assert gf.anova(fit, test="wald")["pvalue"].isna().all()


def test_a_slope_beside_the_clusters_dummies_keeps_its_error():
    with pytest.warns(gf.DataWarning, match=r"'C\(firm\)\[T.1\]'") as caught:
        fit = gf.glm("cost ~ x + C(firm)", lambda: [DATA[:200], DATA[200:]], **BY_FIRM)
    twin = smf.ols("cost ~ x + C(firm)", DATA).fit("pinv", "cluster", {"groups": DATA["firm"]})
    assert "'x'" not in str(caught[0].message) and fit.bse["x"] == pytest.approx(twin.bse["x"])
    with pytest.warns(gf.DataWarning, match=r"tests of 'C\(firm\)' are NaN"):
        table = gf.anova(fit, test="wald")
    assert table.loc["x", "statistic"] == pytest.approx(twin.tvalues["x"] ** 2)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize("level", ["first", "last"])
def test_a_level_with_one_row_is_warned_of(kind, level):
    data = DATA.assign(g=np.where(DATA.index == 5, level, "g"))
    options = BY_FIRM if kind == "cluster" else {"cov_type": kind}
    with pytest.warns(gf.DataWarning, match=r"'g\[T.* too small"):
        gf.glm("n ~ g + x", data, "poisson", **options)
    with pytest.warns(gf.DataWarning, match="they are NaN"):
        fit = gf.glm("n ~ 0 + g", data, "poisson", **options)
    assert fit.bse.isna().to_dict() == {"g[g]": False, f"g[{level}]": True}


def test_the_further_models_are_examined_too():
    data = DATA.assign(firm=DATA["firm"] % 5)
    with pytest.warns(gf.DataWarning, match="rest on a single cluster"):
        assert gf.multinomial("a ~ C(firm)", data, **BY_FIRM).bse.isna().all()


def test_few_clusters_and_unequal_variances_are_no_collapse():
    gf.glm("y ~ x * b + z * a", DATA, "poisson", cov_type="cluster", cov_kwds={"groups": "k"})
    data = DATA.assign(wide=DATA["x"] * np.where(DATA["flag"], 1e3, 1))
    assert gf.glm("wide ~ flag", data, cov_type="HC1").notes == []


def crossed(seed, n, size):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x")
    return table.assign(i=rng.integers(0, size, n), j=rng.integers(0, 6, n), y=rng.poisson(2, n))


def test_the_repair_of_a_two_way_covariance_depends_on_no_units_or_contrasts():
    data, statistics = crossed(0, 200, 12), []
    for terms in ("x1 + C(j)", "I(1e4 * x1 + 7) + C(j)", "x1 + C(j, contr.sum)"):
        with pytest.warns(gf.DataWarning) as caught:
            fit = gf.glm(f"y ~ x0 + {terms}", data, "poisson", **TWO_WAY)
        assert "set to zero" in str(caught[0].message)
        with pytest.warns(gf.DataWarning, match="in part on a single"):
            assert np.isfinite(fit.get_prediction().se_mean).all()
        statistics.append(fit.tvalues.iloc[1:3])
    assert_allclose(statistics[1:], [statistics[0]] * 2, rtol=1e-6)


def test_an_indefinite_two_way_covariance_is_warned_of_and_keeps_its_positive_variances():
    data, formula = crossed(1, 900, 40), "y ~ " + " + ".join(f"x{k}" for k in range(8))
    twin = smf.ols(formula, data).fit("pinv", "cluster", {"groups": data[["i", "j"]].to_numpy()})
    assert np.linalg.eigvalsh(twin.cov_params())[0] < 0 < np.diag(twin.cov_params()).min()
    with pytest.warns(gf.DataWarning, match="not positive definite"):
        assert_allclose(gf.glm(formula, data, **TWO_WAY).bse, twin.bse)


def panel():
    rows = np.arange(2000)
    counts = np.random.default_rng(0).poisson(2, len(rows))
    return pd.DataFrame(
        {"firm": rows % 40, "day": rows // 40, "y": counts, "treated": rows % 40 > 0}
    )


@pytest.mark.parametrize("how", ["memory", "stream", "hurdle"])
def test_a_baseline_of_one_cluster_is_found_among_few_clusters(how):
    data = panel()
    source = (lambda: [data[:700], data[700:]]) if how == "stream" else data
    options = {"zero": "~ 1"} if how == "hurdle" else {}
    model = gf.hurdle if how == "hurdle" else gf.glm
    with pytest.warns(gf.DataWarning, match="errors of .*treated.* are too small"):
        model("y ~ treated + C(day)", source, "poisson", **options, **BY_FIRM)


def test_few_clusters_alone_are_no_collapse():
    data = panel().assign(
        kind=lambda table: table["firm"] % 10 // 2, size=lambda t: t["firm"] ** 0.5
    )
    fit = gf.glm("y ~ C(kind) + size + C(day)", data, "poisson", **BY_FIRM)
    assert fit.notes == [] and np.isfinite(fit.bse).all()


def test_firths_correction_does_not_hide_a_collapse():
    data = panel()[:600].assign(rare=lambda table: table.index == 5)
    with pytest.warns(gf.DataWarning, match="rest on a single cluster"):
        gf.glm("y ~ C(firm)", data, "poisson", firth=True, **BY_FIRM)
    with pytest.warns(gf.DataWarning, match="errors of 'rare.*' are too small"):
        gf.glm("y ~ day + rare", data, "poisson", firth=True, cov_type="HC1")
    assert gf.glm("y ~ day", data, "poisson", firth=True, cov_type="HC1").notes == []


def test_dummies_for_one_of_two_groupings_are_named():
    given = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "day"]}}
    with pytest.warns(gf.DataWarning) as caught:
        gf.glm("y ~ C(firm)", panel(), "poisson", **given)
    assert any("'C(firm)[T.1]'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ["HC0", "HC3", "cluster"])
@pytest.mark.parametrize("term", ["g", "C(g, contr.sum)"])
def test_what_rests_on_one_row_has_no_error_whatever_the_contrasts(kind, term, tmp_path):
    data = DATA.assign(g=np.where(DATA.index == 5, "z", np.where(DATA["flag"], "a", "b")))
    with pytest.warns(gf.DataWarning, match="too small"):
        options = BY_FIRM if kind == "cluster" else {"cov_type": kind}
        fit = gf.glm(f"n ~ {term}", data, "poisson", **options)
    fit.save(tmp_path / "fit.json")
    assert gf.effects(fit, "g")["se"].isna().tolist() == [False, False, True]
    lone = [1, 0, 1] if term == "g" else [1, -1, -1]
    for own in (fit, gf.load(tmp_path / "fit.json")):
        errors = own.get_prediction({"g": ["a", "z"]}).se
        assert errors[0] > 0.01 and np.isnan([errors[1], *own.t_test(lone).pvalue]).all()
        with pytest.raises(gf.InputError, match="single one"):
            own.wald_test(lone)
