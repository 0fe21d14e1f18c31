"""A fit to a source equals the fit in memory."""

import sys
import warnings
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import dataset, parquet

import glmfast as gf
from glmfast import progress
from glmfast.sources import sampling
from tests.samples import policies

DATA = policies(3000).sort_values(["a", "x"], ignore_index=True)  # 'south' comes last
DATA.loc[::97, "z"] = np.nan
DATA.loc[5::211, "firm"] = np.nan
DATA["twice"], DATA["when"] = 2 * DATA["x"], 1.7e9 + DATA["years"]
DATA["rare"] = np.where((DATA["y"] == 0) & (DATA.index % 50 == 0), "none", "some")
CUTS = [0, 0, 700, 700, 701, 1500, 2900, 3000]
FORMULA = "y ~ center(x) * a + scale(z) + C(k) + flag"
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """So that the scans, and not the sample, find the estimates."""
    monkeypatch.setattr(sampling, "_VALUES", 4000)


def chunks(table=DATA):
    return (table[start:stop] for start, stop in pairwise(CUTS))


def write_folder(folder, change=lambda chunk, number: chunk):
    for number, chunk in enumerate(chunks()):
        chunk = chunk.astype({"a": "category"}) if len(chunk) else chunk  # each its own categories
        change(chunk, number).to_parquet(folder / f"part{number}.parquet")
    return folder


def one_file(folder):
    DATA.to_parquet(folder / "all.parquet", row_group_size=700)
    return str(folder / "all.parquet")


def hive(folder):
    parquet.write_to_dataset(pa.Table.from_pandas(DATA), folder, partition_cols=["a", "k"])
    return folder


SOURCES = {
    "function": lambda folder: chunks,
    "polars chunks": lambda folder: lambda: map(pl.from_pandas, chunks()),
    "file": one_file,
    "folder": write_folder,
    "hive": hive,
    "dataset": lambda folder: dataset.dataset(hive(folder), partitioning="hive"),
    "lazy": lambda folder: pl.scan_parquet(one_file(folder)),
    "dask": lambda folder: dd.from_pandas(DATA, npartitions=5),
}


def assert_same(fit, twin):
    assert list(fit.params.index) == list(twin.params.index)
    assert (fit.aliased, fit.separated, fit.notes) == (twin.aliased, twin.separated, twin.notes)
    regular = twin.bse.notna()
    assert np.abs((fit.params - twin.params) / twin.bse)[regular].max() < 2e-6
    assert_allclose(fit.bse, twin.bse, rtol=1e-6)
    totals = ["nobs", "df_resid", "deviance", "null_deviance", "llf", "llnull", "scale"]
    assert_allclose(*([getattr(f, name) for name in totals] for f in (fit, twin)), rtol=1e-7)


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source(kind, tmp_path):
    source, options = (
        SOURCES[kind](tmp_path),
        {"exposure": "years", "freq_weights": "w", **CLUSTERS},
    )
    fit, twin = (gf.glm(FORMULA, data, "poisson", **options) for data in (source, DATA))
    assert_same(fit, twin)
    predicted = fit.predict(source)
    predicted = predicted.compute() if kind == "dask" else predicted
    assert_allclose(np.sort(predicted), np.sort(twin.predict(DATA)), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sold ~ x + a", {"family": "binomial", "link": "probit", "cov_type": "HC3"}),
        ("sold ~ x + a", {"family": "binomial", "firth": True}),
        ("cost ~ x + b", {"family": "gamma", "link": "log", "convention": "r", "var_weights": "w"}),
        ("cost ~ 0 + x + offset(z)", {"convention": "r"}),
        ("cost ~ x", {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "b"]}}),
        ("y ~ x + a", {"family": "negative_binomial"}),
        ("I(y * cost) ~ x", {"family": "tweedie"}),
        ("y + w ~ x + C(b, contr.sum)", {"family": "binomial"}),
        ("y ~ x + twice + when", {"family": "poisson"}),
        ("y ~ x + rare", {"family": "poisson"}),
        ("y ~ x", {"family": "poisson", "link": "identity"}),
        ("y ~ bs(x, knots=[0]) + poly(scale(z), 2, raw=True)", {"family": "poisson"}),
        ("scale(cost) ~ C(center(x) > 0) + standardize(center(z)**2) + cr(x, knots=[0]) - 1", {}),
    ],
)
def test_every_kind_of_model(formula, options):
    with warnings.catch_warnings(action="ignore"):
        fit, twin = (gf.glm(formula, data, **options) for data in (chunks, DATA))
    assert_same(fit, twin)
    assert fit.shape_se == pytest.approx(twin.shape_se, rel=1e-3, nan_ok=True)


def test_inference_and_saving(tmp_path):
    fit, twin = (gf.glm("y ~ x * c + a", data, "poisson") for data in (chunks, DATA))
    for test in ("lr", "score"):
        assert_allclose(gf.anova(fit, test=test), gf.anova(twin, test=test), rtol=1e-5)
    assert_allclose(gf.confint(fit, coefficients="x"), gf.confint(twin, coefficients="x"), 1e-6)
    tables = [
        gf.compare(gf.glm("y ~ x", d, "poisson"), f) for d, f in ((chunks, fit), (DATA, twin))
    ]
    assert_allclose(*tables, rtol=1e-6)
    fit.save(tmp_path / "model.json")
    batches = list(gf.load(tmp_path / "model.json").predict_batches(chunks))
    assert [batch.index[0] for batch in batches] == [0, 700, 701, 1500, 2900]
    assert_allclose(pd.concat(batches), twin.mu, rtol=1e-6)
    with pytest.raises(gf.InputError, match="read in parts"):
        gf.influence(fit)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ center(x) + a", "family": "poisson", "exposure": "years"},
        {"formula": "sold ~ x + a", "family": "binomial"},
        {"formula": "cost ~ x + a", "family": "gamma", "link": "log"},
    ],
)
def test_six_scans_at_most(options, monkeypatch):
    monkeypatch.setattr(sampling, "_VALUES", 200_000)
    table, calls = policies(200_000), []

    def source():
        calls.append(None)
        return (table[start : start + 50_000] for start in range(0, len(table), 50_000))

    gf.glm(data=source, **options).summary()
    assert len(calls) <= 6


def test_the_order_of_a_categorical_is_kept(tmp_path):
    table = DATA.assign(a=pd.Categorical(DATA["a"], ["south", "west", "north", "east"]))
    table.to_parquet(tmp_path / "all.parquet", row_group_size=700)
    for source in (tmp_path / "all.parquet", lambda: chunks(table)):
        assert list(gf.glm("y ~ a", source).params.index)[1:] == ["a[T.north]", "a[T.east]"]


def test_progress_shows_the_scan_and_the_rows(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gf.glm("y ~ x", chunks, "poisson")
    assert "scan 2, 1,500 rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("bs(x, df=6)", "Give knots"),
        ("poly(x, 2)", "raw=True"),
        ("cr(x, knots=[0], constraints='center')", "constraints"),
        ("I(x - x.mean())", r"center\(\)"),
    ],
)
def test_transforms_that_cannot_be_exact(term, remedy):
    with pytest.raises(gf.InputError, match=remedy):
        gf.glm(f"y ~ {term}", chunks)


def test_one_shot_iterators():
    with pytest.raises(gf.InputError, match="only once"):
        gf.glm("y ~ x", chunks())
    once = chunks()
    with pytest.raises(gf.InputError, match="new iterator each time"):
        gf.glm("y ~ x", lambda: once)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda table: table.assign(x=table["x"].mask(table.index == 800, 0)),
            "chunk 4 now has other",
        ),
        (
            lambda table: table.assign(a=table["a"].mask(table.index == 800, "w")),
            "chunk 4 now has other",
        ),
        (lambda table: table[:2950], "chunk 6 now has 50 rows, and had 100"),
    ],
)
def test_a_source_that_changes(change, message):
    def fit(unchanged_scans, **options):
        tables = iter([DATA] * unchanged_scans)
        return gf.glm("y ~ x + a", lambda: chunks(next(tables, change(DATA))), "poisson", **options)

    kept = fit(2)
    assert kept.params.equals(fit(99).params)
    for call in (lambda: fit(2, memory=0), lambda: fit(1), lambda: gf.anova(kept)):
        with pytest.raises(gf.InputError, match=f"changed between scans: {message}"):
            call()


@pytest.mark.parametrize("opened", [str, dataset.dataset, dd.read_parquet])
def test_a_damaged_file_is_named(opened, tmp_path):
    source, path = opened(str(write_folder(tmp_path))), tmp_path / "part5.parquet"
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(gf.InputError, match=r"part5\.parquet|partition \d"):
        gf.glm("y ~ x", source)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda chunk: chunk.drop(columns="x"), r"part5.parquet', the data have no column 'x'"),
        (lambda chunk: chunk.assign(x="big"), r"'x' holds numbers in .*part1.* text in .*part5"),
        (lambda c: c.assign(y=c["y"].mask(c.index == 1511, -2)), r"part5.*negative.*-2, in row 11"),
        (lambda c: c.assign(x=c["x"].mask(c.index == 1511, np.inf)), r"part5.*inf, in row 11"),
    ],
)
def test_a_bad_file_is_named(change, message, tmp_path):
    write_folder(tmp_path, lambda chunk, number: change(chunk) if number == 5 else chunk)
    with pytest.raises(gf.InputError, match=message):
        gf.glm("y ~ x", tmp_path, "poisson")


def test_a_dataset_whose_file_lacks_a_column(tmp_path):
    write_folder(tmp_path, lambda chunk, number: chunk.drop(columns=["x"] * (number == 5)))
    with pytest.raises(gf.InputError, match=r"part5.*no column 'x'"):
        gf.glm("y ~ x", dataset.dataset(tmp_path))


def test_numbers_in_text_name_their_place():
    table = DATA.assign(k=DATA["k"].astype(str).mask(DATA.index == 1511, "n/a"))
    with pytest.raises(gf.InputError, match="'n/a' in row 11 of chunk 5"):
        gf.glm("y ~ k", lambda: chunks(table))


def test_parts_with_dates_in_different_units():
    table = DATA.assign(day=pd.date_range("2020-01-01", periods=len(DATA), freq="h", unit="us"))

    def source():
        return iter([table[:900].astype({"day": "M8[s]"}), table[900:]])

    hours = np.arange(len(DATA))
    expected = np.polyfit((hours - hours.mean()) / hours.std(ddof=1), DATA["cost"], 1)[::-1]
    assert_allclose(gf.glm("cost ~ scale(day.astype(int))", source).params, expected)


def test_parts_with_different_types_and_categories():
    def source():
        first, second = DATA[DATA["k"] < 3], DATA[DATA["k"] >= 3]
        yield first.assign(k=pd.Categorical(first["k"], ordered=True), w=first["w"] > 1)
        yield second.assign(k=pd.Categorical(second["k"], [2, 3, 4], ordered=True))

    w = DATA["w"].where(DATA["k"] >= 3, 1 * (DATA["w"] > 1))
    x = np.column_stack([np.ones(len(DATA)), DATA["k"] >= 2, w & 1])
    expected = np.linalg.lstsq(x, DATA["cost"])[0]
    assert_allclose(gf.glm("cost ~ I(k >= 2) + I(w & 1)", source).params, expected)


def test_a_filler_is_warned_of_only_if_some_part_has_a_gap():
    gf.glm("y ~ I(x.fillna(0))", chunks)
    with pytest.warns(gf.DataWarning, match="'z'"):
        gf.glm("y ~ I(z.fillna(0))", chunks)


@pytest.mark.parametrize(
    "change",
    [
        lambda chunk: chunk,
        lambda chunk: chunk.set_axis(np.arange(len(chunk))),
        lambda chunk: chunk.dropna(),
        lambda chunk: chunk[chunk["y"] > 0],
        lambda chunk: chunk.sort_values("y"),
    ],
    ids=["as counted", "integers", "complete", "filtered", "sorted"],
)
def test_frames_that_each_count_from_zero_give_positions(change):
    frames = [change(DATA[k : k + 1000].reset_index(drop=True)) for k in (0, 1000, 2000)]
    fit, rows = gf.glm("y ~ x", DATA), pd.concat(frames, ignore_index=True)
    expected = pd.Series(np.polyval(np.polyfit(DATA["x"], DATA["y"], 1), rows["x"]))
    for found in (fit.predict(lambda: frames), pd.concat(fit.predict_batches(lambda: frames))):
        pd.testing.assert_series_equal(found, expected)
