"""Plots of a penalised path."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast.errors import InputError
from glmfast.penalized.path import Path, standardized_coefficients
from glmfast.plots import canvas
from glmfast.results.description import penalty_name


def path(path: Path, *, ax: Any = None) -> Any:
    """Each coefficient against alpha, in units of its column's spread. The largest are named.

    Examples
    --------
    >>> import glmfast as gf
    >>> model = gf.GLM.from_formula("y ~ x", {"y": [1, 0, 4, 3], "x": [1, 2, 3, 4]})
    >>> drawn = gf.plots.path(gf.elastic_net(model))
    """
    ax, order = _axes(path, ax, "path", "Standardised coefficient")
    values = standardized_coefficients(path)[order]
    sizes = np.abs(values).max(axis=0)
    ranked = np.argsort(-sizes)[: min(np.count_nonzero(sizes), 500)]
    named, others = ranked[: len(canvas.GROUPS) - 1], ranked[len(canvas.GROUPS) - 1 :]
    ax.plot(path.alphas[order], values[:, others], color="#bbbbbb", linewidth=0.6)
    lines = [
        ax.plot(path.alphas[order], values[:, k], color=c)[0]
        for k, c in zip(named, canvas.GROUPS, strict=False)
    ]
    canvas.legend(
        ax,
        lines,
        path.params.columns[named],
        fontsize=8,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    return ax


def cross_validation(path: Path, *, ax: Any = None) -> Any:
    """The held-out deviance against alpha, with a band of one standard error.

    Examples
    --------
    >>> import glmfast as gf
    >>> model = gf.GLM.from_formula("y ~ x", {"y": [1, 0, 4, 3], "x": [1, 2, 3, 4]})
    >>> drawn = gf.plots.cross_validation(gf.elastic_net(model, cv=2))
    """
    if getattr(path, "best_alpha", 0) is None:
        raise InputError("this path has no cross-validation. Pass cv= to gf.elastic_net.")
    ax, order = _axes(path, ax, "cross-validation", "Held-out mean deviance, ±1 se")
    alphas = path.alphas[order]
    (means, errors) = path.table[["cv_deviance", "cv_se"]].to_numpy()[order].T
    ax.plot(alphas, means, color=canvas.POINTS)
    ax.fill_between(alphas, means - errors, means + errors, color=canvas.POINTS, alpha=0.2, lw=0)
    ax.legend(frameon=False)
    return ax


def _axes(path: Path, ax: Any, title: str, label: str) -> tuple[Any, Any]:
    """With alpha on a logarithmic axis, and the places of the positive alphas in rising order."""
    if not isinstance(path, Path):
        raise InputError(
            f"this plot needs the result of gf.elastic_net, not a {type(path).__name__}."
        )
    ax = canvas.axes(ax, f"{penalty_name(path.l1_ratio)} {title}", "alpha", label)
    ax.set_xscale("log")
    for alpha, name, style in ((path.best_alpha, "best", "--"), (path.alpha_1se, "one se", ":")):
        if alpha is not None:
            ax.axvline(
                alpha,
                color=canvas.GUIDE,
                linestyle=style,
                linewidth=1,
                label=f"{name}: {alpha:.3g}",
            )
    order = np.argsort(path.alphas)
    return ax, order[path.alphas[order] > 0]
