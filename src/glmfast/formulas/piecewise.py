"""Columns that are cubic pieces in one variable, which the core evaluates as it reads that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.coded import CodedColumns, Pieces
from glmfast.design.columns import Numbers
from glmfast.design.matrix import Design


@dataclass(frozen=True, eq=False)
class SplineColumns(Sequence[Numbers]):
    """The columns are made only if they are asked for, one at a time."""

    pieces: Pieces
    mixing: Floats  # from the Bernstein polynomials of the pieces to the columns
    fields: tuple[str, ...]
    spans_intercept: bool

    def __len__(self) -> int:
        return len(self.fields)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[k] for k in range(len(self))[position]]
        return Numbers(self.stored.times(self.mixing[:, position]))

    @cached_property
    def stored(self) -> Design:
        return Design(len(self.pieces.x), coded=(CodedColumns(None, 1, pieces=self.pieces),))

    def weighted_sums(self, weights: Floats) -> Floats:
        return self.stored.transposed_times(weights) @ self.mixing

    def picked(self, picks: Indices) -> sparse.csc_array:
        return sparse.csc_array(self.mixing[:, picks])
