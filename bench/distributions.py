"""Further distributions against R's glmmTMB and survreg: python -m bench.distributions."""

import numpy as np
import pandas as pd
from scipy.special import expit

import glmfast as gf
from bench.measuring import in_r, isolated, measure, report

TERMS = " + ".join(f"x{k}" for k in range(1, 10))
SECOND = "~ x1 + x2"
# The rows, R's family, and the target.
CASES = {
    "beta": (200_000, "beta_family()", 30),
    "negative_binomial": (200_000, "nbinom2", 30),
    "conway_maxwell": (14_000, "compois", 30),
    "weibull": (200_000, None, 10),
}


def table(family):
    rng, n_rows = np.random.default_rng(0), CASES[family][0]
    x = rng.normal(size=(9, n_rows))
    eta, size = np.einsum("j,ji", np.linspace(-0.2, 0.3, 9), x), np.exp(1.5 + 0.3 * x[0])
    y = {
        "beta": lambda: rng.beta(3 * size * expit(eta), 3 * size * expit(-eta)).clip(
            1e-9, 1 - 1e-9
        ),
        "negative_binomial": lambda: rng.poisson(rng.gamma(size, np.exp(1 + eta) / size)),
        "conway_maxwell": lambda: rng.binomial(10, expit(eta)),
        "weibull": lambda: np.exp(eta) * rng.weibull(1.5, n_rows),
    }[family]()
    end = rng.uniform(0, 3, n_rows) if family == "weibull" else np.inf
    columns = {f"x{k + 1}": own for k, own in enumerate(x)}
    return pd.DataFrame({"y": np.minimum(y, end), "seen": 1 * (y < end), **columns})


def ours(family):
    data = table(family)
    if family == "weibull":
        return measure(lambda: gf.survival(f"y ~ {TERMS}", data, family, "seen").llf, 5)
    return measure(lambda: gf.distributional(f"y ~ {TERMS}", data, family, SECOND).llf, 5)


def theirs(family):
    """The seconds and the log-likelihood."""
    call = f"glmmTMB(y ~ {TERMS}, d, {CASES[family][1]}, dispformula = {SECOND})"
    if family == "weibull":
        call = f"survreg(Surv(y, seen) ~ {TERMS}, d)"
    return in_r(table(family), call, "c(logLik(fit))", "library(glmmTMB); library(survival)")


def main():
    for family, (n_rows, _, target) in CASES.items():
        found, (seconds, llf) = isolated(ours, family), theirs(family)
        label = f"{family}, {n_rows:,} rows ({found.seconds:.3g} s; R {seconds:.3g} s)"
        yield (
            report(label, seconds / found.seconds, at_least=target)
            and abs(found.result - llf) < 0.01
        )


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
