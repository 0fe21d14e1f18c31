"""The columns that the solver works in: the model's, less the aliased, and well-conditioned.

This is a blockwise QR factorisation by repeated Cholesky: X · T = Q, where T = R⁻¹ comes from
X'WX, the core forms the rows of Q block by block, and Q'WQ then corrects T. Only columns that
lean heavily on earlier ones are replaced, so factors keep their codes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design
from glmfast.solver.cholesky import Cholesky, shifted

# With variance inflation up to this, the inverse of X'WX keeps about eight digits.
LARGEST_INFLATION = 1e8


@dataclass(frozen=True)
class Basis:
    """Working column k is the model's column `kept[k]`, unless k is among `replaced`.

    A replaced one is X · combination: itself, less its projection on the earlier columns.
    """

    n_columns: int  # of the model
    kept: Indices
    replaced: Indices
    combinations: Floats  # a row per kept column, a column per replaced one

    @classmethod
    def of(cls, n_columns: int, kept: Indices | None = None) -> Basis:
        kept = np.arange(n_columns) if kept is None else kept
        return cls(n_columns, kept, kept[:0], np.empty((len(kept), 0)))

    @classmethod
    def of_matrix(cls, transform: Floats, kept: Indices) -> Basis:
        """The basis whose `to_model` is a product with this matrix."""
        own = transform[kept]
        replaced = np.flatnonzero((own != np.eye(len(kept))).any(axis=0))
        return cls(len(transform), kept, replaced, own[:, replaced])

    @classmethod
    def stacked(cls, bases: Sequence[Basis]) -> Basis:
        """Of designs side by side."""
        from scipy.linalg import block_diag

        widths, ranks = (
            np.cumsum([0, *sizes])
            for sizes in zip(*((b.n_columns, b.rank) for b in bases), strict=True)
        )
        kept = np.concatenate([basis.kept + widths[k] for k, basis in enumerate(bases)])
        replaced = np.concatenate([basis.replaced + ranks[k] for k, basis in enumerate(bases)])
        return cls(
            int(widths[-1]), kept, replaced, block_diag(*(basis.combinations for basis in bases))
        )

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def trivial(self) -> bool:
        return self.rank == self.n_columns and not len(self.replaced)

    def apply(self, design: Design) -> Design:
        """The working columns of a design."""
        if self.rank < self.n_columns:
            design = design.select(self.kept)
        if not len(self.replaced):
            return design
        order = np.arange(self.rank)
        order[self.replaced] = self.rank + np.arange(len(self.replaced))
        return design.with_combinations(self.combinations).select(order)

    def to_model(self, working: Floats) -> Floats:
        """T · working, for a vector or a matrix: the model's coefficients, with 0 if aliased."""
        if self.trivial:
            return working
        model = np.zeros((self.n_columns, *working.shape[1:]))
        model[self.kept] = self._to_kept(working)
        return model

    def covariance_to_model(self, working: Floats) -> Floats:
        return working if self.trivial else self.to_model(self.to_model(working).T)

    def from_model(self, coefficients: Floats) -> Floats:
        """The inverse of `to_model`, for coefficients that are 0 on the columns left out."""
        working = coefficients[self.kept]
        if len(self.replaced):
            own = _solve_unit_triangle(self.combinations[self.replaced], working[self.replaced])
            working -= self.combinations @ own
            working[self.replaced] = own
        return working

    def contrasts_to_working(self, contrasts: Floats) -> Floats:
        """contrasts · T: rows that act on the model's coefficients, to act on the working ones."""
        kept = contrasts[:, self.kept]
        kept[:, self.replaced] = kept @ self.combinations
        return kept

    def within(self, outer: Indices, n_columns: int) -> Basis:
        """This basis of the columns `outer` of a larger model, as a basis of that model."""
        return Basis(n_columns, outer[self.kept], self.replaced, self.combinations)

    def among(self, outer: Indices, n_columns: int) -> Basis:
        """The same, with the larger model's other columns kept as they are."""
        kept = np.delete(np.arange(n_columns), np.delete(outer, self.kept))
        places, combinations = (
            np.searchsorted(kept, outer[self.kept]),
            np.zeros((len(kept), len(self.replaced))),
        )
        combinations[places] = self.combinations
        return Basis(n_columns, kept, places[self.replaced], combinations)

    def improved(self, columns: Indices, combinations: Floats) -> Basis:
        """With some working columns replaced by combinations of the working columns."""
        replaced = np.union1d(self.replaced, columns)
        merged = np.empty((self.rank, len(replaced)))
        merged[:, np.searchsorted(replaced, self.replaced)] = self.combinations
        merged[:, np.searchsorted(replaced, columns)] = self._to_kept(combinations)
        return Basis(self.n_columns, self.kept, replaced, merged)

    def _to_kept(self, working: Floats) -> Floats:
        kept = working.copy()
        kept[self.replaced] = 0
        return kept + self.combinations @ working[self.replaced]


def orthogonalize(gram: Floats) -> tuple[Indices, Floats]:
    """The columns that lean heavily on earlier ones, and the combinations that remove the lean."""
    factor = shifted(Cholesky.of, gram)
    inverse = factor.into_inverse_factor()
    # Row j of L⁻¹ makes column j orthogonal to the earlier ones; its size is what cancels in that.
    cancellation = np.einsum("ij,ij->i", inverse, inverse)
    limit = min(1e6, LARGEST_INFLATION / max(len(gram), 1))
    columns = np.flatnonzero((cancellation > limit) & (gram.diagonal() > 0))
    combinations = (inverse[columns] * factor.scales).T
    return columns, combinations / combinations[columns, np.arange(len(columns))]


def _solve_unit_triangle(upper: Floats, vector: Floats) -> Floats:
    from scipy.linalg import solve_triangular

    return solve_triangular(upper, vector, unit_diagonal=True, check_finite=False)
