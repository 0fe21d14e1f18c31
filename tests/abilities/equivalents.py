"""Kinds of model that equal a plain GLM, whose own cells are checked against its naive twin."""

import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from glmfast.errors import NotApplicable
from glmfast.results.fit import KINDS
from tests.abilities.twins import DATA

NAMES = ["x", "noise"]
ROWS = DATA.assign(pair=np.arange(len(DATA)) // 2, z=np.cos(np.arange(len(DATA))))
ROWS["case"] = 1 * (ROWS.groupby("pair")["share"].transform("max") == ROWS["share"])
CASES, CONTROLS = (ROWS[ROWS["case"] == k] for k in (1, 0))
# A pair's likelihood is that of a logistic model of its difference, whichever way that is taken.
SIDES = np.resize([1, -1], len(CASES))
PAIRS = (CASES[NAMES] - CONTROLS[NAMES].to_numpy()).mul(SIDES, axis=0).assign(first=SIDES > 0)
# Each row twice, once in each group. So the groups do not differ at all.
TWICE = pd.concat([ROWS.assign(copy=k) for k in "ab"], ignore_index=True)


def without_variance(terms, y="counts", family="poisson", **options):
    with pytest.warns(gf.BoundaryWarning):
        return gf.glm(f"{y} ~ {terms} + (1 | copy)", TWICE, family, **options)


def of_rows(rows, more):
    return lambda terms, y="counts", family="poisson": gf.glm(
        f"{y} ~ {terms} + {more}", rows, family
    )


# Without a penalty a smooth is a regression spline.
SMOOTH, SPLINE = "s(z, k=4, penalty=0)", "cr(z, df=3, constraints='center')"
EQUIVALENTS = {
    "additive": (of_rows(ROWS, SMOOTH), of_rows(ROWS, SPLINE)),
    "additive_mixed": (
        lambda terms, *rest: without_variance(f"{terms} + {SMOOTH}", *rest, reml=False),
        of_rows(TWICE, SPLINE),
    ),
    "mixed": (
        without_variance,
        lambda terms, y="counts", family="poisson": gf.glm(f"{y} ~ {terms}", TWICE, family),
    ),
    "absorbed": (
        lambda terms, y="counts", family="poisson": gf.glm(f"{y} ~ {terms} | g", ROWS, family),
        lambda terms, y="counts", family="poisson": gf.glm(f"{y} ~ {terms} + g", ROWS, family),
    ),
    "gee": (
        lambda terms, y="counts", family="poisson": gf.gee(
            f"{y} ~ {terms}", ROWS, family, np.arange(len(ROWS))
        ),
        lambda terms, y="counts", family="poisson": gf.glm(
            f"{y} ~ {terms}", ROWS, family, cov_type="HC0"
        ),
    ),
    # Under flat priors the normal approximation is the likelihood's.
    "bayesian": (
        lambda terms, y="counts", family="poisson": gf.bayesian(
            f"{y} ~ {terms}", ROWS, family, gf.priors.Flat(), seed=0, method="laplace"
        ),
        lambda terms, y="counts", family="poisson": gf.glm(f"{y} ~ {terms}", ROWS, family),
    ),
    # No residual is large enough to be clipped.
    "robust": (
        lambda terms, y="counts", family="poisson": gf.robust(f"{y} ~ {terms}", ROWS, family, 30),
        lambda terms, y="counts", family="poisson": gf.glm(f"{y} ~ {terms}", ROWS, family),
    ),
    "conditional_logit": (
        lambda terms: gf.conditional_logit(f"case ~ {terms}", ROWS, "pair"),
        lambda terms: gf.glm(f"first ~ 0 + {terms}", PAIRS, "binomial", convention="r"),
    ),
}


def reloaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "model.json"))
        return gf.load(Path(folder, "model.json"))


def numbers(found):
    """Of a plot, a table or an array; without the rows that only the dummies have."""
    if hasattr(found, "axes") and hasattr(found, "savefig"):
        return np.concatenate([numbers(ax) for ax in found.axes])
    if hasattr(found, "lines"):
        drawn = [line.get_xydata() for line in found.lines]
        return np.concatenate([*drawn, *(own.get_offsets() for own in found.collections)]).ravel()
    if isinstance(found, pd.DataFrame | pd.Series):
        found = found[[name in NAMES or not isinstance(name, str) for name in found.index]]
        found = (
            found.loc[:, [name for name in found if "(z" not in str(name)]]
            if found.ndim > 1
            else found
        )
        found = found.drop(columns=["Intercept", "g", "g[T.b]", "g[T.c]"], errors="ignore")
    return np.asarray(found, float)


# Where the usual call of a cell gives nothing that the two fits have in common.
CALLS = {
    "fit.summary": lambda fit, _: fit.summary().coefficients,
    "fit.save": lambda fit, _: reloaded(fit).conf_int(),
    "fit.without_data": lambda fit, _: fit.without_data().conf_int(),
    "fit.with_covariance": lambda fit, _: fit.with_covariance("HC0").bse,
    "fit.family": lambda fit, _: fit.family.variance(3.0),
    "fit.t_test": lambda fit, _: fit.t_test("x = noise").sd,
    "fit.wald_test": lambda fit, _: fit.wald_test("x = 0, noise = 1").statistic,
    "gf.anova": lambda fit, _: gf.anova(fit).iloc[:, :4],
    "gf.delta_method": lambda fit, _: gf.delta_method(fit, lambda b: b["x"] * b["noise"]),
    "gf.compare": lambda fit, refit: gf.compare(refit("x"), fit)[["aic", "df", "pvalue"]].values,
    "gf.vuong": lambda _, refit: gf.vuong(refit("x"), refit("noise"))["statistic"].values,
    "gf.step": lambda fit, _: gf.step(fit).params,
    "gf.bootstrap": lambda fit, _: gf.bootstrap(fit, 40, seed=1).conf_int(method="bca"),
    "gf.marginal_effects": lambda fit, _: gf.marginal_effects(fit),
    "gf.plots.coefficients": lambda fit, _: gf.plots.coefficients(fit).lines[1].get_xdata()[0],
    "gf.plots.convergence": lambda fit, _: gf.plots.convergence(fit).lines[0].get_ydata()[-1],
    "gf.plots.scale_location": lambda fit, _: (
        gf.plots.scale_location(fit).collections[0].get_offsets()[:, 0]
    ),
    "gf.plots.diagnostics": lambda fit, _: gf.plots.diagnostics(fit).axes[0],
    "gf.effects": lambda fit, _: gf.effects(fit, "x"),
    "gf.marginal_means": lambda fit, _: gf.marginal_means(fit, {"x": [1, 2]}, by="event").values,
    "gf.contrasts": lambda fit, _: gf.contrasts(fit, {"x": [1, 2]}, "event", kind="ratio").values,
    "gf.relativities": lambda fit, _: gf.relativities(fit).set_index("variable").iloc[:, 1:],
    "gf.evaluate": lambda fit, _: [gf.evaluate(fit), gf.evaluate(fit, ROWS[:99].assign(copy="a"))],
    "gf.table": lambda fit, _: float(gf.table(fit).as_frame().loc["x"].item().split()[0]),
    "gf.plots.residuals_predictors": lambda fit, _: gf.plots.residuals_predictors(fit, "x"),
    "gf.check": lambda fit, _: len(gf.check(fit)),
    "gf.quasi_variances": lambda _, refit: gf.quasi_variances(refit("x + g"), "g").values,
    "gf.hosmer_lemeshow": lambda _, refit: (
        gf.hosmer_lemeshow(refit("x", "event", "binomial")).values
    ),
    "fit.predict": lambda fit, _: fit.predict(ROWS),
    "fit.predict_batches": lambda fit, _: next(fit.predict_batches(lambda: [ROWS])),
    "fit.get_prediction": lambda fit, _: fit.get_prediction(ROWS).conf_int(),
    "prediction_interval": lambda fit, _: fit.get_prediction(ROWS).prediction_interval(),
    **{
        f"gf.{name}": lambda fit, _, name=name: (
            getattr(gf, name)(fit).select_dtypes("number").values
        )
        for name in ("goodness_of_fit", "overdispersion_test", "zero_test", "link_test")
    },
    "gf.auc": lambda _, refit: gf.auc(refit("x", "event", "binomial")),
    "gf.brier_score": lambda _, refit: gf.brier_score(refit("x", "event", "binomial")),
    "gf.plots.roc": lambda _, refit: gf.plots.roc(refit("x", "event", "binomial")),
}
# Those of a conditional model that count its subjects, by each case's chance within its pair.
OF_SUBJECTS = {
    "fit.predict": (lambda fit: fit.predict(ROWS)[CASES.index], lambda p: p),
    "fit.fittedvalues": (lambda fit: fit.fittedvalues[CASES.index], lambda p: p),
    "fit.resid_response": (lambda fit: fit.resid_response[CONTROLS.index], lambda p: p - 1),
    "fit.resid_pearson": (lambda fit: fit.resid_pearson[CASES.index] ** 2, lambda p: 1 / p - 1),
    "fit.resid_deviance": (lambda f: f.resid_deviance[CASES.index] ** 2, lambda p: -2 * np.log(p)),
    "gf.residuals": (lambda f: gf.residuals(f)[CONTROLS.index] ** 2, lambda p: -2 * np.log(p)),
    "fit.bic": (lambda fit: fit.bic, lambda p: 2 * np.log(len(ROWS)) - 2 * np.log(p).sum()),
    "fit.pseudo_rsquared": (
        lambda fit: fit.pseudo_rsquared("mcfadden"),
        lambda p: 1 - np.log(p).mean() / np.log(0.5),
    ),
}
# Of a mixed model, where its variance counts as a parameter or has no counterpart.
OF_GROUPS = {
    "fit.aic": (lambda fit: fit.aic, lambda plain: plain.aic + 2),
    "fit.bic": (lambda fit: fit.bic, lambda plain: plain.bic + np.log(len(TWICE))),
    "fit.predict": (lambda fit: fit.predict(TWICE), lambda plain: plain.mu),
    "fit.predict_batches": (lambda f: next(f.predict_batches(lambda: [TWICE])), lambda p: p.mu),
    "fit.get_prediction(random='zero')": (
        lambda fit: fit.get_prediction(random="zero").conf_int(),
        lambda plain: plain.get_prediction().conf_int(),
    ),
    "gf.compare": (
        lambda fit: gf.compare(EQUIVALENTS[fit._kind.name][0]("x"), fit)["statistic"].iloc[1],
        lambda plain: gf.anova(plain)["statistic"]["noise"],
    ),
    "gf.random_effects": (lambda fit: gf.random_effects(fit)["copy"], lambda _: 0),
    "gf.variance_components": (lambda fit: gf.variance_components(fit)["estimate"], lambda _: 0),
    "gf.plots.random_effects": (
        lambda f: gf.plots.random_effects(f).lines[1].get_xdata(),
        lambda _: 0,
    ),
}
# Of an estimating equation, whose tests are Wald's.
OF_EQUATIONS = {
    "gf.anova": (gf.anova, lambda plain: gf.anova(plain, test="wald")),
    "gf.compare": (
        lambda fit: gf.compare(EQUIVALENTS["gee"][0]("x"), fit)["pvalue"].iloc[1],
        lambda plain: plain.pvalues["noise"],
    ),
    "fit.with_covariance": (
        lambda fit: fit.with_covariance("nonrobust").bse,
        lambda plain: plain.with_covariance("nonrobust").bse,
    ),
}


@cache
def fits(kind):
    return [refit("x + noise") for refit in EQUIVALENTS[kind]]


def check_posterior(function, own, plain, call):
    """Its numbers are a sample's, so they differ from the plain fit's by a little."""
    if function in ("gf.loo", "gf.compare"):
        smaller = EQUIVALENTS["bayesian"][0]("x")
        found = gf.loo(own) if function == "gf.loo" else gf.compare(smaller, own).iloc[1]
        optimism = np.sum(gf.influence(plain)["leverage"] * plain.resid_pearson**2)
        assert_allclose(found["elpd"], plain.llf - (optimism + len(plain.params)) / 2, atol=0.2)
    elif function == "gf.plots.binned_residuals":  # whose bins turn on the order of near ties
        assert abs(call(own).collections[-1].get_offsets()[:, 1].mean()) < 0.05
    elif function in ("gf.plots.traces", "gf.plots.posteriors"):
        assert [ax.get_title() for ax in call(own).axes if ax.has_data()] == list(own.params.index)
    elif function == "gf.plots.predictive_check":
        assert call(own).lines[-1].get_xdata()[250] == np.median(ROWS["counts"])
    else:
        ask = CALLS.get(function, lambda fit, _: call(fit))
        found = [ask(*pair) for pair in zip((own, plain), EQUIVALENTS["bayesian"], strict=True)]
        if function in ("gf.marginal_means", "gf.contrasts"):
            found = [table[:, [0, 1, -2, -1]] for table in found]
        elif isinstance(found[0], pd.DataFrame):
            found[1] = found[1][found[0].columns]
        ours, theirs = map(numbers, found)
        is_close = np.isclose(ours, theirs, rtol=0.05, atol=0.02, equal_nan=True)
        assert is_close.mean() > (0.85 if function == "prediction_interval" else 0.99)


def check_by_equivalent(kind, function, call):
    own, plain = fits(kind)
    if not KINDS[kind]._kind.answers(function):
        with pytest.raises(NotApplicable):
            call(own)
    elif function in ("gf.smooths", "gf.plots.smooths"):
        test = gf.anova(plain, test="wald")["statistic"][SPLINE]
        assert_allclose(gf.smooths(own)[["edf", "statistic"]], [[3, test]], rtol=1e-4)
        z, curve = gf.plots.smooths(own).axes[0].lines[0].get_data()
        assert_allclose(
            curve,
            plain.predict({"x": 0, "noise": 0, "z": z}, which="linear") - plain.params.iloc[0],
            atol=1e-5,
        )
    elif kind.endswith("mixed") and function in OF_GROUPS:
        ask, expected = OF_GROUPS[function]
        assert_allclose(ask(own), expected(plain), rtol=1e-6)
    elif kind == "bayesian":
        check_posterior(function, own, plain, call)
    elif kind in ("gee", "robust") and function in OF_EQUATIONS:
        ask, expected = OF_EQUATIONS[function]
        assert_allclose(ask(own), expected(plain), rtol=1e-6)
    elif function == "gf.bootstrap(kind='parametric')":
        assert_allclose(gf.bootstrap(own, 40, "parametric", seed=1).bse, own.bse, rtol=0.4)
    elif function == "gf.fixed_effects":
        expected = plain.params["Intercept"] + np.r_[0, plain.params[["g[T.b]", "g[T.c]"]]]
        assert_allclose(call(own)["g"]["estimate"], expected, rtol=1e-7)
    elif kind == "conditional_logit" and function in OF_SUBJECTS:
        ask, expected = OF_SUBJECTS[function]
        chances = np.abs(plain.mu - (SIDES < 0))
        assert_allclose(ask(own), expected(chances), rtol=1e-6)
    else:
        ask = CALLS.get(function, lambda fit, _: call(fit))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The variance of 'Intercept'")
            found = [
                numbers(ask(*pair)) for pair in zip(fits(kind), EQUIVALENTS[kind], strict=True)
            ]
        assert found[0].size
        assert_allclose(*found, rtol=1e-5, atol=1e-6)
