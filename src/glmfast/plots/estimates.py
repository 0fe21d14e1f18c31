"""Plots of the estimates, and of how the solver reached them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast import options
from glmfast.errors import InputError
from glmfast.inference.derived import require_ratios
from glmfast.inference.intervals import Profile, critical_root
from glmfast.inference.significance import refitter_of
from glmfast.plots import canvas
from glmfast.results.abilities import Trait
from glmfast.results.cells import reported_terms, short_names, term_named
from glmfast.results.fit import Fit, parts_of


def coefficients(
    fit: Fit,
    alpha: float = 0.05,
    *,
    terms: str | Sequence[str] | None = None,
    ratios: bool = False,
    ax: Any = None,
) -> Any:
    """Estimates with Wald intervals, of the named terms or of all but the intercept and smooths.

    A term may be named by its column. `ratios` shows exp of each on a logarithmic axis. A penalised
    fit has no intervals.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.coefficients(fit)
    """
    parts = parts_of(fit, "gf.plots.coefficients")
    if ratios := options.flag("ratios", ratios):
        require_ratios(parts, "ratios")
    chosen = [own for own in parts.terms if own.factors and not parts.is_in_smooth[own.columns[0]]]
    if ratios:  # those of a spline's columns mean nothing
        curves = {own.positions[0] for own in reported_terms(parts) if own.is_curve}
        chosen = [own for own in chosen if own.columns[0] not in curves]
    if terms is not None:
        chosen = [
            term_named(parts, name) for name in ([terms] if isinstance(terms, str) else terms)
        ]
    shown = [k for own in chosen for k in own.columns] or np.flatnonzero(
        ~parts.is_in_smooth
    ).tolist()
    if ratios:
        shown = [k for k in shown if parts.distribution.has_ratios(parts.names[k])]
        if not shown:
            raise InputError("the link of those terms gives no ratios. Leave out ratios=True.")
    regular, short = parts.estimates.is_regular[shown], short_names(parts)
    names = [
        canvas.tick_name(short[column]) + _mark(finite, column in parts.facts.at_bounds)
        for column, finite in zip(shown, regular, strict=True)
    ]
    numbers = np.column_stack([parts.estimates.coefficients, parts.estimates.limits(alpha)])
    numbers = numbers[shown][regular].T
    values, lower, upper = np.exp(numbers.clip(-200, 200)) if ratios else numbers
    size = (6.4, float(np.clip(1 + 0.22 * len(shown), 3, 40)))
    has_intervals, label = parts.has(Trait.INTERVALS), "Ratio" if ratios else "Estimate"
    label += f" and {canvas.level(alpha)} interval" if has_intervals else ""
    ax = canvas.axes(ax, "Coefficients", label, "", size)
    heights = np.arange(len(shown))
    ax.axvline(int(ratios), color=canvas.GUIDE, linewidth=0.8, linestyle="--")
    if has_intervals:
        ax.hlines(heights[regular], lower, upper, color=canvas.POINTS)
    ax.plot(values, heights[regular], "o", color=canvas.POINTS)
    inches = ax.get_position().height * ax.figure.get_figure(root=True).get_figheight()
    every = int(len(shown) * 0.15 / inches) + 1  # as many names as can be read
    ax.set_yticks(heights[::every], names[::every])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    needed = np.r_[0, numbers[0], canvas.usual_limits(numbers[1:].T).ravel()]
    canvas.limit_to(
        lambda *ends: ax.set_xlim(np.exp(np.clip(ends, -200, 200)) if ratios else ends),
        needed,
        numbers,
    )
    if ratios:
        _ratio_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=5)
    return ax


def _mark(is_finite: bool, is_held: bool) -> str:
    return " (on a bound)" if is_held else "" if is_finite else " (no estimate)"


def _ratio_axis(ax: Any) -> None:
    """With plain numbers, where matplotlib would write powers of ten."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 1000:
        close = ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
        ax.xaxis.set_major_locator(close if high / low < 5 else ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def profile(fit: Fit, coefficient: str, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """The rise in deviance as one coefficient moves, beside the parabola that Wald's method takes.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.profile(fit, "x1")
    """
    parts = parts_of(fit, "gf.plots.profile")
    (column,), refitter = parts.positions([coefficient]), refitter_of(parts, "gf.plots.profile")
    curve, critical = Profile(parts, refitter, column), critical_root(parts, alpha)
    if curve.aliased:
        raise InputError(f"{coefficient!r} is aliased, so it has no profile.")
    if not curve.unit > 0:
        raise InputError(f"{coefficient!r} has no standard error, so it has no profile either.")
    limits = np.array([curve.limit(side, critical) for side in (-1, 1)])
    low, high = np.where(
        np.isfinite(limits), limits, curve.estimate + np.array([-1, 1]) * curve.unit / 4
    )
    if curve.separated and np.isfinite(limits).any():
        width = min(high - low, max(2 * np.abs(limits[np.isfinite(limits)][0]), curve.unit / 2))
        low, high = (low, low + width) if np.isfinite(limits[0]) else (high - width, high)
    values = np.linspace(1.15 * low - 0.15 * high, 1.15 * high - 0.15 * low, 25)
    rises = np.array([curve.root(value) for value in values]) ** 2
    rise = (
        refitter.criterion if parts.criterion_scale == 1 else f"{refitter.criterion} / dispersion"
    )
    digits = 3 + int(np.log10(1 + abs(low) / (high - low)))
    title = f"Profile, {canvas.level(alpha)}: {limits[0]:.{digits}g} to {limits[1]:.{digits}g}"
    ax = canvas.axes(ax, title, coefficient, f"Rise in {rise}")
    ax.plot(values, rises, color=canvas.POINTS, label="Profile")
    if not curve.separated:
        parabola = ((values - curve.estimate) / curve.unit) ** 2
        ax.plot(values, parabola, ":", color=canvas.TREND, label="Wald")
        ax.legend(loc="upper center", frameon=False)
    canvas.guide(ax, critical**2)
    ax.vlines(limits[np.isfinite(limits)], 0, critical**2, color=canvas.GUIDE, linewidth=0.8)
    ax.set_ylim(0, 2 * critical**2)
    ax.locator_params(axis="x", nbins=5)
    return ax


def convergence(fit: Fit, *, ax: Any = None) -> Any:
    """The distance to the optimum before each step on all rows, and at the end.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.convergence(fit)
    """
    parts_of(fit, "gf.plots.convergence")
    distances = np.maximum(fit.fit_history["distance"], np.finfo(float).eps)
    title = "Converged" if fit.converged else "Not converged"
    ax = canvas.axes(ax, title, "Steps taken", "Standard errors from the optimum")
    ax.semilogy(np.arange(len(distances)), distances, "o-", color=canvas.POINTS)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax
