"""The part of X that the absorbed factors leave, and the columns of which they leave nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.systems import LevelSystem
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import factorize, inverse_of_indefinite
from glmfast.solver.rank import NEGLIGIBLE, OWN_SHARE, ExtremeColumn, NullSpace

# The error that a column may keep, as a share of its length: to find the rank, and for a
# covariance.
ROUGH, FINE = 1e-5, 1e-8
# What is left of a column below this share of it may be that error, so it is treated again.
_DOUBTFUL = 1e-2
_MOST_ROUNDS = 12
_VALUES_AT_ONCE = 1 << 21


@dataclass(eq=False)
class Within:
    """columns = X · transform − D · shifts. Its methods change it in place, as it is large."""

    levels: Levels
    columns: Floats
    transform: Floats
    shifts: Floats
    kept: Indices
    aliased: NullSpace
    aliased_shifts: Floats  # X · aliased.directions = D · these
    settled: bool = True  # whether every system was solved as well as was asked

    @classmethod
    def of(cls, design: Design, levels: Levels, weights: Floats) -> Within:
        """As in R, of columns that depend on each other the later one is aliased."""
        width = design.n_columns
        nothing = NullSpace.empty(width), np.empty((levels.n_levels, 0))
        shifts = np.zeros((levels.n_levels, width))
        within = cls(levels, _dense(design), np.eye(width), shifts, np.arange(width), *nothing)
        norms = np.sqrt(within.design.weighted_squares(weights))
        if not np.isfinite(norms).all() or within.columns[:, norms < 1e-140].any():
            raise ExtremeColumn
        within.partial_out(weights, ROUGH, norms)
        return within

    @property
    def design(self) -> Design:
        return Design(len(self.columns), (self.columns,), threads=self.levels.threads)

    @property
    def basis(self) -> Basis:
        return Basis.of_matrix(self.transform, self.kept)

    def copy(self) -> Within:
        arrays = {name: getattr(self, name).copy() for name in ("columns", "transform", "shifts")}
        return replace(self, **arrays)

    def inverse_information(self, weights: Floats) -> Floats:
        """Of the columns, once they are within the levels under these weights."""
        factor = factorize(gram := self.partial_out(weights, FINE))
        return factor.into_inverse() if factor.reliable else inverse_of_indefinite(gram)

    def to_model(self, working: Floats) -> tuple[Floats, Floats]:
        """The coefficients of X and the effects, from those of these columns and the levels."""
        own, effects = np.split(working, [len(self.kept)])
        return self.transform @ own, effects - np.einsum("ij,j", self.shifts, own)

    def from_model(self, coefficients: Floats, effects: Floats) -> Floats:
        folded = coefficients[self.aliased.columns]
        own = self.basis.from_model(self.aliased.fold(coefficients))
        moved = np.einsum("ij,j", self.shifts, own) + np.einsum("ij,j", self.aliased_shifts, folded)
        return np.append(own, effects + moved)

    def partial_out(self, weights: Floats, error: float, norms: Floats | None = None) -> Floats:
        """Makes the columns orthogonal to the levels and well-conditioned, and returns their X'WX.

        Given the `norms` of X's columns, it takes out those that vanish.
        """
        system, pending = LevelSystem(self.levels, weights), np.arange(len(self.kept))
        gram = self.design.gram(weights)
        for _ in range(_MOST_ROUNDS):
            if not len(pending):
                break
            before = self._remove_levels(system, pending, gram.diagonal()[pending], error)
            gram = self.design.gram(weights)
            is_doubtful = np.zeros(len(gram), bool)
            is_doubtful[pending] = gram.diagonal()[pending] < _DOUBTFUL**2 * before
            if norms is not None:
                stays = self._drop_vanished(gram.diagonal(), norms)
                gram, is_doubtful = gram[np.ix_(stays, stays)], is_doubtful[stays]
            if not len(pending := np.flatnonzero(is_doubtful)):
                pending, combinations = _leaning(gram)
                self._replace(pending, combinations)
                gram = self.design.gram(weights) if len(pending) else gram
        return gram

    def _remove_levels(
        self, system: LevelSystem, chosen: Indices, squares: Floats, error: float
    ) -> Floats:
        """Returns the columns' squares within the first factor, by which the error is measured."""
        is_whole = len(chosen) == len(self.kept)
        part = self.columns if is_whole else np.take(self.columns, chosen, axis=1)
        sums = self.levels.sums(part, system.weights)
        first = sums[: system.n_first]
        between = np.einsum("ij,ij,i->j", first, first, system.first_inverses)
        within = np.maximum(squares - between, 1e-10 * squares)
        effects, settled, _ = system.solve(sums, error**2 * within)
        self.settled &= settled
        self.shifts[:, chosen] += effects
        self.levels.add_effects(np.negative(effects, out=effects), part)
        if not is_whole:
            self.columns[:, chosen] = part
        return within

    def _replace(self, chosen: Indices, combinations: Floats) -> None:
        for matrix in (self.columns, self.shifts) if len(chosen) else ():
            whole = Design(len(matrix), (matrix,), threads=self.levels.threads)
            matrix[:, chosen] = whole.times(combinations)
        self.transform[:, chosen] = self.transform @ combinations

    def _drop_vanished(self, squares: Floats, norms: Floats) -> Indices:
        """Returns the places of the other columns."""
        # A small difference of large columns is left with their rounding error.
        least = np.maximum(OWN_SHARE * norms[self.kept], 1e-14 * (norms @ np.abs(self.transform)))
        is_gone = np.sqrt(squares) <= least
        for place in np.flatnonzero(is_gone).tolist():
            column, direction = self.kept[place], self.transform[:, place].copy()
            shift = self.shifts[:, place].copy()
            # Columns that were made with its help now do without it.
            self.shifts -= np.outer(shift, self.transform[column])
            self.transform -= np.outer(direction, self.transform[column])
            direction[np.abs(direction) * norms <= NEGLIGIBLE * norms[column]] = 0
            direction[column] = 1
            self.aliased = NullSpace(
                np.append(self.aliased.columns, column),
                np.column_stack([self.aliased.directions, direction]),
            )
            self.aliased_shifts = np.column_stack([self.aliased_shifts, shift])
        stays = np.flatnonzero(~is_gone)
        if is_gone.any():
            self.columns, self.shifts, self.transform = (
                np.take(matrix, stays, axis=1)
                for matrix in (self.columns, self.shifts, self.transform)
            )
            self.kept = self.kept[stays]
        return stays


def _leaning(gram: Floats) -> tuple[Indices, Floats]:
    """The columns that lean heavily on earlier ones, and the combinations that remove the lean.

    No column is corrected by one that leans itself, as that may be nothing but error.
    """
    rest, combinations, found = gram.copy(), np.eye(len(gram)), []
    for k in range(len(gram)):
        if rest[k, k] > _DOUBTFUL**2 * gram[k, k]:
            slopes = rest[k, k + 1 :] / rest[k, k]
            rest[k + 1 :, k + 1 :] -= np.outer(rest[k + 1 :, k], slopes)
            combinations[:, k + 1 :] -= np.outer(combinations[:, k], slopes)
        elif gram[k, k] > 0:
            found.append(k)
    return np.array(found, np.int64), combinations[:, found]


def _dense(design: Design) -> Floats:
    """A few rows at a time, as the stored columns may be many more."""
    size = max(_VALUES_AT_ONCE // max(design.compiled.width, 1), 1)
    matrix = np.empty((design.n_rows, design.n_columns))
    for start in range(0, len(matrix) if matrix.size else 0, size):
        matrix[start : start + size] = design.take(slice(start, start + size)).to_dense()
    return matrix


def absorbing_factors(levels: Levels, values: Floats) -> list[int]:
    """Of the factors that together absorb a column, some that are all needed for it."""

    def absorb(chosen: list[int]) -> bool:
        own, order = levels.of_factors(chosen)
        column = Design(len(order), (values[order],))
        return not len(Within.of(column, own, np.ones(len(order))).kept)

    needed = list(range(len(levels.sizes)))
    if single := [k for k in reversed(needed) if len(needed) == 1 or absorb([k])]:
        return single[:1]
    for k in list(needed):
        if len(needed) > 2 and absorb(others := [j for j in needed if j != k]):
            needed = others
    return needed
