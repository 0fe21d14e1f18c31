"""Solves D'WD · effects = sums without the matrix.

The first factor is eliminated exactly, and conjugate gradients solve for the others. Each of their
products is one pass of gathers and adds.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core, progress
from glmfast._types import Floats
from glmfast.solver.absorbing.levels import Levels

# An approximate Cholesky factor costs about as much as this many products. Once there is one, it is
# renewed for other weights after the second number.
_PRODUCTS_BEFORE_FACTOR, _PRODUCTS_BEFORE_RENEWAL = 150, 60
_MOST_PRODUCTS = 3000
# Conjugate gradients need no help with the few directions of a smaller factor.
_FEWEST_PAIRED_LEVELS = 50

Operator = Callable[[Floats], Floats]


class Iterated(NamedTuple):
    solution: Floats
    settled: bool
    definite: bool  # false if a direction of negative curvature was met


class LevelSystem:
    """`diagonal` is that of D'WD, and `ridge` is added to it."""

    def __init__(
        self,
        levels: Levels,
        weights: Floats,
        diagonal: Floats | None = None,
        ridge: Floats | None = None,
    ) -> None:
        self.levels, self.weights, self.n_first = levels, weights, levels.sizes[0]
        diagonal = levels.sums(weights) if diagonal is None else diagonal
        diagonal = diagonal if ridge is None else diagonal + ridge
        inverses = np.divide(1, diagonal, np.zeros(len(diagonal)), where=diagonal > 1e-290)
        self.first_inverses = inverses[: self.n_first]
        self._rest_inverses = inverses[self.n_first :, np.newaxis]
        self._ridge = None if ridge is None else ridge[self.n_first :, np.newaxis]
        self._has_own_factors = False

    def solve(self, sums: Floats, enough: Floats) -> Iterated:
        """For each column, until its `size` is enough."""
        rest, *status = self.iterate(self.times, self.reduced(sums), 0.0, enough)
        return Iterated(self.completed(sums, rest), *status)

    def reduced(self, sums: Floats) -> Floats:
        """The right sides of the other factors' equations, once the first is eliminated."""
        first, rest = sums[: self.n_first], sums[self.n_first :]
        return rest - self._eliminate(first, None, solving=False) if rest.size else rest

    def times(self, rest: Floats) -> Floats:
        """Their left sides."""
        progress.advance("passes")
        product = self._eliminate(None, rest, solving=False)
        return product if self._ridge is None else product + self._ridge * rest

    def completed(self, sums: Floats, rest: Floats) -> Floats:
        """The effects of all levels, from those of the other factors."""
        first = sums[: self.n_first]
        if not rest.size:
            return np.vstack([first * self.first_inverses[:, np.newaxis], rest])
        return np.vstack([self._eliminate(first, rest, solving=True), rest])

    def size(self, residuals: Floats) -> Floats:
        """For each column, about the least that the squared error can be, in the norm of D'WD."""
        return _dots(residuals, self._rest_inverses * residuals)

    def iterate(self, times: Operator, right: Floats, share: Any, enough: Any) -> Iterated:
        """Until a column's size is enough, or the square of `share` times what it was."""
        solution, residuals = np.zeros(right.shape), right.copy()
        if not right.size:
            return Iterated(solution, True, True)
        wanted = np.maximum(share**2 * self.size(right), enough)
        if not self._has_own_factors:
            factors = self.levels.pair_factors
            limit = _PRODUCTS_BEFORE_RENEWAL if factors else _PRODUCTS_BEFORE_FACTOR
            found = self._descend(times, solution, residuals, wanted, limit)
            if found.settled or not found.definite:
                return found
            self._factor_pairs()
        return self._descend(times, solution, residuals, wanted, _MOST_PRODUCTS)

    def _descend(
        self, times: Operator, solution: Floats, residuals: Floats, wanted: Floats, limit: int
    ) -> Iterated:
        """Conjugate gradients on each column. It changes the solution and the residuals."""
        directions, previous = np.zeros(solution.shape), np.ones(len(wanted))
        has_pairs, definite = bool(self.levels.pair_factors), True
        stuck = np.zeros(len(wanted), bool)
        for count in range(limit):
            scaled = self._preconditioned(residuals)
            products = _dots(residuals, scaled)
            sizes = self.size(residuals) if has_pairs else products
            if has_pairs:
                # Theirs is a better measure of the error, for as long as it is above rounding.
                if not count:
                    aim = np.maximum(wanted, products * wanted / np.maximum(sizes, 1e-300))
                sizes = np.where(products > aim, 1e4 * sizes, sizes)
            going = (sizes > wanted) & (products > 0) & ~stuck
            if not going.any():
                return Iterated(solution, bool(np.all(sizes <= 1e6 * wanted)), definite)
            directions *= np.where(going, products / previous, 0.0)
            directions += scaled
            if going.all():
                bent = times(directions)
            else:
                bent = np.zeros(directions.shape)
                bent[:, going] = times(directions[:, going])
            curvatures = _dots(directions, bent)
            stuck |= ~going | ~(curvatures > 0)
            definite &= not np.any(going & (curvatures < 0))
            lengths = np.divide(products, curvatures, np.zeros(len(wanted)), where=~stuck)
            solution += lengths * directions
            residuals -= lengths * bent
            previous = np.where(going, products, 1.0)
        return Iterated(solution, False, definite)

    def _factor_pairs(self) -> None:
        """Thinly connected levels make the diagonal a poor guide. A factor of each pair knows how
        they are connected."""
        levels, self._has_own_factors = self.levels, True
        large = [k for k, size in enumerate(levels.sizes) if size >= _FEWEST_PAIRED_LEVELS]
        for one, other in combinations(large if len(large) > 1 else range(len(levels.sizes)), 2):
            pair = levels.factor(one), levels.factor(other)
            levels.pair_factors[one, other] = _core.LaplacianFactor(*pair, self.weights)

    def _preconditioned(self, residuals: Floats) -> Floats:
        if not (pairs := self.levels.pair_factors):
            return self._rest_inverses * residuals
        spans, width = self.levels.spans, residuals.shape[1]
        padded = np.vstack([np.zeros((self.n_first, width)), residuals])
        scaled = np.vstack([np.zeros((self.n_first, width)), self._rest_inverses * residuals])
        for other in (other for one, other in pairs if one == 0):
            scaled[spans[other]] = 0
        for (one, other), factor in pairs.items():
            factor.solve(both := np.vstack([padded[spans[one]], padded[spans[other]]]))
            scaled[spans[one]] += both[: self.levels.sizes[one]]
            scaled[spans[other]] += both[self.levels.sizes[one] :]
        return scaled[self.n_first :]

    def _eliminate(self, sums: Floats | None, rest: Floats | None, solving: bool) -> Floats:
        levels = self.levels
        return levels.compiled.eliminate(
            self.weights, self.first_inverses, sums, rest, solving, levels.threads
        )


def _dots(first: Floats, second: Floats) -> Floats:
    """Of each column. Not by BLAS, whose threads would spin through the next product."""
    return np.einsum("ij,ij->j", first, second)
