"""Influence and the diagnostic sheet at 1e6 by 50, against a plain fit of the same data."""

import io
import timeit
import tracemalloc

import matplotlib
import numpy as np

import glmfast as gf


def seconds(function, repeat):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def measure(x, y, family):
    fit = gf.GLM(y, x, family).fit()
    plain = seconds(lambda: gf.GLM(y, x, family).fit(), 3)
    ratio = seconds(lambda: gf.influence(fit), 3) / plain
    tracemalloc.start()
    gf.influence(fit)
    share = tracemalloc.get_traced_memory()[1] / x.nbytes
    tracemalloc.stop()
    sheet = seconds(lambda: gf.plots.diagnostics(fit).savefig(io.BytesIO(), format="png"), 1)
    print(
        f"{family}: fit {plain:.2f} s; influence {ratio:.2f} fits (target 2) and {share:.2f} of X "
        f"(target 0.5); sheet {sheet:.2f} s (target {3 + 10 * plain:.2f})"
    )
    return ratio <= 2 and share < 0.5 and sheet <= 3 + 10 * plain


def main():
    matplotlib.use("agg")
    random = np.random.default_rng(0)
    x = random.standard_normal((1_000_000, 50))
    x[:, 0] = 1
    mu = np.exp(x @ random.normal(0, 0.1, 50))
    responses = {"binomial": random.binomial(1, mu / (1 + mu)), "poisson": random.poisson(mu)}
    met = [measure(x, y, family) for family, y in responses.items()]
    raise SystemExit(not all(met))


if __name__ == "__main__":
    main()
