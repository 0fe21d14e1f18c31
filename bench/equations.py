"""GEE against statsmodels, and the outlier-resistant fit against ours: python -m
bench.equations."""

import numpy as np
import pandas as pd
from scipy.special import expit

import glmfast as gf
from bench.measuring import isolated, measure, report

COLUMNS = [f"x{k}" for k in range(1, 8)]
FORMULA = "y ~ " + " + ".join(COLUMNS)


def table(n_rows, family):
    """In groups of sixteen. One count in twenty is wild."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(7, n_rows)), np.arange(n_rows) // 16
    eta = 0.3 + np.einsum("j,ji", np.linspace(-0.4, 0.5, 7), x)
    if family == "binomial":
        y = rng.random(n_rows) < expit(eta + 0.8 * rng.normal(size=n_rows)[g])
    else:
        y = rng.poisson(np.exp(eta)) + 50 * (rng.random(n_rows) < 0.05)
    return pd.DataFrame({"y": 1.0 * y, "g": g, **dict(zip(COLUMNS, x, strict=True))})


def grouped(correlation):
    data = table(400_000, "binomial")
    return measure(lambda: gf.gee(FORMULA, data, "binomial", "g", correlation).params.to_numpy(), 5)


def with_statsmodels():
    import statsmodels.api as sm

    data = table(400_000, "binomial")

    def fit():
        given = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
        return sm.GEE.from_formula(FORMULA, "g", data, **given).fit().params.to_numpy()

    return measure(fit, 1)


def one_large_group(correlation):
    data = table(116_000, "binomial").assign(g=lambda d: d["g"].clip(upper=1000))
    data["y"] += 1.0 * (data["g"] < 1000)
    return measure(lambda: gf.gee(FORMULA, data, "gaussian", "g", correlation).converged, 1)


def counts(function):
    data = table(1_000_000, "poisson")
    return measure(lambda: function(FORMULA, data, "poisson").converged, 5)


def main():
    ours, theirs = isolated(grouped, "exchangeable"), isolated(with_statsmodels)
    label = f"Exchangeable GEE ({ours.seconds:.3g} s; statsmodels {theirs.seconds:.3g} s)"
    agree = np.allclose(ours.result, theirs.result, atol=1e-5)
    yield report(label, theirs.seconds / ours.seconds, at_least=50) and agree
    for name in ("ar1", "unstructured"):
        print(f"  The same, {name}: {isolated(grouped, name).seconds:.3g} s")
    for name in ("exchangeable", "ar1"):
        found = isolated(one_large_group, name)
        label = f"A group of 100,000 rows, {name} ({found.seconds:.3g} s): MB"
        yield report(label, found.megabytes, at_most=200) and found.result
    robust, plain = (isolated(counts, own) for own in (gf.robust, gf.glm))
    label = f"A robust Poisson fit in plain ones ({robust.seconds:.3g} s; {plain.seconds:.3g} s)"
    yield report(label, robust.seconds / plain.seconds, at_most=10) and robust.result


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
