"""The spellings of random terms, and what a mixed model refuses or warns of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from glmfast.solver.mixed import solve
from tests.mixed.problems import load
from tests.mixed.test_likelihood import DATA

ROWS = DATA.assign(
    row=np.arange(len(DATA)), one="all", part=DATA["room"] % 3, sure=DATA["event"] * DATA["x"]
)
ROWS["my | school"] = ROWS["school"].map("no. {}".format)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("x + (z | room)", "(1+z|room)+x"),
        ("x + (1 + z || room)", "x + (1 | room) + (0 + z | room)"),
        ("x + (z - 1 | room)", "x + (0 + z | room)"),
        ("x + (1 | school/part)", "x + (1 | room) + (1 | school)"),
        ("x + (1 | part:school)", "x + ((1 | room))"),
        (
            "(1 | `my | school`) + I((day > 2) | (day < 1))",
            "I((day > 2) | (day < 1)) + (1 | I(room // 3))",
        ),
        ("0 + (1 | room)", "(1 | room) + (1 | day) - (1 | day) - 1"),
    ],
)
def test_two_spellings_of_one_model(one, other):
    fits = [gf.glm(f"score ~ {own}", ROWS) for own in (one, other)]
    assert_allclose(fits[0].aic, fits[1].aic)
    assert_allclose(fits[0].predict(ROWS), fits[1].fittedvalues, atol=1e-5)


def test_a_dot_leaves_out_the_groupings_and_gaps_are_dropped():
    rows = ROWS[["score", "x", "room"]].assign(room=ROWS["room"].where(ROWS["x"] < 2))
    fit = gf.glm("score ~ . + (1 | room)", rows)
    assert_allclose(fit.params, gf.glm("score ~ x + (1 | room)", rows.dropna()).params)


def test_an_aliased_column_gets_nan():
    with pytest.warns(gf.RankWarning, match="aliased"):
        fit = gf.glm("count ~ x + I(2 * x) + z + (1 | room)", ROWS, "poisson")
    assert_allclose(
        fit.bse.dropna(), gf.glm("count ~ x + z + (1 | room)", ROWS, "poisson").bse, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("score ~ x + (1 | one)", "gaussian", {}, "one level of 'one'"),
        ("score ~ x + (1 | row)", "gaussian", {}, "cannot be told from the residual"),
        ("event ~ x + (1 | row)", "binomial", {}, "one binary response"),
        ("I(school / 3) ~ x + (x | room)", "gaussian", {}, "never varies within.*no dispersion"),
        ("I(school > 5) ~ x + (1 | room)", "binomial", {}, "never varies within.*infinite"),
        ("count ~ x + (1 | room)", "quasipoisson", {}, "need a likelihood"),
        ("event ~ sure + (1 | room)", "binomial", {}, "separation.*'sure'"),
        ("score ~ (1 | room) + (x | room)", "gaussian", {}, "'Intercept' is zero or follows"),
        ("score ~ (C(room) | day)", "gaussian", {}, "48 random effects, and the limit is 30"),
        ("score ~ x:(1 | room)", "gaussian", {}, "must be added"),
        ("(1 | room) ~ x", "gaussian", {}, "must be added"),
        ("score ~ (1 | room) | day", "gaussian", {}, "both random terms and absorbed"),
        ("score ~ (1 | room | day)", "gaussian", {}, r"one \| or"),
        ("score ~ ((1 | day) | room)", "gaussian", {}, r"one \| or"),
        ("score ~ (| room)", "gaussian", {}, r"one \| or"),
        ("score ~ (0 | room)", "gaussian", {}, "needs an effect and a grouping"),
        ("score ~ (x | 1)", "gaussian", {}, "needs an effect and a grouping"),
        ("score ~ (. | room)", "gaussian", {}, "a dot"),
        ("score ~ (offset(x) | room)", "gaussian", {}, "an offset"),
        ("score ~ (1 | rooms)", "gaussian", {}, "'room'"),
        ("count ~ (1 | room)", "poisson", {"firth": True}, "firth"),
        ("count ~ (1 | room)", "poisson", {"cov_type": "HC1"}, "cov_type='HC1'"),
        ("count ~ (1 | room)", "poisson", {"scale": "X2"}, "scale='X2'"),
        ("count ~ (1 | room)", "poisson", {"scale": 2}, "scale=2"),
        ("score ~ (1 | room)", "gaussian", {"use_t": True}, "use_t"),
        ("count ~ (1 | room) + (1 | day)", "poisson", {"quadrature": 5}, "single grouping"),
        ("count ~ (x + z | room)", "poisson", {"quadrature": 11}, "the limit is 10"),
        ("count ~ (1 | room)", "poisson", {"quadrature": 0}, "quadrature"),
        ("count ~ (1 | room)", "poisson", {"quadrature": 5, "reml": True}, "Laplace"),
        ("count ~ x", "poisson", {"quadrature": 5}, "this model has none"),
        ("score ~ x", "gaussian", {"reml": True}, "this model has none"),
    ],
)
def test_refusals_come_before_the_search(monkeypatch, formula, family, options, message):
    monkeypatch.delattr(solve, "_best_climb")
    with pytest.raises(gf.InputError, match=message):
        gf.glm(formula, ROWS, family, **options)


def test_too_many_crossed_effects_are_refused_but_nested_ones_are_not():
    rng, n = np.random.default_rng(0), 90_000
    g = np.arange(n) // 3
    y = rng.normal(size=n) + rng.normal(size=n)[g] + rng.normal(size=n)[g // 2]
    rows = {"y": y, "g": g, "outer": g // 2, "h": rng.permutation(g // 2)}
    with pytest.raises(gf.InputError, match="may have 10,000 effects, but 'h' have 15,000"):
        gf.glm("y ~ (1 | g) + (1 | h)", rows)
    found = gf.variance_components(gf.glm("y ~ (1 | g) + (1 | outer)", rows))
    assert_allclose(found["estimate"], 1, rtol=0.03)


def test_other_models_refuse_random_terms():
    formula = "count ~ x + (1 | room)"
    calls = [
        lambda: gf.zero_inflated(formula, ROWS),
        lambda: gf.zero_inflated("count ~ x", ROWS, zero="~ (1 | room)"),
        lambda: gf.ordinal(formula, ROWS),
        lambda: gf.glm(formula, lambda: [ROWS]),
        lambda: gf.fit_groups(formula, ROWS, "day"),
        lambda: gf.elastic_net(gf.GLM.from_formula(formula, ROWS)),
        lambda: gf.glm("count ~ x", ROWS).predict(ROWS, random="zero"),
        lambda: gf.step(gf.glm("count ~ x", ROWS), scope="x + (1 | room)"),
    ]
    for call in calls:
        with pytest.raises(gf.InputError, match="random term"):
            call()


@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
@pytest.mark.parametrize("random", ["(1 | room) + (1 | school:part)", "(1 + I(room > 20) | room)"])
def test_variances_that_the_data_cannot_tell_apart(random):
    with pytest.warns(gf.RankWarning, match="do not determine every variance"):
        gf.glm(f"score ~ x + {random}", ROWS)


def test_too_few_steps_warn():
    with pytest.warns(gf.ConvergenceWarning, match="maxiter=1"):
        assert not gf.glm("count ~ x + (z | room)", ROWS, "poisson", maxiter=1).converged


@pytest.mark.parametrize(
    "formula", ["I(room % 7 * x + room % 5) ~ x + (x | room)", "I(2 * x) ~ x + (1 | room)"]
)
def test_an_exact_fit_is_refused(formula):
    with pytest.raises(gf.InputError, match="every row exactly"):
        gf.glm(formula, ROWS)


def test_effects_on_the_edge_of_the_means_end_the_fit():
    rows = load("respiratory", "HSAUR")
    with pytest.raises(gf.InputError, match="edge of their range"):
        gf.glm("I(status == 'good') ~ treatment + (1 | subject)", rows, "binomial", link="log")


def test_separation_within_groups_warns():
    with pytest.warns(gf.DataWarning, match="all but determine"):
        gf.glm("I(z > room / 12 - 2) ~ z + (1 | room)", ROWS, "binomial")
