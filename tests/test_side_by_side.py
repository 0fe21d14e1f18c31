"""Fits in several threads at once, and the state that a process shares."""

import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import pytest
from numpy.testing import assert_array_equal

import glmfast as gf
from glmfast.errors import withholding_warnings
from tests.samples import logistic, policies
from tests.test_runtime import run

DATA = policies()
SEPARATED = {"y": [0, 0, 1, 1], "x": [1, 2, 3, 4]}
SHARED_STATE = re.compile(
    r"catch_warnings|simplefilter|filterwarnings|resetwarnings|warnings\.(filters|showwarning)"
    r"|\bseterr|set_printoptions|random\.seed|rcParams\[.*\] *=[^=]|rcParams\.update|rc_context"
    r"|\.rc\(|style\.(use|context)|matplotlib\.use|set_option|option_context|config\.set"
    r"|environ\[.*\] *=[^=]|putenv|chdir|umask|setlocale|setrecursionlimit|threadpool_limits"
)
CALLS = {
    "arrays": lambda: gf.GLM(*logistic(500, 4), "binomial").fit(progress=True),
    "formula": lambda: gf.glm("y ~ center(x) + log(z) + a", DATA, "poisson"),
    "groups": lambda: gf.fit_groups("y ~ center(x)", DATA, "b", "poisson", progress=True),
    "dask": lambda: gf.glm("y ~ log(z) + a", dd.from_pandas(DATA, 3), "poisson"),
    "path": lambda: gf.elastic_net(gf.GLM(*logistic(200, 4), "binomial"), n_alphas=3, cv=2),
}


def test_no_source_file_touches_shared_state():
    sources = list(Path(gf.__file__).parent.rglob("*.py"))
    found = {path.name: SHARED_STATE.search(path.read_text("utf-8")) for path in sources}
    assert len(sources) > 50
    assert {name: match[0] for name, match in found.items() if match} == {}


@pytest.fixture
def restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.parametrize("name", CALLS)
def test_overlapping_fits_equal_a_lone_one_and_leave_warnings_on(name, restless_threads):
    alone = CALLS[name]().params
    with pytest.warns(gf.SeparationWarning):
        with ThreadPoolExecutor(3) as pool:
            for result in pool.map(lambda _: CALLS[name](), range(3)):
                assert_array_equal(result.params, alone)
        gf.glm("y ~ x", SEPARATED, "binomial")


def test_one_threads_silence_is_not_anothers():
    with withholding_warnings() as withheld, pytest.warns(gf.SeparationWarning):
        other = threading.Thread(target=gf.glm, args=("y ~ x", SEPARATED, "binomial"))
        other.start()
        other.join()
    assert not withheld


def test_a_progress_bar_leaves_no_thread_and_no_start_method():
    code = """
import multiprocessing, threading
gf.GLM(np.arange(10**5) % 2, np.ones(10**5), "binomial").fit(progress=True)
print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
"""
    done = run(code)
    assert "Fitting" in done.stderr and done.stdout.split() == ["1", "None"]
