"""Tables as people have them give the clean table's fit, or a message that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from statsmodels.genmod.families import Poisson

import glmfast as gf
from tests.samples import policies

DATA = policies()
FORMULA = "y ~ x * a + C(k) + flag + center(z)"


def with_gaps():
    table = DATA.convert_dtypes()
    for row, name in enumerate(["y", "x", "a", "k", "flag", "z", "years", "w", "firm", "cost"]):
        table.loc[3 * row, name] = None
    return table


def arrow(table):
    return pa.Table.from_pandas(table).replace_schema_metadata()


def encoded(table):
    table = arrow(table)
    table = table.set_column(4, "a", table["a"].dictionary_encode())
    return pa.concat_tables([table[:100], table[100:]])


FORMS = {
    "nullable": lambda table: table,
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda table: table.astype(object),
    "categorical": lambda table: table.astype({"a": "category", "k": "category"}),
    "repeated index": lambda table: table.set_axis(["same"] * len(table)),
    "multi-index": lambda table: table.set_index(["b", "c"]),
    "polars": pl.from_pandas,
    "polars categorical": lambda table: pl.from_pandas(table).cast({"a": pl.Categorical}),
    "polars enum": lambda t: pl.from_pandas(t).cast(
        {"a": pl.Enum(["east", "x", "north", "south"])}
    ),
    "arrow": arrow,
    "arrow dictionary": encoded,
    "arrow from categorical": lambda table: pa.Table.from_pandas(table.astype({"a": "category"})),
    "record batch": lambda table: arrow(table).to_batches()[0],
    "lists": lambda table: arrow(table).to_pydict(),
    "series": lambda table: dict(table.items()),
    "records": lambda table: arrow(table).to_pylist(),
}


def fitted(table):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    return gf.glm(FORMULA, table, "poisson", exposure="years", var_weights="w", **clusters)


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_table_gives_the_same_fit(form):
    clean = fitted(DATA.drop(index=range(0, 27, 3)))
    whole, gaps = fitted(FORMS[form](DATA.convert_dtypes())), fitted(FORMS[form](with_gaps()))
    assert_series_equal(whole.params, fitted(DATA).params, check_exact=True)
    assert_series_equal(gaps.params, clean.params, check_exact=True)
    assert_allclose(gaps.bse, clean.bse, rtol=1e-12)
    assert "9 of 600 rows had a missing value" in str(gaps.summary())
    predicted = gaps.predict(FORMS[form](with_gaps()))
    assert list(np.flatnonzero(predicted.isna())) == [3, 6, 9, 12, 15, 18]
    assert_allclose(predicted.iloc[27:], clean.mu.loc[27:], rtol=1e-12)


def test_row_results_keep_the_index():
    table = with_gaps().set_axis([f"policy {k}" for k in range(600)])
    fit = gf.glm("y ~ x", table, "poisson", offset=np.where(np.arange(600) == 7, np.nan, 0))
    kept = table.index.delete([0, 3, 7])
    for result in (fit.mu, fit.resid_deviance, fit.predict(), gf.influence(fit)):
        assert result.index.equals(kept)


def test_levels_without_rows_are_dropped():
    table = DATA.assign(x=DATA["x"].mask(DATA["a"] == "east"))
    table["b"] = pd.Categorical(table["b"], ["none", "s", "r", "q", "p"])
    names = ["Intercept", "x", "a[T.south]", "b[T.r]", "b[T.q]", "b[T.p]"]
    assert gf.glm("y ~ x + a + b", table).model.exog_names == names
    with pytest.warns(gf.DataWarning, match="only the level 'u'"):
        assert len(gf.glm("y ~ x + c", DATA[DATA["c"] == "u"]).params) == 2


def test_missing_can_be_refused():
    with pytest.raises(gf.InputError, match="1 of 'a' are; the first is in row 6"):
        gf.glm("sold ~ a", with_gaps(), missing="raise")
    with pytest.raises(gf.InputError, match="cluster id cannot be missing"):
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
        gf.glm("sold ~ b", with_gaps(), missing="raise", **clusters)
    with pytest.raises(gf.InputError, match="Every value of 'x' is missing"):
        gf.glm("y ~ x", DATA.assign(x=None))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, arrow])
@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (DATA["z"].map("{:.2f}".format).str.replace(".", ","), "'1,0"),
        ((DATA["z"] * 1000).map("{:,.0f}".format).str.replace(",", " "), "'1 0"),
        (DATA["k"].map("{}%".format), "'1%'"),
        (DATA["z"].map("${:.2f}".format), r"'\$1"),
        (DATA["z"].astype(str).mask(DATA.index == 41, "n/a"), "'n/a' in row 41"),
        (DATA["k"].astype(str).mask(DATA.index == 41, "n/a"), "'n/a' in row 41"),
        (DATA["firm"].astype(str), "'0'"),
    ],
)
def test_numbers_in_text_are_refused_by_name(text, shown, library):
    table = library(DATA.assign(price=text))
    for formula in ("y ~ price", "y ~ log(price)", "price ~ x"):
        with pytest.raises(gf.InputError, match=rf"'price' is text.*{shown}.*C\(price\)"):
            gf.glm(formula, table)
    with pytest.raises(gf.InputError, match="'price' is text"):
        gf.glm("y ~ x", table, var_weights="price")
    assert len(gf.GLM.from_formula("y ~ C(price)", table).exog_names) == text.nunique()


def test_codes_and_categoricals_are_factors():
    table = DATA.assign(k=DATA["k"].astype(str), firm=DATA["firm"].astype(str).astype("category"))
    assert len(gf.glm("y ~ k + firm", table).params) == 1 + 3 + 39


def test_objects_that_are_numbers():
    exact = DATA["z"].round(2)
    decimals = DATA.assign(z=[Decimal(f"{value:.2f}") for value in exact])
    expected = smf.ols("y ~ z", DATA.assign(z=exact)).fit().params
    for table in (decimals, arrow(decimals), pl.from_arrow(arrow(decimals))):
        assert_allclose(gf.glm("y ~ z", table).params, expected)
    mixed = DATA.assign(z=exact.astype(object).mask(DATA.index == 5, "?"))
    with pytest.raises(gf.InputError, match=r"'\?' in row 5"):
        gf.glm("y ~ z", mixed)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, arrow])
def test_dates_are_refused_with_a_hint(library):
    days = pd.Series(pd.date_range("2020-01-01", periods=600))
    for dates in (days, days.dt.date, days.dt.tz_localize("UTC"), days.astype(str)):
        with pytest.raises(gf.InputError, match=r"'day'.* dates.*[Dd]erive a number"):
            gf.glm("y ~ day", library(DATA.assign(day=dates)))
    fit = gf.glm("y ~ I(day.dt.year)", library(DATA.assign(day=days.dt.date.astype("M8[s]"))))
    assert fit.params.iloc[1] == pytest.approx(np.polyfit(days.dt.year, DATA["y"], 1)[0])


def test_levels_that_differ_in_case_or_spaces():
    table = DATA.assign(a=DATA["a"].mask(DATA.index < 9, "North ").mask(DATA.index > 590, "EAST"))
    with pytest.warns(gf.DataWarning, match="'EAST' and 'east'; 'North ' and 'north'"):
        gf.glm("y ~ a", table)


@pytest.mark.parametrize("formula", ["y ~ income", "y ~ log(income)", "income ~ z"])
@pytest.mark.parametrize(
    ("actual", "hint"),
    [
        ("Income", "'Income'.*case or spaces"),
        (" income ", "' income '.*case or spaces"),
        ("\ufeffincome", "byte-order mark"),
        ("incomes", "Did you mean 'incomes'"),
        ("id;income;age", "separator"),
        ("other", "The columns are 'other', 'z'"),
    ],
)
def test_an_unknown_column_names_the_nearest(formula, actual, hint):
    with pytest.raises(gf.InputError, match=f"no column 'income'.*{hint}"):
        gf.glm(formula, DATA.rename(columns={"x": actual}))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("claims.csv", r"pandas.read_csv\('claims.csv'\)"),
        (np.ones((3, 2)), "not a ndarray"),
        (DATA[:0], "no rows"),
        ({"y": [1, 2], "x": [1, 2, 3]}, "lengths differ"),
        (DATA.rename(columns={"z": "x"}), "2 columns named 'x'"),
        (DATA.assign(x=DATA["x"].mask(DATA.index == 4, np.inf)), "'x' .* inf, in row 4"),
        ({"y": DATA["y"], "x": DATA["x"][::-1]}, "indexes of y and x differ"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(gf.InputError, match=message):
        gf.glm("y ~ x", data)


def test_prediction_finds_columns_by_name_and_applies_the_exposure():
    twin = smf.glm("y ~ x + a", DATA, family=Poisson(), exposure=DATA["years"]).fit(tol=1e-12)
    expected = twin.get_prediction(DATA[:5], exposure=DATA["years"][:5]).summary_frame()
    new = DATA.loc[:4, ["years", "a", "x"]]
    for fit in (
        gf.glm("y ~ x + a", DATA, "poisson", exposure="years"),
        gf.glm("y ~ x + a + offset(log(years))", DATA, "poisson"),
    ):
        assert_allclose(fit.get_prediction(new).summary_frame(), expected, rtol=1e-6)
        for row in (new.iloc[3], new.iloc[3].to_dict()):
            assert_allclose(fit.predict(row), expected["mean"][3])
        assert np.isnan(fit.predict({"years": 1, "a": None, "x": 0})).all()
        assert fit.get_prediction(new[:0]).summary_frame().shape == (0, 4)
        with pytest.raises(gf.InputError, match="no column 'years'"):
            fit.predict(new[["a", "x"]])


def test_an_offset_that_was_an_array_cannot_be_left_out():
    fit = gf.glm("y ~ x", DATA, "poisson", exposure=DATA["years"].to_numpy())
    with pytest.raises(gf.InputError, match="needs one too"):
        fit.predict(DATA)
    assert_allclose(fit.predict(DATA, exposure="years"), fit.mu)
    assert_allclose(fit.predict(DATA, exposure=1), fit.mu / DATA["years"])


@pytest.mark.parametrize(
    ("terms", "new", "message"),
    [
        ("a", {"a": ["east", "North"]}, "'a' has the level 'North' in row 1.*mean 'north'"),
        ("C(k)", {"k": [None, 7]}, "'k' has the level 7 in row 1"),
        ("x", {"x": ["1,5"]}, "'x' held numbers"),
        ("log(z)", {"z": [1, 0]}, r"'log\(z\)'.*row 1"),
        ("bs(z, df=4)", {"z": [9]}, "beyond"),
        ("I(x - x.mean())", {"x": [1, 2]}, "depends on all rows"),
        ("I(x > x.median())", {"x": [1, 2]}, "depends on all rows"),
        ("pd.cut(x, 3)", {"x": [1, 2]}, "depends on all rows"),
    ],
)
def test_predictions_that_would_be_wrong_are_refused(terms, new, message):
    fit = gf.glm(f"y ~ {terms}", DATA)
    with pytest.raises(gf.InputError, match=message):
        fit.predict(new)


@pytest.mark.parametrize("twin", ["CAFÉ A", " café  a", "café a.", "cafe\u0301 a", "café \uff41"])
def test_levels_that_look_alike_get_a_warning(twin):
    with pytest.warns(gf.DataWarning, match="fitted apart"):
        fit = gf.glm("y ~ g", {"y": [1, 2, 3, 5, 8, 9], "g": ["café a", twin, "b"] * 2})
    assert len(fit.params) == 3


@pytest.mark.parametrize(
    "twin", ["\x1b[1;31mwest\x1b[0m", "<b>west</b>", "we\u200bst", "\ufeffwest"]
)
def test_levels_that_print_alike_get_a_warning(twin):
    with pytest.warns(gf.DataWarning, match="marks that do not print"):
        gf.glm("y ~ g", {"y": [1, 2, 3, 5, 8, 9], "g": ["west", twin, "b"] * 2})


def test_a_title_above_the_header_is_suspected():
    with pytest.raises(gf.InputError, match="lines above its header"):
        gf.glm("y ~ x", pd.read_csv(io.StringIO("Claims of 2024,\ny,x\n1,2\n")))
