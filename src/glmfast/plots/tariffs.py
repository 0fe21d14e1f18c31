"""Plots of how predicted rates compare with actual ones, in the fitted rows or in new ones."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.diagnostics.agreement import GroupTotals, gini, lorenz_curve, totals_by
from glmfast.errors import InputError
from glmfast.inference.holdout import Scored, scored_rows
from glmfast.plots import canvas
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of


def calibration(
    fit: Fit, data: Any = None, *, alpha: float = 0.05, ax: Any = None, **new_rows: Any
) -> Any:
    """The observed against the fitted mean, with intervals, in ten groups of about equal weight.

    With an exposure both are rates, and the groups have equal exposure. Classes have a curve each,
    in fewer groups below 500 observations. `data` and further options are as in `glmfast.evaluate`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.calibration(fit)
    """
    return draw_calibration(_scored(fit, "gf.plots.calibration", data, new_rows), ax, alpha)


def draw_calibration(scored: Scored, ax: Any, alpha: float = 0.05) -> Any:
    count, unit = len(scored.actual), _unit(scored)
    groups = 10 if count == 1 else int(np.clip(scored.rows.totals.weight // 50, 3, 10))
    curves = []
    for k in range(count):
        totals = GroupTotals.by_rate(scored, groups, k)
        rates = np.array([totals.expected[k], totals.actual[k]]) / totals.exposure
        curves.append((*rates, _limits(scored, totals, alpha, k)))
    ax = canvas.axes(
        ax, "Calibration", f"Fitted {unit}", f"Observed {unit}, {canvas.level(alpha)} interval"
    )
    ends = [min(own[0][0] for own in curves), max(own[0][-1] for own in curves)]
    if np.isclose(ends[0], ends[1], rtol=1e-9, atol=0):  # of a model that ranks nothing
        ends = [0.9 * ends[0], 1.1 * ends[1]]
    ax.plot(ends, ends, "--", color=canvas.GUIDE, linewidth=0.8)
    lines = []
    for (x, y, limits), color in zip(curves, cycle(canvas.GROUPS)):
        ax.vlines(x, *limits, color=color, linewidth=0.9)
        lines += ax.plot(x, y, "o-", color=color, markersize=4)
    if 1 < len(lines) <= len(canvas.GROUPS):
        canvas.legend(ax, lines, scored.parts.distribution.outcomes)
    ax.locator_params(axis="x", nbins=5)
    return ax


def actual_expected(
    fit: Fit,
    by: Any,
    data: Any = None,
    *,
    bands: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
    **new_rows: Any,
) -> Any:
    """`glmfast.actual_expected` as rates, over bars of the exposure.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ 1", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> drawn = gf.plots.actual_expected(fit, "g")
    """
    scored, index, totals = totals_by(fit, "gf.plots.actual_expected", by, data, bands, new_rows)
    levels = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in index]
    label = ", ".join(str(name) for name in index.names if name is not None)
    ax = _draw_rates(scored, totals, alpha, ax, "Actual against expected", label)
    canvas.name_levels(ax, levels)
    # The bars have the bottom quarter of the axes to themselves.
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    ax.set_yticks(ticks)
    ax.set_ylim(low - (high - low) / 3, high)
    bars, largest = ax.twinx(), totals.exposure.max()
    bars.bar(range(len(levels)), totals.exposure, color=canvas.GUIDE, alpha=0.35, linewidth=0)
    bars.set_ylim(0, 4.2 * largest)
    bars.set_yticks([0, largest], ["0", f"{largest:,.0f}" if largest > 99 else f"{largest:.3g}"])
    bars.set_ylabel(scored.size_name.capitalize(), loc="bottom")
    ax.set_xlim(-0.6, len(levels) - 0.4)
    return ax


def lift(
    fit: Fit,
    data: Any = None,
    *,
    groups: int = 10,
    alpha: float = 0.05,
    ax: Any = None,
    **new_rows: Any,
) -> Any:
    """Actual and expected rates in groups of equal exposure, from the lowest predicted rate to the
    highest. `data` and further options are as in `glmfast.evaluate`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.lift(fit, groups=3)
    """
    groups = options.whole_number("groups", groups, 2)
    scored = _scored(fit, "gf.plots.lift", data, new_rows)
    totals = GroupTotals.by_rate(scored, groups)
    lowest, highest = (totals.actual[0] / totals.exposure)[[0, -1]]
    title = f"Lift, top over bottom {highest / lowest:.3g}" if min(lowest, highest) > 0 else "Lift"
    ax = _draw_rates(scored, totals, alpha, ax, title, f"Group, by fitted {_unit(scored)}")
    canvas.name_levels(ax, range(1, len(totals.exposure) + 1))
    return ax


def lorenz(fit: Fit, data: Any = None, *, ax: Any = None, **new_rows: Any) -> Any:
    """The share of the response against that of the exposure, from the lowest predicted rate up,
    with the Gini index. `data` and further options are as in `glmfast.evaluate`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.lorenz(fit)
    """
    scored = _scored(fit, "gf.plots.lorenz", data, new_rows)
    x, y = lorenz_curve(scored, scored.ranks())
    name = scored.parts.facts.response_name
    if np.isnan(y).any():
        raise InputError(
            f"a Lorenz curve needs a response that is never negative and not always zero, and "
            f"{name!r} is none. Use gf.plots.lift."
        )
    across = f"Share of {scored.size_name}, lowest fitted {_unit(scored)} first"
    ax = canvas.axes(ax, f"Lorenz curve, Gini {gini(x, y):.3f}", across, f"Share of {name}")
    kept = canvas.thinned(len(x))
    ax.plot([0, 1], [0, 1], "--", color=canvas.GUIDE, linewidth=0.8)
    ax.plot(x[kept], y[kept], color=canvas.POINTS)
    return ax


def _scored(fit: Fit, purpose: str, data: Any, given: dict[str, Any]) -> Scored:
    return scored_rows(parts_of(fit, purpose), purpose, data, given)


def _unit(scored: Scored) -> str:
    return "mean" if scored.exposure is None else "rate"


def _draw_rates(
    scored: Scored, totals: GroupTotals, alpha: float, ax: Any, title: str, across: str
) -> Any:
    name, limits = scored.parts.facts.response_name, _limits(scored, totals, alpha)
    up = f"Mean of {name}" if scored.exposure is None else f"{name} per unit of exposure"
    ax, x = canvas.axes(ax, title, across, up), np.arange(len(totals.exposure))
    actual, expected = totals.actual[0] / totals.exposure, totals.expected[0] / totals.exposure
    ax.vlines(x, *limits, color=canvas.POINTS, linewidth=0.9)
    lines = ax.plot(x, expected, "s-" if len(x) < 40 else "-", color=canvas.TREND, markersize=3)
    lines += ax.plot(x, actual, "o", color=canvas.POINTS, markersize=4 if len(x) < 40 else 2)
    canvas.limit_to(
        ax.set_ylim, np.r_[actual, expected, canvas.usual_limits(limits.T).ravel()], limits
    )
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) / 7)  # room for the legend
    names = ["Expected", f"Actual, {canvas.level(alpha)} interval"]
    canvas.legend(
        ax, lines, names, loc="upper center", ncols=2, fontsize="small", borderaxespad=0.1
    )
    return ax


def _limits(scored: Scored, totals: GroupTotals, alpha: float, outcome: int = 0) -> Floats:
    """Of the actual rate. These are score intervals, which hold where there are few events or none:
    Wilson's for shares, and its like for totals whose variance grows with their mean."""
    critical, distribution = critical_value(alpha, None), scored.parts.distribution
    actual, expected, variance = (own[outcome] for own in totals[1:])
    sides, size = np.array([[-critical], [critical]]), totals.exposure
    with np.errstate(all="ignore"):
        if distribution.is_proportion and scored.exposure is None:
            unit = variance / (expected * (1 - expected / size))
            root = np.sqrt(unit * actual * (1 - actual / size) + (critical * unit / 2) ** 2)
            return (actual + critical**2 * unit / 2 + sides * root) / (size + critical**2 * unit)
        if distribution.name == "gaussian" or actual.min() < 0:
            return (actual + sides * np.sqrt(variance)) / size
        unit = variance / expected
        root = np.sqrt(unit * actual + (critical * unit / 2) ** 2)
        return (actual + critical**2 * unit / 2 + sides * root) / size
