"""The recipe of the random terms: a grouping factor, and the columns that its effects multiply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.design.matrix import Design
from glmfast.formulas.groupings import GroupingFactor
from glmfast.formulas.predictors import Predictor

if TYPE_CHECKING:
    from glmfast.formulas.encoding import FormulaEncoding

# Of one level. Their covariances are parameters, and those grow with the square.
MOST_EFFECTS = 30


class EffectColumns(NamedTuple):
    """Of one bracket."""

    encoding: FormulaEncoding
    is_correlated: bool


@dataclass(frozen=True, eq=False)
class RandomEncoding:
    """All brackets with one grouping. Effects of different brackets are independent."""

    grouping: GroupingFactor
    brackets: tuple[EffectColumns, ...]

    @property
    def names(self) -> list[str]:
        return [name for own in self.brackets for name in own.encoding.column_names]

    @property
    def predictors(self) -> list[Predictor]:
        return [predictor for own in self.brackets for predictor in own.encoding.predictors]

    @property
    def blocks(self) -> list[slice]:
        """The sets of effects that are correlated."""
        found, start = [], 0
        for encoding, is_correlated in self.brackets:
            end = start + len(encoding.column_names)
            found += (
                [slice(start, end)]
                if is_correlated
                else [slice(k, k + 1) for k in range(start, end)]
            )
            start = end
        return found

    @property
    def free(self) -> Mask:
        """The entries in the lower triangle of their covariance that are estimated."""
        found = np.zeros((len(self.names),) * 2, bool)
        for block in self.blocks:
            found[block, block] = True
        return np.tril(found)

    def matrix(self, designs: Sequence[Design]) -> Floats:
        """From each bracket's design."""
        if len(self.brackets) == 1 and self.brackets[0].encoding.layout.products == ((),):
            return np.broadcast_to(1.0, (designs[0].n_rows, 1))
        return np.hstack([design.to_dense() for design in designs])
