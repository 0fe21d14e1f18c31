"""Plots of residuals and influence, with a point for each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from glmfast.diagnostics.cases import Cases, fitted_rows
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.plots import canvas
from glmfast.results.fit import Fit


def residuals_fitted(fit: Fit, *, ax: Any = None) -> Any:
    """Deviance residuals against the linear predictor, with their binned mean.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.residuals_fitted(fit)
    """
    return draw_residuals_fitted(fitted_rows(fit, "gf.plots.residuals_fitted"), ax)


def draw_residuals_fitted(cases: FittedRows, ax: Any) -> Any:
    ax = canvas.axes(ax, "Residuals against fitted", _horizontal(cases), "Deviance residual")
    canvas.guide(ax)
    return canvas.cloud(ax, cases, cases.eta, cases.deviance)


def qq(fit: Fit, *, ax: Any = None) -> Any:
    """Quantile residuals (seed 0), or else standardised ones, against normal quantiles.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.qq(fit)
    """
    return draw_qq(fitted_rows(fit, "gf.plots.qq"), ax)


def draw_qq(cases: FittedRows, ax: Any) -> Any:
    if cases.has_tails:
        label, values = "Quantile residual", cases.quantile_residuals(0)
    else:
        label, values = "Standardised deviance residual", cases.standardized(cases.deviance)
    rows = np.flatnonzero(np.isfinite(values) & (cases.counts > 0))
    cases.require(len(rows) > 0, "residual degrees of freedom", "a smaller model")
    rows = rows[np.argsort(values[rows])]
    counts = cases.counts[rows]
    shares = (counts.cumsum() - counts / 2) / counts.sum()
    if len(rows) > canvas.MOST_POINTS:
        # Every point of both tails, and enough of the middle to look continuous.
        ranks = np.geomspace(1, len(rows) / 2 + 1, 1500).astype(int) - 1
        kept = np.union1d(ranks, len(rows) - 1 - ranks)
        rows, shares = rows[kept], shares[kept]
    x, y = scipy.special.ndtri(shares), values[rows]
    ax = canvas.axes(ax, "Normal Q-Q", "Normal quantile", label)
    ax.plot(x[[0, -1]], x[[0, -1]], "--", color=canvas.GUIDE, linewidth=0.8)
    ax.scatter(x, y, s=10, color=canvas.POINTS, linewidths=0)
    canvas.label_largest(ax, cases.index[rows], x, y, np.abs(y))
    return ax


def scale_location(fit: Fit, *, ax: Any = None) -> Any:
    """The size of the residuals against the linear predictor. It should be level.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.scale_location(fit)
    """
    return draw_scale_location(fitted_rows(fit, "gf.plots.scale_location"), ax)


def draw_scale_location(cases: FittedRows, ax: Any) -> Any:
    ax = canvas.axes(ax, "Scale-location", _horizontal(cases), "√|standardised residual|")
    return canvas.cloud(ax, cases, cases.eta, np.sqrt(np.abs(cases.standardized(cases.deviance))))


def residuals_leverage(fit: Fit, *, ax: Any = None) -> Any:
    """Residuals against leverage. The rows of largest Cook's distance are labelled.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.residuals_leverage(fit)
    """
    return draw_residuals_leverage(Cases(fit, "gf.plots.residuals_leverage"), ax)


def draw_residuals_leverage(cases: Cases, ax: Any) -> Any:
    ax = canvas.axes(ax, "Residuals against leverage", "Leverage", "Standardised Pearson residual")
    canvas.guide(ax)
    leverage, residuals = cases.leverage, cases.standardized(cases.pearson)
    if leverage.max() > 30 * cases.mean(leverage):  # or nearly all rows would lie on the axis
        leverage = np.log10(np.maximum(leverage, 1e-3 * cases.mean(leverage)))
        ax.locator_params(axis="x", integer=True)
        ax.xaxis.set_major_formatter(lambda power, _: f"{10**power:.2g}")
    else:
        ax.locator_params(axis="x", nbins=5)
        ax.ticklabel_format(axis="x", scilimits=(-3, 3))
    return canvas.cloud(ax, cases, leverage, residuals, cases.cooks_distance(), trend=False)


def cooks_distance(fit: Fit, *, ax: Any = None) -> Any:
    """Cook's distance of each row.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.cooks_distance(fit)
    """
    return draw_cooks_distance(Cases(fit, "gf.plots.cooks_distance"), ax)


def draw_cooks_distance(cases: Cases, ax: Any) -> Any:
    ax = canvas.axes(ax, "Influence", "Row position", "Cook's distance")
    ax.locator_params(axis="x", nbins=5)
    kept = cases.training.labels.kept
    positions = (np.arange(len(cases.rows)) if kept is None else kept).astype(np.float64)
    return canvas.cloud(ax, cases, positions, cases.cooks_distance(), trend=False)


def _horizontal(cases: FittedRows) -> str:
    if len(cases.predictors) == 1:
        return "Linear predictor"
    return f"{cases.distribution.link.name}(fitted mean)"
