"""Bands, merged levels, relativities and scores, against pandas and scikit-learn."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

import glmfast as gf


def portfolio(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    makes = rng.choice(list("abcdefg"), n, p=[0.45, 0.3, 0.2, 0.03, 0.01, 0.005, 0.005])
    rows = pd.DataFrame(
        {"age": rng.integers(18, 90, n), "make": makes, "value": rng.lognormal(0, 0.6, n)}
    )
    # The commonest make has the shortest policies.
    rows["years"] = rng.uniform(0.01, 1, n) * np.where(makes == "a", 0.3, 1)
    rows["zone"] = pd.Categorical(rng.choice(["town", "city", "land"], n), ["town", "city", "land"])
    rate = 0.9 * np.exp(-0.01 * rows["age"] + 0.4 * (rows["zone"] == "city")) * rows["value"] ** 0.3
    rows["claims"] = rng.poisson(rate * rows["years"])
    return rows.assign(
        claimed=np.where(rows["claims"] > 0, "yes", "no"), times=1 + np.arange(n) % 3
    )


TRAIN, TEST = portfolio(), portfolio(2500, 1)
BANDS = "cut(age, [18, 25, 50, np.inf])"
TERMS = f"C({BANDS}, base='largest') + C(lump(make, 0.02), base='largest') + zone + log(value)"


@pytest.fixture(scope="module")
def tariff():
    return gf.glm(f"claims ~ {TERMS}", TRAIN, "poisson", exposure="years")


def parts(rows):
    return lambda: [rows[:40], rows[40:1500], rows[1500:]]


def test_the_terms_are_those_that_pandas_would_prepare(tariff, tmp_path):
    shares = TRAIN.groupby("make")["years"].transform("sum") / TRAIN["years"].sum()
    rows = TRAIN.assign(
        band=pd.cut(TRAIN["age"], [0, 25, 50, 99], labels=False),
        kept=TRAIN["make"].where(shares >= 0.02, "other"),
    )
    formula = "claims ~ C(band, base=2) + C(kept, base='b') + zone + log(value)"
    assert_allclose(tariff.params, gf.glm(formula, rows, "poisson", exposure="years").params)
    TRAIN.to_parquet(path := tmp_path / "rows.parquet", row_group_size=300)
    for source in (parts(TRAIN), path, dd.from_pandas(TRAIN, 3)):
        streamed = gf.glm(f"claims ~ {TERMS}", source, "poisson", exposure="years")
        pd.testing.assert_series_equal(streamed.params, tariff.params, rtol=1e-6)
        pd.testing.assert_frame_equal(gf.relativities(streamed), gf.relativities(tariff), rtol=1e-6)
    tariff.save(tmp_path / "tariff.json")
    loaded, new = (
        gf.load(tmp_path / "tariff.json"),
        TEST.assign(make=TEST["make"].replace("g", "new")),
    )
    assert loaded.predict(new).equals(tariff.predict(TEST))
    assert gf.evaluate(loaded, new).equals(gf.evaluate(tariff, TEST))
    assert gf.relativities(loaded, data=TRAIN).equals(gf.relativities(tariff))
    assert gf.relativities(loaded)["exposure"].isna().all()


@pytest.mark.parametrize(
    ("formula", "options", "baseline"),
    [
        ("claims ~ {}", {}, "a"),
        ("claims ~ {}", {"var_weights": "years"}, "b"),
        ("claims ~ {} + offset(log(years))", {}, "b"),
        ("claims ~ {} + offset(log(years))", {"family": "gaussian"}, "a"),
        ("claims + I(99 * years) ~ {}", {"family": "quasibinomial"}, "b"),
    ],
)
def test_the_largest_level_is_by_exposure_or_weight(formula, options, baseline):
    fit = gf.glm(
        formula.format("C(make, base='largest')"),
        TRAIN.query("make < 'e'"),
        **{"family": "poisson", **options},
    )
    assert set("abcd") - {name[-2] for name in fit.params.index[1:]} == {baseline}


def test_bands_hold_their_edges_and_nothing_beyond():
    rows = {"x": [0, 1, 1.5, 2, 3], "y": [1, 3, 10, 20, 60]}
    assert gf.glm("y ~ 0 + cut(x, [0, 1, 3])", rows).params.round(9).to_dict() == {
        "cut(x, [0, 1, 3])[[0, 1]]": 2,
        "cut(x, [0, 1, 3])[(1, 3]]": 30,
    }
    fit = gf.glm("y ~ 0 + cut(x, [0, 2, 3], right=False, labels=['lo', 'hi'])", rows)
    assert_allclose(
        fit.predict({"x": [1.9, 2, 4, np.nan]}, unseen="nan"), [14 / 3, 40, np.nan, np.nan]
    )
    with pytest.raises(gf.InputError, match="'outside the edges' in row 0"):
        fit.predict({"x": -1})


def test_the_callers_own_functions_win_and_a_column_hides_nothing():
    def cut(x, edge):
        return x > edge

    assert len(gf.glm("claims ~ cut(age, 30)", TRAIN).params) == 2
    assert len(gf.glm("claims ~ lump(lump, 0.1)", TRAIN.assign(lump=TRAIN["make"])).params) == 4


def test_numbers_that_turn_into_text_are_not_lumped():
    fit = gf.glm(
        "claims ~ lump(k, 0.1)", TRAIN.assign(k=TRAIN["age"] // 20 + 5 * (TRAIN["age"] == 30))
    )
    with pytest.raises(gf.InputError, match="not fitted on"):
        fit.predict({"k": ["1", "2"]})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(age, [20, 99])", r"no band for .* rows \(the first is row \d+\), where age is 1"),
        ("cut(age, 4)", "list of numbers"),
        ("cut(age, [0, 50, 50])", "edges that rise"),
        ("cut(make, [0, 1])", "needs numbers"),
        ("cut(age, [0, 50, 99], labels=['a', 'a'])", "a different label"),
        ("lump(make, 5)", "write 0.01"),
        ("C(make, contr.sum, base='a')", "both contrasts and base"),
        ("C(make, base='z')", "do not fit the levels"),
        ("(1 | lump(make, 0.1))", "factors of terms"),
        ("s(age, by=lump(make, 0.1))", "cannot have lump"),
    ],
)
def test_bad_terms(term, message):
    with pytest.raises(gf.InputError, match=message):
        gf.glm(f"claims ~ {term}", TRAIN, "poisson")


@pytest.mark.parametrize(
    "terms", [TERMS, "C(zone, contr.sum) * I(make == 'a') + s(age, k=4)", "0 + zone + zone:value"]
)
def test_relativities_multiply_to_the_rate(terms):
    rows = TRAIN.assign(is_a=np.where(TRAIN["make"] == "a", "y", "n"))
    fit = gf.glm(
        "claims ~ " + terms.replace("I(make == 'a')", "is_a"), rows, "poisson", exposure="years"
    )
    factors = gf.relativities(fit).set_index(["variable", "level"])["estimate"].to_dict()
    keys = [
        ("Intercept", ""),
        ("age", "[18, 25]"),
        ("s(age, k=4)", 20),
        ("make", "other"),
        ("zone", "city"),
        ("is_a", "n"),
        ("zone:is_a", "city:n"),
    ]
    rate = np.prod([factors.get(key, 1) for key in keys])
    rate *= (
        factors.get(("log(value)", "per unit"), 1) ** np.log(2)
        * factors.get(("zone:value", "city, per unit"), 1) ** 2
    )
    policy = {"age": 20, "make": "g", "is_a": "n", "zone": "city", "value": 2, "years": 1}
    assert_allclose(rate, fit.predict(policy))


def test_relativities_have_baselines_exposure_and_the_intervals_of_ratios(tariff):
    table = gf.relativities(tariff, 0.1).query("variable == 'zone'").set_index("level")
    assert_allclose(table["exposure"], TRAIN.groupby("zone", observed=True)["years"].sum())
    expected = gf.ratios(tariff, 0.1).filter(like="zone", axis=0)[["estimate", "lower", "upper"]]
    assert_allclose(table[["estimate", "lower", "upper"]], [[1, 1, 1], *expected.to_numpy()])
    with pytest.raises(gf.InputError, match="identity link are not logarithms"):
        gf.relativities(gf.glm("claims ~ zone", TRAIN))


def test_relativities_that_the_data_leave_open_warn():
    rows = TRAIN.assign(
        copy=TRAIN["zone"] == "land", claims=TRAIN["claims"].where(TRAIN["make"] != "g", 0)
    )
    with pytest.warns(gf.RankWarning), pytest.warns(gf.SeparationWarning):
        fit = gf.glm("claims ~ zone + copy + make", rows, "poisson")
    with (
        pytest.warns(gf.RankWarning, match="'zone land'"),
        pytest.warns(gf.SeparationWarning, match="'make g'"),
    ):
        table = gf.relativities(fit).set_index("level")
    assert table["estimate"].isna().sum() == 2 and np.isnan(table["upper"]["g"])


def test_actual_against_expected_by_any_column(tariff):
    rows = TEST.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(TEST["age"], "D"))
    rows.loc[:9, "times"], rows.loc[20, "claims"], rows.loc[21, "value"] = np.nan, np.nan, np.nan
    known = rows.assign(expected=tariff.predict(rows)).dropna(subset=["claims", "value"])

    def sums(keys):
        return known.groupby(keys, dropna=False, observed=True)[
            ["years", "claims", "expected"]
        ].sum()

    for data in (rows, parts(rows), dd.from_pandas(rows, 2)):
        for by, keys, bands in (
            ("times", "times", None),
            (["zone", "make"], ["zone", "make"], None),
            ("age", pd.cut(known["age"], [0, 25, 50, 99]), None),
            ("value", pd.cut(known["value"], [0, 1, 2, 99]), [0, 1, 2]),
        ):
            table = gf.actual_expected(tariff, by, data, bands=bands)
            assert_allclose(table[["exposure", "actual", "expected"]], sums(keys))
    assert_allclose(table["ratio"], table["actual"] / table["expected"])
    for by in ("value", "day"):
        assert_allclose(
            gf.actual_expected(tariff, by, rows, bands=4)["exposure"],
            known["years"].sum() / 4,
            rtol=0.06,
        )
    assert_allclose(gf.actual_expected(tariff, TRAIN["zone"])["ratio"], 1, rtol=1e-7)


def pairwise_gini(rates, exposure, claims):
    """The chance that a claim is ranked above a unit of exposure, less that of the reverse."""
    signs = np.sign(np.subtract.outer(rates, rates))
    return claims @ signs @ exposure / claims.sum() / exposure.sum()


def test_scores_of_counts(tariff):
    y, years, mu = TEST["claims"].to_numpy(), TEST["years"].to_numpy(), tariff.predict(TEST)
    expected = {
        "deviance": len(y) * metrics.mean_poisson_deviance(y, mu),
        "deviance_explained": metrics.d2_tweedie_score(
            y / years, mu / years, sample_weight=years, power=1
        ),
        "actual_over_expected": y.sum() / mu.sum(),
        "gini": pairwise_gini(tariff.predict(TEST.assign(years=1)).to_numpy(), years, y),
    }
    for data in (TEST, parts(TEST)):
        assert gf.evaluate(tariff, data).to_dict() == pytest.approx(expected)
    own = gf.evaluate(tariff)
    assert_allclose(own[:3], [tariff.deviance, tariff.pseudo_rsquared("deviance"), 1], rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("claims ~ {}", {"exposure": "years"}),
        ("claims ~ {} + offset(log(years))", {}),
        ("I(claims / years) ~ {}", {"var_weights": "years"}),
    ],
)
def test_the_rate_is_ranked_however_the_exposure_is_given(formula, options):
    flat, fit = (
        gf.glm(formula.format(terms), TRAIN, "poisson", **options) for terms in ("1", "zone")
    )
    rates = gf.glm("claims ~ zone", TRAIN, "poisson", exposure="years").predict(
        TEST.assign(years=1)
    )
    assert gf.evaluate(flat, TEST)["gini"] == 0
    assert_allclose(
        gf.evaluate(fit, TEST)["gini"],
        pairwise_gini(*(own.to_numpy() for own in (rates, TEST["years"], TEST["claims"]))),
    )


def test_scores_of_events_count_frequencies_and_know_the_event():
    fit = gf.glm("claimed ~ zone + age + years", TRAIN, "binomial", freq_weights="times")
    y, p, times = TEST["claims"] > 0, fit.predict(TEST), TEST["times"]
    flipped = TEST.assign(claimed=pd.Categorical(TEST["claimed"], ["yes", "no"]))
    scores = gf.evaluate(fit.without_data(), flipped)
    assert_allclose(scores["auc"], metrics.roc_auc_score(y, p, sample_weight=times))
    assert_allclose(scores["brier"], metrics.brier_score_loss(y, p, sample_weight=times))
    assert_allclose(
        scores["deviance"], 2 * metrics.log_loss(y, p, sample_weight=times, normalize=False)
    )
    plain = gf.evaluate(fit, TEST, freq_weights=1)
    gaps = (y - p).groupby(pd.qcut(p, 10, labels=False)).mean()
    assert_allclose(plain["calibration_error"], gaps.abs().mean())


def test_a_model_of_arrays_is_scored_on_a_pair():
    x, new = (gf.add_constant(own[["age", "value"]].to_numpy()) for own in (TRAIN, TEST))
    fit = gf.GLM(TRAIN["claims"], x, "poisson", exposure=TRAIN["years"]).fit()
    expected = gf.evaluate(gf.glm("claims ~ age + value", TRAIN, "poisson", exposure="years"), TEST)
    assert_allclose(gf.evaluate(fit, (TEST["claims"], new), exposure=TEST["years"]), expected, 1e-6)
    with pytest.raises(gf.InputError, match="exposure"):
        gf.evaluate(fit, (TEST["claims"], new))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TEST.drop(columns="claims"), {}, "no column 'claims'"),
        (TEST.assign(claims=-1), {}, "cannot be negative.* row 0"),
        (TEST.assign(claims=np.nan), {}, "no rows are left"),
        (TEST.assign(zone="sea"), {}, "'sea' in row 0"),
        (TEST, {"weights": "times"}, "Use var_weights or freq_weights"),
        (TEST, {"random": "zero"}, "for a model with random terms"),
        (None, {"unseen": "nan"}, "is for new rows"),
    ],
)
def test_bad_holdouts(tariff, data, options, message):
    with pytest.raises(gf.InputError, match=message):
        gf.evaluate(tariff, data, **options)


def test_the_response_of_a_loaded_model_runs_no_code_of_its_own(tmp_path):
    fit = gf.glm("I(claims.map(abs)) ~ zone", TRAIN, "poisson")
    assert gf.evaluate(fit, TRAIN)["deviance"] == pytest.approx(fit.deviance)
    fit.save(tmp_path / "model.json")
    assert "claims.map" in json.dumps(json.loads((tmp_path / "model.json").read_text()))
    with pytest.raises(gf.InputError, match="may not run"):
        gf.evaluate(gf.load(tmp_path / "model.json"), TRAIN)


@pytest.mark.parametrize("model", [gf.hurdle, gf.zero_inflated, gf.multinomial, gf.ordinal])
def test_every_model_predicts_unseen_levels(model):
    rows = TRAIN.assign(y=TRAIN["times"] * (TRAIN["age"] % 4 > 0))
    fit = model("y ~ zone", rows)
    for predict in (fit.predict, lambda *a, **k: fit.get_prediction(*a, **k).predicted_mean):
        first, unseen = np.asarray(predict({"zone": ["town", "sea"]}, unseen="baseline"))
        assert_allclose(first, unseen)
        assert np.isnan(np.asarray(predict({"zone": ["town", "sea"]}, unseen="nan"))[1]).all()


def test_absorbed_levels_without_claims_are_scored_too():
    rows = TRAIN.assign(claims=TRAIN["claims"].where(TRAIN["make"] != "d", 0))
    fit = gf.glm("claims ~ zone | make", rows, "poisson", exposure="years")
    assert_allclose(gf.evaluate(fit), gf.evaluate(fit, rows))
    assert_allclose(
        gf.actual_expected(fit, "make")["exposure"], rows.groupby("make")["years"].sum()
    )
    with pytest.warns(gf.DataWarning, match="rules out the response"):
        assert gf.evaluate(fit, TRAIN)["deviance"] == np.inf


def test_a_boolean_has_both_levels_and_their_exposure():
    rows = TRAIN.assign(young=TRAIN["age"] < 30)
    table = gf.relativities(gf.glm("claims ~ young * zone", rows, "poisson", exposure="years"))
    exposure = table.set_index(["variable", "level"])["exposure"].to_dict()
    assert_allclose(
        [exposure["young", False], exposure["young", True]], rows.groupby("young")["years"].sum()
    )
    assert_allclose(
        exposure["young:zone", "city, True"], rows.query("young and zone == 'city'")["years"].sum()
    )


def test_new_rows_without_weight_need_no_determined_prediction():
    rows = {"y": [1, 3, 4, 8, 2], "g": list("aabbc"), "w": [1, 2, 1, 1, 0]}
    with pytest.warns(gf.RankWarning):
        fit = gf.glm("y ~ g", rows, "poisson", freq_weights="w")
    assert gf.evaluate(fit, rows)["deviance"] == pytest.approx(fit.deviance)
