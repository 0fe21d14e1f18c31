"""Plots of the estimates, and of how the solver reached them."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast.plots import canvas
from glmfast.results.fit import Fit


def coefficients(fit: Fit, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """Estimates with Wald intervals. The intercept is left out unless it stands alone.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.coefficients(fit)
    """
    shown = [column for term in fit._encoding.terms if term.factors for column in term.columns]
    shown = shown or list(range(len(fit.params)))
    lower, upper = np.asarray(fit.conf_int(alpha))[shown].T
    regular = fit._estimates.is_regular[shown]
    names = [
        canvas.literal(fit._encoding.column_names[column]) + ("" if finite else " (no estimate)")
        for column, finite in zip(shown, regular, strict=True)
    ]
    ax = canvas.axes(ax, "Coefficients", f"Estimate and {100 * (1 - alpha):g}% interval", "")
    heights = np.arange(len(shown))
    ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle="--")
    ax.hlines(heights[regular], lower[regular], upper[regular], color=canvas.POINTS)
    ax.plot(np.asarray(fit.params)[shown][regular], heights[regular], "o", color=canvas.POINTS)
    ax.set_yticks(heights, names)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    return ax


def convergence(fit: Fit, *, ax: Any = None) -> Any:
    """The distance to the optimum at each point where the solver measured it on all rows.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.convergence(fit)
    """
    distances = np.maximum(fit.fit_history["distance"], np.finfo(float).eps)
    title = "Converged" if fit.converged else "Not converged"
    ax = canvas.axes(ax, title, "Measurement", "Standard errors from the optimum")
    ax.semilogy(np.arange(len(distances)) + 1, distances, "o-", color=canvas.POINTS)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax
