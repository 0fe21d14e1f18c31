"""Marginal effects: how the fitted mean changes with each variable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import DataWarning, InputError, RankWarning, listing, warn
from glmfast.inference.derived import wald_table
from glmfast.inference.scenarios import Scenario, Settings, Variables, as_floats, variables_of
from glmfast.progress import advance, tracking
from glmfast.results.estimates import root_of_variance
from glmfast.results.fit import Fit, require_fit

if TYPE_CHECKING:
    import pandas as pd

# Central differences over this share of a variable's scale are good to about ten digits.
_STEP = 1e-5


class Effect(NamedTuple):
    name: str
    value: float
    gradient: Floats  # by the coefficients
    change: Floats  # of the design's mean row, which tells whether the data determine the effect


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

    Parameters
    ----------
    fit
        A fitted model.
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
    known = fit_variables(fit, "gf.marginal_effects")
    names = [variables] if isinstance(variables, str) else variables
    names = known.names if names is None else [known.require(name) for name in names]
    margins = _Margins(fit, Place.of(known, at))
    effects: list[Effect] = []
    with tracking("Marginal effects", "variables", progress, len(names)):
        for name in names:
            effects += margins.of(name)
            advance("variables")
    return effect_table(fit, effects, alpha)


def fit_variables(fit: Fit, purpose: str) -> Variables:
    training = require_fit(fit, purpose)._trained_in_memory(purpose)
    training.check_unchanged()
    per_trial = fit.family._variance.means == (0, 1)
    return variables_of(fit._encoding, training.rows, training.inputs.columns, per_trial)


def effect_table(fit: Any, effects: Sequence[Effect], alpha: float) -> pd.DataFrame:
    estimates, shape = fit._estimates, (len(effects), len(fit._labels))
    values = np.array([effect.value for effect in effects])
    gradients = np.reshape([effect.gradient for effect in effects], shape)
    changes = np.reshape([effect.change for effect in effects], shape)
    errors = root_of_variance(estimates.covariance_of(gradients).diagonal())
    unknown = changes[:, estimates.is_aliased].any(axis=1) & estimates.aliased.seen_in(changes)
    if unknown.any():
        names = [repr(effect.name) for effect, found in zip(effects, unknown, strict=True) if found]
        warn(f"The effects of {listing(names)} rest on aliased columns, and are NaN.", RankWarning)
    values[unknown] = np.nan
    errors[np.isnan(values) | estimates.separated.seen_in(changes)] = np.nan
    return wald_table(estimates, values, errors, [effect.name for effect in effects], alpha)


@dataclass(frozen=True)
class Place:
    """Where effects are taken: the rows, and the values that variables are set to."""

    variables: Variables
    settings: Settings
    typical: bool

    @classmethod
    def of(cls, variables: Variables, at: Any) -> Place:
        if not isinstance(at, Mapping):
            at = options.one_of("at", at, ("average", "mean", "overall", "means"))
            return cls(variables, {}, at.startswith("mean"))
        for name, value in at.items():
            if np.ndim(value):
                raise InputError(f"at takes one value of {name!r}. For a range, use gf.effects.")
        return cls(variables, {variables.require(name): at[name] for name in at}, False)

    @property
    def shares(self) -> Floats:
        return np.ones(1) if self.typical else self.variables.shares

    def scenario(self, changes: Settings) -> Scenario:
        make = self.variables.typical if self.typical else self.variables.observed
        return make({**self.settings, **changes})

    def neighbours(self, name: str) -> tuple[Floats, Floats]:
        """Values just below and above. They stay within the data, where a spline may end."""
        observed = self.variables.numbers(name)
        values = np.array([self.variables.mean(observed)]) if self.typical else observed
        if name in self.settings:
            values = np.full(len(values), as_floats(name, self.settings[name]))
        low, high, spread = observed.min(), observed.max(), observed.std() or 1.0
        # A positive variable may be under a logarithm, which bends on the scale of its own size.
        step = _STEP * np.where((low >= 0) & (values > 0), np.minimum(values, spread), spread)
        step = np.maximum(step, 1e-12 * np.abs(values))
        inside = (values >= low) & (values <= high) & (low < high)
        below, above = values - step, values + step
        return np.where(inside, below.clip(low), below), np.where(
            inside, above.clip(None, high), above
        )


def warn_of_steps(name: str) -> None:
    warn(
        f"{name!r} does not enter the model smoothly, so it has no slope, and its effect is NaN. "
        "Use gf.effects, or make its steps a column of their own.",
        DataWarning,
    )


@dataclass(frozen=True)
class _Margins:
    fit: Fit
    place: Place

    def of(self, name: str) -> Iterator[Effect]:
        variables, nothing = self.place.variables, np.zeros(len(self._coefficients))
        levels = variables.levels(name)
        if levels is not None:
            means = (self._mean_at({name: level}) for level in levels)
            baseline = next(means)
            for level, mean in zip(levels[1:], means, strict=True):
                parts: Any = [new - old for new, old in zip(mean, baseline, strict=True)]
                yield Effect(f"{name}[T.{level}]", *parts)
        elif not variables.is_smooth(name):
            warn_of_steps(name)
            yield Effect(name, np.nan, nothing, nothing)
        elif (column := variables.linear_column(name)) is not None:
            nothing[column], (slope, bend) = 1.0, self._mean_derivatives
            coefficient = self._coefficients[column]
            yield Effect(name, coefficient * slope, coefficient * bend + slope * nothing, nothing)
        else:
            yield self._slope(name)

    @property
    def _coefficients(self) -> Floats:
        return self.fit._estimates.coefficients

    @cached_property
    def _here(self) -> tuple[Scenario, Floats, Floats]:
        """The scenario, and dμ/dη and d²μ/dη² of its rows, times their shares."""
        scenario, link = self.place.scenario({}), self.fit.family.link
        eta, shares = scenario.linear_predictor(self._coefficients), self.place.shares
        return scenario, shares * link.inverse_deriv(eta), shares * link.inverse_deriv2(eta)

    @cached_property
    def _mean_derivatives(self) -> tuple[float, Floats]:
        scenario, slopes, bends = self._here
        return float(slopes.sum()), scenario.design.transposed_times(bends)

    def _mean_at(self, changes: Settings) -> tuple[Any, ...]:
        scenario, link, shares = (
            self.place.scenario(changes),
            self.fit.family.link,
            self.place.shares,
        )
        eta = scenario.linear_predictor(self._coefficients)
        gradient = scenario.design.transposed_times(shares * link.inverse_deriv(eta))
        regular = self.fit._estimates.is_regular.all()
        row = 0 * gradient if regular else scenario.design.transposed_times(shares)
        return float(np.sum(shares * link.inverse(eta))), gradient, row

    def _slope(self, name: str) -> Effect:
        here, slopes, bends = self._here
        low, high = self.place.neighbours(name)
        below, above = (self.place.scenario({name: values}) for values in (low, high))
        rates = above.linear_predictor(self._coefficients) - below.linear_predictor(
            self._coefficients
        )
        rates /= high - low

        def moved(weights: Floats) -> Floats:
            weights = weights / (high - low)
            return above.design.transposed_times(weights) - below.design.transposed_times(weights)

        gradient = here.design.transposed_times(bends * rates) + moved(slopes)
        return Effect(name, float(np.sum(slopes * rates)), gradient, moved(self.place.shares))
