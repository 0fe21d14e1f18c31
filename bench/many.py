"""Many models against a statsmodels loop over ready arrays: python -m bench.many."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import glmfast as gf
from bench.measuring import measure, report


def compare(title, call, pairs, family):
    ours = measure(call)
    theirs = measure(
        lambda: [(fit := sm.GLM(y, x, family).fit()).params / fit.bse for y, x in pairs]
    )
    agree = np.allclose(ours.result.tvalues, theirs.result, atol=1e-2)
    print(f"{title}: {ours.seconds:.3g} s; statsmodels {theirs.seconds:.3g} s; agree: {agree}")
    return report("ratio", theirs.seconds / ours.seconds, at_least=30) and agree


def main():
    rng = np.random.default_rng(0)
    x = gf.add_constant(rng.normal(size=(400_000, 4)))
    table = pd.DataFrame(x[:, 1:], columns=list("abcd"))
    table["y"] = 1.0 * (rng.random(len(x)) < 1 / (1 + np.exp(-x @ [0.2, 0.5, -0.5, 0.3, 0])))
    table["shop"] = rng.permutation(np.arange(len(x)) % 2000)
    pairs = [(rows["y"].to_numpy(), x[rows.index]) for _, rows in table.groupby("shop")]
    yield compare(
        "2,000 logistic models of 200 shuffled rows",
        lambda: gf.fit_groups("y ~ a + b + c + d", table, by="shop", family="binomial"),
        pairs,
        sm.families.Binomial(),
    )
    counts = 1.0 * rng.poisson(np.exp(x[:500] @ rng.normal(0, 0.3, (5, 5000))))
    yield compare(
        "5,000 Poisson responses on 500 x 5",
        lambda: gf.fit_responses(counts, x[:500], "poisson"),
        [(column.copy(), x[:500]) for column in counts.T],
        sm.families.Poisson(),
    )


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
