"""Changes of the effects that no row can see: they cost no degree of freedom, and need a rule."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmfast import _core
from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.coded import RowLevels
from glmfast.solver.absorbing.levels import Levels

MODULUS = _core.MODULUS


class _Trade(NamedTuple):
    """Where rows connect some levels of two factors, one's effects can rise as the other's fall."""

    later: slice
    earlier: slice
    later_sets: Codes  # the connected set of each level
    earlier_sets: Codes
    references: Indices  # the later factor's first level in each set that has rows

    def move(self, effects: NDArray[Any], amounts: NDArray[Any]) -> None:
        """Takes an amount for each reference from the later factor to the earlier."""
        by_set = np.zeros(len(self.later_sets) + len(self.earlier_sets), amounts.dtype)
        by_set[self.later_sets[self.references]] = amounts
        effects[self.later] -= by_set[self.later_sets]
        effects[self.earlier] += by_set[self.earlier_sets]


@dataclass(frozen=True, eq=False)
class Dependencies:
    levels: Levels

    @property
    def rank(self) -> int:
        return self.levels.n_levels - self._null_space[0]

    @property
    def is_exact(self) -> bool:
        """If not, only what any two factors share is known, and the rank may be too high."""
        return self._null_space[2]

    @property
    def null_vector(self) -> Codes:
        """Random whole numbers for the levels. Modulo `MODULUS`, they add up to zero in just those
        combinations whose sum of effects the rows determine."""
        return self._null_space[1]

    @property
    def references(self) -> Mask:
        """The levels whose effects `normalized` sets to zero."""
        found = np.zeros(self.levels.n_levels, bool)
        for trade in self._trades:
            found[trade.later.start + trade.references] = True
        return found

    def normalized(self, effects: Floats) -> Floats:
        effects = effects.copy()
        for trade in reversed(self._trades):
            trade.move(effects, effects[trade.later][trade.references])
        return effects

    @cached_property
    def _trades(self) -> list[_Trade]:
        """For each given factor but the first, with the earlier one that it shares most with."""
        levels, best = self.levels, dict[int, _Trade]()
        for earlier, later in combinations(np.argsort(levels.given_places).tolist(), 2):
            sets = _core.components(self._factors[later], self._factors[earlier])
            own, others = np.split(sets, [levels.sizes[later]])
            is_first = (own == np.arange(len(own))) & (levels.counts[levels.spans[later]] > 0)
            spans = levels.spans[later], levels.spans[earlier]
            trade = _Trade(*spans, own, others, np.flatnonzero(is_first))
            if later not in best or len(trade.references) > len(best[later].references):
                best[later] = trade
        return list(best.values())

    @cached_property
    def _factors(self) -> list[RowLevels]:
        return list(map(self.levels.factor, range(len(self.levels.sizes))))

    @cached_property
    def _null_space(self) -> tuple[int, Codes, bool]:
        levels = self.levels
        if len(levels.sizes) > 2:
            count, vector = _core.dependencies(self._factors, 2 * levels.n_rows + 3_000_000)
            if count >= 0:
                return count, vector, True
        generator, is_empty = np.random.default_rng(0), levels.counts == 0
        values = np.where(is_empty, generator.integers(1, MODULUS, levels.n_levels), 0)
        for trade in self._trades:
            trade.move(values, generator.integers(1, MODULUS, len(trade.references)))
        count = int(np.count_nonzero(is_empty | self.references))
        return count, (values % MODULUS).astype(np.int32), len(levels.sizes) <= 2
