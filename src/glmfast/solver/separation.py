"""Proves that the likelihood has no finite maximum, or that it has one.

A direction d separates if it moves some rows toward the edge that their response lies on, and
moves no other row at all. The deviance then falls for ever along d.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.families import Family
from glmfast.solver.newton import Descent
from glmfast.solver.passes import Objective, row_terms
from glmfast.solver.programs import SIGN_TOLERANCE, improving_direction
from glmfast.solver.rank import NullSpace, find_rank
from glmfast.solver.rows import Rows

# Separated rows are given means this close to their response, relative to a typical distance.
_CLOSENESS = 1e-12


@dataclass(frozen=True)
class Separation:
    rows: Indices
    direction: Floats  # moves each of those rows toward its edge


def open_edges(family: Family) -> dict[float, float]:
    """The responses that a mean reaches only at an infinite η, with the sign of that η."""
    pairs = zip(family._means, family._ends, strict=True)
    return {
        mean: math.copysign(1, end)
        for mean, end in pairs
        if mean in family._variance.edges and math.isinf(end)
    }


def ruled_out(objective: Objective, descent: Descent, variances: Floats) -> bool:
    """Whether the last pass alone proves that nothing separates. This is what ordinary fits pay.

    Along a separating d, scaled so that d'X'WXd = 1, the decrement is at least the sum of
    Pearson term · W (x'd)² over the rows. So if the decrement is far below every Pearson term that
    is not faint, the faint rows must hold nearly all of d'X'WXd. Their leverages bound that share.
    """
    if descent.step.decrement >= objective.faint_below / 2:
        return False
    summary = descent.point.summary
    return not summary.faint_rows or float(summary.faint_norms @ np.sqrt(variances)) ** 2 < 0.5


def find_separation(objective: Objective, descent: Descent) -> Separation | None:
    """Every row that some direction separates, among those that are exact or on their way."""
    rows = objective.rows
    sides = np.zeros(len(rows))
    for edge, side in open_edges(objective.family).items():
        sides[rows.response == edge] = side
    coefficients, change = descent.point.coefficients, descent.step.change
    (now,) = row_terms(rows, objective.family, rows.linear_predictor(coefficients), "pearson")
    with np.errstate(all="ignore"):
        eta = rows.linear_predictor(coefficients + change)
    (then,) = row_terms(rows, objective.family, eta, "pearson")
    used = rows.prior_weights > 0
    suspect = used & (sides != 0) & ((then < 0.9 * now) | (now < 100 * objective.faint_below))
    if not suspect.any():
        return None
    others = Rows(rows.design, rows.response, np.where(suspect, 0.0, rows.prior_weights))
    free = find_rank(others)[1]
    if not len(free):
        return None
    return _separate(rows, np.flatnonzero(suspect), sides, free, (change, coefficients))


def _separate(
    rows: Rows, undecided: Indices, sides: Floats, free: NullSpace, hints: tuple[Floats, ...]
) -> Separation | None:
    """Peel off rows. Those separated constrain no later direction, as theirs can be longer."""
    separated, total = undecided[:0], np.zeros(len(free.directions))
    trials = [free.directions @ hint[free.columns] for hint in hints if np.isfinite(hint).all()]
    while len(undecided):
        design = rows.design.take(undecided)
        hinted = bool(trials)
        direction = trials.pop(0) if hinted else None
        if direction is None:
            direction = improving_direction(design, sides[undecided], free.directions)
        if direction is None:
            break
        moves = sides[undecided] * design.signs(direction, SIGN_TOLERANCE)
        if moves.min() < 0 or moves.max() == 0:
            if hinted:
                continue
            break
        if len(separated):
            earlier = rows.design.take(separated)
            setback = -earlier.times(direction) / earlier.times(total)
            total = total * max(1.0, 2 * setback.max())
        total = total + direction
        separated = np.concatenate([separated, undecided[moves > 0]])
        undecided = undecided[moves == 0]
    return Separation(np.sort(separated), total) if len(separated) else None


def push_out(objective: Objective, separation: Separation, coefficients: Floats) -> Floats:
    """Go along the direction until the separated rows are fitted all but exactly."""
    rows, family = objective.rows.take(separation.rows), objective.family
    mean = objective.rows.totals.mean_response
    targets = np.empty(len(rows))
    for edge in open_edges(family):
        # Under a link with heavy tails that η would swamp the digits of the other rows.
        means = edge + (mean - edge) * np.array([_CLOSENESS, 1e-8, 1.0])
        close, nearly, typical = family.link(means)
        targets[rows.response == edge] = close if abs(close) < 1e6 * (1 + abs(typical)) else nearly
    lengths = (targets - rows.linear_predictor(coefficients)) / rows.design.times(
        separation.direction
    )
    return coefficients + lengths.max() * separation.direction
