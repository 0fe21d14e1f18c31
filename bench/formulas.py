"""Whole calls from a frame, beside glum and statsmodels: python -m bench.formulas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import glmfast as gf
from bench.measuring import isolated, measure, report
from bench.workloads import FLIGHTS, flights


def many_levels(rows=2_000_000, levels=5000):
    rng = np.random.default_rng(0)
    numbers, codes = rng.standard_normal((20, rows)), rng.integers(0, levels, rows)
    eta = rng.normal(0, 0.1, 20) @ numbers + rng.normal(0, 0.3, levels)[codes]
    table = pd.DataFrame(numbers.T, columns=[f"x{k}" for k in range(20)])
    late = 1.0 * (rng.random(rows) < 1 / (1 + np.exp(-eta)))
    return table.assign(group=pd.Categorical(codes), late=late)


def run(library, make, formula):
    """The measurement, with the fitted means of the first rows as its result."""
    table = make()
    if library == "glum":
        from glum import GeneralizedLinearRegressor

        x, y = table.drop(columns="late"), table["late"]
        model = GeneralizedLinearRegressor(
            family="binomial", alpha=0, drop_first=True, gradient_tol=1e-6
        )
        measured = measure(lambda: model.fit(x, y))
        return measured._replace(result=model.predict(x[:1000]))
    if library == "statsmodels":
        import statsmodels.api as sm

        def fit():
            return sm.GLM.from_formula(formula, table, family=sm.families.Binomial()).fit()
    else:
        gf.glm("y ~ x", {"y": [1, 2, 4], "x": [1, 2, 3]})  # so that no import is counted

        def fit():
            return gf.glm(formula, table, "binomial")

    measured = measure(lambda: (fitted := fit(), fitted.bse)[0])
    return measured._replace(result=np.asarray(measured.result.predict(table[:1000])))


def compare(title, make, formula, targets):
    ours = isolated(run, "glmfast", make, formula)
    print(f"{title}: {ours.seconds:.3g} s")
    met = [report("added MB", ours.megabytes, at_most=1000)]
    for library, target in targets.items():
        theirs = isolated(run, library, make, formula)
        met.append(np.allclose(theirs.result, ours.result, atol=1e-4))
        label = f"against {library} ({theirs.seconds:.3g} s, means agree: {met[-1]})"
        met.append(report(label, theirs.seconds / ours.seconds, at_least=target))
    return all(met)


def saved_size():
    with tempfile.TemporaryDirectory() as folder:
        gf.glm(FLIGHTS, flights(), "binomial").save(path := Path(folder, "flights.json"))
        return report("saved flights model, kB", path.stat().st_size / 1e3, at_most=1000)


if __name__ == "__main__":
    met = [
        compare("Flights", flights, FLIGHTS, {"glum": 8, "statsmodels": 300}),
        saved_size(),
        compare("2,000,000 x 20 and 5,000 levels", many_levels, "late ~ .", {"glum": 1}),
    ]
    raise SystemExit(not all(met))
