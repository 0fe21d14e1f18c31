"""A tariff and what follows its fit: python -m bench.tariff. It needs 8 GB of memory."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import glmfast as gf
from bench.measuring import isolated, measure, report
from bench.workloads import TARIFF_LEVELS, Workload, tariff, tariff_formula

NOT_PREDICTORS = ["years", "claims", "spread", "cost"]


def fit(data, formula=None, family="poisson", **options):
    found = gf.glm(formula or tariff_formula(), data, family, exposure="years", **options)
    assert found.bse is not None
    return found


def ratio(label, call, other, *, at_most, rounds=3):
    """The two are timed in turn, as the machine's pace drifts."""
    pairs = [(measure(call, 0).seconds, measure(other, 0).seconds) for _ in range(rounds)]
    seconds, others = np.min(pairs, axis=0)
    return report(f"{label} ({seconds:.3g} s, {others:.3g} s)", seconds / others, at_most=at_most)


def against_glum(table):
    from glum import GeneralizedLinearRegressor

    x, y, offset = table.drop(columns=NOT_PREDICTORS), table["claims"], np.log(table["years"])
    model = GeneralizedLinearRegressor(
        family="poisson", alpha=0, drop_first=True, gradient_tol=1e-6
    )
    theirs = measure(lambda: model.fit(x, y, offset=offset)).seconds
    errors = measure(lambda: model.std_errors(x, y, offset=offset, robust=False)).seconds
    ours = measure(lambda: fit(table))
    means = ours.result.predict(table[:1000]), model.predict(x[:1000], offset=offset[:1000])
    label = f"against glum ({ours.seconds:.3g} s; {theirs:.3g} s and {errors:.3g} s for its errors)"
    return report(label, (theirs + errors) / ours.seconds, at_least=15) and np.allclose(
        *means, rtol=1e-3
    )


def in_plain_fits(table):
    plain = partial(fit, table)
    for spline in ("bs({}, df=6)", "cr({}, df=6, constraints='center')"):
        formula = tariff_formula(numbers=" + ".join(map(spline.format, ("age", "value"))))
        yield ratio(f"two {spline[:2]} terms", partial(fit, table, formula), plain, at_most=1.6)
    yield ratio("marginal effects", partial(gf.marginal_effects, plain()), plain, at_most=3)
    pairs = partial(gf.contrasts, plain(), "f3", pairs="all")
    yield ratio("all contrasts of a factor", pairs, plain, at_most=1)
    logistic = partial(gf.glm, tariff_formula("I(claims > 0)"), table, "binomial")
    effects = partial(gf.marginal_effects, logistic())
    yield ratio("the same of a logistic fit", effects, logistic, at_most=3)
    counts = partial(fit, table, tariff_formula("spread"), "negative_binomial")
    yield ratio("negative binomial, alpha estimated", counts, plain, at_most=2)
    costs = partial(fit, table, tariff_formula("cost"))
    given = partial(costs, gf.families.Tweedie(var_power=1.45))
    yield ratio("Tweedie, power estimated", partial(costs, "tweedie"), given, at_most=6)
    predict = partial(plain().predict, table[:1].to_dict("records")[0])
    yield report("one row as a dict, ms", 1e3 * measure(predict).seconds, at_most=0.14)


def from_sources(table):
    import dask.dataframe as dd

    with tempfile.TemporaryDirectory() as folder:
        table = table.drop(columns=["spread", "cost"])
        table.to_parquet(path := Path(folder, "whole.parquet"))
        dd.from_pandas(table, npartitions=8).to_parquet(parts := Path(folder, "parts"))
        label = "Parquet, against read_parquet and a fit"
        yield ratio(label, partial(fit, path), lambda: fit(pd.read_parquet(path)), at_most=1.3)
        label = "Dask, against the path of the same files"
        yield ratio(label, lambda: fit(dd.read_parquet(parts)), partial(fit, parts), at_most=2)


def with_clusters(table):
    rng = np.random.default_rng(1)
    zone, owner = (rng.integers(0, count, len(table)) for count in (1500, 100_000))
    table = table.assign(zone=pd.Categorical(zone), owner=owner)
    for name, terms in (("alone", "claims ~ age + value"), ("with the tariff's", tariff_formula())):
        model = partial(fit, table, f"{terms} + zone")
        clustered = partial(model, cov_type="cluster", cov_kwds={"groups": "owner"})
        label = f"100,000 clusters against HC1; a factor of 1,500 levels {name}"
        yield ratio(label, clustered, partial(model, cov_type="HC1"), at_most=3, rounds=2)


def dense():
    for rows, columns, target in ((1_000_000, 50, 1.4), (200_000, 280, 2), (100_000, 900, 2.5)):
        x, y = Workload(rows, columns, "binomial").data()
        logistic, product = gf.GLM(y, x, "binomial").fit, partial(np.matmul, x.T, x)
        yield ratio(f"{rows:,} x {columns} logistic, in X.T @ X", logistic, product, at_most=target)


def scaled(rows, repeats):
    fit(tariff(1000, (2,)), tariff_formula(n_factors=1))  # so that no import is counted
    table = tariff(rows, TARIFF_LEVELS * repeats)
    formula = tariff_formula(n_factors=len(TARIFF_LEVELS) * repeats)
    return measure(lambda: fit(table, formula), 3)[:2]


def main():
    table = tariff()
    yield against_glum(table)
    for results in (in_plain_fits(table), from_sources(table), with_clusters(table), dense()):
        yield from results
    for rows, repeats in ((2_000_000, 1), (20_000_000, 1), (2_000_000, 3)):
        seconds, megabytes = isolated(scaled, rows, repeats)
        print(f"  {rows:,} rows, {12 * repeats} factors: {seconds:.3g} s, {megabytes:.0f} MB added")


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
