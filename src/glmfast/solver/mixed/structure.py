"""The grouping factors of a mixed model, and the products with Z, which is never formed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.coded import RowLevels
from glmfast.design.renumbering import crossed

# For each factor an array whose first two axes are its levels and their effects.
ByLevel = list[Floats]


class RandomFactor(NamedTuple):
    levels: RowLevels
    slopes: Floats | None  # a column for each effect of a level; None for an intercept alone
    free: Mask  # the entries in the lower triangle of Λ that are estimated

    @property
    def width(self) -> int:
        return len(self.free)

    @property
    def size(self) -> int:
        return self.levels.n_levels * self.width

    @property
    def blocks(self) -> list[slice]:
        """The sets of effects that are correlated."""
        firsts = np.unique(self.free.argmax(axis=1)).tolist()
        return list(map(slice, firsts, [*firsts[1:], self.width]))

    @property
    def root_slopes(self) -> Floats:
        """Of Λ, by each free entry."""
        rows, columns = np.nonzero(self.free)
        changes, places = np.zeros((len(rows), self.width, self.width)), np.arange(len(rows))
        changes[places, rows, columns] = changes[places, columns, rows] = 1
        return changes

    def take(self, rows: Indices) -> RandomFactor:
        levels = self.levels._replace(codes=np.take(self.levels.codes, rows))
        slopes = None if self.slopes is None else np.take(self.slopes, rows, axis=0)
        return RandomFactor(levels, slopes, self.free)


@dataclass(frozen=True, eq=False)
class Crossing:
    """The cells of two factors that have rows, each with its block of Z'WZ. A factor's crossing
    with itself has a cell for each level."""

    pair: tuple[int, int]
    codes: Codes  # of each row
    levels: tuple[Indices, Indices]  # of each cell. The first factor's rise.

    @cached_property
    def compiled(self) -> _core.Cells:
        order, starts = _core.sort_rows((self.codes, len(self.levels[0])))
        is_sorted = bool(np.all(self.codes[1:] >= self.codes[:-1]))
        return _core.Cells(self.codes, starts, None if is_sorted else order)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class Blocks(NamedTuple):
    """Of a symmetric matrix of the effects, where Z'WZ has entries."""

    own: ByLevel
    crossed: list[Floats]  # for each cell of each crossing


class RandomStructure:
    """The factor with the most effects comes first. A vector of effects goes level by level."""

    def __init__(self, factors: Sequence[RandomFactor], threads: int) -> None:
        self.factors, self.threads = factors, threads
        self.spans = [slice(*e) for e in pairwise(accumulate((f.size for f in factors), initial=0))]
        self.size = sum(factor.size for factor in factors)
        self.own = [
            Crossing((k, k), codes, (np.arange(count),) * 2)
            for k, (codes, count) in enumerate(factor.levels for factor in factors)
        ]
        self.crossings = []
        for one, other in combinations(range(len(factors)), 2):
            codes, left, right = crossed(factors[one].levels.codes, *factors[other].levels)
            self.crossings.append(Crossing((one, other), codes, (left, right)))

    def split(self, vector: Floats) -> ByLevel:
        """Also of a matrix with such columns."""
        return [
            vector[span].reshape(factor.levels.n_levels, factor.width, *vector.shape[1:])
            for span, factor in zip(self.spans, self.factors, strict=True)
        ]

    def joined(self, parts: ByLevel, *shape: int) -> Floats:
        flat = [part.reshape(part.shape[0] * part.shape[1], *shape) for part in parts]
        return np.concatenate([np.empty((0, *shape)), *flat])

    def add_effects(self, effects: ByLevel, target: Floats) -> Floats:
        """Adds Z · effects in place, and returns that."""
        for cells, factor, own in zip(self.own, self.factors, effects, strict=True):
            cells.compiled.add_forms(own, factor.slopes, None, target, self.threads)
        return target

    def sums(self, values: Floats) -> ByLevel:
        """Z' · values."""
        pairs = zip(self.own, self.factors, strict=True)
        return [cells.compiled.sums(values, f.slopes, None, self.threads) for cells, f in pairs]

    def gram(self, weights: Floats) -> Blocks:
        def of(cells: Crossing) -> Floats:
            left, right = (self.factors[k] for k in cells.pair)
            sums = cells.compiled.sums(weights, left.slopes, right.slopes, self.threads)
            return sums.reshape(-1, left.width, right.width)

        return Blocks(list(map(of, self.own)), list(map(of, self.crossings)))

    def quadratic_forms(self, matrix: Blocks, target: Floats) -> Floats:
        """Adds z' · matrix · z of each row in place, and returns that."""
        tables = [*matrix.own, *(2 * block for block in matrix.crossed)]
        for cells, table in zip([*self.own, *self.crossings], tables, strict=True):
            left, right = (self.factors[k].slopes for k in cells.pair)
            cells.compiled.add_forms(table, left, right, target, self.threads)
        return target

    def between(self, sides: Sequence[Floats], matrix: Blocks) -> Blocks:
        """S' · matrix · S, where S has each factor's side for each of its levels."""

        def of(cells: Crossing, blocks: Floats) -> Floats:
            both: Any = np.kron(*(sides[k] for k in cells.pair))
            return times_small(blocks.reshape(len(blocks), -1), both).reshape(blocks.shape)

        return Blocks(
            list(map(of, self.own, matrix.own)), list(map(of, self.crossings, matrix.crossed))
        )

    def times(self, matrix: Blocks, vectors: ByLevel) -> ByLevel:
        """With a last axis for the vectors."""
        from scipy import sparse

        products = list(map(times_each, matrix.own, vectors))
        for cells, blocks in zip(self.crossings, matrix.crossed, strict=True):
            (one, other), (left, right) = cells.pair, cells.levels
            starts = np.searchsorted(left, np.arange(len(vectors[one]) + 1))
            shape = self.factors[one].size, self.factors[other].size
            part: Any = sparse.bsr_array((blocks, right, starts), shape)
            for target, source, own in ((one, other, part), (other, one, part.T)):
                flat = vectors[source].reshape(own.shape[1], -1)
                products[target] += (own @ flat).reshape(products[target].shape)
        return products


# These are too small for threads. NumPy's own products pay a call for each small matrix, or wake
# the threads of BLAS, which then spin through the next pass.


def times_small(rows: Floats, matrix: Floats) -> Floats:
    return times_each(rows[:, np.newaxis], matrix[np.newaxis])[:, 0]


def times_each(matrices: Floats, others: Floats) -> Floats:
    """The product of each small matrix with its like, or with the only one."""
    return _core.multiply_each(matrices, others, False, 1)


def summed_outer(left: Floats, right: Floats) -> Floats:
    """left' · right, of two tall matrices."""
    return _core.multiply_each(left[:, :, np.newaxis], right[:, np.newaxis], True, 1)[0]
