"""The roughness of all smooths. In their own coordinates every penalty is a diagonal matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmfast._types import Floats, Indices, Mask


class Roughness(NamedTuple):
    """The deviance gains Σ S β², where S = λ · free + fixed."""

    free: Floats  # a row for each smoothing parameter λ that is to be estimated
    fixed: Floats

    @property
    def is_penalized(self) -> Mask:
        return (self.fixed > 0) | self.free.any(axis=0)

    def at(self, weights: Floats) -> Roughness:
        """With λ held."""
        return Roughness(self.free[:0], self.fixed + np.einsum("j,jk", weights, self.free))

    def select(self, columns: Indices) -> Roughness:
        free = self.free[:, columns]
        return Roughness(free[free.any(axis=1)], self.fixed[columns])

    def halving_weights(self, information: Floats) -> Floats:
        """The λ at which a typical coefficient is shrunk by half, given their information."""
        sizes = np.maximum(np.abs(information), 1e-12 * np.abs(information).max(initial=0))
        return np.array([np.median(sizes[own > 0] / own[own > 0]) for own in self.free])


class Restraints(NamedTuple):
    roughness: Roughness
    shapes: Floats  # these rows times the coefficients may not be negative
    lower: Floats
    upper: Floats

    def select(self, columns: Indices) -> Restraints:
        shapes = self.shapes[:, columns]
        return Restraints(
            self.roughness.select(columns),
            shapes[shapes.any(axis=1)],
            self.lower[columns],
            self.upper[columns],
        )

    def widened(self, n_columns: int) -> Restraints:
        """With further columns on the right, which are free."""
        more = (0, n_columns - len(self.lower))
        roughness = Roughness(
            np.pad(self.roughness.free, ((0, 0), more)), np.pad(self.roughness.fixed, more)
        )
        lower, upper = (
            np.pad(own, more, constant_values=end)
            for own, end in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return Restraints(roughness, np.pad(self.shapes, ((0, 0), more)), lower, upper)
