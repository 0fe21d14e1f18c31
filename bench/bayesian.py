"""Effective draws a second of a logistic posterior, beside R's: python -m bench.bayesian."""

import time

import numpy as np
import pandas as pd
from scipy.special import expit

import glmfast as gf
from bench.measuring import in_r, isolated, measure, report

COLUMNS = [f"x{k}" for k in range(1, 9)]
FORMULA = "y ~ " + " + ".join(COLUMNS)
PEERS = {
    "MCMClogit": f"MCMCpack::MCMClogit({FORMULA}, d, burnin = 500, mcmc = 5000, tune = 0.8)",
    "rstanarm": f"as.matrix(rstanarm::stan_glm({FORMULA}, binomial, d, chains = 2, cores = 2, "
    "iter = 600, refresh = 0))",
}


def table(n_rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, n_rows))
    y = rng.random(n_rows) < expit(np.einsum("j,ji", np.linspace(-0.4, 0.5, 8), x) - 0.5)
    return pd.DataFrame({"y": 1 * y, **dict(zip(COLUMNS, x, strict=True))})


def sampled(n_rows, draws):
    """The first call of a process, which imports ArviZ too."""
    data, start = table(n_rows), time.perf_counter()
    fit = gf.bayesian(FORMULA, data, "binomial", draws=draws, seed=0, progress=False)
    return time.perf_counter() - start, fit.sampling["ess"].min()


def approximated():
    data = table(1_000_000)
    calls = (
        lambda: gf.bayesian(FORMULA, data, "binomial", method="laplace"),
        lambda: gf.glm(FORMULA, data, "binomial"),
    )
    return [measure(own, 5).seconds for own in calls]


def main():
    seconds, size = isolated(sampled, 50_000, 1000)
    for name, call in PEERS.items():
        theirs, least = in_r(table(50_000), call, "min(coda::effectiveSize(fit))")
        label = f"{size / seconds:,.0f} a second, against {name}'s {least / theirs:.3g}"
        ratio = size / seconds / (least / theirs)
        yield report(label, ratio, at_least=20 if name == "MCMClogit" else 1)
    seconds, size = isolated(sampled, 1_000_000, 500)
    print(f"  A million rows: {size:,.0f} effective draws in {seconds:.3g} s")
    rough, plain = isolated(approximated)
    yield report(f"Laplace's approximation in plain fits ({rough:.3g} s)", rough / plain, at_most=3)


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
