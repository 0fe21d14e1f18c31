"""Finds the rows that absorbed effects separate, alone or together with X.

A linear programme would need the matrix. Least squares does not: see `_rectified`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Floats, Mask
from glmfast.solver.absorbing.information import Accuracy, LevelInformation
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.linear_programmes import UnsolvedProgramme
from glmfast.solver.rows import Rows

_MOST_PEELINGS, _MOST_ROUNDS, _MOST_STEPS = 30, 60, 60
# A sum of squares this small, beside targets of one, is rounding error.
_NO_MISFIT = 1e-15


class SeparatingDirection(NamedTuple):
    rows: Mask
    direction: Floats  # moves those by at least one toward their edge, and no other row


def peel_levels(levels: Levels, sides: Floats) -> tuple[Mask, Floats]:
    """The rows that are left without the levels that lie wholly on one edge, and each level's edge.

    `sides` has the sign of the infinite η that would fit a row, or zero. A level that is found
    later gets a far smaller edge, so that the sum over a row's levels has that row's sign.
    """
    left, edges = np.ones(levels.n_rows), np.zeros(levels.n_levels)
    counts, is_two_sided = levels.counts, sides.min() < 0 < sides.max()
    for round_ in range(_MOST_PEELINGS):
        sums = levels.sums(sides, left)
        found = np.where(np.abs(sums) == counts, np.sign(sums), 0.0)
        if not found.any():
            break
        edges += found / 32.0**round_
        left[levels.times(np.abs(found)) > 0] = 0
        if not is_two_sided:  # the other levels keep their rows inside the range
            break
        counts = levels.sums(left)
    return left > 0, edges


def find_separated(rows: Rows, sides: NDArray[np.int8]) -> SeparatingDirection | None:
    """All that a direction separates among the suspects, while it moves no other row.

    `sides` is zero for those. Raises UnsolvedProgramme if that stays open.
    """
    undecided = sides != 0
    for _ in range(_MOST_ROUNDS):
        if not undecided.any():
            return None
        direction, misfit = _rectified(rows, np.where(undecided, sides, 0.0))
        if np.einsum("i,i", misfit, misfit) <= _NO_MISFIT:
            return SeparatingDirection(undecided, direction)
        shortfalls = np.where(undecided, sides * misfit, 0.0)
        undecided &= shortfalls < 1e-4 * shortfalls.max()
    raise UnsolvedProgramme


def _rectified(rows: Rows, targets: Floats) -> tuple[Floats, Floats]:
    """Least squares in which a target of ±1 may be overshot for free: the solution and its misfit.

    That misfit is orthogonal to every column, and has its target's sign. So a direction that moves
    only rows with targets, and each toward it, cannot move one that falls short.
    """
    design, levels, marked = rows.design, rows.levels, np.flatnonzero(targets)
    assert levels is not None

    def misfit_of(moves: Floats) -> tuple[Floats, float]:
        misfit = targets - moves
        misfit[marked] *= misfit[marked] * targets[marked] > 0
        return misfit, float(np.einsum("i,i", misfit, misfit))

    solution, moves = np.zeros(rows.n_columns), np.zeros(len(rows))
    misfit, loss = misfit_of(moves)
    for _ in range(_MOST_STEPS):
        weights, is_beyond = np.ones(len(rows)), misfit[marked] == 0
        weights[marked[is_beyond]] = 1e-6
        product, gram = design.accumulate(misfit, weights)
        score = np.append(product, levels.sums(misfit))
        information = LevelInformation(design, levels, weights, gram, score, Accuracy(1e-6, 1e-7))
        step, decrement = information.solve(score)
        if not information.settled:
            break
        if decrement <= 1e-12 * loss:
            return solution, misfit
        change, length = rows.times(step), 1.0
        while (trial := misfit_of(moves + length * change))[1] > loss and length > 1e-9:
            length /= 2
        solution, moves, (misfit, loss) = solution + length * step, moves + length * change, trial
        is_exact = length == 1 and not is_beyond.any() and misfit[marked].all() and loss > 1e-2
        if is_exact or loss <= 1e-4 * _NO_MISFIT:
            return solution, misfit
    raise UnsolvedProgramme
