"""Where the data leave a direction open, the posterior has the prior's own tail along it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Mask
from glmfast.design.matrix import Design
from glmfast.errors import ConvergenceWarning, InputError, Note, listing
from glmfast.families import Family
from glmfast.solver.newton import Settings
from glmfast.solver.posterior.priors import JointPrior
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve

_HEAVY = 4  # degrees of freedom, below which a deviation is infinite or as good as unknowable


def refuse_improper(rows: Rows, family: Family, prior: JointPrior, names: Sequence[Any]) -> None:
    if found := _left_open(rows, family, prior, prior.is_flat, names):
        raise InputError(
            f"no posterior exists, as the columns {found[0]} have flat priors and {found[1]}. "
            "Give them proper priors, such as the default ones."
        )


def heavy_tail_notes(
    rows: Rows, family: Family, prior: JointPrior, names: Sequence[Any]
) -> list[Note]:
    is_heavy = prior.degrees < _HEAVY
    found = is_heavy.any() and _left_open(rows, family, prior, is_heavy | prior.is_flat, names)
    if not found:
        return []
    text = (
        f"The columns {found[0]} {found[1]}, so the posterior has the heavy tail of their t prior. "
        "The draws may miss its far end, and its mean and deviation may not exist. Use a normal "
        "prior, or a t with 7 degrees of freedom."
    )
    return [Note(text, ConvergenceWarning)]


def _left_open(
    rows: Rows, family: Family, prior: JointPrior, chosen: Mask, names: Sequence[Any]
) -> tuple[str, str] | None:
    """Those of the chosen columns that have no finite estimates by themselves, and why."""
    width, (low, high) = rows.n_columns, family._variance.means
    if not len(columns := np.flatnonzero(chosen[:width])):
        return None

    def named(is_open: Any) -> str:
        return listing([repr(names[k]) for k in columns[is_open]])

    # A prior on the intercept at the columns' means leaves the centred columns free.
    directions: Any = np.linalg.inv(prior.transform[:width, :width])[:, columns]
    free = rows.select(columns)
    if np.count_nonzero(directions) > len(columns):
        free = rows.with_design(Design(len(rows), (rows.design.times(directions),)))
    if len(aliased := find_rank(free)[1]):
        return named(aliased.directions.any(axis=1)), "repeat each other"
    if len(columns) == width and not low < rows.totals.mean_response < high:
        return named(slice(None)), "separate the response"
    if family._variance.edges and np.isinf(family._ends).all():
        separated = solve(free, family, Settings()).separated
        if len(separated):
            return named(separated.directions.any(axis=1)), "separate the response"
    return None
