"""Prints the comparison table: python -m bench.compare [workload ...] [layouts]."""

import sys

import numpy as np

from bench.measuring import isolated, measure
from bench.workloads import LIBRARIES, WORKLOADS, fitter

LAYOUTS = {
    "C order": lambda x: x,
    "Fortran order": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "float32": lambda x: x.astype(np.float32),
    "int32": lambda x: np.rint(x).astype(np.int32),
}


def run(library, name, layout="C order"):
    """The best time, the peak of added memory in MB, and the estimates."""
    workload = WORKLOADS[name]
    x, y = workload.data()
    x, fit = LAYOUTS[layout](x), fitter(library, workload)
    fit(x[:1000, :5].copy(), y[:1000])  # so that no import is counted
    seconds, megabytes, estimates = measure(lambda: fit(x, y))
    return seconds, megabytes, *estimates


def compare(name):
    """Print one workload, and return whether its answers agree and its targets hold."""
    workload = WORKLOADS[name]
    results = {library: isolated(run, library, name) for library in LIBRARIES}
    seconds, _, coefficients, errors = results["glmfast"]
    print(f"\n{workload.rows:,} x {workload.columns} {workload.family}, {workload.link} link")
    print(f"{'':16}{'seconds':>10}{'ratio':>8}{'added MB':>10}  largest difference in se")
    agree = np.allclose(results["statsmodels"][3], errors, rtol=1e-4)
    for library, (taken, memory, theirs, _) in results.items():
        gap = np.max(np.abs(theirs - coefficients) / errors)
        agree &= gap < 0.1
        print(f"{library:16}{taken:10.4g}{taken / seconds:8.1f}{memory:10.0f}  {gap:.1e}")
    ratios = results["statsmodels"][0], min(results[peer][0] for peer in LIBRARIES[2:])
    targets = workload.against_statsmodels, workload.against_fastest
    met = all(taken / seconds >= target for taken, target in zip(ratios, targets, strict=True))
    print(
        f"answers agree: {agree}; targets of {targets[0]}x and {targets[1]}x met: {met}", flush=True
    )
    return agree and met


def layouts():
    print("\n1,000,000 x 50 binomial by layout; the target is under 40 MB")
    results = {layout: isolated(run, "glmfast", "logistic", layout) for layout in LAYOUTS}
    for layout, (seconds, memory, *_) in results.items():
        print(f"{layout:16}{seconds:10.4g} s{memory:8.0f} MB")
    return all(result[1] < 40 for result in results.values())


if __name__ == "__main__":
    names = sys.argv[1:] or [*WORKLOADS, "layouts"]
    outcomes = [layouts() if name == "layouts" else compare(name) for name in names]
    sys.exit(not all(outcomes))
