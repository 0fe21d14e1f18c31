"""One row as a dict gives what the same row gives in a frame: a number, a warning or an error."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal

import glmfast as gf
from tests.samples import policies

DATA = policies(400).assign(twice=lambda table: 2 * table["x"])
ROWS = DATA[:12].to_dict("records")


def doubled(values):
    return values.abs() * 2


def outcome(fit, new, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = fit.predict(new, **options)
        except gf.InputError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


def assert_same(fit, row, **options):
    found, expected = (outcome(fit, new, **options) for new in (row, pd.DataFrame([row])))
    assert found[1] == expected[1]
    if isinstance(expected[0], str):
        assert found[0] == expected[0]
    else:
        assert_series_equal(found[0], expected[0], rtol=1e-11, check_index_type=True)


@pytest.mark.parametrize(
    "terms",
    [
        *("1", "x + a + flag + C(k)", "0 + a:b + x:z:a", "C(a, contr.sum) * C(k, contr.helmert)"),
        *("np.log(cost) + I(x**2) + center(z) + offset(z / 9)", "poly(x, 3):a + I(x > 0)"),
        *("bs(x, df=5) * a + cr(z, df=3, constraints='center')", "bs(np.log(cost), df=4)"),
        *("C(k // 2) + doubled(x) + a.str.len()", "I((k & 1) * x) + C(a, Treatment('north'))"),
    ],
)
def test_ordinary_rows_take_the_quick_way(terms):
    fit = gf.glm(f"y ~ {terms}", DATA, "poisson", exposure="years")
    for row in ROWS:
        assert fit._single_rows.predict(row, "mean") is not None
        assert_same(fit, row)
    assert_same(fit, ROWS[0], which="linear")
    assert_series_equal(fit.predict({k: [v] for k, v in row.items()}), fit.predict(row))
    assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(row), fit.predict(row))


@pytest.mark.parametrize(
    "change",
    [
        *({"x": None}, {"x": np.nan}, {"x": np.inf}, {"x": "1"}, {"x": 99}, {"x": np.float32(1)}),
        *({"a": "nowhere"}, {"a": None}, {"a": 1}, {"k": 2.0}, {"k": "2"}, {"k": 2.5}, {"k": True}),
        *({"cost": 0}, {"cost": -1}, {"years": 0}, {"years": None}, {"z": 50}, {"flag": 1}),
        {"z": pd.NA},
    ],
    ids=str,
)
def test_unusual_rows(change):
    terms = "bs(x, df=4) + a + C(k) + np.log(cost) + cr(z, df=3, constraints='center') + flag"
    assert_same(gf.glm(f"y ~ {terms}", DATA, "poisson", exposure="years"), ROWS[0] | change)


@pytest.mark.filterwarnings("ignore::glmfast.RankWarning", "ignore::glmfast.BoundaryWarning")
def test_rows_that_the_model_cannot_vouch_for():
    assert_same(gf.glm("y ~ x + twice", DATA), ROWS[0] | {"twice": 5})
    assert_same(gf.glm("cost ~ x", DATA, "gamma"), {"x": 1e3})
    assert_same(gf.glm("cost ~ x", DATA, "gamma"), {"x": -1e3})
    assert_same(gf.glm("y ~ I(x - x.mean())", DATA), ROWS[0])
    assert_same(gf.glm("y ~ x", DATA, offset=DATA["z"]), ROWS[0])
    assert_same(gf.glm("y ~ x + z", DATA), {"x": 1})


def test_an_array_without_dimensions_is_a_single_value():
    fit = gf.glm("y ~ x + g", {"y": [1, 3, 4, 8], "x": [1, 2, 4, 3], "g": list("abab")}, "poisson")
    found = fit.predict({"x": np.array(2.5), "g": np.array("b")})
    assert found.item() == pytest.approx(np.exp(fit.params @ [1, 2.5, 1]))
