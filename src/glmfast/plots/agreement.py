"""Plots that set what was observed against what the model expects."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.goodness import area_under, roc_curve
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
    return draw_binned_residuals(FittedRows(fit, "gf.plots.binned_residuals"), ax)


def draw_binned_residuals(cases: FittedRows, ax: Any) -> Any:
    distribution, mu = cases.distribution, cases.mu.ravel()
    weights = np.resize(cases.rows.prior_weights, len(mu))  # the classes are pooled
    bins = int(np.clip(len(cases.rows) ** 0.5, 2, 50))
    x, y, totals = canvas.binned_means(
        mu, distribution.observed(cases.rows).ravel() - mu, weights, bins
    )
    variances = distribution.unit_variances(cases.rows, cases.predictors).ravel()
    variance = canvas.binned_means(mu, variances, weights, bins)[1]
    band = 2 * np.sqrt(cases.fit.scale * variance / totals)
    across = "Fitted mean" if cases.mu.ndim == 1 else "Fitted probability, all classes together"
    ax = canvas.axes(ax, "Binned residuals", across, "Mean residual, ±2 se band")
    ax.fill_between(x, -band, band, color=canvas.GUIDE, alpha=0.2, linewidth=0)
    canvas.guide(ax)
    ax.scatter(x, y, s=16, color=np.where(np.abs(y) > band, canvas.TREND, canvas.POINTS))
    return ax


def roc(fit: Fit, *, ax: Any = None) -> Any:
    """The ROC curve of a binomial fit, with its area.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> drawn = gf.plots.roc(fit)
    """
    return draw_roc(FittedRows(fit, "gf.plots.roc"), ax)


def draw_roc(cases: FittedRows, ax: Any) -> Any:
    x, y = roc_curve(cases)
    title = f"ROC, area {area_under(x, y):.3f}"
    ax = canvas.axes(ax, title, "False positive rate", "True positive rate")
    kept = canvas.thinned(len(x))
    ax.plot([0, 1], [0, 1], "--", color=canvas.GUIDE, linewidth=0.8)
    ax.plot(x[kept], y[kept], color=canvas.POINTS)
    return ax


def rootogram(fit: Fit, *, ax: Any = None) -> Any:
    """Observed frequencies hung from the expected ones. Bars should end at zero.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.rootogram(fit)
    """
    return draw_rootogram(FittedRows(fit, "gf.plots.rootogram"), ax)


def draw_rootogram(cases: FittedRows, ax: Any) -> Any:
    needs = "a distribution of whole counts, without var_weights"
    cases.require(cases.is_count, needs, "gf.plots.calibration")
    y, weights = cases.rows.response, cases.counts
    chance_of = partial(cases.distribution.chance_of, eta=cases.predictors)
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
