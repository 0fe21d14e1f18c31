"""New rows mean what the training rows meant, whatever their types and whoever they come with."""

import datetime
import unicodedata
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

ORDER = ["low", "mid", "high"]
DATA = policies(240).assign(
    dose=lambda t: pd.Categorical.from_codes(t["w"] - 1, ORDER, ordered=True),
    grade=lambda t: pd.Categorical(t["k"], [4, 2, 3, 1]),
    code=lambda t: t["k"].astype(str),
    city=lambda t: t["c"].map({"u": "Z\u00fcrich", "v": "Bern"}),
    day=lambda t: pd.Timestamp("2020-01-01").as_unit("us") + pd.to_timedelta(t["firm"] % 5, "D"),
    moment=lambda t: (t["day"] + pd.to_timedelta(t["k"], "h")).dt.tz_localize("Asia/Tokyo"),
    wait=lambda t: pd.to_timedelta(t["firm"], "D").dt.as_unit("s"),
    over=lambda t: np.maximum(t["firm"] - 15, 0),
)


def decomposed(column):
    return [unicodedata.normalize("NFD", text) for text in column]


def trained(term, way, folder):
    """In memory, on a stream, or loaded from a file."""
    parts = (lambda: iter([DATA[:100], DATA[100:]])) if way == "stream" else DATA
    fit = gf.glm(f"cost ~ {term}", parts)
    if way == "loaded":
        fit.save(folder / "model.json")
        return gf.load(folder / "model.json")
    return fit


def least_squares(values):
    """The fitted values of a term that has these values."""
    matrix = pd.get_dummies(pd.DataFrame({"term": values})).assign(one=1).to_numpy(float)
    return matrix @ np.linalg.lstsq(matrix, DATA["cost"], rcond=None)[0]


@pytest.mark.parametrize("way", ["memory", "stream", "loaded"])
@pytest.mark.parametrize(
    ("term", "values", "name", "retype"),
    [
        ("I(dose >= 'mid')", DATA["w"] > 1, "dose", list),
        (
            "I(dose >= 'mid')",
            DATA["w"] > 1,
            "dose",
            lambda c: pd.Categorical(list(c), ordered=True),
        ),
        ("I(dose >= 'mid')", DATA["w"] > 1, "dose", lambda c: pl.Series(list(c))),
        ("I(a > 'f')", DATA["a"] != "east", "a", lambda c: pd.Categorical(c, sorted({*c})[::-1])),
        ("I(grade == 2)", DATA["k"] == 2, "grade", lambda c: c.astype(float)),
        ("I(k**2)", DATA["k"] ** 2, "k", lambda c: c.astype("category")),
        ("I(~flag)", DATA["flag"], "flag", lambda c: c.astype(int)),
        ("C(k.astype(str))", DATA["code"], "k", lambda c: c.astype(float)),
        ("C(k - 2)", DATA["code"], "k", lambda c: c.astype("uint64")),
        ("I(k.astype(float))", DATA["k"], "k", lambda c: c.astype(str)),
        ("city", DATA["c"], "city", decomposed),
        ("C(city.str.upper())", DATA["c"], "city", decomposed),
        ("I(city == 'Z\u00fcrich')", DATA["c"], "city", decomposed),
        ("scale(day.astype(int))", DATA["firm"] % 5, "day", lambda c: c.dt.as_unit("s")),
        ("scale(day.astype(int))", DATA["firm"] % 5, "day", lambda c: c.dt.date),
        ("scale(day.astype(int))", DATA["firm"] % 5, "day", lambda c: c.astype(str)),
        ("C(day)", (DATA["firm"] % 5).astype(str), "day", lambda c: c.dt.date),
        ("I(moment.dt.hour)", DATA["k"], "moment", lambda c: c.dt.tz_convert("UTC")),
        ("scale(wait.astype(int))", DATA["firm"], "wait", lambda c: c.dt.as_unit("ns")),
    ],
)
def test_new_rows_get_the_training_types(term, values, name, retype, way, tmp_path):
    predicted = trained(term, way, tmp_path).predict({name: retype(DATA[name])})
    assert_allclose(predicted, least_squares(values), rtol=1e-6)


@pytest.mark.parametrize("way", ["memory", "loaded"])
@pytest.mark.parametrize(
    ("term", "new", "message"),
    [
        ("I(k == 1)", {"k": "1"}, "'k' held numbers .* such as '1' in row 0"),
        ("I(code == '1')", {"code": [None, 1]}, "'code' held text .* such as 1 in row 1"),
        ("I(grade == 2)", {"grade": "2"}, "held the categories 4, 2, 3, 1"),
        ("I(~flag)", {"flag": 2}, "held booleans"),
        ("I(dose >= 'mid')", {"dose": ["low", "Mid"]}, "'Mid' in row 1, which has no place"),
        ("I(day.dt.day)", {"day": "01/02/2020"}, "held dates .*to_datetime"),
        ("I(day.dt.day)", {"day": 20200102}, "held dates"),
        ("I(wait.dt.days)", {"wait": datetime.date(2020, 1, 1)}, "held durations"),
    ],
)
def test_another_kind_of_value_is_refused(term, new, message, way, tmp_path):
    with pytest.raises(gf.InputError, match=message):
        trained(term, way, tmp_path).predict(new)


def test_codes_are_those_of_the_training_categories():
    fit = gf.glm("cost ~ I(dose.cat.codes)", DATA)
    expected = np.polyval(np.polyfit(DATA["w"], DATA["cost"], 1), [3, 2])
    assert_allclose(fit.predict({"dose": pd.Categorical(["high", "mid"])}), expected)


def test_a_new_level_needs_no_place_where_the_order_is_not_used():
    fit = gf.glm("cost ~ I(dose == 'mid')", DATA)
    assert_allclose(fit.predict({"dose": "none"}), DATA["cost"][DATA["w"] != 2].mean())


def test_a_time_zone_that_went_missing_gets_a_warning():
    fit = gf.glm("cost ~ I(moment.dt.hour)", DATA)
    with pytest.warns(gf.DataWarning, match="time zone Asia/Tokyo"):
        predicted = fit.predict({"moment": DATA["moment"].dt.tz_localize(None)})
    assert_allclose(predicted, least_squares(DATA["k"]))


OWN = {
    "above_mean": lambda x: np.where(x >= x.mean(), x, 0),
    "second": lambda x: np.c_[x, x > x.mean()],
    "capped": lambda x: np.minimum(x, x.quantile(0.999)),
    "since_first": lambda x: x - x.iloc[0],
    "running": lambda x: x.cummax(),
    "standard": lambda x: x / np.std(x.to_numpy(), ddof=1),
    "share": lambda x, g: x / x.groupby(g).transform("sum"),
    "hinge": lambda x: np.log(x.clip(lower=1.5)),
    "rate": lambda k: np.array([0, 3, 1, 4, 2])[k],
    "pd": pd,
}


@pytest.mark.parametrize(
    "term",
    [
        *("above_mean(over)", "second(x)", "capped(x)", "since_first(x)", "running(x)"),
        *("standard(x)", "share(z, a)", "np.c_[x, x > x.mean()]", "center(x / x.max())"),
        *("I(x * (over >= over.mean()))", "I(x * (x > np.mean(x) - 9 * np.std(x)))"),
        *("I(x * len(x))", "I(x + np.arange(240))", "I(a.map(a.value_counts()))"),
        *("I(a.astype('category').cat.codes)", "pd.qcut(x, 3, labels=False)", "I(k.isin(w))"),
        *("I((day - day.min()).dt.days)", "x + offset(z.cumsum() / 999)"),
    ],
)
def test_a_term_that_depends_on_other_rows_cannot_predict(term):
    with warnings.catch_warnings(action="error"):
        fit = gf.glm(f"cost ~ {term}", DATA, functions=OWN)
    with pytest.raises(gf.InputError, match="depends on all rows"):
        fit.predict(DATA)


@pytest.mark.parametrize(
    "term",
    [
        *("hinge(z)", "rate(k)", "I(np.c_[x, z].max(1))", "I(cbind(x, z).sum(1))"),
        *("np.max([x, z], axis=0)", "I(a.str.count('o'))", "pd.cut(z, [0, 2, 3])"),
        *("bs(z, knots=np.quantile(z, [0.3, 0.6]))", "scale(x, center=x.median())"),
        *("I(x.fillna(x.mean()))", "np.where(x.isna(), x.median(), x)", "I(x * np.ones(len(x)))"),
        "C(a.str.upper(), contr.treatment(a.str.upper().min()))",
    ],
)
def test_a_term_that_only_looks_so_predicts_each_row_alone(term):
    fit = gf.glm(f"cost ~ {term}", DATA, functions=OWN)
    assert_allclose([fit.predict(DATA[k : k + 1]).iloc[0] for k in range(3)], fit.mu[:3])


@pytest.mark.parametrize("term", ["I(k - k.min())", "since_least(k)"])
def test_a_column_that_is_constant_within_each_part_hides_nothing(term):
    own = {"since_least": lambda k: k - k.min()}
    with pytest.raises(gf.InputError, match="depends on all rows"):
        gf.glm(f"cost ~ {term}", lambda: (part for _, part in DATA.groupby("k")), functions=own)
