"""The Cholesky factor of an information matrix scaled to a unit diagonal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmfast import _lapack
from glmfast._types import Floats

# A step through a pivot this small keeps about six digits, which Newton's method can still use.
_SMALLEST_PIVOT = 1e-10
# Just above the rounding error of the scaled matrix.
_FIRST_SHIFT = 1e-13


class Cholesky(NamedTuple):
    lower: Floats
    scales: Floats
    smallest_pivot: float  # squared; 0 if the matrix is not positive definite

    @classmethod
    def of(cls, matrix: Floats, shift: float = 0.0) -> Cholesky:
        lower, scales = np.zeros(matrix.shape), np.empty(len(matrix))
        return cls(lower, scales, _lapack.factor(matrix, shift, lower, scales))

    @classmethod
    def shifted(cls, matrix: Floats, shift: float = _FIRST_SHIFT) -> Cholesky:
        """With the diagonal raised just enough for a singular matrix to have a factor."""
        while (factor := cls.of(matrix, shift)).smallest_pivot < shift / 2:
            shift *= 30
            if shift > len(matrix) * 30:
                raise np.linalg.LinAlgError("the information matrix is not finite")
        return factor

    @property
    def reliable(self) -> bool:
        return self.smallest_pivot > _SMALLEST_PIVOT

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

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.lower) / self.scales).sum())
