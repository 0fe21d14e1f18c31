"""The score on awkward problems, and the cost of hard fits: python -m bench.hard_fits."""

import timeit
import warnings
from contextlib import suppress

import numpy as np
import statsmodels.api as sm

import glmfast as gf
from bench.workloads import Workload
from tests.solver.awkward import KINDS, deviance, lowest_deviance_near, problem

LINKS = {"inverse": "InversePower", "cloglog": "CLogLog"}


def statsmodels_deviance(arguments):
    link = getattr(sm.families.links, LINKS.get(arguments["link"], arguments["link"].title()))()
    family = getattr(sm.families, arguments["family"].title())(link)
    with suppress(ValueError):
        model = sm.GLM(arguments["endog"], arguments["exog"], family, arguments["offset"])
        return deviance(model.fit().params, **arguments)
    return np.inf


def score():
    """A fit counts if it is valid, and within 1e-6 of the lowest deviance found."""
    reached = np.zeros(2, int)
    for kind in KINDS:
        for seed in range(25):
            arguments = problem(kind, seed)
            fit = gf.GLM(**arguments).fit()
            found = np.array([deviance(fit.params, **arguments), statsmodels_deviance(arguments)])
            lowest = min(found.min(), lowest_deviance_near(fit, arguments))
            reached += found <= lowest + 1e-6
    print(f"optimum reached of {25 * len(KINDS)}: glmfast {reached[0]}, statsmodels {reached[1]}")


def seconds(call, repeat=4):
    return min(timeit.repeat(call, number=1, repeat=repeat))


def costs():
    x, y = Workload(1_000_000, 20, "binomial", 0, 0).data()
    plain = seconds(lambda: gf.GLM(y, x, "binomial").fit())
    firth = seconds(lambda: gf.GLM(y, x, "binomial").fit(firth=True))
    print(f"Firth: {firth / plain:.1f} plain fits (at most 10)")

    rng = np.random.default_rng(1)
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(x[:, :6].mean(axis=1))))
    ours = seconds(lambda: gf.GLM(counts, x, "negative_binomial").fit())
    theirs = seconds(lambda: sm.NegativeBinomial(counts, x).fit(disp=False).bse, 1)
    print(f"negative binomial: {ours:.2f} s, {theirs / ours:.0f}x statsmodels (at least 20)")

    x[:, -1] = rng.random(len(y)) < 0.01
    y[x[:, -1] == 1] = 0
    separated = seconds(lambda: gf.GLM(y, x, "binomial").fit())
    print(f"one separated level: {separated / plain:.1f} plain fits (at most 10)")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    score()
    costs()
