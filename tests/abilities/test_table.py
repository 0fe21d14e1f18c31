"""Every cell of the table of abilities: a value by another route, or else a refusal."""

import pickle
import re
import tempfile
from operator import attrgetter
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmfast as gf
from glmfast.errors import NotApplicable
from glmfast.results.abilities import NEEDS
from glmfast.results.fit import KINDS
from tests.abilities.equivalents import EQUIVALENTS, check_by_equivalent
from tests.abilities.twins import DATA, TERMS, Twin, derivatives, design

X = design(DATA)
CELLS = {}
OF_EVENTS = ("gf.auc", "gf.brier_score", "gf.plots.roc", "gf.hosmer_lemeshow")


def cell(name, call=None):
    """By default the call is the attribute, or the function of the fit alone."""

    def register(check):
        owner, _, path = name.partition(".")
        CELLS[name] = call or (attrgetter(path) if owner == "fit" else attrgetter(path)(gf)), check
        return check

    return register


def equals(name, expected, call=None, rtol=1e-4):
    cell(name, call)(lambda found, t: assert_allclose(found, expected(t), rtol=rtol, atol=1e-6))


def peer(t):
    family = sm.families.Poisson() if t.y.max() > 1 else sm.families.Binomial()
    return sm.GLM(t.y, X, family).fit(tol=1e-12)


def errors(t):
    return np.sqrt(t.covariance.diagonal())


def of_x(fit):
    return next(name for name in fit.params.index if re.search(r"\bx$|_x$", name))


def place_of_x(t):
    return list(t.fit.params.index).index(of_x(t.fit))


def points(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


# Estimates and tests.

equals("fit.cov_params", lambda t: t.covariance, lambda fit: fit.cov_params(), 1e-3)
equals("fit.tvalues", lambda t: t.params / errors(t))
equals("fit.pvalues", lambda t: 2 * stats.norm.sf(abs(t.params / errors(t))), rtol=1e-3)
equals("fit.llf", lambda t: t.llf(), rtol=1e-10)
equals("fit.llnull", lambda t: t.refit("1", "~ 1").llf, rtol=1e-9)
equals("fit.aic", lambda t: 2 * len(t.params) - 2 * t.llf())
equals("fit.bic", lambda t: np.log(len(X)) * len(t.params) - 2 * t.llf())
equals(
    "fit.conf_int",
    lambda t: t.params[:, None] + np.outer(errors(t), stats.norm.interval(0.9)),
    lambda fit: fit.conf_int(0.1),
    1e-3,
)
equals(
    "fit.t_test",
    lambda t: t.errors_of(np.sum),
    lambda fit: fit.t_test(np.ones((1, len(fit.params)))).sd,
)
equals(
    "fit.wald_test",
    lambda t: t.params @ np.linalg.solve(t.covariance, t.params),
    lambda fit: fit.wald_test(np.eye(len(fit.params))).statistic,
)
equals(
    "fit.pseudo_rsquared",
    lambda t: 1 - np.exp(2 * (t.refit("1", "~ 1").llf - t.llf()) / len(X)),
    lambda fit: fit.pseudo_rsquared(),
)
equals(
    "gf.anova",
    lambda t: [2 * (t.llf() - t.refit(rest).llf) for rest in ("g + noise", "x + noise", "x + g")],
    lambda fit: gf.anova(fit)["statistic"][:3],
)
equals(
    "gf.anova(test='score')",
    lambda t: sm.GLM(t.y, X[:, :4], sm.families.Poisson()).fit().score_test(X[:, 4:])[0],
    lambda fit: gf.anova(fit, test="score")["statistic"]["noise"],
    1e-3,
)
equals(
    "gf.delta_method",
    lambda t: t.errors_of(lambda b: b[1] * b[2]),
    lambda fit: gf.delta_method(fit, lambda b: b.iloc[1] * b.iloc[2])["se"],
)
equals("gf.ratios", lambda t: t.errors_of(np.exp), lambda fit: gf.ratios(fit)["se"])
# The tolerance is four times the simulation's own error.
equals("gf.bootstrap", errors, lambda fit: gf.bootstrap(fit, 150, seed=1).bse, 0.25)
equals(
    "gf.bootstrap(kind='parametric')",
    errors,
    lambda fit: gf.bootstrap(fit, 150, "parametric", seed=1).bse,
    0.25,
)


@cell("fit.summary", lambda fit: fit.summary())
def _summary(summary, t):
    assert_allclose(summary.coefficients.iloc[:, 0], t.params)
    assert all(name in str(summary) for name in t.fit.params.index)


@cell("fit.with_covariance", lambda fit: fit.with_covariance("HC0"))
def _with_covariance(robust, t):
    scores = derivatives(lambda b: t.at(b).logpdf(t.y), t.params)
    assert_allclose(robust.bse, np.linalg.norm(t.covariance @ scores, axis=1), rtol=1e-4)
    assert t.fit.cov_type == "nonrobust" and gf.marginal_effects(robust).size


@cell("fit.without_data", lambda fit: fit.without_data())
def _without_data(light, t):
    assert_allclose(light.predict(DATA), t.mean)
    assert str(light.summary()) == str(t.fit.summary()) and len(pickle.dumps(light)) < 8000


for name in (
    "fixed_effects",
    "random_effects",
    "variance_components",
    "plots.random_effects",
    "smooths",
    "plots.smooths",
):
    cell(f"gf.{name}")(None)
cell(
    "fit.get_prediction(random='zero')",
    lambda fit: fit._parts_for("fit.get_prediction(random='zero')"),
)(None)


@cell("gf.compare", lambda fit: gf.compare(fit, fit))
def _compare(_, t):
    smaller = t.refit("x + noise")
    row = gf.compare(smaller, t.fit).iloc[1]
    assert_allclose(row["statistic"], 2 * (t.llf() - smaller.llf))
    assert row["df"] == len(t.params) - len(smaller.params)


@cell("gf.vuong", lambda fit: gf.vuong(fit, fit))
def _vuong(_, t):
    fits, densities = [t.refit("x"), t.refit("g")], []
    for fit in fits:
        params = fit.params.reindex(t.fit.params.index, fill_value=0).to_numpy()
        densities.append(t.at(params).logpdf(t.y))
    gaps = densities[0] - densities[1]
    expected = gaps.mean() / gaps.std(ddof=1) * len(gaps) ** 0.5
    assert_allclose(gf.vuong(*fits)["statistic"]["raw"], expected)


@cell("gf.confint")
def _confint(limits, t):
    for position in (place_of_x(t), len(t.params) - 1):
        for limit in limits.iloc[position]:
            assert_allclose(2 * (t.llf() - t.profile(position, limit)), 3.841459, rtol=1e-3)


@cell("gf.confint(method='score')", lambda fit: gf.confint(fit, "score"))
def _score_interval(limits, t):
    for limit in limits.loc["noise"]:
        mu = sm.GLM(t.y, X[:, :4], sm.families.Poisson(), offset=limit * X[:, 4]).fit().mu
        score = X.T @ (t.y - mu)
        assert_allclose(score @ np.linalg.solve(X.T * mu @ X, score), 3.841459, rtol=1e-3)


@cell("gf.step", lambda fit: gf.step(fit, "bic"))
def _step(chosen, t):
    smaller = t.refit("x + g")
    assert_allclose(chosen.params, smaller.params, atol=1e-5)
    assert_allclose(chosen.path["bic"], [t.fit.bic, smaller.bic])


@cell("gf.quasi_variances", lambda fit: gf.quasi_variances(fit, "g"))
def _quasi_variances(table, t):
    assert_allclose(
        table["quasi_variance"][1:].sum(), t.errors_of(lambda b: b[2] - b[3]) ** 2, 1e-4
    )


@cell("gf.proportional_odds_test")
def _brant(table, t):
    low, high = (sm.Logit(1.0 * (t.y <= k), X).fit(disp=0) for k in (0, 1))
    shared = X.T * (low.predict() * (1 - high.predict())) @ X
    covariance = (low.cov_params() @ shared @ high.cov_params())[1, 1]
    variance = low.bse[1] ** 2 + high.bse[1] ** 2 - 2 * covariance
    assert_allclose(table["statistic"]["x"], (low.params[1] - high.params[1]) ** 2 / variance, 1e-4)


# Means and effects.

equals("fit.fittedvalues", lambda t: t.mean)
equals("fit.predict", lambda t: t.mean[:5], lambda fit: fit.predict(DATA[:5]))
equals(
    "fit.predict_batches",
    lambda t: t.mean,
    lambda fit: pd.concat(fit.predict_batches(lambda: [DATA[:70], DATA[70:]])),
)
equals(
    "fit.get_prediction",
    lambda t: t.errors_of(lambda b: t.at(b, DATA[:5]).mean()),
    lambda fit: fit.get_prediction(DATA[:5]).summary_frame()["se"],
)
cell("fit.family")(lambda family, _: assert_allclose(family.variance(np.array([3.0])), 3))


@cell("prediction_interval", lambda fit: fit.get_prediction(DATA[:9]).prediction_interval())
def _prediction_interval(limits, t):
    assert_allclose(limits.T, stats.poisson.interval(0.95, t.mean[:9]), atol=1)


@cell("fit.save", lambda fit: fit.save)
def _save(save, t):
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, "model.json"))
        loaded = gf.load(Path(folder, "model.json"))
    assert type(loaded) is type(t.fit) and isinstance(loaded, gf.Fit)
    assert_allclose(loaded.predict(DATA), t.mean)
    assert str(loaded.summary()) == str(t.fit.summary())


def assert_estimates(table, function, t):
    assert_allclose(table["estimate"], np.ravel(function(t.params)), rtol=1e-6, atol=1e-9)
    expected = np.nan if t.name == "penalized" else t.errors_of(function)
    assert_allclose(table["se"], expected, rtol=1e-3)


@cell("gf.marginal_effects", lambda fit: gf.marginal_effects(fit, variables=["x", "g"]))
def _marginal_effects(table, t):
    def effects(params):
        def mean(**changes):
            return t.at(params, DATA.assign(**changes)).mean().mean(axis=0)

        slope = (mean(x=DATA["x"] + 1e-4) - mean(x=DATA["x"] - 1e-4)) / 2e-4
        return [slope, mean(g="b") - mean(g="a"), mean(g="c") - mean(g="a")]

    assert_estimates(table, effects, t)


def standardised(t, params):
    return np.array([t.at(params, DATA.assign(g=level)).mean().mean(axis=0) for level in "abc"])


@cell("gf.marginal_means", lambda fit: gf.marginal_means(fit, "g"))
def _marginal_means(table, t):
    assert_estimates(table, lambda params: standardised(t, params), t)
    grid = np.array([[1, x, 1 / 3, 1 / 3, X[:, 4].mean()] for x in (1, 2)])
    found = gf.marginal_means(t.fit, {"x": [1, 2]}, over="grid")
    assert_estimates(found, lambda params: t.at(params, grid).mean(), t)


@cell("gf.contrasts", lambda fit: gf.contrasts(fit, "g", kind="ratio"))
def _contrasts(table, t):
    assert_estimates(table, lambda b: standardised(t, b)[1:] / standardised(t, b)[0], t)


@cell("gf.relativities")
def _relativities(table, t):
    own = table[table["variable"] == of_x(t.fit)[:-1] + "g"]
    place = place_of_x(t)
    assert_allclose(own["estimate"], np.exp([0, *t.params[place + 1 : place + 3]]))
    assert own["exposure"].tolist() == DATA["g"].value_counts()[list("abc")].tolist()


@cell("gf.actual_expected", lambda fit: gf.actual_expected(fit, "event"))
def _actual_expected(table, t):
    for name, values in (("actual", t.observed), ("expected", t.mean)):
        assert_allclose(table[name], pd.DataFrame(values).groupby(DATA["event"]).sum().stack())


@cell("gf.evaluate", lambda fit: gf.evaluate(fit, DATA))
def _evaluate(scores, t):
    assert_allclose(scores, gf.evaluate(t.fit), rtol=1e-7)
    assert_allclose(scores["deviance"], np.sum(t.fit.resid_deviance**2))
    gain = scores["deviance"] / (1 / scores["deviance_explained"] - 1)
    null = (
        t.refit("1", "~ 1").llf
        if t.name != "penalized"
        else stats.poisson.logpmf(t.y, t.y.mean()).sum()
    )
    assert_allclose(gain, 2 * (t.llf() - null), rtol=1e-6)


@cell("gf.table", lambda fit: gf.table(fit, digits=8))
def _table(table, t):
    cells = table.as_frame()["(1)"]
    shown = [
        float(own.split()[0])
        for own in cells[: cells.index.get_loc("Response") - (t.name != "glm")]
        if "base" not in own
    ]
    assert_allclose(sorted(shown), sorted(t.params), rtol=1e-6, atol=1e-8)


def typical(xs):
    return np.array([[1, x, *X.mean(axis=0)[2:]] for x in xs])


@cell("gf.effects", lambda fit: gf.effects(fit, {"x": [0.5, 2]}))
def _effects(table, t):
    assert_estimates(table, lambda params: t.at(params, typical([0.5, 2])).mean(), t)
    assert table["x"].tolist() == np.repeat([0.5, 2], 3 if t.has_classes else 1).tolist()


# Residuals.


def deviance_residuals(t):
    """The best that a row can do is found by a search over the first intercept."""
    own = t.at().logpdf(t.y)
    if t.has_classes:
        return np.sqrt(-2 * own)
    peaks = np.zeros(len(own))
    for row in np.flatnonzero(t.y[:12]):

        def loss(shift, row=row):
            params = t.params.copy()
            params[0] += shift
            if t.name in ("zero_inflated", "hurdle"):
                params[5] = 50 if t.name == "hurdle" else -50
            return -t.at(params, X[[row]]).logpdf(t.y[[row]])[0]

        bounds = (-16 if t.name == "hurdle" else -4, 4)
        peaks[row] = -optimize.minimize_scalar(loss, bounds=bounds).fun
    return np.sqrt(2 * np.maximum(peaks - own, 0))


def deviance(t, mean):
    return 2 * np.sum(special.xlogy(t.y, t.y / mean) - t.y + mean)


equals("fit.resid_response", lambda t: t.observed - t.mean)
equals("fit.resid_pearson", lambda t: (t.observed - t.mean) / np.sqrt(t.at().var()))
equals("fit.resid_working", lambda t: t.y / t.mean - 1)
equals(
    "fit.resid_anscombe", lambda t: 1.5 * (t.y ** (2 / 3) - t.mean ** (2 / 3)) / t.mean ** (1 / 6)
)
equals(
    "fit.resid_deviance", lambda t: deviance_residuals(t)[:12], lambda f: abs(f.resid_deviance[:12])
)
equals("gf.residuals", lambda t: deviance_residuals(t)[:12], lambda f: abs(gf.residuals(f)[:12]))
equals("fit.deviance", lambda t: deviance(t, t.mean))
equals("fit.null_deviance", lambda t: deviance(t, t.y.mean()))
equals("fit.pearson_chi2", lambda t: np.sum((t.y - t.mean) ** 2 / t.mean))
equals(
    "gf.residuals(kind='partial')",
    lambda t: t.y / t.mean - 1 + t.params[1] * (X[:, 1] - X[:, 1].mean()),
    lambda fit: gf.residuals(fit, "partial")["x"],
)
equals(
    "gf.residuals(kind='standardized')",
    lambda t: peer(t).get_influence().resid_studentized,
    lambda fit: gf.residuals(fit, "standardized_pearson"),
)


@cell("gf.residuals(kind='quantile')", lambda fit: gf.residuals(fit, "quantile", seed=3))
def _quantile_residuals(found, t):
    chances, below = special.ndtr(found), t.at().cdf(t.y - 1e-9)
    assert np.all((below - 1e-7 <= chances) & (chances <= t.at().cdf(t.y) + 1e-7))
    assert stats.kstest(found, "norm").pvalue > 0.01


# The diagnostics of a GLM.


def with_column(t, column):
    return sm.GLM(t.y, np.column_stack([X, column]), sm.families.Poisson()).fit().tvalues[-1]


def weighted_design(t):
    return X * np.sqrt(t.mean)[:, None]


def leverage(t):
    return np.sum(np.linalg.qr(weighted_design(t))[0] ** 2, axis=1)


def cooks_distance(t):
    return peer(t).get_influence().cooks_distance[0]


def hosmer_lemeshow(t):
    groups = pd.DataFrame({"y": t.y, "p": t.mean}).groupby(pd.qcut(t.mean, 10, labels=False))
    sums, means = groups.sum(), groups.mean()
    return np.sum((sums["y"] - sums["p"]) ** 2 / (sums["p"] * (1 - means["p"])))


def auc(t):
    return stats.mannwhitneyu(t.mean[t.y == 1], t.mean[t.y == 0])[0] / t.y.sum() / (1 - t.y).sum()


equals("gf.influence", leverage, lambda fit: gf.influence(fit)["leverage"])
equals("gf.auc", auc)
equals("gf.brier_score", lambda t: np.mean((t.y - t.mean) ** 2))
equals("gf.hosmer_lemeshow", hosmer_lemeshow, lambda f: gf.hosmer_lemeshow(f)["statistic"])
equals("gf.zero_test", lambda t: np.exp(-t.mean).sum(), lambda f: gf.zero_test(f)["expected"])
equals(
    "gf.dfbeta",
    lambda t: (
        weighted_design(t) @ t.covariance * (peer(t).resid_deviance / (1 - leverage(t)))[:, None]
    ),
    rtol=1e-3,
)
equals(
    "gf.vif",
    lambda t: t.covariance[1, 1] * t.mean.sum() * np.cov(X[:, 1], aweights=t.mean, ddof=0),
    lambda fit: gf.vif(fit)["vif"]["x"],
)
equals(
    "gf.condition_number",
    lambda t: np.linalg.cond(weighted_design(t) / np.linalg.norm(weighted_design(t), axis=0)),
)
equals(
    "gf.goodness_of_fit",
    lambda t: [peer(t).deviance, peer(t).pearson_chi2],
    lambda fit: gf.goodness_of_fit(fit)["statistic"],
)
equals(
    "gf.overdispersion_test",
    lambda t: 1 + np.mean(((t.y - t.mean) ** 2 - t.y) / t.mean),
    lambda fit: gf.overdispersion_test(fit)["estimate"]["linear"],
)
equals(
    "gf.link_test",
    lambda t: with_column(t, np.log(t.mean) ** 2),
    lambda fit: gf.link_test(fit)["statistic"],
)
equals(
    "gf.box_tidwell",
    lambda t: with_column(t, X[:, 1] * np.log(X[:, 1])),
    lambda fit: gf.box_tidwell(fit, "x")["statistic"],
)


@cell("gf.outlier_test")
def _outlier_test(table, t):
    hat, other = leverage(t), peer(t)
    squares = other.resid_deviance**2 + hat * other.resid_pearson**2 / (1 - hat)
    assert_allclose(table["studentized"] ** 2, squares[table.index], rtol=1e-5)


@cell("gf.check")
def _check(findings, t):
    assert findings.empty
    assert "zeros" in gf.check(gf.glm(f"inflated ~ {TERMS}", DATA, "poisson")).index


# Plots: what they draw.


equals(
    "gf.plots.coefficients",
    lambda t: t.params[place_of_x(t)],
    lambda fit: gf.plots.coefficients(fit).lines[1].get_xdata()[0],
)
equals(
    "gf.plots.effects",
    lambda t: t.at(data=typical([0.5, 2])).mean().T.reshape(-1, 2),
    lambda fit: [line.get_ydata() for line in gf.plots.effects(fit, {"x": [0.5, 2]}).lines],
)
equals(
    "gf.plots.calibration",
    lambda t: np.atleast_1d(t.observed.mean(axis=0)),
    lambda fit: [line.get_ydata().mean() for line in gf.plots.calibration(fit).lines[1:]],
)
equals(
    "gf.plots.residuals_fitted",
    lambda t: deviance_residuals(t)[:12],
    lambda fit: abs(points(gf.plots.residuals_fitted(fit))[1, :12]),
)
equals(
    "gf.plots.scale_location",
    lambda t: (
        abs(gf.residuals(t.fit, "quantile", seed=gf.plots.canvas.SEED))[:12]
        if np.mean(t.y == 0) > 0.1
        else deviance_residuals(t)[:12]
    ),
    lambda fit: points(gf.plots.scale_location(fit))[1, :12] ** 2,
)
equals(
    "gf.plots.residuals_rows",
    lambda t: [np.arange(12), deviance_residuals(t)[:12]],
    lambda fit: abs(points(gf.plots.residuals_rows(fit))[:, :12]),
)
equals(
    "gf.plots.residuals_predictors",
    lambda t: [X[:12, 1], deviance_residuals(t)[:12]],
    lambda fit: abs(points(gf.plots.residuals_predictors(fit).axes[0])[:, :12]),
)
equals(
    "gf.plots.fitted_curve",
    lambda t: t.at(data=typical([X[:, 1].min()])).mean().ravel(),
    lambda fit: [line.get_ydata()[0] for line in gf.plots.fitted_curve(fit, "x").lines],
)
equals(
    "gf.plots.actual_expected",
    lambda t: [pd.Series(own).groupby(DATA["event"]).mean() for own in (t.mean, t.y)],
    lambda fit: [line.get_ydata() for line in gf.plots.actual_expected(fit, "event").lines],
)
equals(
    "gf.plots.lift",
    lambda t: [own[np.argsort(t.mean)].reshape(10, -1).mean(axis=1) for own in (t.mean, t.y)],
    lambda fit: [line.get_ydata() for line in gf.plots.lift(fit).lines],
)
equals(
    "gf.plots.lorenz",
    lambda t: t.y[np.argsort(t.mean)].cumsum() / t.y.sum(),
    lambda fit: gf.plots.lorenz(fit).lines[1].get_ydata()[1:],
)
equals(
    "gf.plots.influence",
    lambda t: np.sort(cooks_distance(t))[-300:] / cooks_distance(t).max(),
    lambda fit: np.sort(gf.plots.influence(fit).collections[0].get_sizes()) / 500,
)
equals(
    "gf.plots.dfbeta",
    lambda t: gf.dfbeta(t.fit, True)["x"],
    lambda fit: points(gf.plots.dfbeta(fit).axes[0])[1],
)


@cell("gf.plots.box_tidwell", lambda fit: gf.plots.box_tidwell(fit, "x"))
def _box_tidwell(ax, t):
    x, y = points(ax)
    assert_allclose(
        (x @ y) ** 2 / (x @ x), peer(t).score_test(special.xlogy(X[:, [1]], X[:, [1]]))[0], 1e-4
    )


equals(
    "gf.plots.qq",
    lambda t: np.sort(gf.residuals(t.fit, "quantile", seed=gf.plots.canvas.SEED)),
    lambda fit: points(gf.plots.qq(fit))[1],
)
equals(
    "gf.plots.rootogram",
    lambda t: t.at().chances.sum(axis=1)[:5],
    lambda fit: gf.plots.rootogram(fit).lines[0].get_ydata()[:5] ** 2,
)
equals("gf.plots.roc", auc, lambda f: np.trapezoid(*gf.plots.roc(f).lines[1].get_data()[::-1]))
equals("gf.plots.residuals_leverage", leverage, lambda f: points(gf.plots.residuals_leverage(f))[0])
equals("gf.plots.cooks_distance", cooks_distance, lambda f: points(gf.plots.cooks_distance(f))[1])
equals(
    "gf.plots.component_residual",
    lambda t: t.y / t.mean - 1 + t.params[1] * (X[:, 1] - X[:, 1].mean()),
    lambda fit: points(gf.plots.component_residual(fit, "x"))[1],
)


@cell("gf.plots.binned_residuals")
def _binned_residuals(ax, t):
    order = np.argsort(t.mean.ravel())
    first = order[: (len(order) - 1) // int(len(X) ** 0.5) + 1]
    expected = t.mean.ravel()[first].mean(), (t.observed - t.mean).ravel()[first].mean()
    assert_allclose(ax.collections[-1].get_offsets()[0], expected, rtol=1e-5)


@cell("gf.plots.diagnostics")
def _panel(figure, t):
    count = {"glm": 6, "multinomial": 2, "ordinal": 3}.get(t.name, 4)
    assert len({ax.get_title() for ax in figure.axes if ax.has_data()}) == count


@cell("gf.plots.profile", lambda fit: gf.plots.profile(fit, of_x(fit)))
def _profile(ax, t):
    value, rise = ax.lines[0].get_xydata()[3]
    assert_allclose(rise, 2 * (t.llf() - t.profile(place_of_x(t), value)), rtol=1e-3)


@cell("gf.plots.convergence")
def _convergence(ax, t):
    distances = ax.lines[0].get_ydata()
    assert len(distances) > 1 and distances[-1] < 1e-5 < distances[0]


@cell("gf.plots.added_variable", lambda fit: gf.plots.added_variable(fit, "x"))
def _added_variable(ax, t):
    x, y = points(ax)
    assert_allclose([x @ y / (x @ x), 1 / (x @ x)], [t.params[1], t.covariance[1, 1]], rtol=1e-4)


@cell("gf.plots.ceres", lambda fit: gf.plots.ceres(fit, "x"))
def _ceres(ax, t):
    x = X[:, 1]
    spline = np.column_stack([x**2, x**3, np.maximum(x - np.median(x), 0) ** 3])
    wider = sm.GLM(t.y, np.column_stack([X, spline]), sm.families.Poisson()).fit()
    curve = wider.params[1] * x + spline @ wider.params[5:]
    assert_allclose(points(ax)[1], curve - curve.mean() + wider.resid_working, atol=1e-5)


@cell("gf.plots.survival")
def _survival(ax, t):
    time, chance = ax.lines[1].get_xydata()[10]
    assert_allclose(chance, t.at().sf(time).mean())


for _name in ("gf.loo", "gf.plots.traces", "gf.plots.posteriors", "gf.plots.predictive_check"):
    cell(_name)(None)  # only a Bayesian fit has them, which is checked by its equivalent


def _exact(fit):
    if fit._kind.name == "glm":
        fit = gf.glm("event ~ I(g == 'b')", DATA, "binomial")
    return gf.exact_test(fit, fit.params.index[-1])["pvalue"]


equals(
    "gf.exact_test",
    lambda t: stats.fisher_exact(pd.crosstab(DATA["event"], DATA["g"] == "b")).pvalue,
    _exact,
)


@pytest.fixture(autouse=True)
def figures():
    matplotlib.use("agg")
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.mark.parametrize("function", NEEDS)
@pytest.mark.parametrize("kind", sorted(KINDS))
def test_a_cell(kind, function):
    call, check = CELLS[function]
    if kind in EQUIVALENTS:
        return check_by_equivalent(kind, function, call)
    is_of_events = function in OF_EVENTS and kind in ("glm", "penalized")
    twin = Twin(f"{kind} of events" if is_of_events else kind)
    if (kind, function) == ("distributional", "gf.plots.rootogram"):  # only its counts have one
        counts = gf.distributional(f"counts ~ {TERMS}", DATA, "conway_maxwell")
        expected = np.sum(gf.plots.rootogram(counts).lines[0].get_ydata() ** 2)
        assert 0.99 * len(DATA) < expected < len(DATA)
    elif KINDS[kind]._kind.answers(function):
        check(None if function == "gf.vuong" else call(twin.fit), twin)
    else:
        with pytest.raises(NotApplicable):
            call(twin.fit)


def test_the_table_has_every_function_of_a_fit():
    takes_no_fit = {"path", "cross_validation"}
    plots = {f"gf.plots.{name}" for name in set(gf.plots.__all__) - takes_no_fit}
    functions = {
        f"gf.{name}"
        for name in gf.__all__
        if getattr(getattr(gf, name), "__module__", "").split(".")[1:2]
        in (["inference"], ["diagnostics"])
        and name.islower()
    }
    assert len(functions) > 20
    assert plots | functions <= set(NEEDS)


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
    header, _, *rows = re.search(r"^\| Function .*?\n\n", page, re.S | re.M)[0].strip().splitlines()
    worded = {
        "with absorbed effects": "absorbed",
        "with random effects": "mixed",
        "with smooths": "additive",
        "with both of these": "additive_mixed",
        "elastic_net": "penalized",
    }
    names = [cell.strip(" `").removeprefix("gf.") for cell in header.split("|")[2:-1]]
    kinds = [KINDS[worded.get(name, name)]._kind for name in names]
    assert {kind.name for kind in kinds} == set(KINDS)
    shown = {
        function: ["yes" in mark for mark in marks]
        for functions, *marks in (row.split("|")[1:-1] for row in rows)
        for function in re.findall(r"`(.*?)`", functions)
    }
    assert shown == {function: [kind.answers(function) for kind in kinds] for function in NEEDS}
