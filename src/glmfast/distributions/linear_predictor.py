"""A design's place among the parameters of a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.design.inputs import Encoding, Term
from glmfast.design.matrix import Design
from glmfast.solver.rank import CANCELLATION, NullSpace


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """One formula's. It has several rows of positions if each class has its own coefficients."""

    encoding: Encoding
    positions: Indices  # of the parameters, with a column for each of the design's
    prefix: str = ""  # of the names of its terms
    signs: Floats | float = 1.0  # with which the parameters enter, by column

    @classmethod
    def of_all(cls, encoding: Encoding) -> LinearPredictor:
        return cls(encoding, np.arange(len(encoding.column_names))[np.newaxis])

    @property
    def terms(self) -> list[Term]:
        """With the positions of their parameters for columns."""
        return [
            Term(
                self.prefix + term.name if self.prefix else term.name,
                tuple(self.positions[:, term.columns].ravel().tolist()),
                frozenset(self.prefix + str(factor) for factor in term.factors),
            )
            for term in self.encoding.terms
        ]

    def coefficients(self, parameters: Floats) -> Floats:
        """A column for each row of positions."""
        return (parameters[self.positions] * self.signs).T

    def values(self, design: Design, offset: Floats | float | None, parameters: Floats) -> Floats:
        """η, with a row for each row of positions."""
        eta = design.times(self.coefficients(parameters)).T
        if offset is not None:
            eta += offset
        return eta

    def moved_rows(self, design: Design, space: NullSpace) -> Mask:
        """Those whose η changes in some direction of the space."""
        if not len(space):
            return np.zeros(design.n_rows, bool)
        return moved_rows(design, self.coefficients(space.generic_direction()))


def moved_rows(design: Design, direction: Floats) -> Mask:
    """Those in which a predictor changes along the direction, which has a column for each."""
    moved = np.zeros(design.n_rows, bool)
    for own in direction.T[direction.any(axis=0)]:
        moved |= design.signs(own, CANCELLATION) != 0
    return moved
