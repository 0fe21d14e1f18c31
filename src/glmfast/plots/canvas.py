"""Drawing that stays quick and legible at any number of rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.goodness import quantile_groups
from glmfast.errors import InputError

POINTS, TREND, GUIDE = "#2b6a99", "#d55e00", "#777777"
# Okabe and Ito's, which the colour-blind can tell apart.
GROUPS = (POINTS, TREND, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", GUIDE)
MOST_POINTS = 5000
_CELLS = 90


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


def name_levels(ax: Any, levels: Sequence[object]) -> None:
    """At 0, 1, 2, ... along the bottom: all of them, or as many as can be read."""
    shown = range(0, len(levels), len(levels) // 30 + 1)
    names = [literal(levels[place]) for place in shown]
    crowded = len(names) * (2 + max(map(len, names))) > 45
    ax.set_xticks(shown, names, rotation=90 if crowded else 0)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def legend(ax: Any, lines: Sequence[Any], names: Sequence[object], **style: Any) -> None:
    """The names are set afterwards, as matplotlib hides one that starts with an underscore."""
    if lines:
        texts = ax.legend(lines, ["."] * len(lines), frameon=False, **style).get_texts()
        for text, name in zip(texts, names, strict=True):
            text.set_text(literal(name))


def guide(ax: Any, height: float = 0.0) -> None:
    ax.axhline(height, color=GUIDE, linewidth=0.8, linestyle="--")


def binned_means(x: Floats, y: Floats, weights: Floats, bins: int) -> tuple[Floats, ...]:
    """The means of x and y, and the total weight, in bins of about equal weight."""
    codes = quantile_groups(x, weights, bins)
    sums = np.array([np.bincount(codes, weights * values) for values in (x, y, 1)])
    x_sums, y_sums, totals = sums[:, sums[2] > 0]
    return x_sums / totals, y_sums / totals, totals


def cloud(
    ax: Any, cases: FittedRows, x: Floats, y: Floats, size: Floats | None = None, trend: bool = True
) -> Any:
    """Points, or their density and the isolated ones. The three of largest size are labelled."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y) & (cases.counts > 0))
    if not len(rows):
        ax.text(0.5, 0.5, "No finite values", ha="center", transform=ax.transAxes)
        return ax
    x, y, counts = x[rows], y[rows], cases.counts[rows]
    if len(rows) <= MOST_POINTS:
        ax.scatter(x, y, s=12, color=POINTS, alpha=0.6, linewidths=0)
    else:
        _density(ax, x, y, counts)
    if trend and len(rows) >= 20:
        bins = int(np.clip(len(rows) ** 0.5 / 2, 4, 30))
        ax.plot(*binned_means(x, y, cases.rows.prior_weights[rows], bins)[:2], color=TREND)
    label_largest(ax, cases.index[rows], x, y, np.abs(y) if size is None else size[rows])
    return ax


def label_largest(ax: Any, labels: Any, x: Floats, y: Floats, size: Floats) -> None:
    count = min(3, len(size))
    largest = np.argpartition(-np.nan_to_num(size), count - 1)[:count]
    ax.scatter(x[largest], y[largest], s=14, color="black", linewidths=0, zorder=5)
    ax.margins(0.06, 0.1)
    low, high = ax.get_ylim()
    line = 0.065 * (high - low)
    largest = largest[np.argsort(-y[largest])]
    # Each label stays a line below the last, and the stack stays inside the axes.
    height = high
    for place, row in enumerate(largest):
        height = max(min(y[row], height - line), low + (count - place) * line)
        right = x[row] > (x.min() + x.max()) / 2
        ax.annotate(
            literal(labels[row]),
            (x[row], y[row]),
            (-18 if right else 18, height),
            textcoords=("offset points", "data"),
            ha="right" if right else "left",
            va="center",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
            arrowprops={"arrowstyle": "-", "color": GUIDE, "linewidth": 0.6, "shrinkA": 0},
        )


def _density(ax: Any, x: Floats, y: Floats, counts: Floats) -> None:
    from matplotlib import colors

    edges = [np.linspace(v.min(), v.min() + (np.ptp(v) or 1), _CELLS + 1) for v in (x, y)]
    across, up = (
        np.minimum(((v - edge[0]) / (edge[1] - edge[0])).astype(np.intp), _CELLS - 1)
        for v, edge in zip((x, y), edges, strict=True)
    )
    cells = up * _CELLS + across
    isolated = np.bincount(cells)[cells] <= 2
    grid = np.bincount(cells, counts * ~isolated, _CELLS**2).reshape(_CELLS, _CELLS)
    shades = colors.LinearSegmentedColormap.from_list("density", ["#a9c9e0", "#08264a"])
    if grid.any():
        mesh = ax.pcolormesh(*edges, np.ma.masked_equal(grid, 0), norm="log", cmap=shades)
        mesh.set_rasterized(True)
    ax.use_sticky_edges = False
    ax.scatter(x[isolated], y[isolated], s=4, color=POINTS, linewidths=0)
