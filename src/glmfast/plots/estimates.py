"""Plots of the estimates, and of how the solver reached them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmfast.errors import InputError, known_name
from glmfast.inference import displays
from glmfast.inference.fitted_formulas import fitted_formulas
from glmfast.inference.intervals import Profile, critical_root
from glmfast.inference.significance import refitter_of
from glmfast.plots import canvas
from glmfast.results.abilities import Trait
from glmfast.results.fit import Fit, parts_of

_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "x"))  # of a line, and of a point


def coefficients(
    fit: Fit, alpha: float = 0.05, *, terms: str | Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Estimates with Wald intervals, of the named terms or of all but the intercept and smooths.

    A penalised fit has no intervals.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.coefficients(fit)
    """
    parts = parts_of(fit, "gf.plots.coefficients")
    known = {term.name: term for term in parts.terms}
    if terms is None:
        terms = [
            name
            for name, term in known.items()
            if term.factors and not parts.is_in_smooth[term.columns[0]]
        ]
    shown: list[int] = []
    for name in [terms] if isinstance(terms, str) else terms:
        shown += known[known_name("term", name, known)].columns
    shown = shown or np.flatnonzero(~parts.is_in_smooth).tolist()
    lower, upper = parts.estimates.limits(alpha)[shown].T
    regular = parts.estimates.is_regular[shown]
    names = [
        canvas.literal(parts.labels[column]) + ("" if finite else " (no estimate)")
        for column, finite in zip(shown, regular, strict=True)
    ]
    size = (6.4, float(np.clip(1 + 0.22 * len(shown), 3, 40)))
    has_intervals = parts.has(Trait.LIKELIHOOD)
    label = f"Estimate and {100 * (1 - alpha):g}% interval" if has_intervals else "Estimate"
    ax = canvas.axes(ax, "Coefficients", label, "", size)
    heights = np.arange(len(shown))
    ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle="--")
    if has_intervals:
        ax.hlines(heights[regular], lower[regular], upper[regular], color=canvas.POINTS)
    ax.plot(np.asarray(fit.params)[shown][regular], heights[regular], "o", color=canvas.POINTS)
    inches = ax.get_position().height * ax.figure.get_figure(root=True).get_figheight()
    every = int(len(shown) * 0.15 / inches) + 1  # as many names as can be read
    ax.set_yticks(heights[::every], names[::every])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)
    return ax


def effects(
    fit: Fit,
    variables: str | Sequence[str] | Mapping[str, Any],
    alpha: float = 0.05,
    *,
    offset: float | None = None,
    ax: Any = None,
) -> Any:
    """`glmfast.effects` against its first variable, with a colour for each value of the others.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.effects(fit, "x1")
    """
    parts = parts_of(fit, "gf.plots.effects")
    table = displays.effects(fit, variables, alpha, offset=offset)
    first, *others = table.columns[:-4]
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    # Each class has its colour, and the other variables then vary the style of the line.
    n_colors = len(groups) if parts.has(Trait.MEAN) else len(parts.distribution.outcomes)
    if n_colors > len(canvas.GROUPS) or len(groups) > n_colors * len(_STYLES):
        limit, remedy = len(canvas.GROUPS), "Draw some classes from gf.effects."
        if parts.has(Trait.MEAN) or n_colors <= limit:
            limit = limit if parts.has(Trait.MEAN) else n_colors * len(_STYLES)
            remedy = f"Choose some values, as in {{{first!r}: None, {others[0]!r}: [...]}}."
        raise InputError(
            f"{len(groups)} curves cannot be told apart, and the limit is {limit}. {remedy}"
        )
    formulas = [own.variables for own in fitted_formulas(parts, "gf.plots.effects")]
    discrete = any(first in own.names and own.levels(first) is not None for own in formulas)
    band = f"{'Mean' if parts.has(Trait.MEAN) else 'Probability'} of {parts.facts.response_name}"
    if parts.has(Trait.LIKELIHOOD):
        band += f", {100 * (1 - alpha):g}% band"
    ax, lines = canvas.axes(ax, "Effect display", first, band), []
    for place, (_, part) in enumerate(groups):
        color, (line, marker) = canvas.GROUPS[place % n_colors], _STYLES[place // n_colors]
        if discrete:
            x = np.arange(len(part)) + 0.6 * ((place + 0.5) / len(groups) - 0.5)
            lines += ax.plot(x, part["estimate"], marker, color=color, markersize=4)
            ax.vlines(x, part["lower"], part["upper"], color=color)
            canvas.name_levels(ax, part[first].tolist())
        else:
            part = part.sort_values(first)
            lines += ax.plot(part[first], part["estimate"], line, color=color)
            ax.fill_between(part[first], part["lower"], part["upper"], color=color, alpha=0.2, lw=0)
    if others:
        names = [
            ", ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in key)
            for key, _ in groups
        ]
        canvas.legend(ax, lines, names, title=canvas.literal(", ".join(others)))
    return ax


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
    title = f"Profile, {100 * (1 - alpha):g}%: {limits[0]:.{digits}g} to {limits[1]:.{digits}g}"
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
