"""Times and peaks of memory, for every benchmark."""

import multiprocessing
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import psutil


class Measured(NamedTuple):
    seconds: float  # the best of as many calls as start within the budget
    megabytes: float  # the peak of resident memory that the first call adds, sampled every 5 ms
    result: Any


def measure(call, budget=1.5):
    time.sleep(0.3)  # for the BLAS threads that made the data to stop spinning
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    times = []
    while not times or (sum(times) < budget and len(times) < 1000):
        result = None
        started = time.perf_counter()
        try:
            result = call()
            times.append(time.perf_counter() - started)
        finally:
            done.set()
            watcher.join()
    return Measured(min(times), (max(sizes) - sizes[0]) / 1e6, result)


def isolated(function, *arguments):
    """In a process of its own, because some libraries free their memory late."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_r(table, call, result, before="NULL"):
    """The seconds of a call on the table `d`, and a number from its value `fit`."""
    script = (
        f"{before}; d <- read.csv('d.csv'); took <- system.time(fit <- {call})[[3]];"
        f"cat('\\n', took, format({result}, digits = 15))"
    )
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/d.csv", index=False)
        ended = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return tuple(map(float, ended.stdout.split()[-2:]))


def report(label, value, *, at_least=None, at_most=None):
    """Print a figure beside its target, and return whether that is met."""
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:.3g}"
    print(
        f"  {label}: {value:,.{2 if value < 10 else 0}f} ({target}){'' if met else '  MISSED'}",
        flush=True,
    )
    return met
