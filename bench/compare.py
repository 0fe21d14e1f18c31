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


def floors(name):
    """The time to read X once, and that of NumPy's X.T @ X, both on all threads."""
    x, _ = WORKLOADS[name].data()
    ones = np.ones(x.shape[1])
    return measure(lambda: x @ ones, 0.5).seconds, measure(lambda: x.T @ x, 0.5).seconds


def compare(name):
    """Print one row, and return whether the answers agree and the targets hold."""
    workload = WORKLOADS[name]
    results = {library: isolated(run, library, name) for library in LIBRARIES}
    seconds, _, coefficients, errors = results["glmfast"]
    agree = np.allclose(results["statsmodels"][3], errors, rtol=1e-3)
    agree &= all(np.max(np.abs(r[2] - coefficients) / errors) < 0.1 for r in results.values())
    fastest = min(LIBRARIES[2:], key=lambda peer: results[peer][0])
    cells, met = [], True
    for peer, target in (
        ("statsmodels", workload.against_statsmodels),
        (fastest, workload.against_fastest),
    ):
        ratio = results[peer][0] / seconds
        met &= ratio >= target
        cells.append(f"{ratio:.3g}× ({target}×{'' if ratio >= target else ', missed'})")
    read, product = (f"{1000 * taken:.3g}" for taken in isolated(floors, name))
    print(
        f"| {workload.rows:,} × {workload.columns} {workload.family} | {1000 * seconds:.3g} | "
        f"{read} | {product} | {cells[0]} | {fastest}: {cells[1]} "
        f"|{'' if agree else ' THE ANSWERS DIFFER'}",
        flush=True,
    )
    return agree and met


def layouts():
    print("\n1,000,000 x 50 binomial by layout; the target is under 40 MB")
    results = {layout: isolated(run, "glmfast", "tall-binomial", layout) for layout in LAYOUTS}
    for layout, (seconds, memory, *_) in results.items():
        print(f"{layout:16}{seconds:10.4g} s{memory:8.0f} MB")
    return all(result[1] < 40 for result in results.values())


if __name__ == "__main__":
    names = sys.argv[1:] or [*WORKLOADS, "layouts"]
    print("| Workload | glmfast, ms | reading X | X.T @ X | statsmodels | fastest peer |")
    outcomes = [layouts() if name == "layouts" else compare(name) for name in names]
    sys.exit(not all(outcomes))
