"""Plots that set what was observed against what the model expects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.goodness import area_under, roc_curve
from glmfast.diagnostics.tails import count_mass
from glmfast.joint.count_fit import CountFit
from glmfast.plots import canvas
from glmfast.results.fit import Fit

_LARGEST_COUNT = 40


def binned_residuals(fit: Fit, *, ax: Any = None) -> Any:
    """Mean residuals in bins of the fitted mean, with a band of two standard errors.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.binned_residuals(fit)
    """
    return draw_binned_residuals(Cases(fit, "gf.plots.binned_residuals"), ax)


def draw_binned_residuals(cases: Cases, ax: Any) -> Any:
    weights, mu = cases.rows.prior_weights, cases.mu
    bins = int(np.clip(len(mu) ** 0.5, 2, 50))
    x, y, totals = canvas.binned_means(mu, cases.rows.response - mu, weights, bins)
    variance = canvas.binned_means(mu, cases.family.variance(mu), weights, bins)[1]
    band = 2 * np.sqrt(cases.fit.scale * variance / totals)
    ax = canvas.axes(ax, "Binned residuals", "Fitted mean", "Mean residual, ±2 se band")
    ax.fill_between(x, -band, band, color=canvas.GUIDE, alpha=0.2, linewidth=0)
    canvas.guide(ax)
    ax.scatter(x, y, s=16, color=np.where(np.abs(y) > band, canvas.TREND, canvas.POINTS))
    return ax


def calibration(fit: Fit, *, ax: Any = None) -> Any:
    """The observed against the fitted mean, in ten groups of about equal weight.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.calibration(fit)
    """
    return draw_calibration(Cases(fit, "gf.plots.calibration"), ax)


def draw_calibration(cases: Cases, ax: Any) -> Any:
    x, y, _ = canvas.binned_means(cases.mu, cases.rows.response, cases.rows.prior_weights, 10)
    ax = canvas.axes(ax, "Calibration", "Fitted mean", "Observed mean")
    ax.plot(x[[0, -1]], x[[0, -1]], "--", color=canvas.GUIDE, linewidth=0.8)
    ax.plot(x, y, "o-", color=canvas.POINTS, markersize=4)
    return ax


def roc(fit: Fit, *, ax: Any = None) -> Any:
    """The ROC curve of a binomial fit, with its area.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> drawn = gf.plots.roc(fit)
    """
    return draw_roc(Cases(fit, "gf.plots.roc"), ax)


def draw_roc(cases: Cases, ax: Any) -> Any:
    x, y = roc_curve(cases)
    title = f"ROC, area {area_under(x, y):.3f}"
    ax = canvas.axes(ax, title, "False positive rate", "True positive rate")
    kept = np.unique(np.linspace(0, len(x) - 1, canvas.MOST_POINTS).astype(int))
    ax.plot([0, 1], [0, 1], "--", color=canvas.GUIDE, linewidth=0.8)
    ax.plot(x[kept], y[kept], color=canvas.POINTS)
    return ax


def rootogram(fit: Fit | CountFit, *, ax: Any = None) -> Any:
    """Observed frequencies hung from the expected ones. Bars should end at zero.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.rootogram(fit)
    """
    if isinstance(fit, CountFit):
        rows, eta = fit._trained("gf.plots.rootogram").rows, fit._fitted_predictors()
        return _hang(rows.response, rows.observation_counts, partial(fit._chance_of, eta=eta), ax)
    return draw_rootogram(Cases(fit, "gf.plots.rootogram"), ax)


def draw_rootogram(cases: Cases, ax: Any) -> Any:
    needs = "Poisson or negative binomial counts"
    cases.require(cases.is_count, needs, "gf.plots.calibration")
    return _hang(cases.rows.response, cases.counts, partial(count_mass, cases), ax)


def _hang(y: Floats, weights: Floats, chance_of: Callable[[int], Floats], ax: Any) -> Any:
    last = int(min(y.max(), _LARGEST_COUNT))
    counts = list(range(last + 1))
    observed = np.bincount(np.minimum(y, last + 1).astype(int), weights, last + 2)
    expected = np.sqrt([np.sum(weights * chance_of(count)) for count in counts])
    beyond = f" ({observed[-1]:,.0f} above {last} not shown)" if observed[-1] else ""
    ax = canvas.axes(ax, "Hanging rootogram", "Count" + beyond, "√frequency")
    ax.use_sticky_edges = False
    ax.bar(counts, -np.sqrt(observed[:-1]), bottom=expected, color="#a9c9e0", label="Observed")
    ax.plot(counts, expected, ".-", color=canvas.TREND, label="Expected")
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="upper right", frameon=False)
    canvas.guide(ax)
    return ax
