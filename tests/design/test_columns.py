"""A type of column means the same in every kind of frame and source."""

import datetime
import uuid
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pyarrow import compute, dataset, parquet

import glmfast as gf

# Each column has three values and a gap, ten times over.
WHICH = np.tile([2, 0, 3, 1], 10)
USED = WHICH < 3
Y = np.random.default_rng(0).normal(WHICH**2)
MEANS = [Y[k == WHICH].mean() for k in range(3)]
DAYS = [datetime.date(year, 3, 1) for year in (1999, 2000, 2024)]
TIMES = [datetime.datetime(day.year, 3, 1, 12) for day in DAYS]

NUMBERS = {
    "int8": ([-128, 0, 127], pa.int8()),
    "uint64": ([0, 2**63, 2**64 - 1], pa.uint64()),
    "float32": ([-0.5, 1.25, 3.0], pa.float32()),
    "float64": ([-0.1, 0.3, 7.0], pa.float64()),
    "decimal": (list(map(Decimal, ["-0.1", "0.3", "1.1"])), pa.decimal128(38, 18)),
    "long decimal": ([Decimal(k * 10**30) for k in (1, 2, 4)], pa.decimal128(38, 0)),
}
TEXT = {
    "string": (["a", "b", "é"], pa.string()),
    "large string": (["a", "b", "é"], pa.large_string()),
    "bytes": ([b"a", b"b", "é".encode()], pa.binary()),
    "dictionary": (["a", "b", "é"], pa.dictionary(pa.int8(), pa.string())),
}
IDS = {
    "int64 ids": ([2**62 + k for k in range(3)], pa.int64()),
    "uint64 ids": ([1, 2**63, 2**63 + 1], pa.uint64()),
    "decimal ids": ([Decimal(10**17 + k) for k in range(3)], pa.decimal128(38, 0)),
    "short and long ids": (list(map(Decimal, [1, 10**30, 10**30 + 1])), pa.decimal128(38, 0)),
    "raw bytes": ([b"\xff\x00", b"\xff\x01", b"\xff\x02"], pa.binary(2)),
    "times of day": ([datetime.time(hour) for hour in (1, 2, 3)], pa.time64("us")),
    "durations": ([datetime.timedelta(days) for days in (1, 2, 30)], pa.duration("us")),
}
DATES = {
    "date": (DAYS, pa.date32()),
    "timestamp": (TIMES, pa.timestamp("ms")),
    "zoned": (TIMES, pa.timestamp("ns", "Asia/Tokyo")),
}
COLUMNS = NUMBERS | TEXT | IDS | DATES


def table_of(kind):
    values, arrow_type = COLUMNS[kind]
    column = pa.array([*values, None], arrow_type).take(WHICH)
    return pa.table({"y": Y, "v": column})


def in_pandas(table):
    return table.to_pandas(integer_object_nulls=True, date_as_object=False)


def written(table, folder):
    parquet.write_table(table, folder / "all.parquet", row_group_size=25)
    return folder / "all.parquet"


FRAMES = {
    "pandas": in_pandas,
    "arrow-backed pandas": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "arrow in chunks": lambda table: pa.concat_tables([table[:2], table[:0], table[2:]]),
    "lists": lambda table: {"y": Y, "v": in_pandas(table)["v"].tolist()},
}
SOURCES = {
    "parquet": written,
    "dataset": lambda table, folder: dataset.dataset(written(table, folder)),
    "lazy": lambda table, _: pl.from_arrow(table).lazy(),
    # The first chunks have one value each, or none.
    "function": lambda table, _: lambda: iter([table[:1], table[1:2], table[2:3], table[3:]]),
    "dask": lambda t, _: dd.from_pandas(t.to_pandas(types_mapper=pd.ArrowDtype), 1),
}


def clustered(data, groups="v"):
    return gf.glm("y ~ 1", data, cov_type="cluster", cov_kwds={"groups": groups}).bse


CLUSTERED = sm.OLS(Y[USED], np.ones(30)).fit(cov_type="cluster", cov_kwds={"groups": WHICH[USED]})


@pytest.mark.parametrize("holder", FRAMES | SOURCES)
@pytest.mark.parametrize("kind", COLUMNS)
def test_every_column_in_every_holder(kind, holder, tmp_path):
    table = table_of(kind)
    data = FRAMES[holder](table) if holder in FRAMES else SOURCES[holder](table, tmp_path)
    if kind in NUMBERS or kind in DATES:
        dated = kind in DATES
        x = np.array([v.year if dated else float(v) for v in COLUMNS[kind][0]])[WHICH[USED]]
        fit = gf.glm("y ~ I(v.dt.year)" if dated else "y ~ v", data)
        assert_allclose(fit.params, np.polyfit(x, Y[USED], 1)[::-1], rtol=1e-8)
    elif kind in TEXT:
        fit = gf.glm("y ~ 0 + v", data)
        assert fit.params.to_dict() == pytest.approx(
            dict(zip(["v[a]", "v[b]", "v[é]"], MEANS, strict=True))
        )
    else:
        assert_allclose(gf.glm("y ~ 0 + C(v)", data).params, MEANS)
        assert_allclose(clustered(data), CLUSTERED.bse)


@pytest.mark.parametrize("holder", FRAMES)
@pytest.mark.parametrize("kind", [*IDS, "bytes", "dictionary", "decimal", "zoned"])
def test_every_column_as_groups_and_as_clusters(kind, holder):
    data = FRAMES[holder](table_of(kind))
    assert_allclose(gf.fit_groups("y ~ 1", data, "v").params["Intercept"], MEANS)
    assert_allclose(clustered({"y": Y}, data["v"]), CLUSTERED.bse)
    if holder != "lists":
        one = data[["v"]] if "pandas" in holder else data.select(["v"])
        assert_allclose(clustered({"y": Y}, one), CLUSTERED.bse)


def spread(values):
    return [[*values, None][k] for k in WHICH]


def chunks_with_own_dictionaries():
    """Together they have more values than their indices can count."""
    chunks = []
    for row, value in enumerate(spread("abc")):
        dictionary = pa.array([*(f"unused {row} {k}" for k in range(9)), value], pa.string())
        chunks.append(pa.DictionaryArray.from_arrays(pa.array([9], pa.int8()), dictionary))
    return pa.chunked_array(chunks)


ONE_LIBRARY = {
    "own dictionaries": chunks_with_own_dictionaries,
    "dictionary of integers": lambda: pa.array(spread([2, 10, 30])).dictionary_encode(),
    "run lengths": lambda: compute.run_end_encode(pa.array(spread("abc"))),
    "string views": lambda: pa.array(spread("abc"), pa.string_view()),
    "uuids": lambda: pa.array(spread([uuid.UUID(int=k).bytes for k in range(3)]), pa.uuid()),
    "enum": lambda: pl.Series(spread("zyx"), dtype=pl.Enum(list("zwyx"))),
    "polars categorical": lambda: pl.Series(spread("abc"), dtype=pl.Categorical),
    "Int128": lambda: pl.Series(spread([-(2**100), 2**100, 2**100 + 1]), dtype=pl.Int128),
    "UInt128": lambda: pl.Series(spread([0, 2**127, 2**127 + 1]), dtype=pl.UInt128),
    "Python integers": lambda: spread([-1, 2**63, 2**63 + 1]),
    "text and bytes": lambda: [
        v.encode() if v and k % 8 < 4 else v for k, v in enumerate(spread("abc"))
    ],
    "masked": lambda: np.ma.array(2**62 + WHICH, mask=~USED),
    "nullable": lambda: pd.array(spread([2**62, 2**62 + 1, 2**62 + 2]), "Int64"),
    "periods": lambda: pd.PeriodIndex(spread(["2020-01", "2020-02", "2021-01"]), freq="M"),
    "date objects": lambda: spread(DAYS),
}


@pytest.mark.parametrize("kind", ONE_LIBRARY)
def test_types_of_one_library_keep_their_values_apart(kind):
    data = {"y": Y, "v": ONE_LIBRARY[kind]()}
    fit = gf.glm("y ~ 0 + C(v)", data)
    assert_allclose(fit.predict(data), np.append(MEANS, np.nan)[WHICH])
    assert_allclose(fit.params, MEANS)
    assert_allclose(clustered(data), CLUSTERED.bse)


@pytest.mark.parametrize("dtype", [pl.UInt128, pl.Int128, pl.Decimal(20, 2), pl.UInt8])
def test_wide_numbers_in_a_model_of_arrays(dtype):
    frame = pl.DataFrame({"x": pl.Series(spread([0, 1, 5])).cast(dtype)})
    expected = np.polyfit(np.array([0, 1, 5])[WHICH[USED]], Y[USED], 1)[::-1]
    assert_allclose(gf.GLM(Y, gf.add_constant(frame), missing="drop").fit().params, expected)


@pytest.mark.parametrize("holder", FRAMES)
def test_a_decimal_is_the_nearest_float(holder):
    fit = gf.glm("y ~ 0 + C(v)", FRAMES[holder](table_of("decimal")))
    assert list(fit.params.index) == ["C(v)[-0.1]", "C(v)[0.3]", "C(v)[1.1]"]


@pytest.mark.parametrize("holder", FRAMES)
@pytest.mark.parametrize("value", [[1, 2], {"a": 1}], ids=["lists", "records"])
def test_containers_are_refused(value, holder):
    data = FRAMES[holder](pa.table({"y": Y, "v": [value] * len(Y)}))
    for use in (lambda: gf.glm("y ~ v", data), lambda: clustered(data)):
        with pytest.raises(gf.InputError, match="lists or other containers"):
            use()
    with pytest.raises(gf.InputError, match="'v' holds lists"):
        gf.fit_groups("y ~ 1", data, "v")


@pytest.mark.parametrize("dash", ["-", "–"])
@pytest.mark.parametrize("in_parts", [False, True])
def test_the_text_among_numbers_is_shown_even_if_its_row_is_left_out(dash, in_parts):
    table = pd.DataFrame({"y": [2, 5, None, 3, 1], "x": ["0.5", "1.5", dash, "2.5", "3.5"]})
    with pytest.raises(gf.InputError, match=f"it has '{dash}' in"):
        gf.glm("y ~ x", (lambda: iter([table[:3], table[3:]])) if in_parts else table)


@pytest.mark.parametrize(
    "holder", ["arrow-backed pandas", "polars", "arrow in chunks", "parquet", "lazy"]
)
@pytest.mark.parametrize("as_dictionary", [False, True])
def test_times_of_day_stay_apart_to_the_nanosecond(holder, as_dictionary, tmp_path):
    times = pa.array(spread([3600 * 10**9 + k for k in (0, 1, 1000)]), pa.time64("ns"))
    table = pa.table({"y": Y, "v": times.dictionary_encode() if as_dictionary else times})
    data = FRAMES[holder](table) if holder in FRAMES else SOURCES[holder](table, tmp_path)
    fit = gf.glm("y ~ 0 + C(v)", data)
    names = [f"C(v)[01:00:00{fraction}]" for fraction in ("", ".000000001", ".000001")]
    assert fit.params.to_dict() == pytest.approx(dict(zip(names, MEANS, strict=True)))
    assert_allclose(clustered(data), CLUSTERED.bse)
    assert fit.predict(data, key="v").index[1] == datetime.time(1)
