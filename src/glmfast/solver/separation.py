"""Proves that the likelihood has no finite maximum, or that it has one.

A direction d separates if it moves some rows toward the edge that their response lies on, and
moves no other row at all. The deviance then falls for ever along d.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.design.matrix import Design
from glmfast.families import Family
from glmfast.families.variances import PowerVariance
from glmfast.solver.basis import Basis
from glmfast.solver.linear_programmes import SIGN_TOLERANCE, UnsolvedProgramme, improving_direction
from glmfast.solver.newton import Descent
from glmfast.solver.passes import Objective, row_terms
from glmfast.solver.rank import NullSpace, find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.start import typical_mean

# Separated rows are given means this close to their response, relative to a typical distance.
_CLOSENESS = 1e-12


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
    is not near zero, the near-exact rows must hold nearly all of d'X'WXd. Their leverages bound
    that share.
    """
    if descent.step.decrement >= objective.near_exact_below / 2:
        return False
    summary = descent.point.summary
    if not summary.near_exact_rows:
        return True
    with np.errstate(invalid="ignore", over="ignore"):  # NaN proves nothing
        return bool((summary.near_exact_norms @ np.sqrt(variances)) ** 2 < 0.5)


@dataclass(frozen=True)
class Suspects:
    """Marks the rows that are fitted exactly, or on their way to that."""

    family: Family
    coefficients: Floats
    change: Floats
    near_exact_below: float

    def __call__(self, rows: Rows) -> Mask:
        (now,) = row_terms(rows, self.family, rows.linear_predictor(self.coefficients), "pearson")
        with np.errstate(all="ignore"):
            eta = rows.linear_predictor(self.coefficients + self.change)
        (then,) = row_terms(rows, self.family, eta, "pearson")
        on_edge = (rows.prior_weights > 0) & (sides_of(rows.response, self.family) != 0)
        return on_edge & ((then < 0.9 * now) | (now < 100 * self.near_exact_below))


@dataclass(frozen=True)
class Separated:
    """Marks the suspects that one of the directions moves toward their edge."""

    suspects: Suspects
    directions: tuple[Floats, ...]

    def __call__(self, rows: Rows) -> Mask:
        found = self.suspects(rows)
        part = rows.take(positions := np.flatnonzero(found))
        sides = sides_of(part.response, self.suspects.family)
        moves = [sides * part.design.signs(d, SIGN_TOLERANCE) > 0 for d in self.directions]
        found[positions] = np.logical_or.reduce(moves)
        return found


@dataclass(frozen=True)
class Separation:
    rows: Rows
    direction: Floats  # moves each of those rows toward its edge
    marks: Separated  # finds them among any rows


def find_separation(objective: Objective, descent: Descent) -> Separation | None:
    """Every row that some direction separates, among the suspects.

    Raises UnsolvedProgramme if it can show neither such a direction nor that there is none.
    """
    coefficients, change = descent.point.coefficients, descent.step.change
    suspects = Suspects(objective.family, coefficients, change, objective.near_exact_below)
    others = objective.rows.without(suspects)
    if others.totals.n_rows == objective.rows.totals.n_rows:
        return None
    free = find_rank(others)[1]
    return _separate(objective.rows.where(suspects), suspects, free) if len(free) else None


def sides_of(response: Floats, family: Family) -> Floats:
    """The sign of the infinite η that would fit each, or zero."""
    sides = np.zeros(len(response))
    for edge, side in open_edges(family).items():
        sides += side * (response == edge)
    return sides


def _separate(rows: Rows, suspects: Suspects, free: NullSpace) -> Separation | None:
    """Peel off rows. Those separated constrain no later direction, as theirs can be longer."""
    sides, undecided = sides_of(rows.response, suspects.family), np.arange(len(rows))
    directions: list[Floats] = []
    hints = suspects.change, suspects.coefficients
    separated, total = undecided[:0], np.zeros(len(free.directions))
    # Only a hint's direction matters, and where the weights have underflowed its length is wild.
    mixes = [hint[free.columns] for hint in hints if np.isfinite(hint).all()]
    trials = [free.directions @ (mix / np.abs(mix).max()) for mix in mixes if mix.any()]
    while len(undecided):
        design = rows.design.take(undecided)
        direction = trials.pop(0) if trials else None
        if direction is None:
            try:
                direction = _proved_direction(design, sides[undecided], free)
            except UnsolvedProgramme:
                if not directions:
                    raise
                # The fit of the other rows asks the question again.
        if direction is None:
            break
        moves = sides[undecided] * design.signs(direction, SIGN_TOLERANCE)
        if moves.min() < 0 or moves.max() == 0:
            continue  # only a hint can be wrong
        if len(separated):
            earlier = rows.design.take(separated)
            setback = -earlier.times(direction) / earlier.times(total)
            total = total * max(1.0, 2 * setback.max())
        total = total + direction
        directions.append(direction)
        separated = np.concatenate([separated, undecided[moves > 0]])
        undecided = undecided[moves == 0]
    if not directions:
        return None
    return Separation(rows.take(np.sort(separated)), total, Separated(suspects, tuple(directions)))


def _proved_direction(design: Design, sides: Floats, free: NullSpace) -> Floats | None:
    direction = improving_direction(design, sides, free.directions)
    if direction is None:
        return None
    moves = sides * design.signs(direction, SIGN_TOLERANCE)
    if moves.min() < 0 < moves.max():
        raise UnsolvedProgramme  # its solution holds only within its own tolerance
    return direction if moves.max() > 0 else None


def push_out(
    objective: Objective, separation: Separation, basis: Basis, coefficients: Floats
) -> Floats:
    """Go along the direction until the separated rows are fitted all but exactly.

    The separation is in the basis, and the coefficients are the model's.
    """
    working = basis.from_model(coefficients)
    length = length_to_edge(objective, separation.rows, working, separation.direction)
    return coefficients + length * basis.to_model(separation.direction)


def length_to_edge(objective: Objective, rows: Rows, start: Floats, direction: Floats) -> float:
    family = objective.family
    mean, closeness = typical_mean(objective), _CLOSENESS
    if isinstance(variance := family._variance, PowerVariance) and variance.shape > 1:
        # The deviance of a zero falls only as μ^(2 − power). The square of μ must not underflow.
        closeness = max(_CLOSENESS ** (1 / (2 - variance.shape)), 1e-100)
    targets = np.empty(len(rows))
    for edge in open_edges(family):
        # Under a link with heavy tails that η would swamp the digits of the other rows.
        means = edge + (mean - edge) * np.array([closeness, 1e-8, 1.0])
        close, nearly, typical = family.link(means)
        targets[rows.response == edge] = close if abs(close) < 1e6 * (1 + abs(typical)) else nearly
    return float(np.max((targets - rows.linear_predictor(start)) / rows.times(direction)))
