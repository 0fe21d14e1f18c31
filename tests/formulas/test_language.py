"""The formula language, against formulaic's dense matrices and published fits."""

import itertools
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import glmfast as gf
from glmfast.formulas.parsing import parse, spell
from tests.samples import firms, policies

DATA = policies().assign(**{"âge du client": lambda t: t["z"] * 9, "my group": lambda t: t["c"]})
KNOTS = [1.5, 2.2]
TERMS = [
    "1",
    "x + a + flag",
    "a - 1",
    "0 + x + a + b",
    "a * b",
    "a:b",
    "a:b - 1",
    "b + a:b",
    "a / x",
    "x %in% a",
    "x * a * c",
    "x:z + a:x:z",
    "(x + a + b + c)**2",
    "(a + b + c)**3 - a:b:c",
    "a:b:c",
    "C(k) * x",
    "C(a, contr.treatment(base='north')) * c",
    "C(a, Treatment('south')) + C(b, contr.SAS)",
    "C(a, contr.sum) * C(b, contr.helmert)",
    "C(a, Sum):x + C(b, contr.poly) * c",
    "C(a, contr.sum):C(b, contr.diff) - 1",
    "C(a, levels=['south', 'north', 'east'])",
    "C(a, [[1, 0], [2, 1], [0, 5]])",
    "C(k // 2) + I(x > 0) + I(a == 'east')",
    "I(x**2) + log(z) + {x * z} + np.sqrt(z)",
    "center(x) * scale(z)",
    "poly(x, 3) + poly(z, 2, raw=True)",
    "bs(x, df=5) + cr(z, df=3, constraints='center')",
    "bs(x, df=4, include_intercept=True)",
    "bs(z, knots=KNOTS) * C(c, contr.sum)",
    "poly(x, 2):a:poly(z, 2)",
    "`âge du client` + `my group`",
    "log(`âge du client`) + C(`my group`)",
    "hinge(x, 0.5) + center(hinge(z, 2))",
]


def hinge(values, at):
    return np.maximum(values - at, 0)


@pytest.mark.parametrize("terms", TERMS)
def test_equals_the_fit_of_the_dense_matrix(terms):
    matrix = formulaic.model_matrix(terms, DATA)
    twin = sm.GLM(DATA["y"], matrix.astype(float), sm.families.Poisson()).fit(tol=1e-12)
    fit = gf.glm(f"y ~ {terms}", DATA, "poisson")
    assert list(fit.params.index) == list(matrix.columns)
    assert_allclose(fit.model.exog, matrix.to_numpy(float), atol=1e-12)
    assert_allclose(fit.params, twin.params, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.bse, twin.bse, rtol=1e-5)
    assert_allclose(fit.predict(DATA[5:6]), twin.mu[5], rtol=1e-7)
    assert_allclose(fit.predict(DATA[::-7]), twin.mu[::-7], rtol=1e-7)


def test_random_term_sets_have_formulaics_columns():
    rng = np.random.default_rng(0)
    atoms = ["a", "C(b, contr.sum)", "c", "x", "poly(z, 2)"]
    products = [":".join(p) for size in (1, 2, 3, 4) for p in itertools.permutations(atoms, size)]
    for _ in range(40):
        terms = " + ".join(rng.choice(products, rng.integers(1, 5))) + rng.choice(["", " - 1"])
        matrix, model = formulaic.model_matrix(terms, DATA), gf.GLM.from_formula(f"y~{terms}", DATA)
        assert model.exog_names == list(matrix.columns), terms
        assert_allclose(model.exog, matrix.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("terms", TERMS)
def test_a_formula_can_be_spelled_again(terms):
    formula = parse(f"y ~ {terms} + offset(log(years))")
    again = parse(spell(formula))
    assert (again.terms, again.offsets) == (formula.terms, formula.offsets)


def test_the_dot_leaves_out_the_response_and_the_exposure():
    table = DATA[["x", "y", "a", "years", "z"]]
    names = ["Intercept", "x", "a[T.north]", "a[T.south]"]
    assert gf.glm("y ~ . - z", table, "poisson", exposure="years").model.exog_names == names
    assert gf.glm("log(z) ~ . - y + offset(years)", table).model.exog_names == names


def test_offsets_add_up():
    both = gf.glm("y ~ x + offset(log(years)) + offset(z)", DATA, "poisson", offset=-DATA["z"])
    twin = sm.GLM(
        DATA["y"], sm.add_constant(DATA["x"]), sm.families.Poisson(), exposure=DATA["years"]
    )
    assert_allclose(both.params, twin.fit().params, rtol=1e-8)


def test_names_that_python_or_formulaic_would_trip_on():
    names = {"x": "Sepal.Length", "z": "g", "a": "C", "k": "class", "w": "it's", "years": "dose µg"}
    odd = DATA.rename(columns=names)
    formula = "y ~ I(Sepal.Length) + log(`g`) + C(C) + class + log(`it's`) + Q('dose µg')"
    plain = gf.glm("y ~ x + log(z) + a + k + log(w) + years", DATA, "poisson")
    assert_allclose(gf.glm(formula, odd, "poisson").params, plain.params, rtol=1e-12)


def test_whole_numbers_and_booleans_do_not_overflow():
    table = DATA.assign(small=(DATA["k"] * 30).astype("int8"), large=DATA["k"] * 3_000_000)
    matrix = gf.GLM.from_formula("y ~ I(small**2) + I(large**3) + I(flag + flag)", table).exog
    expected = np.c_[(30.0 * DATA["k"]) ** 2, (3e6 * DATA["k"]) ** 3, 2.0 * DATA["flag"]]
    assert_allclose(matrix[:, 1:], expected)


def test_a_function_cannot_change_the_data():
    def doubled(values):
        values *= 2
        return values

    table = DATA.copy()
    fit = gf.glm("y ~ f(x)", table, functions={"f": doubled})
    assert table.equals(DATA)
    assert fit.params.iloc[1] == pytest.approx(np.polyfit(DATA["x"], DATA["y"], 1)[0] / 2)


def test_a_large_factor_is_not_expanded():
    rng = np.random.default_rng(0)
    table = {"y": rng.normal(size=200_000), "x": rng.normal(size=200_000)}
    table["g"] = rng.integers(0, 150, 200_000)
    gf.glm("y ~ x", table)
    tracemalloc.start()
    fit = gf.glm("y ~ C(g, contr.sum) * x", table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000 * len(fit.params) * 8 / 20


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_sparse_matrices(kind):
    matrix = formulaic.model_matrix("a * b + x", DATA).to_numpy(float)
    twin = sm.GLM(DATA["y"], matrix, sm.families.Poisson()).fit(tol=1e-12)
    fit = gf.GLM(DATA["y"], kind(matrix), "poisson").fit()
    assert_allclose([fit.params, fit.bse], [twin.params, twin.bse], rtol=1e-5)


def test_interlocking_directorates():
    fit = gf.glm("interlocks ~ assets + nation + sector", firms(), "poisson")
    assert_allclose(
        [fit.params["Intercept"], fit.bse["Intercept"]], [0.879075, 0.210060], atol=1e-6
    )
    assert_allclose([fit.params["assets"], fit.bse["assets"]], [0.0208506, 0.0012025], atol=1e-7)
    assert_allclose(fit.params.filter(like="nation"), [0.825933, 0.662727, 0.248847], atol=1e-6)
    assert_allclose(
        [fit.deviance, fit.null_deviance, fit.aic], [1887.402, 3737.010, 2813.421], atol=1e-3
    )
    assert fit.df_resid == 234
    without_first = gf.glm("interlocks ~ assets + nation + sector", firms()[1:], "poisson")
    assert without_first.params["assets"] == pytest.approx(0.0260205, abs=1e-7)


TURNOUT = pd.DataFrame(
    {
        "A": np.repeat(["one-sided", "close"], 3),
        "B": ["weak", "medium", "strong"] * 2,
        "voted": [91, 121, 64, 214, 284, 201],
        "stayed": [39, 49, 24, 87, 76, 25],
    }
)


@pytest.mark.parametrize(
    ("terms", "deviance", "df"),
    [
        ("A + B + C", 36.38865, 7),
        ("A*B + C", 34.83186, 5),
        ("A*C + B", 27.78069, 6),
        ("A + B*C", 16.96070, 5),
        ("A*B + B*C", 15.40391, 3),
        ("(A + B + C)**2", 7.118632, 2),
    ],
)
def test_loglinear_models_of_turnout(terms, deviance, df):
    fit = gf.glm(f"n ~ {terms}", TURNOUT.melt(["A", "B"], var_name="C", value_name="n"), "poisson")
    assert (fit.deviance, fit.df_resid) == (pytest.approx(deviance, abs=1e-5), df)


@pytest.mark.parametrize("response", ["voted + stayed", "cbind(voted, stayed)"])
def test_a_response_of_two_columns(response):
    fit = gf.glm(f"{response} ~ A + B", TURNOUT, "binomial")
    assert fit.deviance == pytest.approx(7.118632, abs=1e-6)
    assert fit.params["Intercept"] > 0


@pytest.mark.parametrize(
    ("recode", "said"),
    [
        (lambda sold: sold, "is 'yes' rather than 'no'"),
        (lambda sold: sold.replace("yes", "Yes"), "is 'Yes' rather than 'no'"),
        (lambda sold: sold == "yes", "is True"),
        (
            lambda sold: pd.Categorical(sold.replace("yes", "gone"), ["no", "x", "gone"]),
            "is 'gone'",
        ),
    ],
)
def test_a_response_of_two_levels_models_the_second(recode, said):
    fit = gf.glm("sold ~ 1", DATA.assign(sold=recode(DATA["sold"])), "binomial")
    assert fit.mu.iloc[0] == pytest.approx((DATA["sold"] == "yes").mean())
    assert said in " ".join(str(fit.summary()).split())


WIDE = "(" + " + ".join(f"x{k}" for k in range(200)) + ")"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(y)", r"'log\(y\)' is missing or infinite .* -inf, in row \d+, where y is 0"),
        ("y ~ np.sqrt(x)", r"'np.sqrt\(x\)' .* NaN, in row 1"),
        ("y ~ x + offset(log(y))", r"'offset\(log\(y\)\)' is missing or infinite"),
        ("y ~ x +", "cannot be read"),
        ("y ~ log(x", "cannot be read"),
        ("y ~ x | a | b", "can have one |"),
        ("y ~ C(class)", "backquotes"),
        ("x + z", "no response"),
        ("", "no response"),
        ("y ~ 0", "no coefficient"),
        ("y ~ y + x", "both sides"),
        ("y + k + w ~ x", "one response"),
        ("a ~ x", "needs two levels"),
        ("y ~ x^2", r"write I\(x\*\*2\)"),
        ("y ~ 2 * x", "cannot have 2 as a term"),
        ("y ~ a:offset(x)", "offset cannot be part"),
        ("y ~ ns(x, 3)", r"write cr\("),
        ("y ~ I(3)", "a value for each"),
        ("y ~ I(KNOTS)", "a value for each"),
        ("y ~ I(x + DATA)", "not a column of the data"),
        ("y ~ C(a, Treatment('west'))", "levels that have rows"),
        ("y ~ C(a, levels=['east'])", "does not list"),
        ("y ~ C(x) * C(z)", r"'C\(x\):C\(z\)' alone has 358,801.* GB"),
        pytest.param("y ~ x" + " + x" * 30_000, "limit is 100,000", id="long"),
        pytest.param("y ~ " + "(" * 51 + "x" + ")" * 51, "more than 50 deep", id="deep"),
        pytest.param("y ~ I(" + "-" * 9000 + "x)", "nested too deeply|cannot be read", id="signs"),
        pytest.param(f"y ~ {WIDE}**9", "more than 10,000 terms", id="power"),
        pytest.param("y ~ " + " * ".join(f"x{k}" for k in range(40)), "10,000 terms", id="star"),
    ],
)
def test_refusals_name_the_cause(formula, message):
    with pytest.raises(gf.InputError, match=message):
        gf.glm(formula, DATA)


def test_the_limit_on_coefficients_is_an_option():
    with pytest.raises(gf.InputError, match="limit is 5; 'b' alone has 3"):
        gf.glm("y ~ a + b", DATA, max_coefficients=5)
    assert len(gf.glm("y ~ a + b", DATA, max_coefficients=6).params) == 6
    with pytest.raises(gf.InputError, match="limit is 20,000"):
        gf.GLM(np.ones(3), sparse.eye_array(3, 30_000)).fit()


def test_an_unknown_option_is_refused():
    with pytest.raises(gf.InputError, match="var_weights or freq_weights"):
        gf.glm("y ~ x", DATA, weights="w")
