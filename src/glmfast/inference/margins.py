"""Marginal effects: how the fitted mean changes with each variable."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.distributions.averaging import averaged_mean
from glmfast.errors import DataWarning, RankWarning, SeparationWarning, listing, warn
from glmfast.inference.fitted_formulas import fitted_formulas, sensitivities
from glmfast.inference.interpolation import interpolated
from glmfast.inference.populations import Population
from glmfast.inference.scenarios import Assignments, Scenario
from glmfast.progress import advance, tracking
from glmfast.results.abilities import Trait
from glmfast.results.covariance import root_of_variance
from glmfast.results.estimates import Estimates, estimate_table
from glmfast.results.fit import Fit, parts_of
from glmfast.results.new_rows import SETTLED
from glmfast.results.parts import Parts

if TYPE_CHECKING:
    import pandas as pd

    from glmfast.design.columns import Level
    from glmfast.inference.slopes import NumericVariable

# A mean has reached its limit under separation if it moves less than this share of a usual one.
_AT_LIMIT = 1e-5


def marginal_effects(
    fit: Fit,
    at: str | Mapping[str, Any] = "average",
    alpha: float = 0.05,
    *,
    variables: str | Sequence[str] | None = None,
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
    parts = parts_of(fit, "gf.marginal_effects")
    population = Population.of(fitted_formulas(parts, "gf.marginal_effects"), at)
    names = [variables] if isinstance(variables, str) else variables
    names = population.names if names is None else [population.require(name) for name in names]
    for name in dict.fromkeys([*population.fixed, *names]):
        population.warn_of_held_offset(name)
    margins = _Margins(parts, population)
    effects: list[_Effect] = []
    with np.errstate(all="ignore"), tracking("Marginal effects", "variables", progress, len(names)):
        for name in names:
            effects += margins.of(name)
            advance("variables")
        return _table(parts.estimates, effects, alpha)


class _Effect(NamedTuple):
    name: Any
    value: float
    gradient: Floats  # by the parameters
    change: Floats  # of the designs' mean row
    on_aliased: bool  # whether a mean that it compares moves with aliased coefficients
    on_separated: bool
    error: float | None  # where the gradient does not tell it


class _Average(NamedTuple):
    """The weighted sum of each outcome's mean over some rows, or the difference of two."""

    values: Floats
    gradients: Floats
    row: Floats  # the same sum of the designs' rows; zero where every coefficient is regular
    on_aliased: Mask
    on_separated: Mask
    pulls: Floats | float = 0.0  # the slopes by other parameters, as `covariance_with` takes them

    def minus(self, other: _Average) -> _Average:
        return _Average(
            self.values - other.values,
            self.gradients - other.gradients,
            self.row - other.row,
            self.on_aliased | other.on_aliased,
            self.on_separated | other.on_separated,
            self.pulls - other.pulls,
        )


class _Evaluation(NamedTuple):
    """An average, with each formula's linear predictors and its Jacobian in them."""

    average: _Average
    eta: list[Floats]
    jacobians: list[Floats]


@dataclass(frozen=True)
class _Margins:
    parts: Parts
    population: Population

    def of(self, name: str) -> Iterator[_Effect]:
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

    def _contrasts(self, name: str, levels: Sequence[Level]) -> Iterator[_Effect]:
        shares = self.population.shares
        averages = self._by_shifts(name, levels) or (
            self._evaluate({name: level}, shares).average for level in levels
        )
        baseline = next(averages)
        for level, average in zip(levels[1:], averages, strict=True):
            yield from self._effects(f"{name}[T.{level}]", average.minus(baseline))

    def _by_shifts(self, name: str, levels: Sequence[Level]) -> Iterator[_Average] | None:
        """Where a level of a GLM only shifts every η, one compiled pass serves many levels."""
        population, estimates = self.population, self.parts.estimates
        if population.typical or not self.parts.has(Trait.FAMILY) or self._has_groups:
            return None
        kernel, (formula,) = self.parts.family.kernel, population.formulas
        if kernel is None or (found := formula.variables.level_effects(name, levels)) is None:
            return None
        (effects, own), shares, scenario = found, population.shares, self._as_given
        shifts = np.einsum("ij,j", effects, estimates.coefficients)
        rest = estimates.coefficients.copy()
        rest[own] = 0
        offset = np.broadcast_to(scenario.offset, len(shares)) if np.any(scenario.offset) else None
        sums = partial(scenario.design.shifted_means, kernel, rest, offset, shares)
        if self.parts.distribution.link.name == "log":  # the levels are multiples of one sum
            factors = np.exp(shifts - shifts[0])
            means, slopes, gradients = (np.multiply.outer(factors, s[0]) for s in sums(shifts[:1]))
        else:
            means, slopes, gradients = interpolated(sums, shifts)
        gradients[:, own] = slopes[:, np.newaxis] * effects[:, own]
        rows, dependence = np.zeros(gradients.shape), np.zeros((len(levels), 2, 1), bool)
        if not estimates.is_regular.all():
            rows[:] = scenario.design.transposed_times(shares)
            rows[:, own] = effects[:, own]
            # Levels that move alike with the undetermined coefficients depend on them alike.
            moves = effects @ np.hstack([formula.aliased, formula.separated])
            for move in np.unique(moves, axis=0):
                alike = np.flatnonzero((moves == move).all(axis=1))
                example = self._evaluate({name: levels[alike[0]]}, shares).average
                dependence[alike] = example.on_aliased, example.on_separated
        return (
            _Average(means[[k]], gradients[[k]], rows[k], *dependence[k])
            for k in range(len(levels))
        )

    @property
    def _has_groups(self) -> bool:
        return bool(self.parts.effects or self.parts.random)

    @cached_property
    def _as_given(self) -> Scenario:
        """Of a GLM."""
        return self.population.scenarios({})[0]

    def _slope(self, variable: NumericVariable) -> _Average:
        name, around = variable.name, variable.neighbours()
        if around is not None:
            widths = around.above - around.below
            weights = self.population.shares / widths
            low, high = (self._evaluate({name: x}, weights) for x in (around.below, around.above))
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

    def _undefined(self, reason: str) -> _Average:
        warn(reason, DataWarning)
        count, width = len(self.parts.distribution.outcomes), len(self.parts.estimates.coefficients)
        never = np.zeros(count, bool)
        return _Average(
            np.full(count, np.nan), np.zeros((count, width)), np.zeros(width), never, never
        )

    def _linear_column(self, name: str) -> int | None:
        if not self.parts.has(Trait.FAMILY) or len(self.population.readers(name)) > 1:
            return None
        return self.population.formulas[0].variables.linear_column(name)

    def _linear_slope(self, column: int) -> _Average:
        """In a GLM it is the coefficient times the mean of dμ/dη, which all such columns share."""
        coefficients, shared = self.parts.estimates.coefficients, self._mean_derivative
        unit = np.zeros(len(coefficients))
        unit[column] = 1.0
        gradients = coefficients[column] * shared.gradients + shared.values * unit
        values = coefficients[column] * shared.values
        pulls = coefficients[column] * shared.pulls
        return shared._replace(values=values, gradients=gradients, row=unit, pulls=pulls)

    @cached_property
    def _mean_derivative(self) -> _Average:
        """The average of a GLM's dμ/dη."""
        link, shares = self.parts.distribution.link, self.population.shares
        if self.parts.random is not None:
            return self._over_groups({}, shares, order=1).average
        scenario = self._as_given
        (eta,) = scenario.linear_predictors(self.population.formulas[0].coefficients)
        slopes = (shares * link.inverse_deriv(eta)).reshape(1, 1, -1)
        gradient = scenario.design.transposed_times(bends := shares * link.inverse_deriv2(eta))
        dependence = self._dependence([scenario], [slopes], shares)
        sums = slopes.sum(axis=(1, 2)), gradient[np.newaxis], 0 * gradient
        return _Average(*sums, *dependence, self._pulls(bends))

    def _evaluate(self, changes: Assignments, weights: Floats) -> _Evaluation:
        if self.parts.random is not None:
            return self._over_groups(changes, weights)
        formulas, scenarios = self.population.formulas, self.population.scenarios(changes)
        eta = [
            s.linear_predictors(f.coefficients) for s, f in zip(scenarios, formulas, strict=True)
        ]
        values, jacobian, by_own = self.parts.distribution.mean_sums(np.vstack(eta), weights)
        jacobians = np.split(jacobian, np.cumsum([len(own) for own in eta[:-1]], dtype=int), axis=1)
        row = np.zeros(len(self.parts.labels))
        gradients = np.hstack([np.zeros((len(values), len(row) - by_own.shape[1])), by_own])
        for formula, scenario, jacobian in zip(formulas, scenarios, jacobians, strict=True):
            positions, signs = formula.predictor.positions, formula.predictor.signs
            vectors = jacobian.reshape(-1, len(weights))
            products = scenario.design.accumulate_each(vectors, vectors[:0])[0] * signs
            gradients[:, positions.ravel()] += products.reshape(len(values), -1)
            if not self.parts.estimates.is_regular.all():
                row[positions] = scenario.design.transposed_times(weights) * signs
        dependence = self._dependence(scenarios, jacobians, weights)
        average = _Average(values, gradients, row, *dependence, self._pulls(jacobians[0][0, 0]))
        return _Evaluation(average, eta, jacobians)

    def _over_groups(self, changes: Assignments, weights: Floats, order: int = 0) -> _Evaluation:
        """Of a mixed model's mean, or its derivative, averaged over the random effects. Their
        variance in a row is like a second predictor."""
        assert self.parts.random is not None
        (scenario,), columns = (
            self.population.scenarios(changes),
            self.population.random_columns(changes),
        )
        (eta,) = scenario.linear_predictors(self.population.formulas[0].coefficients)
        variances, family = self.parts.random.variances(columns), self.parts.family.family
        means, slopes, bends = (
            weights * averaged_mean(family, eta, variances, order + k) for k in range(3)
        )
        pulls = np.concatenate(
            [np.einsum("ia,ib->ab", z * bends[:, np.newaxis], z).ravel() / 2 for z in columns]
        )
        gradient, row = (
            scenario.design.transposed_times(slopes),
            scenario.design.transposed_times(weights),
        )
        jacobians = [slopes.reshape(1, 1, -1), bends.reshape(1, 1, -1) / 2]
        dependence = self._dependence([scenario], jacobians[:1], weights)
        average = _Average(means.sum(keepdims=True), gradient[np.newaxis], row, *dependence, pulls)
        return _Evaluation(average, [eta[np.newaxis], variances[np.newaxis]], jacobians)

    def _pulls(self, slopes: Floats) -> Floats | float:
        """From the slopes by the η of the population's rows."""
        if self.parts.effects is None:
            return 0.0
        return (
            slopes * self.population.formulas[0].variables.shares
            if self.population.typical
            else slopes
        )

    def _dependence(
        self, scenarios: Sequence[Scenario], jacobians: Sequence[Floats], weights: Floats
    ) -> tuple[Mask, Mask]:
        """For each outcome, whether some row's mean moves with the aliased coefficients, and with
        the separated ones. Under the identity link that can cancel, and the mean row tells all."""
        distribution, estimates = self.parts.distribution, self.parts.estimates
        found = np.zeros((2, len(distribution.outcomes)), bool)
        if estimates.is_regular.all() or distribution.link.name == "identity":
            return found[0], found[1]
        least: Floats | float = 0.0
        if len(estimates.separated):
            usual = sum(np.abs(jacobian).sum(axis=(1, 2)) for jacobian in jacobians)
            least = _AT_LIMIT * np.outer(usual, weights / weights.sum())
        # Where every row has reached its limit, as behind a hurdle, none of them is usual.
        settled = len(jacobians) > 1 and len(estimates.separated)
        leasts = np.maximum(least, SETTLED * np.abs(weights)) if settled else least, least
        for formula, scenario, jacobian in zip(
            self.population.formulas, scenarios, jacobians, strict=True
        ):
            directions = formula.aliased, formula.separated
            for own, direction, least in zip(found, directions, leasts, strict=True):
                if direction.any():
                    moving = formula.relative(scenario.design, direction, self.population.typical)
                    own |= (sensitivities(*moving, jacobian) > least).any(axis=1)
        return found[0], found[1]

    def _effects(self, name: str, change: _Average) -> Iterator[_Effect]:
        estimates, row, on_aliased = self.parts.estimates, change.row[np.newaxis], change.on_aliased
        # One infinite predictor can settle a mean whose other predictor is unknown, as a hurdle
        # that nobody crosses does. Then only the rows can tell.
        if len(self.parts.predictors) == 1 or not estimates.separated.seen_in(row).any():
            on_aliased = on_aliased | estimates.aliased.seen_in(row)
        outcomes, share = self.parts.distribution.outcomes, self._share_kept
        for k, outcome in enumerate(outcomes):
            yield _Effect(
                (name, outcome) if len(outcomes) > 1 else name,
                share * change.values[k],
                share * change.gradients[k],
                change.row,
                on_aliased[k],
                change.on_separated[k],
                share * self._error_with_levels(change) if np.any(change.pulls) else None,
            )

    @cached_property
    def _share_kept(self) -> float:
        """Of the rows in an average. Those left out as separated stay at their edge, so their
        effect is zero."""
        training, weights_of = self.parts.training, self.parts.distribution.averaging_weights
        if self.population.typical or training is None or training.given is None:
            return 1.0
        return float(weights_of(training.rows).sum() / weights_of(training.given.rows).sum())

    def _error_with_levels(self, change: _Average) -> float:
        if not np.isfinite(pulls := np.asarray(change.pulls)).all():
            return np.nan
        covariance = self.parts.estimator.covariance_with(pulls, self.parts.estimates.covariance)
        return root_of_variance(covariance.of(np.append(change.gradients, 1.0)[np.newaxis])).item()


def _table(estimates: Estimates, effects: Sequence[_Effect], alpha: float) -> pd.DataFrame:
    import pandas as pd

    def named(found: Mask) -> str:
        return listing([repr(effect.name) for effect in itertools.compress(effects, found)])

    shape = len(effects), len(estimates.coefficients)
    values = np.array([effect.value for effect in effects])
    gradients = np.reshape([effect.gradient for effect in effects], shape)
    changes = np.reshape([effect.change for effect in effects], shape)
    errors = np.array([effect.error for effect in effects], np.float64)
    is_plain = np.array([effect.error is None for effect in effects], bool)
    errors[is_plain] = estimates.errors_of(gradients[is_plain])
    unknown = np.array([effect.on_aliased for effect in effects], bool)
    if unknown.any():
        warn(
            f"The effects of {named(unknown)} rest on aliased columns, and are NaN: they need a "
            "combination of values that the data lack, such as an empty cell or a change within an "
            "absorbed level. Merge levels, drop a term, or choose values with at={...}.",
            RankWarning,
        )
    values[unknown] = np.nan
    infinite = np.array([effect.on_separated for effect in effects], bool)
    infinite = (infinite | estimates.separated.seen_in(changes)) & ~np.isnan(values)
    if infinite.any():
        warn(
            f"The effects of {named(infinite)} rest on coefficients that separation makes "
            "infinite. They have no standard error, and may depend on where the fit stopped. Merge "
            "or remove the separated levels or columns.",
            SeparationWarning,
        )
    if (overflowing := ~np.isfinite(gradients).all(axis=1) | np.isinf(errors)).any():
        warn(
            f"The effects of {named(overflowing)} are not finite, as some far row's mean is not. "
            "Transform its variable, or use at='mean'.",
            DataWarning,
        )
    errors[np.isnan(values) | infinite] = np.nan
    index = pd.Index([effect.name for effect in effects])
    return estimate_table(values, errors, estimates.df, alpha, index)
