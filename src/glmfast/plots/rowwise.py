"""Plots of residuals, with a point for each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.diagnostics.cases import fitted_rows
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.rowwise import residuals
from glmfast.inference.fitted_formulas import fitted_formulas
from glmfast.inference.populations import Population
from glmfast.plots import canvas
from glmfast.results.fit import Fit


def residuals_fitted(fit: Fit, *, ax: Any = None) -> Any:
    """Deviance residuals against the linear predictor, with a trend that should stay at zero.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.residuals_fitted(fit)
    """
    return draw_residuals_fitted(fitted_rows(fit, "gf.plots.residuals_fitted"), ax)


def draw_residuals_fitted(cases: FittedRows, ax: Any) -> Any:
    ax = canvas.axes(ax, "Residuals against fitted", _horizontal(cases), "Deviance residual")
    return _draw_residuals(ax, cases, cases.eta)


def qq(fit: Fit, kind: str | None = None, *, ax: Any = None) -> Any:
    """Residuals against normal quantiles.

    `kind` is as in `glmfast.residuals`. By default they are quantile residuals, or where
    there are none, standardised deviance residuals.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.qq(fit)
    """
    return draw_qq(fitted_rows(fit, "gf.plots.qq"), ax, kind)


def draw_qq(cases: FittedRows, ax: Any, kind: str | None = None) -> Any:
    if kind is not None:
        found = np.asarray(residuals(cases.fit, kind, canvas.SEED if kind == "quantile" else None))
        cases.require(found.ndim == 1, "one residual for each row", "another kind")
        label, values = f"{kind.replace('_', ' ').capitalize()} residual", found
    elif cases.has_tails:
        label, values = "Quantile residual", cases.quantile_residuals(canvas.SEED)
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
    line = x[[0, -1]]
    if kind not in (None, "quantile"):  # it may have any unit, so the line joins the quartiles
        low, high = np.interp([-0.6745, 0.6745], x, y)
        line = (low + high) / 2 + line * (high - low) / 1.349
    ax.plot(x[[0, -1]], line, "--", color=canvas.GUIDE, linewidth=0.8)
    ax.scatter(x, y, s=10, color=canvas.POINTS, linewidths=0)
    canvas.label_largest(ax, cases.index[rows], x, y, np.abs(y))
    return ax


def scale_location(fit: Fit, *, ax: Any = None) -> Any:
    """The size of the residuals against the linear predictor. It should be level.

    Where many responses are zero, deviance residuals would climb under a true model. It then shows
    quantile residuals, or if there are none, the trend of Pearson's.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.scale_location(fit)
    """
    return draw_scale_location(fitted_rows(fit, "gf.plots.scale_location"), ax)


def draw_scale_location(cases: FittedRows, ax: Any) -> Any:
    is_random = cases.is_coarse and cases.has_tails
    label = "√|quantile residual|" if is_random else "√|standardised residual|"
    values = (
        cases.quantile_residuals(canvas.SEED) if is_random else cases.standardized(cases.deviance)
    )
    ax, is_level = (
        canvas.axes(ax, "Scale-location", _horizontal(cases), label),
        is_random or not cases.is_coarse,
    )
    canvas.cloud(ax, cases, cases.eta, np.sqrt(np.abs(values)), trend=is_level)
    if not is_level:
        canvas.draw_trend(
            ax, cases.eta, cases.standardized(cases.pearson) ** 2, _trend_weights(cases, 1), 0.25
        )
    return ax


def residuals_rows(fit: Fit, *, ax: Any = None) -> Any:
    """Residuals in the order of the rows. Their trend shows a drift over time or between batches.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.residuals_rows(fit)
    """
    cases = FittedRows(fit, "gf.plots.residuals_rows")
    ax = canvas.axes(ax, "Residuals by row", "Row position", "Deviance residual")
    return _draw_residuals(ax, cases, canvas.row_axis(ax, cases))


def residuals_predictors(
    fit: Fit, variables: str | Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """Residuals against each variable of the terms. It returns a Figure, or with `ax` those Axes.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.residuals_predictors(fit)
    """
    cases = FittedRows(fit, "gf.plots.residuals_predictors")
    population = Population(fitted_formulas(cases.parts, cases.purpose), typical=False)
    names = population.names if variables is None else list(population.read_variables(variables))
    drawn, panels = canvas.panels(len(names), ax, "variables")
    for name, panel in zip(names, panels, strict=True):
        x, levels = population.positions(name)
        if levels is None:
            x, name = canvas.without_far(x, name)
        _draw_residuals(canvas.axes(panel, "", name, "Deviance residual"), cases, x, levels)
    return drawn


def _draw_residuals(ax: Any, cases: FittedRows, x: Floats, levels: Any = None) -> Any:
    """The trend is that of Pearson's residuals, whose mean is zero under the model, however skewed
    the response. Rows that expect more count for more."""
    canvas.guide(ax)
    canvas.cloud(
        ax, cases, x if levels is None else canvas.jittered(x), cases.deviance, trend=False
    )
    weights, pearson = _trend_weights(cases, 0.5), cases.pearson
    if levels is None:
        canvas.draw_trend(ax, x, pearson, weights)
        return ax
    sums, totals = (
        np.bincount(x.astype(np.int64).clip(0), own)
        for own in (weights * np.nan_to_num(pearson), weights)
    )
    places = np.flatnonzero(totals)
    ax.hlines(
        sums[places] / totals[places], places - 0.4, places + 0.4, color=canvas.TREND, zorder=3
    )
    canvas.name_levels(ax, levels)
    return ax


def _trend_weights(cases: FittedRows, power: float) -> Floats:
    """Where most responses are zero, a row that expects little has a wild Pearson residual."""
    if not cases.is_coarse:
        return cases.counts
    sizes = np.minimum(cases.mu, 1 - cases.mu) if cases.is_proportion else cases.mu
    return cases.counts * (np.abs(sizes) * cases.rows.variance_weights) ** power


def _horizontal(cases: FittedRows) -> str:
    if len(cases.predictors) == 1:
        return "Linear predictor"
    return f"{cases.distribution.link.name}(fitted mean)"
