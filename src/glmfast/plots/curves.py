"""Plots of a fit's smooths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.errors import known_name
from glmfast.plots import canvas
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.smooth_terms import SmoothCurve


def smooths(
    fit: Fit, terms: str | Sequence[str] | None = None, alpha: float = 0.05, *, ax: Any = None
) -> Any:
    """Each curve on the scale of the link, with its band over the density of the data. A surface
    has contours, and is blank where there are no data. It returns a Figure, or with `ax` those
    Axes.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ s(x, k=5)", {"x": range(8), "y": [1, 3, 2, 5, 4, 7, 6, 9]})
    >>> drawn = gf.plots.smooths(fit)
    """
    parts = parts_of(fit, "gf.plots.smooths")
    known: dict[str, list[int]] = {}
    for k, curve in enumerate(parts.curves):
        for name in {curve.name, curve.predictor.expression.text}:
            known.setdefault(name, []).append(k)
    shown = list(range(len(parts.curves)))
    if terms is not None:
        names = [terms] if isinstance(terms, str) else terms
        shown = [k for name in names for k in known[known_name("smooth", name, known)]]
    critical = critical_value(alpha, parts.estimates.df)
    drawn, panels = canvas.panels(len(shown), ax, "terms")
    for k, panel in zip(shown, panels, strict=True):
        curve, title = parts.curves[k], f"{parts.curves[k].name}, edf {parts.smooths[k].edf:.1f}"
        labels = [*curve.predictor.expression.smooth_variables, "Effect on the link's scale"]
        panel = canvas.axes(panel, title, *labels[:2])
        (_draw_curve if len(labels) == 2 else _draw_surface)(panel, parts, curve, critical)
    return drawn


def _grid(curve: SmoothCurve, count: int) -> list[Floats]:
    return [np.linspace(own.knots[0], own.knots[-1], count) for own in curve.smooth.bases]


def _draw_curve(ax: Any, parts: Parts, curve: SmoothCurve, critical: float) -> None:
    (x,) = _grid(curve, 200)
    x = np.union1d(x, curve.smooth.bases[0].knots)
    contrasts = np.zeros((len(x), len(parts.labels)))
    contrasts[:, curve.columns] = curve.smooth.at(x)
    values, margins = (
        contrasts @ parts.estimates.coefficients,
        critical * parts.estimates.errors_of(contrasts),
    )
    ax.plot(x, values, color=canvas.POINTS)
    ax.fill_between(x, values - margins, values + margins, color=canvas.POINTS, alpha=0.2, lw=0)
    canvas.guide(ax)
    # The density has the bottom of the axes to itself.
    density, (low, high) = curve.smooth.density, ax.get_ylim()
    floor, edges = low - 0.15 * (high - low), np.linspace(x[0], x[-1], len(density) + 1)
    heights = (low - floor) * np.where(density > 0, np.maximum(density / density.max(), 0.04), 0)
    ax.stairs(
        floor + heights, edges, baseline=floor, fill=True, color=canvas.GUIDE, alpha=0.4, lw=0
    )
    ax.set_ylim(floor, high)
    ax.locator_params(axis="x", nbins=5)


def _draw_surface(ax: Any, parts: Parts, curve: SmoothCurve, critical: float) -> None:
    from scipy.ndimage import binary_dilation

    density = curve.smooth.density
    x, z = _grid(curve, 4 * len(density))
    values = (curve.smooth.at(x, z) @ parts.estimates.coefficients[curve.columns]).reshape(
        len(x), -1
    )
    is_near = binary_dilation(np.kron(density > 0, np.ones((4, 4), bool)), iterations=4)
    heights = np.ma.masked_array(values, ~is_near).T
    reach = float(np.abs(heights).max()) or 1.0
    filled = ax.contourf(x, z, heights, 10, cmap="RdBu_r", vmin=-1.3 * reach, vmax=1.3 * reach)
    ax.clabel(ax.contour(filled, colors="black", linewidths=0.5), fontsize=8)
