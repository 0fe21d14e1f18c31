"""Parquet from each writer gives the fit of the table that was written."""

import datetime
import subprocess
import sys

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from pyarrow import dataset, parquet

import glmfast as gf
from tests.samples import policies

DATA = policies(120)[["y", "x", "k", "a"]]


def assert_fits_like(formula, source, table=DATA, reference=None):
    expected = smf.ols(reference or formula, table).fit().params
    found = gf.glm(formula, source).params
    assert found.to_dict() == pytest.approx(expected.to_dict(), rel=1e-7)


def by_duckdb(table, path, by):
    with duckdb.connect() as connection:
        connection.register("rows", pa.Table.from_pandas(table))
        connection.execute(f"copy rows to '{path}' (format parquet, partition_by ({by}))")


def like_spark(table, path, by):
    """No metadata, dates as int96, and the files that a job leaves behind."""
    bare = pa.Table.from_pandas(table).replace_schema_metadata()
    parquet.write_to_dataset(
        bare,
        path,
        [by],
        basename_template="part-0000{i}-c000.snappy.parquet",
        use_deprecated_int96_timestamps=True,
    )
    for file in list(path.rglob("*.parquet")):
        file.with_name(f".{file.name}.crc").write_bytes(b"crc")
    (path / "_SUCCESS").touch()
    (path / "_temporary").mkdir()
    parquet.write_table(bare, path / "_temporary" / "part-00009.parquet")


WRITERS = {
    "pandas": lambda table, path, by: table.to_parquet(path, partition_cols=[by]),
    "polars": lambda table, path, by: pl.from_pandas(table).write_parquet(path, partition_by=by),
    "duckdb": by_duckdb,
    "dask": lambda table, path, by: dd.from_pandas(table, 2).to_parquet(path, partition_on=[by]),
    "spark": like_spark,
}
PARTITIONS = {
    "integers": ([-2, 1, 2, 10], "p"),
    "fractions": ([0.5, 1.0, 1e-7, None], "p"),
    "booleans": ([True, False, True, False], "I(p * 1.0)"),
    "large integers": ([2**40, 2**62, 2**62 + 1, 1], "C(p)"),
    "codes": (["01", "02", "10", "11"], "p"),
    "escaped text": (["a b", "50% + 1", "é=è", None], "p"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", PARTITIONS)
def test_partitions_keep_their_type(kind, writer, tmp_path):
    values, term = PARTITIONS[kind]
    table = DATA.assign(p=[values[k - 1] for k in DATA["k"]])
    WRITERS[writer](table, tmp_path / "table", "p")
    assert_fits_like(f"y ~ x + {term}", tmp_path / "table", table)


def test_many_codes_are_a_factor_and_versions_are_not_numbers(tmp_path):
    for name, values in {
        "state": [f"{k:02}" for k in range(30)],
        "v": ["1.1", "1.10"] * 15,
    }.items():
        table = DATA.assign(**{name: values * 4})
        by_duckdb(table, tmp_path / name, name)
        assert_fits_like(f"y ~ C({name})", tmp_path / name, table)
    assert len(gf.glm("y ~ state", tmp_path / "state").params) == 30


@pytest.mark.parametrize("dtype", [str, "category"])
def test_pandas_says_that_a_partition_of_digits_is_a_factor(dtype, tmp_path):
    table = DATA.astype({"k": dtype}).rename(columns={"k": "_k"})
    table.to_parquet(tmp_path, partition_cols=["_k"])
    assert_fits_like("y ~ _k", tmp_path, table)


@pytest.mark.parametrize("opened", [str, dataset.dataset, parquet.read_table])
def test_categoricals_of_any_type_are_factors(opened, tmp_path):
    table = DATA.assign(half=DATA["k"] / 2).astype({"k": "category", "half": "category"})
    table["a"] = pd.Categorical(table["a"], ["south", "north", "east"], ordered=True)
    table.to_parquet(tmp_path / "all.parquet", row_group_size=50)
    for formula in ("y ~ k + a", "y ~ half"):
        assert_fits_like(formula, opened(str(tmp_path / "all.parquet")), table)


def test_periods_are_not_taken_for_numbers_in_a_new_process(tmp_path):
    table = DATA.assign(month=pd.period_range("2020-01", periods=120, freq="M"))
    table.to_parquet(tmp_path / "all.parquet")
    code = "import sys, glmfast; glmfast.glm('y ~ month', sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert "'month' holds dates" in done.stderr


@pytest.mark.parametrize("encoding", ["DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY", "PLAIN"])
def test_text_in_any_encoding_and_as_bytes(encoding, tmp_path):
    table = pa.Table.from_pandas(DATA).replace_schema_metadata()
    as_bytes = table.set_column(3, "a", table["a"].cast(pa.large_binary()))
    options = {"use_dictionary": False, "column_encoding": {"a": encoding}}
    parquet.write_table(table[:40], tmp_path / "0.parquet", **options)
    parquet.write_table(as_bytes[40:80], tmp_path / "1.parquet", **options)
    parquet.write_table(as_bytes[80:], tmp_path / "2.parquet")
    assert_fits_like("y ~ a", tmp_path)


def test_duckdbs_newer_encodings(tmp_path):
    table = DATA.assign(a=DATA["a"] + (DATA.index % 20).astype(str))
    with duckdb.connect() as connection:
        connection.register("rows", pa.Table.from_pandas(table))
        connection.execute(f"copy rows to '{tmp_path}/all.parquet' (parquet_version v2)")
    assert_fits_like("y ~ x + k + a", tmp_path, table)


def test_int96_dates_keep_their_year(tmp_path):
    years = np.array([1, 2020, 2263, 9999])[DATA["k"] - 1]
    ends = np.array([datetime.datetime(year, 12, 31) for year in years], "M8[us]")
    like_spark(DATA.assign(end=ends), tmp_path, "a")
    fit = gf.glm("y ~ I(end.dt.year)", tmp_path)
    assert_allclose(fit.params, np.polyfit(years, DATA["y"], 1)[::-1])
    with pytest.raises(gf.InputError, match=r"'end' has int96 dates.*Pass the path"):
        gf.glm("y ~ I(end.dt.year)", dataset.dataset(tmp_path))


@pytest.mark.parametrize("inside", ["", "data/k=1", "**/*.parquet", ".."])
@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_is_refused(log, name, inside, tmp_path):
    DATA.to_parquet(tmp_path / "table" / "data", partition_cols=["k"])
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).write_text("{}")
    with pytest.raises(gf.InputError, match=f"{name} table.*through its log"):
        gf.glm("y ~ x", tmp_path / "table" / inside)
    assert_fits_like("y ~ x + k", list(tmp_path.rglob("*.parquet")))


LOCATIONS = {
    "glob": lambda folder: f"{folder}/*/*.parquet",
    "deep glob": lambda folder: folder / "**" / "part-0000?-*.parquet",
    "glob of folders": lambda folder: folder / "k=[1-4]",
    "files": lambda folder: sorted(folder.rglob("*.parquet")),
    "folders": lambda folder: (f"{folder}/k=[12]", f"{folder}/k=[34]/"),
    "uri": lambda folder: folder.as_uri(),
    "uri with a glob": lambda folder: f"{folder.as_uri()}/k=?/*.parquet",
    "uris": lambda folder: [file.as_uri() for file in folder.rglob("*.parquet")],
}


@pytest.mark.parametrize("kind", LOCATIONS)
def test_globs_lists_and_uris(kind, tmp_path):
    like_spark(DATA, folder := tmp_path / "my table [1]", "k")
    assert_fits_like("y ~ x + k", LOCATIONS[kind](folder))


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("nowhere", "there is no file or folder '.*nowhere'"),
        ("nowhere.parquet", "there is no file or folder"),
        (["all.parquet", "nowhere"], "there is no file or folder"),
        ("*.pq", "no file matches"),
        ("empty", "no Parquet file in"),
        (["all.parquet", "a*.parquet"], "2 times"),
        ("", r"notes.md' is not a Parquet file.*glob"),
        ("*.csv.gz", "read_csv"),
        (["all.parquet", "more.xlsx"], "read_excel"),
    ],
)
def test_locations_that_cannot_be_read(location, message, tmp_path, monkeypatch):
    DATA.to_parquet(tmp_path / "all.parquet")
    (tmp_path / "notes.md").write_text("Claims of 2024")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(gf.InputError, match=message):
        gf.glm("y ~ x", location or ".")


PLAIN = DATA[["y", "x"]]
FIT, EXPECTED = gf.glm("y ~ x", PLAIN), smf.ols("y ~ x", PLAIN).fit().fittedvalues.to_numpy()
SHUFFLED = np.random.default_rng(0).permutation(120)
INDEXES = {
    "shuffled": pd.Index(SHUFFLED),
    "named": pd.Index(SHUFFLED**2, name="policy"),
    "range": pd.RangeIndex(500, 740, 2),
    "text": pd.Index([f"p{k}" for k in SHUFFLED], name="policy"),
    "dates": pd.date_range("2020-01-01", periods=120, tz="UTC")[SHUFFLED],
    "two levels": pd.MultiIndex.from_arrays([SHUFFLED // 9, SHUFFLED], names=["firm", None]),
}


def assert_predicts(found, index):
    assert (found.index.tolist(), found.index.names) == (index.tolist(), index.names)
    assert_allclose(found, EXPECTED)


@pytest.mark.parametrize("kind", INDEXES)
def test_a_stored_index_labels_predictions_and_is_no_predictor(kind, tmp_path):
    table, path = PLAIN.set_axis(INDEXES[kind]), tmp_path / "all.parquet"
    table.to_parquet(path, row_group_size=50)
    (parts := tmp_path / "parts").mkdir()
    for number in range(12):
        table[10 * number : 10 * number + 10].to_parquet(parts / f"part{number}.parquet")
    for source in (path, parts, dataset.dataset(path), lambda: iter([table[:50], table[50:]])):
        assert_fits_like("y ~ .", source, reference="y ~ x")
        assert_predicts(FIT.predict(source), table.index)
    assert_fits_like("y ~ .", parquet.read_table(path), reference="y ~ x")


def test_a_named_index_can_be_named(tmp_path):
    DATA.set_index("k").to_parquet(tmp_path / "all.parquet")
    assert_fits_like("y ~ k", tmp_path)


def test_dasks_index_and_the_order_of_its_parts(tmp_path):
    dd.from_pandas(PLAIN, 12).to_parquet(tmp_path)
    assert_predicts(FIT.predict(tmp_path), PLAIN.index)
    for source in (tmp_path, pl.scan_parquet(tmp_path), pl.read_parquet(tmp_path)):
        assert_fits_like("y ~ .", source, reference="y ~ x")


def test_files_that_each_count_from_zero_give_positions(tmp_path):
    names = ["9" + "a" * 31, "10" + "a" * 30]  # random names come in pandas' order
    for name, rows in zip(names, (PLAIN[60:], PLAIN[:60]), strict=True):
        rows.reset_index(drop=True).to_parquet(tmp_path / f"{name}-0.parquet")
    assert_predicts(FIT.predict(tmp_path), PLAIN.index)


@pytest.mark.parametrize("key", ["id", ["a", "id"]], ids=["one", "two"])
def test_a_key_is_carried_along(key, tmp_path):
    table = DATA.assign(id=2**62 + SHUFFLED, x=DATA["x"].mask(DATA.index == 3))
    expected = table.assign(mean=np.where(table["x"].isna(), np.nan, EXPECTED)).set_index(key)
    by_duckdb(table, tmp_path / "table", "a")
    for new in (tmp_path / "table", table, pl.from_pandas(table).lazy(), dd.from_pandas(table, 2)):
        found = FIT.predict(new, key=key)
        found = found.compute() if isinstance(new, dd.DataFrame) else found
        assert_series_equal(
            found.sort_index(), expected["mean"].sort_index().rename(None), check_index_type=False
        )
    batches = FIT.predict_batches(tmp_path / "table", key="a")
    assert [set(batch.index) for batch in batches] == [{"east"}, {"north"}, {"south"}]


def test_a_key_with_a_gap_is_not_rounded():
    ids = [2**62 + 1, None]
    for library in (dict, pa.table, pl.DataFrame):
        assert FIT.predict(library({"x": [0, 1], "id": ids}), key="id").index.tolist() == ids


@pytest.mark.parametrize(
    ("new", "key", "message"),
    [(DATA, "id", "no column 'id'"), (DATA, 0, "key must be"), (None, "k", "must be a table")],
)
def test_a_bad_key(new, key, message):
    with pytest.raises(gf.InputError, match=message):
        FIT.predict(new, key=key)


def test_dask_escapes_nothing_in_the_names_of_its_folders(tmp_path):
    table = DATA.assign(a=np.array(["n/a", "n/b", "50%25", "n"])[DATA.index % 4])
    dd.from_pandas(table, npartitions=2).to_parquet(tmp_path, partition_on=["a", "k"])
    assert_fits_like("y ~ x + a + k", tmp_path, table)


def test_notes_on_a_column_that_was_replaced_are_not_believed(tmp_path):
    table = pa.Table.from_pandas(DATA.assign(x=DATA["a"].astype("category")))
    table = table.set_column(1, "x", pa.array(DATA["x"]))
    parquet.write_table(table, tmp_path / "rows.parquet", row_group_size=59)
    for source in (table, tmp_path, dataset.dataset(tmp_path)):
        assert_fits_like("y ~ x", source)


def test_a_date_in_a_folders_name_is_said_to_be_text(tmp_path):
    table = DATA.assign(day=pd.Timestamp("2020-05-01") + pd.to_timedelta(400 * DATA["k"], "D"))
    table.to_parquet(tmp_path, partition_cols=["day"])
    with pytest.raises(gf.InputError, match=r"'day' holds text.*day.str.slice\(0, 4\)"):
        gf.glm("y ~ C(day.dt.year)", tmp_path)
    assert len(gf.glm("y ~ C(day.str.slice(0, 4))", tmp_path).params) == DATA["k"].nunique()


def test_a_comparison_of_levels_whose_order_is_lost_warns(tmp_path):
    falling = pd.CategoricalDtype([4, 3, 2, 1], ordered=True)
    DATA.assign(k=DATA["k"].astype(falling)).to_parquet(tmp_path / "rows.parquet")
    with pytest.warns(gf.DataWarning, match="'k' in rising order"):
        gf.glm("y ~ I(k >= 3)", tmp_path)
