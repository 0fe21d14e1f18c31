"""The fitted survival curve over Kaplan and Meier's."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.errors import InputError
from glmfast.plots import canvas
from glmfast.results.fit import Fit
from glmfast.results.row_columns import training_column

_MOST_GROUPS, _POINTS = 8, 100


def survival(fit: Fit, by: Any = None, *, ax: Any = None) -> Any:
    """Kaplan and Meier's curve as steps, and the mean of the rows' fitted curves as a line.

    Parameters
    ----------
    fit
        Of `glmfast.survival`.
    by
        A column's name or a value per row, for a pair of curves in each of up to 8 groups.
    ax
        Where to draw.

    Examples
    --------
    >>> import glmfast as gf
    >>> drawn = gf.plots.survival(gf.survival("t ~ 1", {"t": [2, 4, 6, 9]}))
    """
    cases = FittedRows(fit, "gf.plots.survival")
    rows, groups = cases.rows, {"": cases.rows.prior_weights > 0}
    if by is not None:
        factor = training_column(cases.training, by, "by").as_factor()
        if len(factor.used_levels) > _MOST_GROUPS:
            raise InputError(
                f"by has {len(factor.used_levels):,} values, and there is room for {_MOST_GROUPS}. "
                "Band it first."
            )
        groups = {
            str(level): chosen
            for code, level in enumerate(factor.levels)
            if (chosen := groups[""] & (factor.codes == code)).any()
        }
    ax = canvas.axes(
        ax, "Fitted survival over Kaplan-Meier", cases.parts.facts.response_name, "Surviving"
    )
    events, lifetime, lines = (
        np.ones(len(rows)) if rows.events is None else rows.events,
        cases.distribution,
        [],
    )
    for chosen in groups.values():
        times, weights = rows.response[chosen], rows.prior_weights[chosen]
        (steps,) = ax.step(
            *_kaplan_meier(times, events[chosen], weights), where="post", lw=1, alpha=0.7
        )
        grid, eta = np.linspace(0, times.max(), _POINTS), cases.predictors[:, chosen]
        chances = (lifetime.at([own]).predict("survival", eta) for own in grid)  # type: ignore[attr-defined]
        lines += ax.plot(
            grid, [np.average(own, weights=weights) for own in chances], c=steps.get_color()
        )
    ax.set_ylim(0, 1.02)
    if by is not None:
        canvas.legend(
            ax, lines, list(groups), title=canvas.literal(by) if isinstance(by, str) else None
        )
    return ax


def _kaplan_meier(times: Floats, events: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """At no more than a few thousand of its steps."""
    distinct, places = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    chances = np.cumprod(1 - np.bincount(places, weights * events) / at_risk)
    shown = np.unique(np.linspace(0, len(distinct) - 1, 4000).round().astype(np.int64))
    return np.r_[0, distinct[shown]], np.r_[1, chances[shown]]
