"""X'WX of many columns, through products with X. The intercept is projected out of it."""

from __future__ import annotations

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.design.matrix import Design
from glmfast.solver.cholesky import Cholesky, shifted

# The most columns whose matrix is formed where conjugate gradients are slow: 200 MB.
_LARGEST_FACTOR = 5000
_MOST_PRODUCTS = 2000


def dot(first: Floats, second: Floats) -> float:
    """Not by BLAS, whose threads would spin through the next product with X."""
    return float(np.einsum("i,i", first, second))


class Curvature:
    """Of the centred columns. `intercept` marks at most one column, whose row here is zero."""

    def __init__(self, design: Design, weights: Floats, intercept: Mask) -> None:
        self._design, self._weights, self.intercept = design, weights, intercept
        squares = design.weighted_squares(weights)
        self._border = design.transposed_times(weights * design.times(intercept.astype(np.float64)))
        self._corner = float(self._border[intercept].sum()) or 1.0
        # A column whose weights have all underflowed still needs a scale.
        floor = np.maximum(1e-12 * squares, 1e-100)
        self.diagonal = np.maximum(squares - self._border**2 / self._corner, floor)
        self._factoring = False

    def centred(self, score: Floats) -> Floats:
        """The score once the intercept has moved to its optimum."""
        rest = score - self._border * (score[self.intercept].sum() / self._corner)
        return np.where(self.intercept, 0.0, rest)

    def with_intercept(self, change: Floats, score: Floats) -> Floats:
        """A change in the other coefficients, with the intercept's answer to it."""
        change = np.where(self.intercept, 0.0, change)
        return np.where(self.intercept, (score - dot(self._border, change)) / self._corner, change)

    def times(self, vector: Floats) -> Floats:
        product = self._times(self._design, self._border, np.where(self.intercept, 0.0, vector))
        return np.where(self.intercept, 0.0, product)

    def solve(self, active: Mask, ridge: Floats, vector: Floats, tolerances: Floats) -> Floats:
        """(X'WX + diag(ridge))⁻¹ · vector on the active columns, and zero elsewhere.

        Conjugate gradients go first. Once they have cost more than a factorisation, that is used.
        """
        columns, solution = np.flatnonzero(active & ~self.intercept), np.zeros(len(active))
        if not len(columns):
            return solution
        design, factorable = self._design.select(columns), len(columns) <= _LARGEST_FACTOR
        ridge, vector = ridge[columns], vector[columns]
        if not (self._factoring and factorable):
            limit = min(_cost_of_factor(design), _MOST_PRODUCTS) if factorable else _MOST_PRODUCTS
            solution[columns], settled = self._iterate(
                design, columns, ridge, vector, tolerances[columns], limit
            )
            self._factoring = not settled
        if self._factoring and factorable:
            matrix, border = design.gram(self._weights), self._border[columns]
            matrix -= np.outer(border, border / self._corner)
            matrix[np.diag_indices(len(columns))] += ridge
            solution[columns] = shifted(Cholesky.of, matrix).solve(vector)[0]
        return solution

    def _times(self, design: Design, border: Floats, vector: Floats) -> Floats:
        product = design.transposed_times(self._weights * design.times(vector))
        return product - border * (dot(border, vector) / self._corner)

    def _iterate(
        self,
        design: Design,
        columns: Indices,
        ridge: Floats,
        vector: Floats,
        tolerances: Floats,
        limit: int,
    ) -> tuple[Floats, bool]:
        """Conjugate gradients, and whether the residuals came within the tolerances on average."""
        border, diagonal = self._border[columns], self.diagonal[columns] + ridge
        solution, residual, direction = np.zeros(len(vector)), vector, vector / diagonal
        size = dot(residual, direction)
        wanted = min(dot(tolerances, tolerances / diagonal), 0.01 * size)
        for _ in range(limit):
            if size <= wanted:
                break
            bent = self._times(design, border, direction) + ridge * direction
            if (along := dot(direction, bent)) <= 0:
                break
            solution += size / along * direction
            residual = residual - size / along * bent
            scaled, previous = residual / diagonal, size
            size = dot(residual, scaled)
            direction = scaled + size / previous * direction
        return solution, size <= wanted


def _cost_of_factor(design: Design) -> int:
    """Roughly, in steps of conjugate gradients, by the nanoseconds that each was seen to take."""
    dense = sum(part.size for part in design.dense) / design.stored_rows
    others = len(design.coded) if design.sparse is None else design.sparse.nnz / design.stored_rows
    step = 1e5 + design.n_rows * (5 + dense + 4 * others)
    width = design.n_columns
    return int(20 + design.gram_cost + (width**3 / 100 + 15 * width**2) / step)
