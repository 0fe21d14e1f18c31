"""Drawing that stays quick and legible at any number of rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.goodness import quantile_groups
from glmfast.errors import InputError
from glmfast.results.markup import elided

POINTS, TREND, GUIDE = "#2b6a99", "#d55e00", "#777777"
# Okabe and Ito's, which the colour-blind can tell apart.
GROUPS = (POINTS, TREND, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", GUIDE)
MOST_POINTS = 5000
# Simulated data often come from the seed 0, and random numbers from that stream would show a
# pattern.
SEED = 20_231_107
_PALE, _CELLS = "#bbbbbb", 90
_MOST_PANELS = 36


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'glmfast[plots]'") from error
    return pyplot


def literal(text: object) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def axes(ax: Any, title: str, x_label: str, y_label: str, size: Any = None) -> Any:
    if ax is None:
        ax = pyplot().subplots(layout="constrained", figsize=size)[1]
    elif not isinstance(ax, pyplot().Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.set(title=literal(title), xlabel=literal(x_label), ylabel=literal(y_label))
    return ax


def panels(count: int, ax: Any, option: str) -> tuple[Any, list[Any]]:
    """What to return, a new Figure or else `ax`; and the Axes to draw on."""
    if not count:
        raise InputError(f"this model has no {option} to draw. Add a term to it.")
    if count > (most := _MOST_PANELS if ax is None else 1):
        raise InputError(
            f"there are {count} panels to draw, and room for {most}. Name some with {option}=."
        )
    if ax is not None:
        return ax, [ax]
    across = math.ceil(count**0.5) if count != 3 else 3
    down = math.ceil(count / across)
    figure = pyplot().figure(figsize=(4.4 * across, 3.4 * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def tick_name(name: object, longest: int = 28) -> str:
    return literal(elided(f"{name:.6g}" if isinstance(name, float) else str(name), longest))


def row_axis(ax: Any, cases: FittedRows) -> Floats:
    """Each row's position among those that were given."""
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    kept = cases.training.labels.kept
    return (np.arange(len(cases.rows)) if kept is None else kept).astype(np.float64)


def usual_range(values: Floats) -> tuple[float, float]:
    """Without the rows that lie further from the middle 98% than that is wide."""
    low, high = (
        np.quantile(values, 0.01, method="higher"),
        np.quantile(values, 0.99, method="lower"),
    )
    if len(values) >= 50 and high > low:
        values = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
    return values.min(), values.max()


def without_far(values: Floats, label: str) -> tuple[Floats, str]:
    """With NaN for the rows beyond the `usual_range`, and a label that counts them."""
    low, high = usual_range(values)
    is_far = (values < low) | (values > high)
    if not (count := np.count_nonzero(is_far)):
        return values, label
    return np.where(
        is_far, np.nan, values
    ), f"{label} ({count:,} far row{'s' if count > 1 else ''} not shown)"


def limit_to(set_limits: Callable[[float, float], Any], needed: Floats, wanted: Floats) -> None:
    """An axis shows all that is needed, and what is wanted unless that would flatten
    it."""
    needed, wanted = (own[np.isfinite(own)] for own in (needed, wanted))
    if not len(needed):
        return
    low, high = needed.min(), needed.max()
    reach = max(high - low, 0.5 * abs(high)) if high - low < 0.2 * abs(high) else high - low
    low, high = (
        max(wanted.min(initial=low), low - reach),
        min(wanted.max(initial=high), high + reach),
    )
    if high > low:
        set_limits(low - 0.06 * (high - low), high + 0.06 * (high - low))


def usual_limits(limits: Floats) -> Floats:
    """Of intervals in two columns, those that are not many times as wide as the others."""
    widths = np.ptp(limits, axis=1)
    is_known = np.isfinite(widths)
    return limits[widths <= 5 * np.median(widths[is_known])] if is_known.any() else limits[:0]


def rug(ax: Any, values: Floats) -> None:
    """Of many rows it marks evenly spaced ranks, and those at both ends."""
    values = np.sort(values)
    if len(values) > 300:
        values = np.concatenate([values[:3], values[:: len(values) // 250], values[-3:]])
    along = ax.get_xaxis_transform()
    ax.vlines(values, 0, 0.025, transform=along, color="black", alpha=0.4, linewidth=0.6)


def jittered(places: Floats) -> Floats:
    return places + np.random.default_rng(SEED).uniform(-0.3, 0.3, len(places))


def thinned(count: int) -> Any:
    """Enough places along a curve to draw it."""
    return np.unique(np.linspace(0, count - 1, MOST_POINTS).astype(int))


def name_levels(ax: Any, levels: Sequence[object]) -> None:
    """At 0, 1, 2, ... along the bottom: all of them, or as many as can be read."""
    shown = range(0, len(levels), len(levels) // 30 + 1)
    names = [tick_name(levels[place], 24) for place in shown]
    crowded = len(names) * (2 + max(map(len, names))) > 45
    slant = {"rotation": 45 if len(names) <= 15 else 90, "ha": "right", "va": "center"}
    ax.set_xticks(shown, names, **({**slant, "rotation_mode": "anchor"} if crowded else {}))
    ax.set_xlim(-0.6, len(levels) - 0.4)


def legend(ax: Any, lines: Sequence[Any], names: Sequence[object], **style: Any) -> None:
    """The names are set afterwards, as matplotlib hides one that starts with an underscore."""
    if lines:
        texts = ax.legend(lines, ["."] * len(lines), frameon=False, **style).get_texts()
        for text, name in zip(texts, names, strict=True):
            text.set_text(tick_name(name))


def guide(ax: Any, height: float = 0.0) -> None:
    ax.axhline(height, color=GUIDE, linewidth=0.8, linestyle="--")


def binned_means(x: Floats, y: Floats, weights: Floats, bins: int) -> tuple[Floats, ...]:
    """The means of x and y, and the total weight, in bins of about equal weight."""
    codes = quantile_groups(x, weights, bins)
    sums = np.array([np.bincount(codes, weights * values) for values in (x, y, 1)])
    x_sums, y_sums, totals = sums[:, sums[2] > 0]
    return x_sums / totals, y_sums / totals, totals


def cloud(
    ax: Any,
    cases: FittedRows,
    x: Floats,
    y: Floats,
    size: Floats | None = None,
    *,
    trend: bool = True,
    is_backdrop: bool = False,
) -> Any:
    """Points, or their density and the isolated ones. The three of largest size are labelled,
    unless it is a pale backdrop."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y) & (cases.counts > 0))
    if not len(rows):
        ax.text(0.5, 0.5, "No finite values", ha="center", transform=ax.transAxes)
        return ax
    x, y, counts = x[rows], y[rows], cases.counts[rows]
    if len(rows) <= MOST_POINTS:
        ax.scatter(
            x,
            y,
            s=12,
            color=_PALE if is_backdrop else POINTS,
            alpha=0.6,
            linewidths=0,
            zorder=1 - is_backdrop,
        )
    else:
        _density(ax, x, y, counts, is_backdrop)
    if trend:
        draw_trend(ax, x, y, cases.rows.prior_weights[rows])
    if not is_backdrop:
        label_largest(ax, cases.index[rows], x, y, np.abs(y) if size is None else size[rows])
    return ax


def n_bins(n_rows: int) -> int:
    return int(np.clip(n_rows**0.5 / 2, 4, 30))


def draw_trend(ax: Any, x: Floats, y: Floats, weights: Floats, power: float = 1) -> None:
    """A line through the weighted means in bins, or through a power of them."""
    rows = np.isfinite(x) & np.isfinite(y) & (weights > 0) & (weights < np.inf)
    if (count := np.count_nonzero(rows)) >= 20:
        shares = weights[rows] * (count / weights[rows].sum())
        centres, means, _ = binned_means(x[rows], y[rows], shares, n_bins(int(count)))
        ax.plot(centres, means**power, color=TREND)


def label_largest(ax: Any, labels: Any, x: Floats, y: Floats, size: Floats) -> None:
    """Each label takes the nearby place that hides the fewest points, and no other label."""
    count = min(3, len(size))
    largest = np.argpartition(-np.nan_to_num(size), count - 1)[:count]
    ax.scatter(x[largest], y[largest], s=14, color="black", linewidths=0, zorder=5)
    ax.margins(0.06, 0.1)
    lows, highs = np.transpose([ax.get_xlim(), ax.get_ylim()])
    inches = ax.get_position().size * ax.figure.get_figure(root=True).get_size_inches()
    shares = (np.column_stack([x, y]) - lows) / (highs - lows)
    taken = np.zeros((_CELLS, _CELLS))
    taken[tuple((shares * _CELLS).astype(int).clip(0, _CELLS - 1).T)] = 1
    taken[tuple((shares[largest] * _CELLS).astype(int).clip(0, _CELLS - 1).T)] = 100
    for row in largest:
        text = tick_name(labels[row])
        half = np.array([0.04 * len(text) + 0.05, 0.09]) / inches
        centre = _free_place(taken, shares[row], half, 0.1 / inches)
        ax.annotate(
            text,
            (x[row], y[row]),
            lows + centre * (highs - lows),
            ha="center",
            va="center",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": GUIDE, "linewidth": 0.6, "shrinkA": 0},
        )


def _free_place(taken: Floats, point: Floats, half: Floats, step: Floats) -> Floats:
    """In shares of the axes. The place is then marked as taken."""

    def box(centre: Floats) -> tuple[slice, ...]:
        return tuple(
            slice(max(int(a * _CELLS), 0), int(b * _CELLS) + 1)
            for a, b in zip(centre - half, centre + half, strict=True)
        )

    ways = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
    places = [
        (point + way * (half + far * step)).clip(half, 1 - half)
        for far in (1, 2.5, 5)
        for way in ways
    ]
    best = min(places, key=lambda centre: taken[box(centre)].sum())
    taken[box(best)] = 1000
    return np.asarray(best)


def _density(ax: Any, x: Floats, y: Floats, counts: Floats, is_backdrop: bool) -> None:
    from matplotlib import colors

    edges = [np.linspace(v.min(), v.min() + (np.ptp(v) or 1), _CELLS + 1) for v in (x, y)]
    across, up = (
        np.minimum(((v - edge[0]) / (edge[1] - edge[0])).astype(np.intp), _CELLS - 1)
        for v, edge in zip((x, y), edges, strict=True)
    )
    cells = up * _CELLS + across
    isolated = np.bincount(cells)[cells] <= 2
    grid = np.bincount(cells, counts * ~isolated, _CELLS**2).reshape(_CELLS, _CELLS)
    ends, zorder = (["#e4e4e4", "#999999"], 0) if is_backdrop else (["#a9c9e0", "#08264a"], 1)
    shades = colors.LinearSegmentedColormap.from_list("density", ends)
    if grid.any():
        mesh = ax.pcolormesh(*edges, np.ma.masked_equal(grid, 0), norm="log", cmap=shades)
        mesh.set(rasterized=True, zorder=zorder)
    ax.use_sticky_edges = False
    ax.scatter(
        x[isolated],
        y[isolated],
        s=4,
        color=_PALE if is_backdrop else POINTS,
        linewidths=0,
        zorder=zorder,
    )
