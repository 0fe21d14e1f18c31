"""Formulas that Python or formulaic read otherwise than they were meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

DATA = policies(200).assign(band=lambda t: pd.cut(t["k"], [0, 1, 2, 4]))
X, K, FLAG = (DATA[name].to_numpy() for name in ("x", "k", "flag"))
GAPS = DATA.assign(x=DATA["x"].mask(DATA.index % 4 == 0))


def positive(values):
    return values > 0


def filled(values):
    return values.fillna(0)


def in_parts(table):
    return lambda: iter([table[:90], table[90:]])


@pytest.mark.parametrize("form", [pd.DataFrame, in_parts])
@pytest.mark.parametrize(
    ("term", "values", "advice"),
    [
        ("I(k^2)", K ^ 2, r"exclusive or.*write \*\*"),
        ("I(x * (10^3))", X * 9, "exclusive or"),
        ("I((x > 0) + (k > 2))", (X > 0) | (K > 2), r"write 1 \* \(x > 0\) \+ 1 \* \(k > 2\)"),
        ("I(x * (k.isin([1]) + (x > 0)))", X * ((K == 1) | (X > 0)), "logical or"),
        ("np.add(x > 0, k > 2)", (X > 0) | (K > 2), "logical or"),
        ("I(positive(x) + flag)", (X > 0) | FLAG, "logical or"),
        ("I(-(x > 0))", X <= 0, "logical not"),
        ("I(~k)", -1 - K, "write k == 0"),
        ("I(k > 1 & flag)", (1 & FLAG) < K, "in brackets"),
    ],
)
def test_an_operator_keeps_pythons_meaning_and_warns(term, values, advice, form):
    with pytest.warns(gf.DataWarning, match=advice):
        fit = gf.glm(f"cost ~ {term}", form(DATA))
    assert_allclose(fit.params, np.polyfit(1.0 * values, DATA["cost"], 1)[::-1], rtol=1e-6)


def test_the_response_is_watched_too():
    with pytest.warns(gf.DataWarning, match="exclusive or"):
        gf.glm("I(y^2) ~ x", DATA)


@pytest.mark.parametrize(
    "term",
    [
        *("I(flag ^ (x > 0))", "I(1 * (x > 0) + 1 * (k > 2))", "I(flag + (x > 0))", "I(~flag)"),
        *("I((k & 1) == 1)", "I(k & ~1)", "np.bitwise_xor(k.astype(int), 2)", "I(-x + 2)"),
        *("I((x > 0) & (k > 1))", "I(x.fillna(0))", "I(a.map({'east': 1}).fillna(0))"),
    ],
)
def test_what_means_what_it_says_gets_no_warning(term):
    with warnings.catch_warnings(action="error"):
        gf.glm(f"cost ~ z + {term}", DATA.assign(z=DATA["z"].mask(DATA.index == 0)))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(x^2)", r"write \*\*"),
        ("I((x > 0) - (k > 2))", r"Write 1 \* \(x > 0\) - "),
        ("I(0 < x < 1)", "joined by &"),
        ("I(x > 0 and k > 2)", "joined by &"),
    ],
)
def test_an_operator_that_fails_says_what_to_write(term, advice):
    with pytest.raises(gf.InputError, match=advice):
        gf.glm(f"cost ~ {term}", DATA)


@pytest.mark.parametrize(
    "term",
    [
        "I(x.fillna(0))",
        "np.nan_to_num(x)",
        "np.where(np.isnan(x), 0, x)",
        "filled(x)",
        "I(x.replace(np.nan, 0))",
    ],
)
def test_filling_comes_too_late_and_says_so(term):
    for data in (GAPS, in_parts(GAPS)):
        with pytest.warns(gf.DataWarning, match=r"is dropped.*data.fillna\(\{'x': 0\}\)"):
            assert gf.glm(f"cost ~ {term}", data).nobs == 150
    with pytest.warns(gf.DataWarning, match="a row without x gets NaN"):
        assert gf.glm(f"cost ~ {term}", DATA).predict(GAPS).isna().sum() == 50


@pytest.mark.parametrize(
    "contrasts",
    [
        [[1, 0], [-1, 1], [0, -1]],
        [[0, 0], [1, 0], [0, 1]],
        {"first": [2, -1, -1], "second": [0, 1, -1]},
        [[-1], [0], [1]],
    ],
)
@pytest.mark.parametrize(
    ("terms", "same"), [("0 + C(a, M)", "C(a, M)"), ("x:C(a, M)", "x + x:C(a, M)")]
)
def test_a_contrast_matrix_spans_the_same_with_or_without_its_margin(terms, same, contrasts):
    matrix = pd.DataFrame(contrasts).to_numpy()
    columns = np.c_[np.ones(3), matrix][pd.factorize(DATA["a"], sort=True)[0]]
    if "x" in terms:
        columns = np.c_[np.ones(len(X)), X[:, np.newaxis] * columns]
    expected = columns @ np.linalg.lstsq(columns, DATA["cost"], rcond=None)[0]
    for written in (terms, same):
        assert_allclose(gf.glm(f"cost ~ {written}", DATA, functions={"M": contrasts}).mu, expected)


def test_a_matrix_that_needs_no_constant_is_used_as_it_is():
    own = {"STEPS": np.tri(3), "TREND": [[1], [2], [3]]}
    steps = gf.glm("cost ~ 0 + C(a, STEPS)", DATA, functions=own)
    assert_allclose(steps.params.cumsum(), DATA.groupby("a")["cost"].mean())
    trend = gf.glm("cost ~ 0 + C(a, TREND, spans_intercept=False)", DATA, functions=own)
    assert len(trend.params) == 1


@pytest.mark.parametrize(
    "term",
    [
        "C(band, contr.treatment('(1, 2]'))",
        'C(band, Treatment("(1, 2]"))',
        "C(band, levels=['(1, 2]', '(0, 1]', '(2, 4]'])",
        "I(band != '(1, 2]')",
        "{band != '(1, 2]'}",
        "C(k, contr.treatment(np.int64(2)))",
        "C(k, contr.treatment(np.float64(2.0)))",
        "C(k, contr.treatment(BASE))",
        "C(k == 2, contr.treatment(np.True_))",
        "C(band, contr.treatment(np.str_('(1, 2]')))",
    ],
)
def test_any_level_can_be_the_baseline_and_be_saved(term, tmp_path):
    gf.glm(f"cost ~ {term}", DATA, functions={"BASE": np.int8(2)}).save(tmp_path / "model.json")
    fit = gf.load(tmp_path / "model.json")
    assert fit.params["Intercept"] == pytest.approx(DATA["cost"][K == 2].mean())


def test_an_interval_can_be_the_baseline():
    fit = gf.glm("cost ~ C(band, contr.treatment(pd.Interval(1, 2)))", DATA)
    assert fit.params["Intercept"] == pytest.approx(DATA["cost"][K == 2].mean())


@pytest.mark.parametrize("level", ["[0, 5)", "a)", "{b", "5%", "`c", "it's (", '6" ]', "a ~ b | c"])
def test_a_string_may_hold_any_sign(level):
    table = DATA.assign(g=np.where(FLAG, level, "other"))
    fit = gf.glm(f"cost ~ C(g, contr.treatment({level!r}))", table)
    assert fit.params.index[1] == f"C(g, contr.treatment({level!r}))[T.other]"
