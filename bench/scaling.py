"""glmfast against itself: other links, layouts, threads, sizes and unkind data.

python -m bench.scaling
"""

import subprocess
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import glmfast as gf
from bench.measuring import measure, report
from bench.workloads import Workload
from glmfast.solver import passes, warmup

BASE = Workload(1_000_000, 20, "binomial")


def fitted(x, y, family="binomial", link=None, **options):
    return measure(lambda: gf.GLM(y, x, family, link=link).fit(**options), 1.0)


def links_and_layouts(workload):
    x, y = workload.data()
    plain, counts = fitted(x, y).seconds, replace(workload, family="poisson").data()[1]
    print(f"{workload.rows:,} x {workload.columns}, as a multiple of the logistic's {plain:.3g} s")
    amounts = np.random.default_rng(0).gamma(2 * counts, 0.5)
    for name, arguments in {
        "probit": (y, "binomial", "probit"),
        "cloglog": (y, "binomial", "cloglog"),
        "Tweedie": (amounts, gf.families.Tweedie(var_power=1.5)),
        "negative binomial": (counts, gf.families.NegativeBinomial(alpha=0.5)),
    }.items():
        yield report(name, fitted(x, *arguments).seconds / plain, at_most=2)
    yield report("Fortran order", fitted(np.asfortranarray(x), y).seconds / plain, at_most=1.3)
    yield report("pandas", fitted(pd.DataFrame(x), pd.Series(y)).seconds / plain, at_most=1.3)
    print(f"  one thread: {fitted(x, y, threads=1).seconds / plain:.2f}")
    summarize = passes.Request.summarize
    with mock.patch.object(
        passes.Request, "summarize", autospec=True, side_effect=summarize
    ) as spy:
        gf.GLM(amounts, x).fit()
    yield report("passes of a Gaussian fit", spy.call_count, at_most=2)


def growth():
    for workload in (BASE, replace(BASE, rows=10 * BASE.rows), replace(BASE, columns=60)):
        seconds, megabytes, _ = fitted(*workload.data())
        print(f"{workload.rows:,} x {workload.columns}: {seconds:.3g} s, {megabytes:.0f} MB added")


def unkind_data():
    rng = np.random.default_rng(0)
    normal, slopes = rng.normal(size=(BASE.rows, 19)), rng.normal(0, 0.2, 19)
    print("As a multiple of the time of Newton's method without the warm start")
    for name, columns, level in [
        ("correlation 0.9999", 0.01 * normal + rng.normal(size=(BASE.rows, 1)), 0),
        ("one event in 10,000", normal, -9.6),
        ("heavy tails", rng.standard_t(1.5, normal.shape), 0),
        ("a column with 30 ones", np.c_[normal[:, 1:], rng.random(BASE.rows) < 3e-5], 0),
        ("sorted by a column", normal[np.argsort(normal[:, 0])], 0),
        ("sorted by the response", normal, 0),
    ]:
        y = 1.0 * (rng.random(BASE.rows) < special.expit(level + columns @ slopes))
        order = np.argsort(y, kind="stable") if "response" in name else slice(None)
        x, y = gf.add_constant(columns[order]), y[order]
        with mock.patch.object(warmup, "sample_of", return_value=None):
            plain = fitted(x, y).seconds
        yield report(name, fitted(x, y).seconds / plain, at_most=1.2)


def importing():
    """Meaningful for an installed package, whose bytecode is cached."""

    def seconds(module):
        code = f"from time import time; start = time(); import {module}; print(time() - start)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    own, peer = np.min([(seconds("glmfast"), seconds("scipy.linalg")) for _ in range(9)], axis=0)
    return report("import glmfast, over import scipy.linalg", own / peer, at_most=1.5)


if __name__ == "__main__":
    shapes = [Workload(1_000_000, 50, "binomial"), Workload(5_000_000, 10, "binomial")]
    met = [outcome for workload in shapes for outcome in links_and_layouts(workload)]
    growth()
    raise SystemExit(not all([*met, *unkind_data(), importing()]))
