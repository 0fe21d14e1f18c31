"""The information of coefficients and effects together, as Newton's method needs it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.systems import Iterated, LevelSystem
from glmfast.solver.cholesky import Cholesky, shifted

# Of the error that a step may have, relative to its length.
_LOOSEST = 0.05
# Below this share of the rows' own squares, a sum of scores is rounding error.
_NOISE = 1e-29


class Accuracy(NamedTuple):
    """How well a step is worth solving for. Far from the optimum, the next one will differ
    anyway."""

    squares: float  # Σ score² / W
    tightest: float = 1e-4
    eta_size: float = math.inf  # as in `newton.eta_size`

    def share(self, size: float, n_rows: int) -> float:
        if not size > 0:
            return _LOOSEST
        nonlinear = math.sqrt(size / self.eta_size) if self.eta_size > 0 else 1.0
        needless = math.sqrt(1e-15 * min(self.squares / n_rows, 1.0) / size)
        return min(max(nonlinear, needless, self.tightest), _LOOSEST)


class _Elimination(NamedTuple):
    """Of the first factor, and then of the coefficients."""

    system: LevelSystem
    first: Design  # the first factor's rows of D'WX
    border: Design  # the other factors' rows, reduced
    corner: Cholesky  # of X'WX, reduced


@dataclass(frozen=True, eq=False)
class LevelInformation:
    """[X D]' W [X D], which serves as its own factorisation.

    One level's step can be far too long while the deviance of all rows still falls. So a level
    whose `score` would take it beyond `reach` gets the ridge that holds it there.
    """

    columns: Design  # of one dense matrix
    levels: Levels
    weights: Floats
    gram: Floats  # X'WX
    score: Floats
    accuracy: Accuracy
    reach: float = math.inf

    def diagonal(self) -> Floats:
        return np.concatenate([self.gram.diagonal(), self._level_weights])

    @cached_property
    def reliable(self) -> bool:
        """Only an observed information can fail, by its negative weights."""
        if not self.weights.min() < 0:
            return True
        is_positive = np.all((self._level_weights > 0) | (self.levels.counts == 0))
        return bool(is_positive) and self._elimination is not None and self._own_step.definite

    @property
    def settled(self) -> bool:
        """Whether the step for its own score was solved as well as was asked."""
        return self._own_step.settled

    def solve(self, vector: Floats) -> tuple[Floats, float]:
        """information⁻¹ · vector, and the product of that with the vector."""
        solution = (self._own_step if vector is self.score else self._solved(vector)).solution
        return solution, max(float(np.einsum("i,i", solution, vector)), 0.0)

    @cached_property
    def _own_step(self) -> Iterated:
        return self._solved(self.score)

    @cached_property
    def _level_weights(self) -> Floats:
        return self.levels.sums(self.weights)

    @cached_property
    def _elimination(self) -> _Elimination | None:
        """None if the information is seen to be indefinite."""
        levels, width, diagonal = self.levels, len(self.gram), self._level_weights
        ridge = np.maximum(np.abs(self.score[width:]) / self.reach - diagonal, 0)
        system = LevelSystem(levels, self.weights, diagonal, ridge if ridge.any() else None)
        crossed = levels.sums(self.columns.dense[0], self.weights)
        first, border = (
            Design(len(part), (part,), threads=levels.threads)
            for part in (crossed[: system.n_first], system.reduced(crossed))
        )
        corner = self.gram - first.gram(system.first_inverses)
        corner[np.diag_indices(width)] += 1e-13 * np.abs(self.gram.diagonal())
        factor = Cholesky.of(corner)
        if not factor.smallest_pivot > 0:
            if self.weights.min() < 0:
                return None
            corner[np.diag_indices(width)] += 1e-9 * self.gram.diagonal() + 1e-290
            factor = shifted(Cholesky.of, corner)
        return _Elimination(system, first, border, factor)

    def _solved(self, vector: Floats) -> Iterated:
        assert self._elimination is not None
        (system, first, border, corner), width = self._elimination, len(self.gram)

        def coefficients(pull: Floats) -> Floats:
            return corner.solve(pull)[0]

        def times(rest: Floats) -> Floats:
            product = system.times(rest)
            product[:, 0] -= border.times(coefficients(border.transposed_times(rest[:, 0])))
            return product

        sums = vector[width:, np.newaxis].copy()
        means = sums[: system.n_first, 0] * system.first_inverses
        pull = vector[:width] - first.transposed_times(means)
        right = system.reduced(sums) - border.times(coefficients(pull))[:, np.newaxis]
        share = self.accuracy.share(system.size(right).item(), self.levels.n_rows)
        rest, *status = system.iterate(times, right, share, _NOISE * self.accuracy.squares)
        change = coefficients(pull - border.transposed_times(rest[:, 0]))
        sums[: system.n_first, 0] -= first.times(change)
        return Iterated(np.append(change, system.completed(sums, rest)), *status)
