"""Whether the mean has a slope in a numeric variable of a formula, and over which steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.columns import Level
from glmfast.inference import smoothness
from glmfast.inference.curves import TermCurve, spaced
from glmfast.inference.populations import Population
from glmfast.inference.scenarios import FormulaVariables
from glmfast.inference.smoothness import Curve, Neighbours

# A root is looked for in so many rows, and in those where a term is extreme or steepest.
_SAMPLE = 1024


@dataclass(frozen=True, eq=False)
class NumericVariable:
    name: str
    population: Population

    def enters_in_steps(self) -> bool:
        """Whether a term jumps within the variable's range. A date has no slope either."""
        if not self._readers[0].holds_numbers(self.name):
            return True
        used = np.flatnonzero(self._readers[0].shares)
        return any(curve.has_jump(self._observed, used) for curve in self._training_curves)

    def few_values(self) -> Sequence[Level] | None:
        return self._readers[0].few_values(self.name)

    def neighbours(self) -> Neighbours | None:
        """In each row of the population. None if some row is seen to have no slope."""
        values = self.population.values(self.name, self._observed)
        around = smoothness.neighbours(self._curves, values, self._observed, self._counted)
        if around is None:
            return None
        rows = [spaced(self._counted, _SAMPLE)]
        if not self.population.typical:
            rows += [curve.extreme_rows for curve in self._training_curves]
        return None if self._lacks_slope(around, np.concatenate(rows)) else around

    def is_singular(self, around: Neighbours, rates: Sequence[Floats]) -> bool:
        """Whether the steepest rows have no slope, given each formula's dη/dx."""
        if len(self._counted) <= _SAMPLE or not self._curves:
            return False
        counted = self.population.shares > 0
        steepest = [np.abs(rate * counted).argmax(axis=1) for rate in rates]
        return self._lacks_slope(around, np.concatenate(steepest))

    def _lacks_slope(self, around: Neighbours, rows: Indices) -> bool:
        rows = rows[self.population.shares[rows] > 0]
        return any(smoothness.lacks_slope(curve, around, rows) for curve in self._curves)

    @cached_property
    def _readers(self) -> list[FormulaVariables]:
        return [v for v in self.population.readers(self.name) if isinstance(v, FormulaVariables)]

    @cached_property
    def _observed(self) -> Floats:
        return self._readers[0].numbers(self.name)

    @cached_property
    def _counted(self) -> Indices:
        """The rows of the population that have a share in it."""
        return np.flatnonzero(self.population.shares)

    @cached_property
    def _training_curves(self) -> list[TermCurve]:
        return [curve for reader in self._readers for curve in reader.curves(self.name, {})]

    @cached_property
    def _curves(self) -> list[Curve]:
        """In the rows of the population."""
        fixed, typical = self.population.fixed, self.population.typical
        curves: list[Curve] = []
        for reader in self._readers:
            curves += reader.curves(self.name, fixed, typical)
            if reader.is_exposure(self.name):
                curves.append(_log_exposure)
        return curves


def _log_exposure(values: Floats, rows: Indices) -> Floats:
    return np.log(np.where(values > 0, values, np.nan))
