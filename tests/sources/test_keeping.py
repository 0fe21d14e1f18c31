"""Parts that are kept between scans spare reading, and change no bit."""

import gc
import tracemalloc

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from pyarrow import dataset

import glmfast as gf
from glmfast.design import memory
from glmfast.fitting.options import read_budget
from glmfast.sources import keeping, parquet, sampling
from tests.samples import policies

DATA = policies(6000).sort_values("a", ignore_index=True)
DATA.loc[1000:1999, "z"] = np.nan  # a file without a row in use
FORMULA = "y ~ center(x) * a + z + C(k)"
OPTIONS = {"exposure": "years", "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_VALUES", 4000)
    monkeypatch.setattr(parquet, "part_rows", lambda _: 400)
    for k in range(6):
        DATA[1000 * k : 1000 * (k + 1)].to_parquet(tmp_path / f"part{k}.parquet")
    return tmp_path


def frames(folder):
    return lambda: (DATA[start : start + 700] for start in range(0, 6000, 700))


@pytest.mark.parametrize("opened", [str, dataset.dataset, dd.read_parquet, pl.scan_parquet, frames])
def test_any_budget_gives_the_same_bits(opened, folder):
    fits = [
        gf.glm(FORMULA, opened(folder), "poisson", memory=budget, **OPTIONS)
        for budget in (None, 0, 1000, 70_000, 150_000, 290_000, np.inf)
    ]
    for fit in fits[1:]:
        assert fit.params.equals(fits[0].params) and fit.bse.equals(fits[0].bse)
        assert (fit.llf, fit.null_deviance) == (fits[0].llf, fits[0].null_deviance)
    twin = gf.glm(FORMULA, DATA, "poisson", **OPTIONS)
    np.testing.assert_allclose([fits[0].params, fits[0].bse], [twin.params, twin.bse], rtol=1e-6)


def test_what_fits_is_read_once_and_no_more_is_kept(folder, monkeypatch):
    opened, held, read, finished = [], [], parquet._frames, keeping.KeptParts._finished

    def note_size(source, result):
        held.append(keeping.size_of([kept.part for kept in source._kept]))
        return finished(source, result)

    monkeypatch.setattr(parquet, "_frames", lambda *a: opened.append(a[0].path[-9]) or read(*a))
    monkeypatch.setattr(keeping.KeptParts, "_finished", note_size)
    gf.glm("y ~ x + a", folder, "poisson")
    assert opened == list("012345")
    opened.clear(), held.clear()
    gf.glm("y ~ x + a", folder, "poisson", memory=50_000)
    assert opened.count("0") == 1 and opened.count("5") == len(held) > 3
    assert 40_000 < max(held) <= 50_000


def test_a_function_is_called_twice_if_its_rows_fit():
    calls = []
    gf.glm("y ~ x + a", lambda: calls.append(None) or frames(None)(), "poisson")
    assert len(calls) == 2


def test_a_fit_holds_none_of_the_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_VALUES", 4000)
    policies(200_000).to_parquet(tmp_path / "rows.parquet")
    gf.glm("y ~ x", tmp_path, "poisson")
    tracemalloc.start()
    fit = gf.glm("y ~ I(2 * x) + a", tmp_path, "poisson")
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert fit.converged and held < 500_000


@pytest.mark.parametrize("budget", [-1, "1GB", True, np.nan, 0.5, 8])
def test_a_budget_must_be_a_number_of_bytes(budget):
    with pytest.raises(gf.InputError, match="memory must be a number of bytes"):
        gf.glm("y ~ x", frames(None), memory=budget)


def test_a_budget_is_not_ignored_in_memory():
    with pytest.raises(gf.InputError, match="these are in memory"):
        gf.glm("y ~ x", DATA, memory=0)


@pytest.mark.parametrize(
    ("limit", "usage"), [("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")]
)
@pytest.mark.skipif(not memory.Path("/proc/self").exists(), reason="containers are Linux's")
def test_the_default_is_a_quarter_of_what_a_container_has_left(limit, usage, tmp_path, monkeypatch):
    (tmp_path / limit).write_text("300000000\n")
    (tmp_path / "memory.stat").write_text(f"file 150000000\n{usage} 100000000\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert read_budget(None) == 5e7
