"""Marginal effects and displays where a plain difference would mislead. Any warning fails."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

pytestmark = pytest.mark.filterwarnings("error")

_rng = np.random.default_rng(5)
DATA = policies().assign(
    age=_rng.integers(20, 90, 600),
    dose=_rng.exponential(2, 600) * (_rng.random(600) < 0.8),
    total=lambda d: d["z"] + d["dose"] + 0.01,
    n=lambda d: _rng.poisson(3 * d["years"] * np.exp(0.2 * d["x"])) * (_rng.random(600) < 0.7),
    grade=lambda d: np.digitize(d["x"] + _rng.logistic(size=600), [-0.7, 0.7]),
)
FUNCTIONS = {
    "band": lambda v: np.searchsorted([30.5, 60.5], v),
    "tariff": lambda v: np.log(np.arange(1.0, 100))[v],
}
MODELS = {
    "glm": lambda terms, data, **more: gf.glm(f"n ~ {terms}", data, "poisson", **more),
    "multinomial": lambda terms, data, **more: gf.multinomial(f"grade ~ {terms}", data, **more),
    "ordinal": lambda terms, data, **more: gf.ordinal(f"grade ~ {terms}", data, **more),
    "zero_inflated": lambda terms, data, **more: gf.zero_inflated(f"n ~ {terms}", data, **more),
    "hurdle": lambda terms, data, **more: gf.hurdle(f"n ~ {terms}", data, **more),
}
PLACES = ["average", "mean", {"z": 2.0}]


def fitted(kind, terms, data=DATA, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return MODELS[kind](terms, data, functions=FUNCTIONS, **options)


def rows_at(at, data=DATA):
    if at == "mean":
        return data.select_dtypes("number").mean().to_frame().T
    return data if at == "average" else data.assign(**at)


def mean_of(fit, rows, **values):
    return np.atleast_1d(fit.predict(rows.assign(**values)).mean())


def slope_of(fit, rows, name, step=1e-6):
    above, below = (mean_of(fit, rows, **{name: rows[name] + h}) for h in (step, -step))
    return (above - below) / (2 * step)


def assert_undefined(fit, name, at, match):
    with pytest.warns(gf.DataWarning, match=match):
        assert gf.marginal_effects(fit, at, variables=name).isna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("age", "np.where(age >= 65, 1, 0)"),
        ("age", "np.where(age > 64.5, 1, 0)"),
        ("age", "age + np.where(age == 41, 1, 0)"),
        ("age", "I(age // 10)"),
        ("age", "I(age % 7)"),
        ("age", "I(age & 1)"),
        ("age", "band(age)"),
        ("age", "tariff(age)"),
        ("age", "bs(age, df=4) + I((age >= 65).astype(int))"),
        ("age", "age + offset(0.1 * (age // 10))"),
        ("x", "np.sign(x)"),
        ("x", "np.floor(x):a"),
        ("x", "np.round(x, 3)"),
        ("x", "I(x.astype(int))"),
        ("x", "I(x - 0.001 * (x > 0.3))"),
        ("x", "I(z * np.sign(x - 1))"),
        ("x", "x:I(x > 1)"),
        ("x", "np.where(x > 0.3, x - 0.2999, 0)"),
        ("z", "np.floor(log(total - z))"),
        ("x", "np.where(x > z, 1, 0)"),
        ("x", "np.where(a == 'south', x // 1, x)"),
        ("x", "np.where((x > 1) & (x < 1.02), 1, 0)"),
        ("x", "cbind(1e6 * x, np.ceil(x))"),
        ("dose", "dose + np.where(dose > 0, 1, 0)"),
    ],
)
def test_a_step_has_no_slope(name, terms):
    assert_undefined(fitted("glm", terms), name, "average", "does not enter the model smoothly")


@pytest.mark.parametrize(
    "terms",
    [
        "abs(x)",
        "np.maximum(x, 0.5)",
        "np.clip(x, -1, 1)",
        "x + np.where(x > 0, x, 0)",
        "x + x:I(x > 0)",
        "I(x - 1):np.where(x > 1, 1, 0):a",
        "I(x * np.sign(x))",
        "np.interp(x, [-1, 0, 2], [0, 3, 1])",
        "np.maximum(x, z)",
        "np.tanh(50 * x)",
        "np.cbrt(x)",
        "log(x + 4 * total)",
        "I(1 / x)",
        "sin(20 * x)",
        "log(z + abs(x) - x / 2)",
        "sqrt(dose + x**2 - 1e-7)",
        "cr(x, df=4, constraints='center')",
        "x + np.where(x > 99, 1, 0)",
    ],
)
def test_kinks_and_steep_curves_keep_their_slope(terms):
    fit = fitted("glm", terms)
    found = gf.marginal_effects(fit, variables="x")["estimate"]
    assert_allclose(found, slope_of(fit, DATA, "x", 1e-7), rtol=1e-4)


@pytest.mark.parametrize("at", PLACES)
@pytest.mark.parametrize("kind", MODELS)
def test_steps_and_kinks_in_every_model(kind, at):
    fit = fitted(kind, "z + abs(x - 1) + np.where(k > 2, 1, 0) + I(age // 10)")
    assert_undefined(fit, "age", at, "'age' does not enter the model smoothly")
    table, rows = gf.marginal_effects(fit, at, variables=["x", "k"]), rows_at(at)
    contrasts = [mean_of(fit, rows, k=k) - mean_of(fit, rows, k=1) for k in (2, 3, 4)]
    expected = np.concatenate([slope_of(fit, rows, "x"), *contrasts])
    assert_allclose(table["estimate"], expected, rtol=1e-6, atol=1e-9)


def test_a_table_of_values_is_looked_up_level_by_level():
    fit = fitted("glm", "tariff(k) + tariff(age)")
    found = gf.marginal_effects(fit, {"age": 40}, variables="k")["estimate"]
    means = np.concatenate([mean_of(fit, DATA, age=40, k=k) for k in (1, 2, 3, 4)])
    assert_allclose(found, means[1:] - means[0])


def test_a_step_in_the_zero_part_alone_counts():
    assert_undefined(fitted("hurdle", "x", zero="~ np.sign(x)"), "x", "average", "smoothly")


@pytest.mark.parametrize("kind", MODELS)
def test_a_root_has_a_slope_only_away_from_zero(kind):
    fit = fitted(kind, "sqrt(dose) + z")
    for at in ("average", {"dose": 0}, {"z": 2}):
        assert_undefined(fit, "dose", at, "no finite slope in 'dose'")
    for at in ("mean", {"dose": 1.5}):
        found = gf.marginal_effects(fit, at, variables="dose")["estimate"]
        assert_allclose(found, slope_of(fit, rows_at(at), "dose"), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("dose", "I(dose**0.9)"),
        ("dose", "dose + I(1 + sqrt(dose))"),
        ("age", "sqrt(89 - age)"),
        ("age", "np.cbrt(age - 50)"),
        ("age", "sqrt(abs(age - 50))"),
        ("age", "sqrt(age - 20 * (k == 1))"),
    ],
)
def test_other_roots(name, terms):
    assert_undefined(fitted("glm", terms), name, "average", "no finite slope")


def test_one_row_at_a_root_is_found_among_many_unless_it_has_no_weight():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 5000), "w": 1.0})
    data["n"] = rng.poisson(np.exp(data["x"]))
    data.loc[1234, ["x", "w"]] = 0.25, 0
    terms = "I(x + np.cbrt(x - 0.25))"
    assert_undefined(fitted("glm", terms, data), "x", "average", "no finite slope")
    assert_allclose(
        gf.marginal_effects(fitted("glm", terms, data, freq_weights="w")),
        gf.marginal_effects(fitted("glm", terms, data.drop(1234))),
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("term", "derivative", "values"),
    [
        ("log1p(v)", lambda v: 1 / (1 + v), 1e6 * DATA["dose"]),
        ("log(v)", lambda v: 1 / v, np.exp(6 * DATA["x"])),
        ("log(1 - v)", lambda v: 1 / (v - 1), 1 / (1 + np.exp(3.5 * DATA["x"]))),
        ("I((v + 1)**2)", lambda v: 2 * (v + 1), np.exp(-10 * DATA["dose"])),
        ("center(v)", lambda v: 1, 1.7e9 + 100 * DATA["x"]),
    ],
)
def test_the_step_suits_the_scale_of_the_curve(term, derivative, values):
    fit = fitted("glm", term, DATA.assign(v=values))
    expected = np.mean(fit.fittedvalues * fit.params.iloc[1] * derivative(values))
    assert_allclose(gf.marginal_effects(fit)["estimate"], expected, rtol=1e-4)


@pytest.mark.parametrize("at", [*PLACES, {"years": 1.5}])
@pytest.mark.parametrize(
    ("kind", "terms", "options"),
    [
        ("glm", "z + years", {"exposure": "years"}),
        ("glm", "z + log(years)", {"exposure": "years", "offset": "z"}),
        ("ordinal", "z + years", {"offset": "years"}),
        ("zero_inflated", "z", {"exposure": "years", "zero": "~ years"}),
        ("zero_inflated", "z + years", {"zero_offset": "years"}),
        ("hurdle", "z + offset(log(years))", {"zero": "~ years", "zero_offset": "z"}),
    ],
)
def test_an_offset_column_moves_with_its_variable(kind, terms, options, at):
    fit, rows = fitted(kind, terms, **options), rows_at(at)
    expected = np.concatenate([slope_of(fit, rows, name) for name in ("z", "years")])
    assert_allclose(gf.marginal_effects(fit, at)["estimate"], expected, rtol=1e-5, atol=1e-8)


def test_an_exposure_that_is_a_term_has_the_delta_methods_error():
    fit = fitted("glm", "log(years)", exposure="years")
    years = DATA["years"].to_numpy()
    expected = gf.delta_method(
        fit, lambda b: np.mean(np.exp(b.iloc[0]) * (1 + b.iloc[1]) * years ** b.iloc[1])
    )
    assert_allclose(gf.marginal_effects(fit), expected, rtol=1e-5, atol=1e-12)


def test_a_display_follows_the_exposure():
    fit = fitted("glm", "z + log(years)", exposure="years")
    for name in ("years", "z"):
        table = gf.effects(fit, name)
        rows = {"z": DATA["z"].mean(), "years": DATA["years"].mean(), name: table[name]}
        assert_allclose(table.iloc[:, 1:], fit.get_prediction(rows).summary_frame())
    with pytest.raises(gf.InputError, match="'years' is the exposure"):
        gf.effects(fitted("glm", "years", exposure="years"), {"years": [0, 1]})


def test_an_array_that_repeats_a_term_is_said_to_be_held():
    columns = gf.add_constant(DATA[["years", "x"]])
    for fit in (
        fitted("glm", "years + x", exposure=DATA["years"]),
        fitted("glm", "log(years) + x", offset=np.log(DATA["years"])),
        gf.GLM(DATA["n"], columns, "poisson", exposure=DATA["years"]).fit(),
    ):
        gf.marginal_effects(fit, variables="x")
        for function in (gf.marginal_effects, gf.effects):
            with pytest.warns(gf.DataWarning, match="repeats 'years'"):
                function(fit, variables="years")


CODINGS = ["a", "C(a, Treatment('south'))", "C(a, Sum)", "C(a, Helmert)"]


@pytest.mark.parametrize("empty", [("east", "u"), ("south", "v")])
@pytest.mark.parametrize(
    ("kind", "coding"),
    [*(("glm", coding) for coding in CODINGS), *zip(list(MODELS)[1:], CODINGS, strict=True)],
)
def test_only_contrasts_that_need_the_empty_cell_are_nan(kind, coding, empty):
    data = DATA[(DATA["a"] != empty[0]) | (DATA["c"] != empty[1])]
    fit = fitted(kind, f"x + {coding} * c", data)
    with pytest.warns(gf.RankWarning, match="empty cell"):
        found = gf.marginal_effects(fit)["estimate"]
    baseline = "south" if "south" in coding else "east"
    assert found[["c[T.v]"]].isna().all()
    assert_allclose(found[["x"]], slope_of(fit, data, "x"), rtol=1e-5)
    for level in {"east", "north", "south"} - {baseline}:
        expected = np.nan
        if empty[0] not in (level, baseline):
            expected = mean_of(fit, data, a=level) - mean_of(fit, data, a=baseline)
        assert_allclose(found[[f"a[T.{level}]"]], expected, rtol=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_a_slope_inside_an_empty_cell_is_nan(kind):
    data = DATA.query("a != 'east' or c != 'u'")
    fit = fitted(kind, "x + log(z) + a * c", data)
    for at in ("mean", {"a": "east"}, {"a": "east", "c": "u"}):
        with pytest.warns(gf.RankWarning):
            assert gf.marginal_effects(fit, at, variables=["x", "z"]).isna().all(axis=None)
    found = gf.marginal_effects(fit, {"c": "v"}, variables="a")["estimate"][["a[T.north]"]]
    expected = mean_of(fit, data, a="north", c="v") - mean_of(fit, data, a="east", c="v")
    assert_allclose(found, expected)


def test_under_the_identity_link_an_empty_cell_can_cancel():
    data = DATA.query("a != 'east' or c != 'u'")
    fit = fitted("glm", "x + log(z) + a * c", data, link="identity")
    found = gf.marginal_effects(fit, "mean", variables=["x", "z"])["estimate"]
    assert_allclose(found, fit.params[["x", "log(z)"]] / [1, data["z"].mean()])


@pytest.mark.parametrize("level", ["east", "south"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_slope_in_a_level_where_the_variable_is_constant_is_nan(kind, level):
    fit = fitted(kind, "a * year", DATA.assign(year=2000 + DATA["x"] * (DATA["a"] != level)))
    with pytest.warns(gf.RankWarning):
        assert gf.marginal_effects(fit, variables="year").isna().all(axis=None)
    assert gf.marginal_effects(fit, {"a": "north"}, variables="year").notna().all(axis=None)


@pytest.mark.parametrize("coding", CODINGS)
def test_a_display_leaves_an_empty_cell_blank(coding):
    data = DATA.query("a != 'east' or c != 'u'")
    fit = fitted("glm", f"{coding} * c", data)
    with pytest.warns(gf.RankWarning, match=r"1 of the 6 rows \(the first has a = east, c = u\)"):
        table = gf.effects(fit, ["a", "c"])
    assert table["a"].unique().tolist() == ["east", "north", "south"]
    assert_allclose(table["estimate"], [np.nan, *data.groupby(["a", "c"])["n"].mean()])
    assert table.iloc[0, 2:].isna().all()
    with pytest.warns(gf.RankWarning):
        assert gf.effects(fit, "c")["estimate"].isna().tolist() == [True, False]
    with pytest.warns(gf.RankWarning):
        assert gf.effects(fit, {"a": "east"})["estimate"].isna().all()


def with_separated_level(level):
    rare = (DATA["n"] == 0) & (DATA["grade"] == 0) & (DATA.index < 150)
    return DATA.assign(body=np.where(rare, level, DATA["c"])), DATA[~rare].assign(body=DATA["c"])


@pytest.mark.parametrize("level", ["first", "zlast"])
def test_a_display_leaves_out_the_separated_level_of_another_factor(level):
    fit, rest = (
        fitted("glm", "x + a + body", data, exposure="years")
        for data in with_separated_level(level)
    )
    with pytest.warns(gf.SeparationWarning, match="leave out the separated rows"):
        table = gf.effects(fit, "a")
    assert_allclose(table.iloc[:, 1:], gf.effects(rest, "a").iloc[:, 1:], rtol=1e-5)
    with pytest.warns(gf.SeparationWarning, match=f"no band in 1 of the 3 .*body = {level}"):
        table = gf.effects(fit, "body").set_index("body")
    assert table.index[table["se"].isna()].tolist() == [level]


@pytest.mark.parametrize("level", ["first", "zlast"])
@pytest.mark.parametrize("kind", MODELS)
def test_marginal_effects_beside_a_separated_level(kind, level):
    tables = with_separated_level(level)
    options = {"zero": "~ body"} if kind == "hurdle" else {}
    fit, rest = (fitted(kind, "x + a + body", data, **options) for data in tables)
    wanted, columns = {"variables": ["x", "a"]}, ["estimate", "se"]
    # The separated rows add nothing to a sum, but count in the average.
    assert_allclose(
        gf.marginal_effects(fit, **wanted)[columns] * len(tables[0]),
        gf.marginal_effects(rest, **wanted)[columns] * len(tables[1]),
        rtol=1e-3,
    )
    with pytest.warns(gf.SeparationWarning, match="leave out the separated rows"):
        found = gf.marginal_effects(fit, "mean", **wanted)[columns]
    assert_allclose(found, gf.marginal_effects(rest, "mean", **wanted)[columns], rtol=1e-3)
    with pytest.warns((gf.SeparationWarning, gf.RankWarning), match="'body"):
        assert gf.marginal_effects(fit, variables="body")["se"].isna().any()
    with pytest.warns((gf.SeparationWarning, gf.RankWarning), match="'x'"):
        assert gf.marginal_effects(fit, {"body": level}, variables="x")["se"].isna().all()


@pytest.mark.parametrize("at", ["average", "mean"])
@pytest.mark.parametrize("limit", ["no inflation", "no overdispersion", "logarithmic"])
def test_a_limit_of_a_zero_model_is_no_separation(limit, at):
    rng = np.random.default_rng(2)
    counts = rng.binomial(6, 1 / (1 + np.exp(1 - 0.3 * DATA["x"])))
    if limit == "logarithmic":
        counts = np.minimum(rng.zipf(2.2, 600), 200) * (counts > 0)
    kind, zero = (gf.zero_inflated, "~ 1") if limit == "no inflation" else (gf.hurdle, "~ z")
    with pytest.warns(gf.BoundaryWarning):
        fit = kind("n ~ z", DATA.assign(n=counts), "negative_binomial", zero=zero)
    table = gf.marginal_effects(fit, at)
    assert_allclose(table["estimate"], slope_of(fit, rows_at(at), "z", 1e-4), rtol=1e-3)
    assert (table["se"] > 0).all()


def test_complete_separation_is_told():
    with pytest.warns(gf.SeparationWarning):
        fit = gf.glm("I(x > 0) ~ x + z", DATA, "binomial")
    for call in (gf.marginal_effects, lambda f: gf.marginal_effects(f, "mean")):
        with pytest.warns(gf.SeparationWarning, match="no standard error"):
            assert call(fit)["se"].isna().all()
    with pytest.warns(gf.SeparationWarning, match="no band"):
        assert gf.effects(fit, "z")["se"].isna().all()


def test_a_display_keeps_the_order_of_the_levels():
    data = DATA.assign(b=pd.Categorical(DATA["b"], list("sqpr")))
    fit = fitted("glm", "C(b, Treatment('p')) + C(k, Treatment(3))", data)
    assert gf.effects(fit, "b")["b"].tolist() == list("sqpr")
    assert gf.effects(fit, "k")["k"].tolist() == [1, 2, 3, 4]
    assert gf.marginal_effects(fit, variables="b").index.tolist() == [f"b[T.{v}]" for v in "sqr"]


@pytest.mark.parametrize("link", ["log", "logit", "cauchit"])
@pytest.mark.parametrize("spread", [0.2, 2])
def test_the_effects_of_many_levels_are_differences_of_mean_predictions(link, spread):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 80, 4000), "x": rng.normal(size=4000)})
    eta = rng.normal(0, spread, 80)[data["g"]] + data["x"] - 1
    data["y"] = 0.05 + 0.9 * rng.beta(np.exp(eta), 1)
    family = "quasipoisson" if link == "log" else "quasibinomial"
    fit = gf.glm("y ~ C(g) + x", data, family, link=link, offset=data["x"] / 9)
    table = gf.marginal_effects(fit, variables="g")
    gradients, means = [], []
    for level in range(80):
        matrix = np.c_[np.ones(4000), np.tile(np.eye(80)[level, 1:], (4000, 1)), data["x"]]
        eta = matrix @ fit.params + data["x"].to_numpy() / 9
        means.append(fit.family.link.inverse(eta).mean())
        gradients.append(fit.family.link.inverse_deriv(eta) @ matrix / 4000)
    contrasts = np.subtract(gradients[1:], gradients[0])
    errors = np.sqrt(np.einsum("ij,jk,ik->i", contrasts, fit.cov_params(), contrasts))
    assert_allclose(table["estimate"], np.subtract(means[1:], means[0]), atol=1e-11)
    assert_allclose(table["se"], errors, rtol=1e-9)
