"""The levels of the absorbed factors in each row, and the products with their indicators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from glmfast import _core
from glmfast._types import Codes, Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.coded import RowLevels


@dataclass(frozen=True, eq=False)
class Levels:
    """The rows are sorted by the factor with the most levels, which comes first here.

    Effects are one vector for all factors, or a matrix with such columns. A level may lack rows.
    """

    starts: Indices  # of the first factor's levels among the rows, and the end of the last
    others: Codes  # a column for each further factor, numbered on from one to the next
    sizes: tuple[int, ...]
    given_places: tuple[int, ...]  # where each factor stood among those given
    threads: int

    @classmethod
    def sorted(cls, factors: Sequence[RowLevels], threads: int) -> tuple[Levels, Indices]:
        """With the order of the rows."""
        places = sorted(range(len(factors)), key=lambda k: -factors[k].n_levels)
        first, *rest = (factors[k] for k in places)
        order, starts = _core.sort_rows(first)
        others, shift = np.empty((len(order), len(rest)), np.int32), 0
        for column, factor in zip(others.T, rest, strict=True):
            np.add(np.take(factor.codes, order), shift, out=column)
            shift += factor.n_levels
        sizes = tuple(factor.n_levels for factor in (first, *rest))
        return cls(starts, others, sizes, tuple(places), threads), order

    @property
    def n_rows(self) -> int:
        return len(self.others)

    @property
    def n_levels(self) -> int:
        return sum(self.sizes)

    @cached_property
    def spans(self) -> list[slice]:
        """Of each factor among the effects."""
        return [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    @cached_property
    def counts(self) -> Floats:
        """The rows of each level."""
        rest = _core.count_levels(self.others.ravel(), sum(self.sizes[1:]), self.threads)
        return np.concatenate([np.diff(self.starts), rest])

    def factor(self, k: int) -> RowLevels:
        size = self.sizes[k]
        if k == 0:
            return RowLevels(np.repeat(np.arange(size, dtype=np.int32), np.diff(self.starts)), size)
        return RowLevels(
            self.others[:, k - 1] - np.int32(self.spans[k].start - self.sizes[0]), size
        )

    def of_factors(self, chosen: Sequence[int]) -> tuple[Levels, Indices]:
        """Of some of them, with the order of these rows in it."""
        return Levels.sorted([self.factor(k) for k in chosen], self.threads)

    def as_given(self, vector: Any) -> list[Any]:
        """A vector of the levels as one for each factor, in the order that those were given."""
        return [vector[self.spans[k]] for k in np.argsort(self.given_places).tolist()]

    def take(self, rows: Indices) -> Levels:
        """They must stay in their order."""
        starts = np.searchsorted(rows, self.starts)
        return replace(self, starts=starts, others=np.take(self.others, rows, axis=0))

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """D' · diag(weights) · values."""
        found = self.compiled.sums(weights, values.reshape(self.n_rows, -1), self.threads)
        return found.reshape(-1, *values.shape[1:]) if values.size else found

    def add_effects(self, effects: Floats, values: Floats) -> Floats:
        """Adds D · effects to the values in place, and returns them."""
        self.compiled.add_effects(effects.reshape(self.n_levels, -1), values, self.threads)
        return values

    def times(self, effects: Floats) -> Floats:
        return self.add_effects(effects, np.zeros((self.n_rows, *effects.shape[1:])))

    @cached_property
    def compiled(self) -> _core.Levels:
        return _core.Levels(self.starts, self.others, sum(self.sizes[1:]))

    @cached_property
    def pair_factors(self) -> dict[tuple[int, int], _core.LaplacianFactor]:
        """Filled by the first system that is slow to solve, for it and those that follow."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
