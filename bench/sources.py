"""Fits from Parquet, with nothing kept between scans: python -m bench.sources.

It needs 5 GB of disk.
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import glmfast as gf
from bench.measuring import isolated, report
from glmfast.sources import checked

FILE_ROWS = 1_000_000
FACTORS = {"region": 20, "product": 50}


def write(folder, numbers):
    slopes = np.linspace(-0.3, 0.3, 10)
    for number in numbers:
        rng = np.random.default_rng(number)
        x = rng.standard_normal((10, FILE_ROWS))
        columns, eta = {f"x{k}": column for k, column in enumerate(x)}, slopes @ x
        for name, levels in FACTORS.items():
            codes = rng.integers(0, levels, FILE_ROWS)
            columns[name] = pa.array([f"{name} {k}" for k in range(levels)]).take(codes)
            eta += 0.2 * np.sin(codes)
        columns["y"] = rng.random(FILE_ROWS) < 1 / (1 + np.exp(-eta))
        parquet.write_table(pa.table(columns), Path(folder, f"part{number:03}.parquet"))


def timed_fit(source):
    """The seconds, the scans, and the peak memory of the whole process in MB."""
    gf.glm("y ~ x", {"y": [1, 2, 4], "x": [1, 2, 3]})  # so that no import is counted
    scans, begin = [], checked.CheckedSource._begin
    checked.CheckedSource._begin = lambda self: (scans.append(None), begin(self))
    started = time.perf_counter()
    gf.glm("y ~ .", source, "binomial", memory=0).summary()
    seconds = time.perf_counter() - started
    checked.CheckedSource._begin = begin
    return seconds, len(scans), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def bare_scan(folder):
    """As fast as pyarrow reads the same columns, with the text as codes."""
    started = time.perf_counter()
    for path in sorted(Path(folder).iterdir()):
        for _ in parquet.ParquetFile(path, read_dictionary=list(FACTORS)).iter_batches(1 << 18):
            pass
    return time.perf_counter() - started


def on_dask(folder, workers):
    import dask.dataframe as dd
    from distributed import Client

    with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        frame = dd.read_parquet(folder)
        timed_fit(frame.partitions[:workers])  # so that the workers have their imports
        return timed_fit(frame)


def main():
    with tempfile.TemporaryDirectory() as folder:
        results = {}
        for first, millions in ((0, 5), (5, 50)):
            isolated(write, folder, range(first, millions))
            seconds, scans, megabytes = results[millions] = isolated(timed_fit, folder)
            bare = min(isolated(bare_scan, folder) for _ in range(2))
            print(f"{millions} million rows: {seconds:.1f} s; a bare scan takes {bare:.2f} s")
            yield report("scans", scans, at_most=6)
            yield report("peak MB", megabytes, at_most=1000)
            yield report("time over that of the bare scans", seconds / scans / bare, at_most=1.5)
        yield report("time at ten times the rows", results[50][0] / results[5][0], at_most=11)
        for path in sorted(Path(folder).iterdir())[10:]:
            path.unlink()
        for workers in (1, 2):
            seconds, scans, _ = on_dask(folder, workers)
            print(f"10 million rows, Dask workers {workers}: {seconds:.1f} s in {scans} scans")


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
