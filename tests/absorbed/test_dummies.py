"""A model with absorbed effects is the model with dummies."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import glmfast as gf
from glmfast.solver.absorbing import systems

ABSORBED, DENSE = "y ~ x + g | a + b:c", "y ~ x + g + C(a) + bc"
pytestmark = pytest.mark.filterwarnings("ignore:There are only .* observations for each")


@cache
def table(kind="counts", n=1200):
    rng = np.random.default_rng(3)
    a, b, c = rng.zipf(1.5, n) % 14, rng.choice(list("pqr"), n), rng.integers(2001, 2004, n)
    x, g = rng.lognormal(0, 0.6, n) + a / 10, rng.choice(list("uvw"), n, p=[0.6, 0.3, 0.1])
    eta = 0.25 * x + 0.3 * (g == "v") + np.sin(a) / 3 + (b == "q") * (c - 2002) / 4
    y = {
        "counts": rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n)),
        "events": 1 * (rng.random(n) < special.expit(eta - 1.2)),
        "amounts": rng.gamma(20, np.exp(eta) / 20),
        "claims": rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    }[kind]
    weights = {"w": rng.integers(1, 4, n), "f": rng.integers(0, 3, n), "o": rng.uniform(0, 0.02, n)}
    columns = {"y": y, "x": x, "g": g, "a": a, "b": b, "c": c, "firm": rng.integers(0, 60, n)}
    return pd.DataFrame({**columns, **weights, "bc": np.char.add(b, c.astype(str))})


def both(data, family="poisson", absorbed=ABSORBED, dense=DENSE, **options):
    with warnings.catch_warnings(action="ignore"):
        twin = gf.glm(dense, data, family, **options)
    return gf.glm(absorbed, data, family, **options), twin


def assert_same(fit, twin, rtol=2e-6):
    names = fit.params.index
    assert fit.converged and "Intercept" not in names
    assert_allclose((fit.params - twin.params[names]) / fit.bse, 0, atol=10 * rtol)
    assert_allclose(fit.bse, twin.bse[names], rtol=rtol)
    totals = ("deviance", "null_deviance", "df_resid", "df_model", "scale", "llf", "aic", "nobs")
    assert_allclose(*([getattr(own, name) for name in totals] for own in (fit, twin)), rtol=rtol)
    assert_allclose(fit.fittedvalues, twin.fittedvalues, rtol=10 * rtol)


class Softplus(gf.families.links.Link):
    def __call__(self, mu):
        return np.log(np.expm1(mu))

    def inverse(self, eta):
        return np.logaddexp(0, eta)


MODELS = [
    *(("counts", "poisson", link) for link in ("log", "sqrt", "identity", Softplus())),
    ("counts", "quasipoisson", "log"),
    ("counts", "negative_binomial", "log"),
    *(("events", "binomial", link) for link in ("logit", "probit", "cloglog", "cauchit")),
    *(("amounts", "gaussian", link) for link in ("identity", "log", "inverse")),
    *(("amounts", "gamma", link) for link in ("inverse", "log", "identity")),
    *(("amounts", "inverse_gaussian", link) for link in (None, "log")),
    ("claims", "tweedie", "log"),
]


@pytest.mark.parametrize(("kind", "family", "link"), MODELS, ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"offset": "o", "var_weights": "w", "freq_weights": "f", "cov_type": "HC1"}]
)
@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
def test_every_family_and_link(kind, family, link, options):
    fit, twin = both(table(kind), family, link=link, **options)
    if any("edge" in note for note in twin.notes):
        assert any("edge" in note for note in fit.notes)
        assert_allclose(fit.deviance, twin.deviance, rtol=1e-7)
    else:
        assert_same(fit, twin, 2e-5 if family == "tweedie" else 2e-6)
    if not options:
        assert_allclose(fit.shape_se, twin.shape_se, rtol=1e-3)


def test_an_optimum_on_the_edge():
    data = table("events").assign(y=lambda d: d["y"] | (d["x"] > 2.2))
    with pytest.warns(gf.BoundaryWarning):
        fit, twin = both(data, "binomial", link="log")
    assert fit.converged
    assert_allclose(fit.deviance, twin.deviance, rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "family"), [("counts", "negative_binomial"), ("claims", "tweedie")]
)
def test_a_shape_of_many_rows(kind, family):
    assert_same(*both(table(kind, 21_000), family), 2e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "strata": "b"}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
        {"cov_type": "hac-panel", "cov_kwds": {"maxlags": 2, "groups": "firm"}},
    ],
    ids=str,
)
def test_effects_allow_for_the_errors_of_the_levels(link, options):
    formulas = [own.replace("x", "log(x)") for own in (ABSORBED, DENSE)]
    fit, twin = both(table("events"), "binomial", *formulas, link=link, **options)
    assert_same(fit, twin)
    for function in (
        lambda own: gf.marginal_effects(own, variables=["x", "g"]),
        lambda own: gf.marginal_effects(own, "mean", variables=["x", "g"]),
        lambda own: gf.effects(own, {"x": [1, 2]}, offset=0.5),
    ):
        assert_allclose(*(function(own)[["estimate", "se"]] for own in (fit, twin)), rtol=1e-5)
    other = both(table("events"), "binomial", *formulas, link=link)[0]
    changed = other.with_covariance(options.get("cov_type", "nonrobust"), options.get("cov_kwds"))
    assert_allclose(changed.bse, fit.bse, rtol=1e-6)


def test_values_are_those_of_treatment_contrasts():
    fit, twin = both(table())
    effects, params = gf.fixed_effects(fit), twin.params
    expected = params["Intercept"] + np.r_[0, params.filter(like="C(a)")]
    assert_allclose(effects["a"]["estimate"], expected, atol=1e-8)
    assert_allclose(effects["b:c"]["estimate"], np.r_[0, params.filter(like="bc[")], atol=1e-8)
    assert effects["b:c"].query("reference").index.tolist() == [("p", 2001)]
    assert effects["a"]["rows"].tolist() == np.bincount(table()["a"]).tolist()
    assert "'a' include the intercept" in repr(effects)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(np.sin(a))", "absorbed by the effects of 'a'"),
        ("I(1000000 + c)", "absorbed by the effects of 'b:c'"),
        ("I(a - c)", "absorbed by the effects of 'a' and 'b:c'"),
        ("I(x + a)", "depends on 'x' and the effects of 'a'"),
        ("I(2 * x)", "depends on 'x'."),
        ("I(0 * x)", "zero in every row"),
    ],
)
def test_the_regressor_is_what_is_aliased(term, message):
    data, plain = table(), gf.glm(ABSORBED, table(), "poisson")
    with pytest.warns(gf.RankWarning, match=message):
        fit = gf.glm(ABSORBED.replace("+ g", f"+ {term} + g"), data, "poisson")
    assert fit.aliased == [term] and fit.df_resid == plain.df_resid
    assert_allclose(fit.bse.dropna(), plain.bse, rtol=1e-6)
    assert_allclose(fit.predict(data), plain.fittedvalues, rtol=1e-7)
    effects = (gf.marginal_effects(own, variables="g") for own in (fit, plain))
    assert_allclose(*effects, rtol=1e-4)


def test_a_prediction_that_needs_an_aliased_column_warns():
    data = table().assign(size=lambda d: np.sin(d["a"]))
    with pytest.warns(gf.RankWarning):
        fit = gf.glm("y ~ x + size | a", data, "poisson")
    with pytest.warns(gf.RankWarning, match="do not determine"):
        fit.predict(data.assign(size=2.0))
    with pytest.warns(gf.RankWarning, match="'size' rest on aliased"):
        assert gf.marginal_effects(fit)["estimate"].isna().tolist() == [False, True]
    assert_allclose(
        gf.effects(fit, "x"), gf.effects(gf.glm("y ~ x | a", data, "poisson"), "x"), 1e-6
    )


def test_nearly_dependent_columns_keep_their_digits():
    data = table().assign(t=lambda d: 2000 + d["x"], z=lambda d: d["a"] + 1e-6 * np.cos(d.index))
    fit = gf.glm("y ~ t + I(t**2) + I(t**3) + z | a + bc", data, "poisson")
    twin = gf.glm("y ~ x + I(x**2) + I(x**3) + I(z - a) + C(a) + bc", data, "poisson")
    assert not fit.aliased
    assert_allclose(fit.tvalues.iloc[2:], twin.tvalues.iloc[3:5], rtol=1e-3)


def sparse_table(seed):
    """So few rows that levels are nested, disconnected and separated in every way."""
    rng = np.random.default_rng(seed)
    n, count = rng.integers(15, 70), rng.integers(1, 5)
    data = pd.DataFrame({f"f{k}": rng.integers(0, rng.integers(2, 9), n) for k in range(count)})
    factors = list(data)
    data["x"] = rng.lognormal(size=n) if seed % 3 else 1.0 * (rng.random(n) < 0.15)
    dummies = pd.get_dummies(data[factors].astype(str)).to_numpy(float)
    return rng, data, factors, np.column_stack([dummies, data["x"]])


def separated_rows(matrix, sides):
    """By a linear programme: those that can be moved a whole unit toward their edge."""
    edge, n = np.flatnonzero(sides), matrix.shape[1]
    moves = np.hstack([-sides[edge, None] * matrix[edge], np.eye(len(edge))])
    still = np.pad(matrix[sides == 0], ((0, 0), (0, len(edge))))
    bounds = [(None, None)] * n + [(0, 1)] * len(edge)
    gain = np.r_[np.zeros(n), -np.ones(len(edge))]
    found = optimize.linprog(gain, moves, np.zeros(len(edge)), still, np.zeros(len(still)), bounds)
    return edge[found.x[n:] > 0.5]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.filterwarnings("ignore::glmfast.SeparationWarning", "ignore::glmfast.RankWarning")
def test_the_rows_left_out_are_those_of_a_linear_programme(family):
    hidden = 0
    for seed in range(60):
        rng, data, factors, matrix = sparse_table(seed)
        y = data["y"] = rng.poisson(0.6, len(data)).clip(max=1 if family == "binomial" else 99)
        gone = separated_rows(matrix, np.where(y == 0, -1, family == "binomial"))
        formula, rest = f"y ~ x | {' + '.join(factors)}", data.drop(gone)
        if rest.empty:
            with pytest.raises(gf.InputError, match=r"no rows are left|nothing to estimate"):
                gf.glm(formula, data, family)
            continue
        fit = gf.glm(formula, data, family)
        assert fit.converged and fit.fittedvalues.index.equals(rest.index), seed
        assert not len(gone) or f"{len(gone)} of {len(data)} rows" in str(fit.notes), seed
        assert fit.df_resid == len(rest) - np.linalg.matrix_rank(matrix[rest.index]), seed
        twin = gf.GLM(rest["y"], matrix[rest.index], family).fit()
        assert_allclose(fit.bse, twin.bse.iloc[-1], rtol=1e-5, err_msg=seed)
        predicted = fit.predict(data)
        assert_allclose(predicted[rest.index], twin.fittedvalues, rtol=1e-5, err_msg=seed)
        assert_allclose(predicted[gone], y[gone], atol=1e-6, err_msg=seed)
        hidden += "together" in str(fit.notes)
    assert hidden >= 5


def test_a_regressor_that_separates_has_no_error():
    data = table().assign(rare=lambda d: 1.0 * (d["y"] == 0) * (d.index % 5 == 0))
    with pytest.warns(gf.SeparationWarning, match="no finite estimate for 'rare'"):
        fit, twin = both(data, "poisson", "y ~ x + rare | a + bc", "y ~ x + rare + C(a) + bc")
    assert fit.separated == ["rare"] and fit.nobs == len(data) - data["rare"].sum()
    assert_allclose(fit.bse, twin.bse[["x", "rare"]], rtol=1e-6)
    # Separated rows are left out here, and so are not among the residual degrees of freedom.
    found, expected = (gf.anova(own)[:2].drop(columns="df_resid") for own in (fit, twin))
    assert_allclose(found, expected, rtol=1e-5)
    assert_allclose(gf.confint(fit), gf.confint(twin, coefficients=["x", "rare"]), rtol=1e-4)


def test_models_that_leave_out_other_rows_are_compared_on_all():
    data = table().assign(y=lambda d: d["y"] * (d["bc"] != "r2002"))
    small, large = both(data, "poisson", "y ~ x | a", "y ~ x + C(a)"), both(data)
    assert large[0].nobs < small[0].nobs
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(*(gf.marginal_effects(own, variables=["x", "g"]) for own in large), 1e-5)
    expected = gf.compare(small[1], large[1]).drop(columns="df_resid")
    for pair in ((small[0], large[0]), (small[1], large[0]), (small[0], large[1])):
        assert_allclose(gf.compare(*pair).drop(columns="df_resid"), expected, rtol=1e-6)
    assert gf.compare(small[0], gf.glm("y ~ x | bc", data, "poisson"))["df"].isna().all()


@pytest.mark.parametrize("design", ["gravity", "cohorts", "nested", "islands"])
def test_degrees_of_freedom_are_the_rank(design):
    rng = np.random.default_rng(0)
    i, j, t = rng.integers(0, [[9], [9], [5]], (3, 500))
    factors = {
        "gravity": (10 * i + t, 10 * j + t, 10 * i + j),
        "cohorts": (i, t, t - i),
        "nested": (i // 3, i, t, 10 * i + j),
        "islands": (i, 10 * (i // 3) + j, 10 * (i // 3) + t),
    }[design]
    data = pd.DataFrame(np.transpose(factors)).add_prefix("f")
    dummies = pd.get_dummies(data.astype(str)).to_numpy(float)
    fit = gf.glm(f"y ~ 1 | {' + '.join(data)}", data.assign(y=rng.normal(size=500)))
    assert fit.df_resid == 500 - np.linalg.matrix_rank(dummies)
    assert ("no row can see" in repr(gf.fixed_effects(fit))) == (design in ("gravity", "cohorts"))
    fit.predict(data)
    with pytest.warns(gf.RankWarning, match="no fitted rows connect"):
        fit.predict(data.assign(f0=data["f0"].to_numpy()[::-1]))


@pytest.mark.parametrize("factors", ["left + right", "left + right + day"])
def test_a_chain_of_levels_takes_few_products(factors, monkeypatch):
    rng, links = np.random.default_rng(0), np.arange(6000).repeat(4)
    data = pd.DataFrame({"left": links // 2, "right": (links + 1) // 2, "day": links % 7})
    data["x"] = rng.normal(size=len(data)) + links / 500
    data["y"] = 1 + rng.poisson(np.exp(2 + np.sin(links / 40) + 0.1 * (data["x"] - links / 500)))
    calls, times = [], systems.LevelSystem.times
    monkeypatch.setattr(systems.LevelSystem, "times", lambda *own: calls.append(1) or times(*own))
    fit = gf.glm(f"y ~ x | {factors}", data, "poisson")
    # A chain has no loop, so its effects are those of one factor with a level for each link.
    twin = gf.glm("y ~ x | link", data.assign(link=links), "poisson")
    assert_same(fit, twin)
    assert len(calls) < 1000


def test_any_number_of_threads_gives_the_same_bits():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    one, three = (
        gf.glm(ABSORBED, table(n=300_000), "poisson", threads=k, **options) for k in (1, 3)
    )
    assert one.params.equals(three.params) and one.bse.equals(three.bse)


def test_a_saved_or_pickled_model_predicts_the_same(tmp_path):
    data = table().assign(y=lambda d: d["y"] * (d["a"] != 5), day=pd.Timestamp(0))
    data["day"] += pd.to_timedelta(data["c"], "D")
    fit = gf.glm("y ~ bs(x, df=4) | a + b:day + I(firm // 7)", data, "poisson", exposure="w")
    fit.save(tmp_path / "model.json")
    for other in (
        gf.load(tmp_path / "model.json"),
        pickle.loads(pickle.dumps(fit)),
        fit.without_data(),
    ):
        assert other.predict(data).equals(fit.predict(data))
        assert str(other.summary()) == str(fit.summary())
        assert repr(gf.fixed_effects(other)) == repr(gf.fixed_effects(fit))
    assert fit.predict(data)[data["a"] == 5].eq(0).all()
