"""Threads, processes, interrupts and the choice of kernels."""

import doctest
import importlib
import os
import pkgutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import glmfast as gf
from glmfast import progress, runtime
from tests.samples import logistic

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run(code, **environment):
    command = [sys.executable, "-c", f"import numpy as np, glmfast as gf\n{code}"]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=120
    )


def test_same_bits_on_any_threads_and_side_by_side(every_kernel):
    model = gf.GLM(*logistic(100_000, 20), "binomial")
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda threads: model.fit(threads=threads), [1, 2, 3, 16]))
    assert len({(f.params.tobytes(), f.bse.tobytes(), f.deviance) for f in fits}) == 1


@posix_only
def test_a_fit_after_fork():
    code = """
import os
x = np.random.default_rng(0).normal(size=(200_000, 10))
fit = lambda: gf.GLM(x[:, 0] > 0, x[:, 1:], "binomial").fit(threads=2).deviance
before = fit()
if os.fork() == 0:
    os._exit(7 if fit() == before else 1)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert run(code).stdout.strip() == "7"


@posix_only
def test_ctrl_c_ends_a_pass():
    # The pass would outlast the timeout, and the timer fires only if the GIL is released.
    code = """
import os, signal, threading
model = gf.GLM(np.ones(2_000_000), np.broadcast_to(1.0, (2_000_000, 4000)))
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
model.fit(threads=2)
"""
    assert run(code).stderr.strip().endswith("KeyboardInterrupt")


def test_environment_variables():
    shown = run("gf.show_config()", GLMFAST_CPU="baseline", OMP_NUM_THREADS="1").stdout
    assert "kernels: baseline" in shown and "threads: 1" in shown
    assert "GLMFAST_CPU is 'abacus'" in run("", GLMFAST_CPU="abacus").stderr


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, None),
        ({"a/cpu.max": "150000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
    ],
)
def test_container_quota(files, expected, tmp_path):
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**paths, "proc/self/cgroup": "0::/a/b"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert runtime.container_quota(str(tmp_path)) == expected


@pytest.mark.parametrize(("terminal", "delay"), [(True, 0), (False, 0), (True, 1e6)])
def test_progress_shows_only_for_a_slow_fit_in_a_terminal(terminal, delay, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    gf.GLM(*logistic(50_000, 2), "binomial").fit()
    assert ("Fitting" in capsys.readouterr().err) == (terminal and not delay)


def test_docstring_examples():
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    names = [module.name for module in pkgutil.walk_packages(gf.__path__, "glmfast.")]
    results = []
    for name in names:
        results.append(doctest.testmod(importlib.import_module(name)))
        pyplot.close("all")
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)
