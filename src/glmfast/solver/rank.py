"""Finds the columns that are combinations of earlier ones. As in R, the later one is dropped."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.design.matrix import Design
from glmfast.errors import Unfittable
from glmfast.solver.basis import Basis, orthogonalize
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.newton import ROUNDING
from glmfast.solver.rows import Rows
from glmfast.solver.stream import AnyRows

# A column is aliased if less than this share of it is its own. R's glm uses the same figure.
OWN_SHARE = 1e-11
# A part this small of a dependency is rounding error.
NEGLIGIBLE = 1e-9
# A row's terms count as cancelling to within this share of their size.
CANCELLATION = 1e-7


class ExtremeColumn(Unfittable):
    """The squares of some column's values are not finite, or all underflow."""

    def __init__(self) -> None:
        super().__init__("a column's values are too large or too small to be squared. Rescale it.")


@dataclass(frozen=True)
class NullSpace:
    """Changes of the coefficients that no row can see: X · directions = 0.

    Direction k is 1 at `columns[k]`, and minus that column's coefficients on those it repeats.
    """

    columns: Indices
    directions: Floats

    @classmethod
    def empty(cls, n_columns: int) -> NullSpace:
        return cls(np.empty(0, np.int64), np.empty((n_columns, 0)))

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def other_columns(self) -> Indices:
        """Of the aliased space: those that have an estimate."""
        return np.delete(np.arange(len(self.directions)), self.columns)

    def fold(self, coefficients: Floats) -> Floats:
        """Coefficients with the same fit that are 0 on the aliased columns."""
        return coefficients - self.directions @ coefficients[self.columns]

    def within(self, outer: Indices, n_columns: int) -> NullSpace:
        directions = np.zeros((n_columns, len(self)))
        directions[outer] = self.directions
        return NullSpace(outer[self.columns], directions)

    @property
    def generic_weights(self) -> Floats:
        return generic_weights(len(self))

    def generic_direction(self) -> Floats:
        """One that every row sees which sees any."""
        return self.directions @ self.generic_weights

    def seen_by(self, design: Design) -> Mask:
        """The rows of another design whose prediction the training data leave open."""
        if not len(self):
            return np.zeros(design.n_rows, bool)
        return design.signs(self.generic_direction(), CANCELLATION) != 0

    def seen_in(self, contrasts: Floats) -> Mask:
        """The same for a few rows of coefficients."""
        sizes = np.abs(contrasts) @ np.abs(self.directions)
        return (
            np.count_nonzero(np.abs(contrasts @ self.directions) > CANCELLATION * sizes, axis=1) > 0
        )


def find_rank(rows: AnyRows) -> tuple[Basis, NullSpace]:
    """A well-conditioned basis under the prior weights, and what it leaves out."""
    gram = _gram(rows)
    norms = np.sqrt(gram.diagonal())
    _check_extremes(rows, norms)
    kept = np.flatnonzero(norms > 0)
    while True:
        basis, aliased = _look_for_aliased(rows, gram, norms, kept)
        if not len(aliased):
            return basis, _null_space(rows, gram, norms, basis)
        kept = np.delete(kept, aliased)


def _look_for_aliased(
    rows: AnyRows, gram: Floats, norms: Floats, kept: Indices
) -> tuple[Basis, Indices]:
    """Orthogonalize until the basis is good, or some columns vanish: their places in `kept`."""
    basis = Basis.of(len(norms), kept)
    working = gram if basis.trivial else gram[np.ix_(kept, kept)]
    # Each round gains at least six digits on every column, so a few exhaust a double.
    for round_ in range(6):
        columns, combinations = orthogonalize(working)
        if not len(columns):
            break
        if round_ == 0 and _all_aliased(rows, gram, norms, kept, columns):
            return basis, columns
        basis = basis.improved(columns, combinations)
        working = _gram(rows.in_basis(basis))
        left = np.sqrt(working.diagonal()[basis.replaced])
        vanished = left <= OWN_SHARE * norms[kept[basis.replaced]]
        if vanished.any():
            return basis, basis.replaced[vanished]
        # A small difference of large columns, such as two timestamps, leaves their rounding error.
        noise = left <= ROUNDING * (norms[kept] @ np.abs(basis.combinations))
        if noise.any():
            return basis, basis.replaced[noise][:1]
    return basis, kept[:0]


def _all_aliased(
    rows: AnyRows, gram: Floats, norms: Floats, kept: Indices, suspects: Indices
) -> bool:
    """Whether every suspect repeats the other columns: the usual case, settled by one product."""
    others, columns = np.delete(kept, suspects), kept[suspects]
    factor = factorize(gram[np.ix_(others, others)])
    if not factor.reliable:
        return False
    direction = np.zeros(len(norms))
    direction[columns] = generic_weights(len(columns)) / norms[columns]
    direction[others] = -factor.solve(gram[others] @ direction)[0]
    (square,) = rows.total(
        lambda chunk: (np.sum(chunk.prior_weights * chunk.design.times(direction) ** 2),)
    )
    return bool(square <= OWN_SHARE**2)


def _null_space(rows: AnyRows, gram: Floats, norms: Floats, basis: Basis) -> NullSpace:
    aliased = np.setdiff1d(np.arange(len(norms)), basis.kept)
    directions = np.zeros((len(norms), len(aliased)))
    directions[aliased, np.arange(len(aliased))] = 1
    filled = np.flatnonzero(norms[aliased] > 0)
    if len(filled):
        if len(basis.replaced):
            # The Gram matrix again, with the working columns in the places of the kept ones.
            order = np.arange(len(norms))
            order[basis.kept[basis.replaced]] = len(norms) + np.arange(len(basis.replaced))
            combinations = np.zeros((len(norms), len(basis.replaced)))
            combinations[basis.kept] = basis.combinations
            gram = _gram(rows.mapped(partial(_with_combinations, combinations)).select(order))
        factor = shifted(factorize, gram[np.ix_(basis.kept, basis.kept)], 1e-16)
        for k in filled:
            part = basis.to_model(factor.solve(gram[basis.kept, aliased[k]])[0])
            directions[:, k] -= np.where(
                abs(part) * norms > NEGLIGIBLE * norms[aliased[k]], part, 0
            )
    return NullSpace(aliased, directions)


def _gram(rows: AnyRows) -> Floats:
    return rows.reduce(lambda chunk: chunk.design.gram(chunk.prior_weights), np.add)


def _with_combinations(combinations: Floats, rows: Rows) -> Rows:
    return rows.with_design(rows.design.with_combinations(combinations))


def _check_extremes(rows: AnyRows, norms: Floats) -> None:
    if not np.isfinite(norms).all():
        raise ExtremeColumn
    faded = np.flatnonzero(norms < 1e-140)
    if len(faded):
        mixture = generic_weights(len(faded))
        if rows.select(faded).reduce(
            lambda chunk: np.any(chunk.design.times(mixture)[chunk.prior_weights > 0]), max
        ):
            raise ExtremeColumn


def generic_weights(count: int) -> Floats:
    """Fixed weights that no structure in the data will cancel."""
    return np.random.default_rng(0).uniform(1, 2, count)
