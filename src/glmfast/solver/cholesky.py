"""The Cholesky factor of an information matrix scaled to a unit diagonal."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from glmfast import _lapack
from glmfast._types import Floats, Indices

# A step through a pivot this small keeps about six digits, which Newton's method can still use.
SMALLEST_PIVOT = 1e-10
# Just above the rounding error of the scaled matrix.
_FIRST_SHIFT = 1e-13
# Below this size a dense factorisation costs less than the Python that would avoid it.
_SMALLEST_BORDERED = 300


class Cholesky(NamedTuple):
    """In the order of the columns."""

    lower: Floats
    scales: Floats
    smallest_pivot: float  # squared; 0 if the matrix is not positive definite

    @classmethod
    def of(cls, matrix: Floats, shift: float = 0.0) -> Cholesky:
        lower, scales = np.zeros(matrix.shape), np.empty(len(matrix))
        return cls(lower, scales, _lapack.factor(matrix, shift, lower, scales))

    @property
    def reliable(self) -> bool:
        return self.smallest_pivot > SMALLEST_PIVOT

    def solve(self, vector: Floats) -> tuple[Floats, float]:
        """matrix⁻¹ · vector, and the product of that with the vector."""
        solution = np.array(vector, np.float64)
        return solution, _lapack.solve(self.lower, self.scales, solution)

    def into_inverse(self) -> Floats:
        """matrix⁻¹, formed in the factor's own memory, which ends the factor's use."""
        _lapack.invert(self.lower, self.scales)
        return self.lower

    def into_inverse_factor(self) -> Floats:
        """L⁻¹ of the scaled matrix, formed in the factor's own memory, which ends its use."""
        _lapack.invert_factor(self.lower)
        return self.lower

    def inverse(self) -> Floats:
        return self._replace(lower=self.lower.copy()).into_inverse()

    def inverse_root(self) -> Floats:
        """R, where R R' is the inverse."""
        return (
            np.tril(self._replace(lower=self.lower.copy()).into_inverse_factor()) * self.scales
        ).T

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.lower) / self.scales).sum())


class Bordered(NamedTuple):
    """Of a matrix that is mostly one diagonal block, as the levels of a large factor give.

    That block is eliminated first, which leaves a small Schur complement to factor.
    """

    block: slice
    others: Indices
    diagonal: Floats
    slopes: Floats  # diagonal⁻¹ · border: the regression of the other columns on the levels
    complement: Cholesky
    smallest_pivot: float

    @classmethod
    def of(cls, matrix: Floats, block: slice, shift: float) -> Bordered:
        others = np.r_[: block.start, block.stop : len(matrix)]
        sizes = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0)
        diagonal = matrix.diagonal()[block] + shift * sizes[block]
        border = matrix[block][:, others]
        with np.errstate(all="ignore"):
            slopes = border / diagonal[:, np.newaxis]
            rest = matrix[np.ix_(others, others)] + np.diag(shift * sizes[others])
            complement = Cholesky.of(rest - _cross_product(border, slopes))
            pivots = (complement.lower.diagonal() / complement.scales) ** 2 / sizes[others]
            smallest = float(np.concatenate([diagonal / sizes[block], pivots]).min())
        definite = smallest > 0 and complement.smallest_pivot > 0
        return cls(block, others, diagonal, slopes, complement, smallest if definite else 0.0)

    @property
    def reliable(self) -> bool:
        return self.smallest_pivot > SMALLEST_PIVOT

    def solve(self, vector: Floats) -> tuple[Floats, float]:
        own = vector[self.block] / self.diagonal
        rest, square = self.complement.solve(
            vector[self.others] - np.einsum("ij,i", self.slopes, vector[self.block])
        )
        solution = np.empty(len(vector))
        solution[self.others] = rest
        solution[self.block] = own - np.einsum("ij,j", self.slopes, rest)
        return solution, square + float(np.einsum("i,i", own, vector[self.block]))

    def into_inverse(self) -> Floats:
        root = (self.complement.into_inverse_factor() * self.complement.scales).T
        spread = np.empty((len(self.others) + len(self.diagonal), len(self.others)))
        spread[self.others], spread[self.block] = root, -self.slopes @ root
        inverse = spread @ spread.T
        levels = np.arange(self.block.start, self.block.stop)
        inverse[levels, levels] += 1 / self.diagonal
        return inverse

    @property
    def log_determinant(self) -> float:
        return self.complement.log_determinant + float(np.log(self.diagonal).sum())


Factorization = Cholesky | Bordered
_Kind = TypeVar("_Kind", bound=Factorization)


def factorize(matrix: Floats, shift: float = 0.0) -> Factorization:
    """In whichever order of the columns is fastest. What is no matrix solves for itself."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    if len(matrix) >= _SMALLEST_BORDERED:
        start, stop = _lapack.longest_diagonal_block(matrix)
        if 2 * (stop - start) >= len(matrix):
            return Bordered.of(matrix, slice(start, stop), shift)
    return Cholesky.of(matrix, shift)


def shifted(
    method: Callable[[Floats, float], _Kind], matrix: Floats, shift: float = _FIRST_SHIFT
) -> _Kind:
    """With the diagonal raised just enough for a singular matrix to have a factor."""
    while (factor := method(matrix, shift)).smallest_pivot < shift / 2:
        shift *= 30
        if shift > len(matrix) * 30:
            raise np.linalg.LinAlgError("the information matrix is not finite")
    return factor


def inverse_of_indefinite(matrix: Floats) -> Floats:
    """Of an observed information, which need not be positive definite. NaN if it is singular."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    scaling = np.outer(scales, scales)
    try:
        with np.errstate(all="ignore"):
            return np.linalg.inv(matrix / scaling) / scaling
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _cross_product(left: Floats, right: Floats) -> Floats:
    """left' · right. A small one avoids BLAS, whose threads would spin through the next pass."""
    return np.einsum("ij,ik", left, right) if left.shape[1] <= 64 else left.T @ right
