"""Marginal effects: how the fitted mean changes with each variable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast.errors import DataWarning, warn
from glmfast.inference.averages import (
    Average,
    Averager,
    Estimand,
    drawn_table,
    estimands,
    values_and_errors,
)
from glmfast.inference.populations import Population
from glmfast.progress import advance, tracking
from glmfast.results.abilities import Trait
from glmfast.results.estimates import estimate_table
from glmfast.results.fit import Fit, parts_of

if TYPE_CHECKING:
    import pandas as pd

    from glmfast.design.columns import Level
    from glmfast.inference.slopes import NumericVariable


def marginal_effects(
    fit: Fit,
    at: str | Mapping[str, Any] = "average",
    alpha: float = 0.05,
    *,
    variables: str | Sequence[str] | None = None,
    weights: Any = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """The slope of the mean in each numeric variable, through transforms and interactions, and
    the change in the mean from a factor's baseline to each other level.

    An effect that does not exist, or that the data do not determine, is NaN with a warning.
    A mixed model's mean is averaged over the distribution of its random effects.

    Parameters
    ----------
    fit
        A fitted model. For classes, there is a row for each variable and class.
    at
        ``"average"`` over the rows; ``"mean"`` for one row of means; or a dict of values, such as
        ``{"age": 40}``, to average over the rows with those variables set.
    alpha
        One minus the level of the intervals.
    variables
        Those wanted; by default all.
    weights
        To average by, such as survey weights: a column's name, or a value per row.
    progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.marginal_effects(fit)[["estimate", "se"]].round(6)
            estimate   se
    g[T.b]       4.0  2.0
    """
    import pandas as pd

    parts = parts_of(fit, "gf.marginal_effects")
    population = Population.of_rows(parts, "gf.marginal_effects", weights).at(at)
    names = [variables] if isinstance(variables, str) else variables
    names = population.names if names is None else [population.require(name) for name in names]
    for name in dict.fromkeys([*population.fixed, *names]):
        population.warn_of_held_offset(name)
    margins = _Margins(parts, population)
    effects: list[Estimand] = []
    with np.errstate(all="ignore"), tracking("Marginal effects", "variables", progress, len(names)):
        for name in names:
            effects += margins.of(name)
            advance("variables")
        index = pd.Index([effect.name for effect in effects])
        if parts.has(Trait.POSTERIOR):
            return drawn_table(parts, effects, alpha, index)
        values, errors = values_and_errors(parts, effects, "effects", "at={...}", "at='mean'")
    return estimate_table(values, errors, parts.estimates.df, alpha, index)


@dataclass(frozen=True)
class _Margins(Averager):
    def of(self, name: str) -> Iterator[Estimand]:
        if (levels := self.population.levels(name)) is not None:
            return self._contrasts(name, levels)
        if (column := self._linear_column(name)) is not None:
            return self._effects(name, self._linear_slope(column))

        from glmfast.inference.slopes import NumericVariable  # loads the formula language

        variable = NumericVariable(name, self.population)
        if not variable.enters_in_steps():
            return self._effects(name, self._slope(variable))
        if (levels := variable.few_values()) is not None:
            return self._contrasts(name, levels)
        reason = (
            f"{name!r} does not enter the model smoothly, so it has no slope, and its effect is "
            "NaN. Use gf.effects, or make its steps a column of their own."
        )
        return self._effects(name, self._undefined(reason))

    def _contrasts(self, name: str, levels: Sequence[Level]) -> Iterator[Estimand]:
        averages = self.at_levels(name, levels)
        baseline = next(averages)
        for level, average in zip(levels[1:], averages, strict=True):
            yield from estimands(self.parts, f"{name}[T.{level}]", average.minus(baseline))

    def _slope(self, variable: NumericVariable) -> Average:
        name, around = variable.name, variable.neighbours()
        if around is not None:
            widths = around.above - around.below
            weights = self.population.shares / widths
            low, high = (self.evaluate({name: x}, weights) for x in (around.below, around.above))
            rises = [upper - lower for upper, lower in zip(high.eta, low.eta, strict=True)]
            if not variable.is_singular(around, [rise / widths for rise in rises]):
                # By the chain rule: a difference of means loses its digits where they level off.
                values = sum(
                    np.einsum("okn,kn->o", jacobian, rise) / 2
                    for side in (low, high)
                    for jacobian, rise in zip(side.jacobians, rises, strict=True)
                )
                return high.average.minus(low.average)._replace(values=np.asarray(values))
        return self._undefined(
            f"The mean has no finite slope in {name!r} at some of its values, as a root has none "
            f"at zero, so its effect is NaN. Choose another value with at={{{name!r}: ...}}, or "
            "use gf.effects."
        )

    def _undefined(self, reason: str) -> Average:
        warn(reason, DataWarning)
        count, width = len(self.parts.distribution.outcomes), len(self.parts.estimates.coefficients)
        never = np.zeros(count, bool)
        return Average(
            np.full(count, np.nan), np.zeros((count, width)), np.zeros(width), never, never
        )

    def _linear_column(self, name: str) -> int | None:
        if not self.parts.has(Trait.FAMILY) or self.parts.has(Trait.POSTERIOR):
            return None
        if len(self.population.readers(name)) > 1:
            return None
        return self.population.formulas[0].variables.linear_column(name)

    def _linear_slope(self, column: int) -> Average:
        """In a GLM it is the coefficient times the mean of dμ/dη, which all such columns share."""
        coefficients, shared = self.parts.estimates.coefficients, self.mean_derivative
        unit = np.zeros(len(coefficients))
        unit[column] = 1.0
        gradients = coefficients[column] * shared.gradients + shared.values * unit
        values = coefficients[column] * shared.values
        pulls = coefficients[column] * shared.pulls
        return shared._replace(values=values, gradients=gradients, row=unit, pulls=pulls)

    def _effects(self, name: str, slope: Average) -> Iterator[Estimand]:
        return estimands(self.parts, name, self.of_all_rows(slope, is_mean=False))
