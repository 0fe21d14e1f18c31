"""Plots of the fitted mean against a variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.diagnostics.agreement import GroupTotals
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.goodness import rank_groups
from glmfast.errors import InputError
from glmfast.inference import displays
from glmfast.inference.fitted_formulas import fitted_formulas
from glmfast.inference.holdout import Scored
from glmfast.inference.populations import Population
from glmfast.plots import canvas
from glmfast.results.abilities import Trait
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts

if TYPE_CHECKING:
    import pandas as pd

_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "x"))  # of a line, and of a point


def effects(
    fit: Fit,
    variables: str | Sequence[str] | Mapping[str, Any],
    alpha: float = 0.05,
    *,
    offset: float | None = None,
    scale: str = "response",
    rug: bool = True,
    ax: Any = None,
) -> Any:
    """`glmfast.effects` against its first variable, with a colour for each value of the others.

    `scale` is ``"response"`` or ``"link"``. The `rug` marks where the rows lie. Unless you give
    values, a few rows far beyond the others are left off the axis, whose label counts them.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.effects(fit, "x1")
    """
    parts = parts_of(fit, "gf.plots.effects")
    is_link = options.one_of("scale", scale, ("response", "link")) == "link"
    population = Population(fitted_formulas(parts, "gf.plots.effects"), typical=True)
    asked, rug = population.read_variables(variables), options.flag("rug", rug)
    if not asked:
        raise InputError("gf.plots.effects needs a variable.")
    across = first = next(iter(asked))
    numbers = None if population.values_to_show(first, None, 2) else population.numbers(first)
    if numbers is not None and asked[first] is None:
        usual, across = canvas.without_far(numbers, first)
        if usual is not numbers:
            asked[first] = np.linspace(np.nanmin(usual), np.nanmax(usual), 100)
    table = displays.effects(fit, asked, alpha, offset=offset)
    up = f"{_quantity_name(parts)} of {parts.facts.response_name}"
    if is_link:
        link = next(iter(parts.distribution.quantities.values())).link
        with np.errstate(all="ignore"):
            table = table.assign(
                **{k: link(table[k].to_numpy()) for k in ("estimate", "lower", "upper")}
            )
        up = f"{link.name}({up.replace('M', 'm', 1) if parts.has(Trait.MEAN) else 'p' + up[1:]})"
    if parts.has(Trait.INTERVALS):
        up += f", {canvas.level(alpha)} band"
    is_discrete = numbers is None and (
        population.levels(first) is not None or table.iloc[:, 0].nunique() <= 2
    )
    groups = _curves(parts, table)
    ax = canvas.axes(ax, "Effect display", across, up)
    _draw_curves(ax, parts, table, groups, is_discrete)
    if numbers is not None:
        x = table.iloc[:, 0].to_numpy()
        low, high = np.quantile(numbers, [0.01, 0.99])
        dense = table[(x >= low) & (x <= high)] if np.any((x >= low) & (x <= high)) else table
        canvas.limit_to(
            ax.set_ylim,
            dense.iloc[:, [-4, -2, -1]].to_numpy(),
            table.iloc[:, [-4, -2, -1]].to_numpy(),
        )
        if rug:
            canvas.rug(ax, numbers[(numbers >= x.min()) & (numbers <= x.max())])
    return ax


def fitted_curve(fit: Fit, variable: str, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """The `effects` of one variable over the data: the rows, and their means in bins.

    With an exposure it shows rates. Counts and events on many rows are shown in bins alone.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.fitted_curve(fit, "x1")
    """
    cases = FittedRows(fit, "gf.plots.fitted_curve")
    parts, scored = cases.parts, Scored.of_training(cases.parts, cases.purpose)
    population = Population(fitted_formulas(parts, cases.purpose), typical=True)
    variable, offset = population.require(variable), None
    if scored.exposure is not None:
        offset = cases.mean(scored.rows.offset_or_zeros - np.log(scored.exposure))
    ax = effects(fit, variable, alpha, offset=offset, rug=False, ax=ax)
    ax.set_title("Fitted curve and data")
    if scored.exposure is not None:
        ax.set_ylabel(canvas.literal(f"{parts.facts.response_name} per unit of exposure"))
    x, levels = population.positions(variable)
    ends, seen = ax.get_xlim(), [np.array(ax.get_ylim())]
    codes = x.astype(np.int64)
    if levels is None:
        bins = canvas.n_bins(len(x))
        codes = rank_groups(np.unique(x, return_inverse=True)[1], scored.sizes, bins)
    totals = GroupTotals.of(scored, codes)
    with np.errstate(all="ignore"):
        centres, rates = (
            np.bincount(codes, scored.sizes * x) / totals.exposure,
            totals.actual / totals.exposure,
        )
    is_sparse = cases.is_coarse and len(x) > 200
    ax.autoscale(axis="y")
    if parts.has(Trait.MEAN) and not is_sparse:
        y: Floats = cases.rows.response / (1.0 if scored.exposure is None else scored.exposure)
        shown = np.where((x >= ends[0]) & (x <= ends[1]), y, np.nan)
        canvas.cloud(
            ax,
            cases,
            x if levels is None else canvas.jittered(x),
            shown,
            trend=False,
            is_backdrop=True,
        )
        seen.append(np.array(canvas.usual_range(y)))
    if len(x) >= 40:
        colors = ["black"] if len(rates) == 1 else canvas.GROUPS
        for own, color in zip(rates, colors, strict=False):
            points = ax.scatter(
                centres + 0.15 * (levels is not None),
                own,
                s=18,
                facecolors="white",
                edgecolors=color,
                zorder=4,
            )
        seen.append(rates.ravel())
        if len(rates) == 1:
            canvas.legend(ax, [ax.lines[0], points], ["Fitted, others typical", "Observed mean"])
    canvas.limit_to(ax.set_ylim, np.concatenate(seen), np.empty(0))
    ax.set_xlim(ends)
    return ax


def _curves(parts: Parts, table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    first, *others = table.columns[:-4]
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    n_colors = _n_colors(parts, len(groups))
    if n_colors > len(canvas.GROUPS) or len(groups) > n_colors * len(_STYLES):
        limit, remedy = len(canvas.GROUPS), "Draw some classes from gf.effects."
        if parts.has(Trait.MEAN) or n_colors <= limit:
            limit = limit if parts.has(Trait.MEAN) else n_colors * len(_STYLES)
            remedy = f"Choose some values, as in {{{first!r}: None, {others[0]!r}: [...]}}."
        raise InputError(
            f"{len(groups)} curves cannot be told apart, and the limit is {limit}. {remedy}"
        )
    return groups


def _n_colors(parts: Parts, n_curves: int) -> int:
    """Each class has its colour, and the other variables then vary the style of the line."""
    return n_curves if parts.has(Trait.MEAN) else len(parts.distribution.outcomes)


def _draw_curves(
    ax: Any, parts: Parts, table: pd.DataFrame, groups: Sequence[Any], is_discrete: bool
) -> None:
    (first, *others), n_colors, lines = table.columns[:-4], _n_colors(parts, len(groups)), []
    for place, (_, part) in enumerate(groups):
        color, (line, marker) = canvas.GROUPS[place % n_colors], _STYLES[place // n_colors]
        if is_discrete:
            x = np.arange(len(part)) + 0.6 * ((place + 0.5) / len(groups) - 0.5)
            lines += ax.plot(x, part["estimate"], marker, color=color, markersize=4)
            ax.vlines(x, part["lower"], part["upper"], color=color)
            canvas.name_levels(ax, part[first].tolist())
        else:
            part = part.sort_values(first)
            lines += ax.plot(part[first], part["estimate"], line, color=color)
            ax.fill_between(part[first], part["lower"], part["upper"], color=color, alpha=0.2, lw=0)
    if is_discrete:
        limits = table[["lower", "upper"]].to_numpy()
        needed = np.append(table["estimate"], canvas.usual_limits(limits))
        canvas.limit_to(ax.set_ylim, needed, limits)
    if others:
        names = [
            ", ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in key)
            for key, _ in groups
        ]
        beside = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_discrete or len(names) > 4 else {}
        )
        canvas.legend(ax, lines, names, title=canvas.literal(", ".join(others)), **beside)


def _quantity_name(parts: Parts) -> str:
    if parts.has(Trait.FAMILY):
        return "Mean"
    if parts.distribution.is_categorical:
        return "Probability"
    return "Mean share" if parts.distribution.is_proportion else "Mean"
