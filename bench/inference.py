"""Inference and diagnostics in units of a plain fit: python -m bench.inference."""

import io
import tracemalloc
from dataclasses import replace

import matplotlib
import numpy as np

import glmfast as gf
from bench.measuring import measure, report
from bench.workloads import FLIGHTS, WORKLOADS, flights


def seconds(call):
    return measure(call).seconds


def on_arrays(workload):
    x, y = workload.data()

    def fitted(**options):
        return gf.GLM(y, x, workload.family).fit(**options)

    fit, plain = fitted(), seconds(fitted)
    print(f"1,000,000 x 50 {workload.family}: a plain fit takes {plain:.3g} s")
    clusters = {"groups": np.random.default_rng(0).integers(0, 10_000, len(y))}
    for kind, limit in {"HC0": 1, "cluster": 1, "HC3": 2}.items():
        options = {"cov_type": kind, "cov_kwds": clusters if kind == "cluster" else None}
        added = seconds(lambda options=options: fitted(**options)) / plain - 1
        yield report(f"{kind} adds", added, at_most=limit)
    profiles = seconds(lambda: gf.confint(fit, coefficients=["const", "x1", "x2", "x3"]))
    yield report("a profile interval", profiles / 4 / plain, at_most=6)
    yield report("influence", seconds(lambda: gf.influence(fit)) / plain, at_most=2)
    tracemalloc.start()
    gf.influence(fit)
    share = tracemalloc.get_traced_memory()[1] / x.nbytes
    tracemalloc.stop()
    yield report("its peak of NumPy memory, as a share of X", share, at_most=0.5)
    sheet = seconds(lambda: gf.plots.diagnostics(fit).savefig(io.BytesIO(), format="png"))
    yield report("the diagnostics as a PNG, in seconds", sheet, at_most=3 + 10 * plain)


def on_flights():
    table = flights()
    fit = gf.glm(FLIGHTS, table, "binomial")
    plain = seconds(lambda: gf.glm(FLIGHTS, table, "binomial"))
    print(f"Flights: a plain fit takes {plain:.3g} s")
    each = seconds(lambda: gf.anova(fit)) / len(gf.anova(fit))
    return report("a type II test, for each term", each / plain, at_most=1)


if __name__ == "__main__":
    matplotlib.use("agg")
    logistic = WORKLOADS["tall-binomial"]
    met = [*on_arrays(logistic), *on_arrays(replace(logistic, family="poisson")), on_flights()]
    raise SystemExit(not all(met))
