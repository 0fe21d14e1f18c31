"""Effect displays: the fitted mean over chosen variables, with the others at typical values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Mask
from glmfast.design.inputs import NewRows, RowLabels
from glmfast.distributions.linear_predictor import moved_rows
from glmfast.errors import InputError, RankWarning, SeparationWarning, listing, warn
from glmfast.inference.averages import warn_of_hidden_levels
from glmfast.inference.fitted_formulas import FittedFormula, fitted_formulas
from glmfast.inference.populations import Population
from glmfast.results.estimates import Estimates
from glmfast.results.fit import Fit, parts_of
from glmfast.results.new_rows import undetermined
from glmfast.results.parts import Parts
from glmfast.results.prediction import Prediction
from glmfast.solver.rank import NullSpace

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 50
MOST_CELLS = 50_000_000  # of the grid's design


def effects(
    fit: Fit,
    variables: str | Sequence[str] | Mapping[str, Any],
    alpha: float = 0.05,
    *,
    offset: float | None = None,
) -> pd.DataFrame:
    """The fitted mean and its band: the variables, then `estimate`, `se`, `lower`, `upper`.

    Other numbers are at their means, and other factors in the proportions of their levels.
    Random effects are zero.
    For classes there is a row for each, named in the column `class`, with its probability.
    A mean that the data do not determine, as in an empty cell, is NaN with a warning.

    Parameters
    ----------
    fit
        A fitted model.
    variables
        Names, or a dict of the values to take. By default a factor takes its levels, the first
        variable 50 values over its range, and a later one its 10%, 50% and 90% quantiles.
    alpha
        One minus the level of the band.
    offset
        By default the mean of the model's, unless it follows a variable that is in a term. With 0,
        the mean is per unit of exposure.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.effects(fit, "g").round(2)
       g  estimate    se  lower  upper
    0  a       2.0  1.00   0.75   5.33
    1  b       6.0  1.73   3.41  10.57
    """
    import pandas as pd

    parts = parts_of(fit, "gf.effects")
    parts.distribution.require_mean()
    formulas = fitted_formulas(parts, "gf.effects")
    population = Population(formulas, typical=True).with_offset(parts, offset)
    asked = population.read_variables(variables)
    axes = {
        name: _values(population, name, given, first=position == 0)
        for position, (name, given) in enumerate(asked.items())
    }
    size = math.prod(map(len, axes.values())) if axes else 0
    if not 0 < size * len(parts.labels) <= MOST_CELLS:
        raise InputError(f"gf.effects needs a grid of a sensible size, not of {size:,} rows.")
    points = zip(*itertools.product(*axes.values()), strict=True)
    grid = dict(zip(axes, map(list, points), strict=True))
    population = replace(population, fixed=grid, n_typical=size).avoiding_separation()
    scenarios = population.scenarios({})
    for name in grid:
        population.warn_of_held_offset(name)
    moving = [
        f.relative(s.design, f.separated, True) for s, f in zip(scenarios, formulas, strict=True)
    ]
    if parts.effects is not None:
        parts = _with_mean_effect(parts, formulas[0])
        scenarios[0] = replace(scenarios[0], design=scenarios[0].design.with_columns(np.ones(size)))
    which, quantity = next(iter(parts.distribution.quantities.items()))
    designs = [scenario.design for scenario in scenarios]
    eta = parts.linear_predictors(designs, [np.full(size, s.offset) for s in scenarios])
    unknown = undetermined(parts, designs, eta, which)
    infinite = np.any([moved_rows(*own) for own in moving], axis=0)
    labels = RowLabels(size, kept := np.flatnonzero(~unknown))
    rows = [NewRows(s.design.take(kept), labels, np.full(size, s.offset)[kept]) for s in scenarios]
    table = Prediction.of(parts, rows, which).summary_frame(alpha)
    bandless = table["se"].isna().to_numpy().reshape(size, -1).any(axis=1)
    _warn_of_gaps(grid, unknown, infinite & bandless & ~unknown)
    if quantity.columns is not None:
        table = table.reset_index("class")
    named = {f"{name}_" if name in table else name: values for name, values in grid.items()}
    places = pd.DataFrame(named).loc[table.index]
    return pd.concat([own.reset_index(drop=True) for own in (places, table)], axis=1)


def _with_mean_effect(parts: Parts, formula: FittedFormula) -> Parts:
    """With the error of the levels' mean effect as a last coefficient, whose estimate is zero."""
    warn_of_hidden_levels(parts)
    own, (predictor,) = parts.estimates, parts.predictors

    def widened(space: NullSpace) -> NullSpace:
        taken = [formula.anchor(d[:, np.newaxis], True).item() for d in space.directions.T]
        return NullSpace(space.columns, np.vstack([space.directions, np.negative(taken)]))

    covariance = parts.estimator.covariance_with(formula.variables.shares, own.covariance)
    coefficients = np.append(own.coefficients, 0.0)
    estimates = Estimates(
        coefficients, covariance, widened(own.aliased), widened(own.separated), own.df
    )
    predictor = replace(predictor, positions=np.arange(len(coefficients))[np.newaxis])
    return replace(parts, estimates=estimates, predictors=(predictor,))


def _warn_of_gaps(grid: Mapping[str, Sequence[Any]], unknown: Mask, infinite: Mask) -> None:
    def where(found: Mask) -> str:
        row = int(found.argmax())
        first = listing([f"{name} = {values[row]}" for name, values in grid.items()])
        return f"{np.count_nonzero(found):,} of the {len(found):,} rows (the first has {first})"

    if unknown.any():
        warn(
            f"The mean is NaN in {where(unknown)}: it rests on aliased columns, and needs a "
            "combination of values that the data lack, such as an empty cell. Merge levels, drop a "
            "term, or add the variables of that term to the display.",
            RankWarning,
        )
    if infinite.any():
        warn(
            f"There is no band in {where(infinite)}: separation makes the linear predictor "
            "infinite there, and the mean may depend on where the fit stopped. Merge or remove the "
            "separated levels or columns, or add their variables to the display.",
            SeparationWarning,
        )


def _values(population: Population, name: str, given: Any, first: bool) -> Sequence[Any]:
    if (values := population.values_to_show(name, given, 10 if first else 4)) is not None:
        is_number = given is None and population.levels(name) is None
        return list(map(float, values)) if is_number else values
    if not first:
        return population.outer_and_middle(name)
    numbers = population.numbers(name)
    return np.linspace(numbers.min(), numbers.max(), _POINTS).tolist()
