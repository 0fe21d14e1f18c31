"""A source may reorder its rows and round its floats anew. Any other change is named."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

DATA = policies().assign(
    day=pd.date_range("2020-01-01", periods=600),
    tiny=lambda table: 1e-9 * table["years"],
    single=lambda table: table["z"].astype("float32"),
    gappy=lambda table: table["x"].mask(table.index % 9 == 0) ** 2,
    count=lambda table: table["w"].astype("Int64").mask(table.index % 11 == 0),
)
FORMULA = "cost ~ x + tiny + single + gappy + count + k + a + flag + I(day.dt.month)"


def changing(change):
    """The first scan sees the table, and every later one a change of it."""
    tables, rng = iter([DATA]), np.random.default_rng(0)
    return lambda: iter([next(tables, change(rng))])


@pytest.mark.parametrize(
    "names", ["cost", "tiny", "single", "gappy", "count", "k", "a", "flag", "day", "x a", "x tiny"]
)
def test_columns_that_are_shuffled_apart(names):
    def shuffled(rng):
        order = rng.permutation(len(DATA))
        return DATA.assign(**{name: DATA[name].array[order] for name in names.split()})

    with pytest.raises(gf.InputError, match="changed between scans: chunk 0 now has other values"):
        gf.glm(FORMULA, changing(shuffled))


def test_one_float_that_changes_a_little():
    source = changing(lambda _: DATA.assign(x=DATA["x"] + 1e-6 * (DATA.index == 5)))
    with pytest.raises(gf.InputError, match="changed between scans"):
        gf.glm(FORMULA, source)


def test_rows_in_another_order_with_other_last_bits():
    def summed_again(rng):
        table, noise = DATA.copy(), rng.uniform(1, 9, len(DATA))
        for name in ("x", "cost", "gappy"):
            table[name] = table[name] + noise - noise
        table["single"] = np.nextafter(table["single"], np.float32(9) * (noise > 5))
        return table.iloc[rng.permutation(len(table))]

    expected = smf.ols("cost ~ x + single + gappy + a", DATA).fit().params
    fit = gf.glm("cost ~ x + single + gappy + a", changing(summed_again))
    assert_allclose(fit.params[expected.index], expected, atol=1e-5)


def test_a_column_of_a_dask_array_that_is_shuffled_apart():
    rng = np.random.default_rng(0)

    def block():
        return np.column_stack([np.ones(600), DATA["x"], rng.permutation(DATA["z"])])

    x = da.from_delayed(dask.delayed(block)(), (600, 3), float)
    with pytest.raises(gf.InputError, match="changed between scans"):
        gf.GLM(DATA["cost"], x).fit()


@pytest.mark.parametrize("names", [["cost", "x"], ["cost", "x", "k", "gappy"]])
def test_rows_that_move_between_long_chunks(names):
    table, rng = pd.concat([DATA[names]] * 120, ignore_index=True), np.random.default_rng(0)

    def source():
        rows, cut = table.iloc[rng.permutation(len(table))], rng.integers(1000, 30_000)
        return [rows[:cut], rows[cut:]]

    formula = f"cost ~ {' + '.join(names[1:])}"
    assert_allclose(gf.glm(formula, source).params, smf.ols(formula, table).fit().params, 1e-6)
