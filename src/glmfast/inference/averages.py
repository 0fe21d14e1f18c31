"""A fit's mean, averaged over some rows with variables set, and what that says of its error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.distributions.averaging import averaged_mean
from glmfast.errors import DataWarning, RankWarning, SeparationWarning, listing, warn
from glmfast.inference.fitted_formulas import sensitivities
from glmfast.inference.interpolation import interpolated
from glmfast.inference.populations import Population
from glmfast.inference.scenarios import Assignments, Scenario
from glmfast.results.abilities import Trait
from glmfast.results.covariance import root_of_variance
from glmfast.results.new_rows import SETTLED
from glmfast.results.parts import Parts
from glmfast.results.posterior import posterior_table

if TYPE_CHECKING:
    from glmfast.design.columns import Level

# A mean has reached its limit under separation if it moves less than this share of a usual one.
_AT_LIMIT = 1e-5


class Average(NamedTuple):
    """The weighted sum of each outcome's mean over some rows, or the difference of two."""

    values: Floats
    gradients: Floats
    row: Floats  # the same sum of the designs' rows; zero where every coefficient is regular
    on_aliased: Mask
    on_separated: Mask
    pulls: Floats | float = 0.0  # the slopes by other parameters, as `covariance_with` takes them
    draws: Floats | float = 0.0  # its values under a posterior

    def minus(self, other: Average) -> Average:
        return Average(
            self.values - other.values,
            self.gradients - other.gradients,
            self.row - other.row,
            self.on_aliased | other.on_aliased,
            self.on_separated | other.on_separated,
            self.pulls - other.pulls,
            self.draws - other.draws,
        )

    def mapped(self, values: Floats, slopes: Floats) -> Average:
        """A function of each outcome's value, given the function's values and slopes."""
        gradients = slopes[:, np.newaxis] * self.gradients
        return self._replace(values=values, gradients=gradients, pulls=slopes[0] * self.pulls)


class Evaluated(NamedTuple):
    """An average, with each formula's linear predictors and its Jacobian in them."""

    average: Average
    eta: list[Floats]
    jacobians: list[Floats]


@dataclass(frozen=True)
class Averager:
    parts: Parts
    population: Population

    def at_levels(self, name: str, levels: Sequence[Level]) -> Iterator[Average]:
        shares = self.population.shares
        averages = self._by_shifts(name, levels) or (
            self.evaluate({name: level}, shares).average for level in levels
        )
        return map(self.of_all_rows, averages)

    def of_all_rows(self, average: Average, is_mean: bool = True) -> Average:
        """With the rows that the fit left out as separated. They stay at their edge."""
        share, settled = self.population.share_kept, is_mean * self.population.settled
        return average.mapped(share * average.values + settled, np.full(len(average.values), share))

    def _by_shifts(self, name: str, levels: Sequence[Level]) -> Iterator[Average] | None:
        """Where a level of a GLM only shifts every η, one compiled pass serves many levels."""
        population, estimates = self.population, self.parts.estimates
        if population.typical or not self.parts.has(Trait.FAMILY) or self._has_groups:
            return None
        if estimates.posterior is not None:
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
                example = self.evaluate({name: levels[alike[0]]}, shares).average
                dependence[alike] = example.on_aliased, example.on_separated
        return (
            Average(means[[k]], gradients[[k]], rows[k], *dependence[k]) for k in range(len(levels))
        )

    @property
    def _has_groups(self) -> bool:
        return bool(self.parts.effects or self.parts.random)

    @cached_property
    def _as_given(self) -> Scenario:
        """Of a GLM."""
        return self.population.scenarios({})[0]

    @cached_property
    def mean_derivative(self) -> Average:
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
        return Average(*sums, *dependence, self._pulls(bends))

    def evaluate(self, changes: Assignments, weights: Floats) -> Evaluated:
        if self.parts.random is not None:
            return self._over_groups(changes, weights)
        return self.of_scenarios(self.population.scenarios(changes), weights)

    def of_scenarios(self, scenarios: Sequence[Scenario], weights: Floats) -> Evaluated:
        """With any random effects at zero."""
        formulas = self.population.formulas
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
        average = Average(values, gradients, row, *dependence, self._pulls(jacobians[0][0, 0]))
        if (posterior := self.parts.estimates.posterior) is not None:
            link, (own,) = self.parts.distribution.link, scenarios
            changes = posterior.sum_of_means(link, own.design, own.offset, weights, gradients[0])
            average = average._replace(draws=values[0] + changes)
        return Evaluated(average, eta, jacobians)

    def _over_groups(self, changes: Assignments, weights: Floats, order: int = 0) -> Evaluated:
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
        average = Average(means.sum(keepdims=True), gradient[np.newaxis], row, *dependence, pulls)
        return Evaluated(average, [eta[np.newaxis], variances[np.newaxis]], jacobians)

    def _pulls(self, slopes: Floats) -> Floats | float:
        """From the slopes by the η of the population's rows."""
        if self.parts.effects is None:
            return 0.0
        population = self.population
        if population.level_shares is not None:
            return slopes * population.level_shares
        return slopes * population.formulas[0].variables.shares if population.typical else slopes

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


class Estimand(NamedTuple):
    """One outcome of an average."""

    name: Any
    value: float
    gradient: Floats  # by the parameters
    row: Floats
    on_aliased: bool  # whether a mean that it involves moves with aliased coefficients
    on_separated: bool
    error: float | None  # where the gradient does not tell it
    draws: Floats | float = 0.0


def rests_on_aliased(parts: Parts, average: Average) -> Mask:
    estimates, row = parts.estimates, average.row[np.newaxis]
    # One infinite predictor can settle a mean whose other predictor is unknown, as a hurdle
    # that nobody crosses does. Then only the rows can tell.
    if len(parts.predictors) == 1 or not estimates.separated.seen_in(row).any():
        return average.on_aliased | estimates.aliased.seen_in(row)
    return average.on_aliased


def estimands(parts: Parts, name: Any, average: Average) -> Iterator[Estimand]:
    """For classes, each is named by a tuple that ends in its class."""
    outcomes, on_aliased = parts.distribution.outcomes, rests_on_aliased(parts, average)
    for k, outcome in enumerate(outcomes):
        yield Estimand(
            (*(name if isinstance(name, tuple) else [name]), outcome)
            if len(outcomes) > 1
            else name,
            average.values[k],
            average.gradients[k],
            average.row,
            on_aliased[k],
            average.on_separated[k],
            _error_with_pulls(parts, average) if np.any(average.pulls) else None,
            average.draws,
        )


def _error_with_pulls(parts: Parts, average: Average) -> float:
    if not np.isfinite(pulls := np.asarray(average.pulls)).all():
        return np.nan
    covariance = parts.estimator.covariance_with(pulls, parts.estimates.covariance)
    return root_of_variance(covariance.of(np.append(average.gradients, 1.0)[np.newaxis])).item()


def drawn_table(
    parts: Parts, found: Sequence[Estimand], alpha: float, index: Any, are_logs: bool = False
) -> Any:
    """From a posterior."""
    assert parts.estimates.posterior is not None
    draws = np.empty((len(parts.estimates.posterior.draws), len(found)))
    for k, own in enumerate(found):
        draws[:, k] = own.draws + 0 * own.value  # NaN where it is not defined
    return posterior_table(draws, alpha, index, are_logs)


def warn_of_hidden_levels(parts: Parts) -> None:
    """For a mean's own height. What is unseen may be of any size, so no estimate can clear it."""
    if parts.estimator.hides_levels:
        warn(
            "The errors are clustered by an absorbed factor, so they cannot see how its effects "
            "vary, and the intervals of these means are too narrow. Those of the coefficients "
            "hold.",
            DataWarning,
        )


def values_and_errors(
    parts: Parts, found: Sequence[Estimand], what: str, choosing: str, typical: str
) -> tuple[Floats, Floats]:
    """NaN, with a warning, for what the data do not determine. The words are for the warnings:
    what is estimated, and the options that choose other values and a typical row."""

    def named(chosen: Mask) -> str:
        return f"The {what} of {listing([repr(own.name) for own in compress(found, chosen)])}"

    estimates = parts.estimates
    shape = len(found), len(estimates.coefficients)
    values = np.array([own.value for own in found])
    gradients = np.reshape([own.gradient for own in found], shape)
    rows = np.reshape([own.row for own in found], shape)
    errors = np.array([own.error for own in found], np.float64)
    if (is_plain := np.array([own.error is None for own in found], bool)).any():
        plain = gradients[is_plain]
        errors[is_plain] = estimates.covariance.errors_of(Design(len(plain), (plain,)))
    unknown = np.array([own.on_aliased for own in found], bool)
    if unknown.any():
        warn(
            f"{named(unknown)} rest on aliased columns, and are NaN: they need a combination of "
            "values that the data lack, such as an empty cell or a change within an absorbed "
            f"level. Merge levels, drop a term, or choose values with {choosing}.",
            RankWarning,
        )
    values[unknown] = np.nan
    infinite = np.array([own.on_separated for own in found], bool)
    infinite = (infinite | parts.separated_means.seen_in(rows)) & ~np.isnan(values)
    if infinite.any():
        warn(
            f"{named(infinite)} rest on coefficients that separation makes infinite. They have no "
            "standard error, and may depend on where the fit stopped. Merge or remove the "
            "separated levels or columns.",
            SeparationWarning,
        )
    if (overflowing := (~np.isfinite(gradients).all(axis=1) | np.isinf(errors)) & ~infinite).any():
        warn(
            f"{named(overflowing)} are not finite, as some far row's mean is not. Transform its "
            f"variable, or use {typical}.",
            DataWarning,
        )
    errors[np.isnan(values) | infinite] = np.nan
    return values, errors
