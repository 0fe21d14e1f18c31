"""A fit as marginal effects and effect displays see it: formulas whose variables can be set."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.distributions.linear_predictor import LinearPredictor, moved_rows
from glmfast.inference.scenarios import Variables, variables_in, variables_of
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts


@dataclass(frozen=True, eq=False)
class FittedFormula:
    """It makes one predictor, or one for each class but the baseline.

    `coefficients`, `aliased` and `separated` have a row for each column of the design, and a column
    for each predictor. The last two are generic directions among those that the data leave open.
    """

    variables: Variables
    predictor: LinearPredictor
    grouping_columns: Collection[str]
    is_anchored: bool  # whether absorbed effects follow the open directions
    random: Sequence[Sequence[Variables]]  # of each grouping's brackets
    coefficients: Floats
    aliased: Floats
    separated: Floats

    @property
    def all_variables(self) -> list[Variables]:
        return [self.variables, *(own for brackets in self.random for own in brackets)]

    def with_variables(self, change: Callable[[Variables], Variables]) -> FittedFormula:
        random = [list(map(change, brackets)) for brackets in self.random]
        return replace(self, variables=change(self.variables), random=random)

    def anchor(self, direction: Floats, typical: bool) -> Floats:
        """What the effects of each row's levels, or the typical ones, take up of a direction."""
        moves = self.variables.design.times(direction[:, 0]) * self.is_anchored
        return np.array([self.variables.mean(moves)]) if typical else moves

    def relative(self, design: Design, direction: Floats, typical: bool) -> tuple[Design, Floats]:
        """A design and a direction whose product is what the effects do not take up."""
        if not self.is_anchored:
            return design, direction
        anchor = np.full(design.n_rows, self.anchor(direction, typical))
        return design.with_columns(anchor), np.vstack([direction, [-1.0]])


def fitted_formulas(parts: Parts, purpose: str) -> list[FittedFormula]:
    training, estimates = parts.in_memory(purpose), parts.estimates
    training = training.as_given if parts.random else training  # without the modes
    counts = parts.distribution.averaging_weights(training.rows)
    vectors = (
        estimates.coefficients,
        estimates.aliased.generic_direction(),
        parts.distribution.running_direction(parts.separated_means),
    )
    pairs = zip(variables_of(training, counts), parts.predictors, strict=True)
    groupings = () if parts.effects is None else parts.effects.groupings
    encodings = () if parts.random is None else parts.random.encodings
    random = [
        [variables_in(b.encoding, training, counts) for b in own.brackets] for own in encodings
    ]
    names = {name for own in groupings for name in own.columns}
    return [
        FittedFormula(
            own, p, names, parts.has(Trait.ABSORBED), random, *map(p.coefficients, vectors)
        )
        for own, p in pairs
    ]


def sensitivities(design: Design, direction: Floats, jacobian: Floats) -> Floats:
    """By outcome and row, how fast the mean changes as the row's predictors go along the direction.

    The jacobian is by outcome, predictor and row. The fastest predictor moves at a speed of one.
    """
    found = np.zeros((len(jacobian), design.n_rows))
    if len(rows := np.flatnonzero(moved_rows(design, direction))):
        speeds = design.take(rows).times(direction).T
        speeds /= np.abs(speeds).max(axis=0)
        found[:, rows] = np.abs(np.einsum("okn,kn->on", jacobian[:, :, rows], speeds))
    return found
