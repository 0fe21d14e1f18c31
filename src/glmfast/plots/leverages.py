"""Plots of how far each row moves the fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.rowwise import coefficient_changes
from glmfast.plots import canvas
from glmfast.results.cells import short_names, term_named
from glmfast.results.fit import Fit

_MOST_BUBBLES = 300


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
    leverage, residuals = _leverage_axis(cases, ax), cases.standardized(cases.pearson)
    return canvas.cloud(ax, cases, leverage, residuals, cases.cooks_distance(), trend=False)


def influence(fit: Fit, *, ax: Any = None) -> Any:
    """Studentised residuals against leverage, in bubbles whose area is Cook's distance.

    On many rows, only the 300 most influential have a bubble.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.influence(fit)
    """
    cases = Cases(fit, "gf.plots.influence")
    distances = np.where(cases.counts > 0, np.nan_to_num(cases.cooks_distance()), 0)
    title = f"Area: Cook's distance, up to {distances.max():.2g}"
    ax = canvas.axes(ax, title, "Leverage", "Studentised residual")
    canvas.guide(ax)
    x, y = _leverage_axis(cases, ax), cases.studentized()
    rows = np.argpartition(-distances, min(_MOST_BUBBLES, len(x)) - 1)[:_MOST_BUBBLES]
    areas = 500 * distances[rows] / (distances.max() or 1.0)
    ax.scatter(
        x[rows], y[rows], s=areas, facecolors="none", edgecolors=canvas.TREND, lw=0.6, zorder=3
    )
    return canvas.cloud(ax, cases, x, y, distances, trend=False)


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
    return canvas.cloud(ax, cases, canvas.row_axis(ax, cases), cases.cooks_distance(), trend=False)


def dfbeta(fit: Fit, coefficients: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """By row, how many standard errors it moves each coefficient, or each of a term.

    By default it shows up to nine of them, without the intercept. It returns a Figure, or with `ax`
    those Axes.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.dfbeta(fit, "x1")
    """
    cases = Cases(fit, "gf.plots.dfbeta")
    parts, shown = cases.parts, list[int]()
    for name in [coefficients] if isinstance(coefficients, str) else coefficients or ():
        shown += parts.positions([name]) if name in parts.names else term_named(parts, name).columns
    if coefficients is None:
        is_plain = cases.is_regular & ~parts.is_in_smooth
        slopes = [k for term in cases.terms.values() for k in term.columns if is_plain[k]]
        shown = (slopes or np.flatnonzero(is_plain).tolist())[: 9 if ax is None else 1]
    drawn, panels = canvas.panels(len(shown), ax, "coefficients")
    names, changes = short_names(parts), coefficient_changes(cases, shown, standardized=True)
    for position, own, panel in zip(shown, changes.T, panels, strict=True):
        panel = canvas.axes(panel, names[position], "Row position", "Change, in standard errors")
        canvas.guide(panel)
        canvas.cloud(panel, cases, canvas.row_axis(panel, cases), own, trend=False)
    return drawn


def _leverage_axis(cases: Cases, ax: Any) -> Floats:
    leverage = cases.leverage
    if leverage.max() > 30 * cases.mean(leverage):  # or nearly all rows would lie on the axis
        ax.locator_params(axis="x", integer=True, nbins=5)
        ax.xaxis.set_major_formatter(lambda power, _: f"{10**power:.2g}")
        return np.log10(np.maximum(leverage, 1e-3 * cases.mean(leverage)))
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", scilimits=(-3, 3))
    return leverage
