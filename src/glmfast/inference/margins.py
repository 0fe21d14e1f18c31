"""Marginal effects: how the fitted mean changes with each variable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.errors import RankWarning, listing, warn
from glmfast.inference.derived import wald_table
from glmfast.inference.joint import JointMargins
from glmfast.inference.places import Effect, Place, warn_of_steps
from glmfast.inference.scenarios import Scenario, Settings, Variables, variables_of
from glmfast.joint.fit import JointFit
from glmfast.progress import advance, tracking
from glmfast.results.estimates import root_of_variance
from glmfast.results.fit import Fit, require_fit

if TYPE_CHECKING:
    import pandas as pd


def marginal_effects(
    fit: Fit | JointFit,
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
    known: Any
    margins: Any
    if isinstance(fit, JointFit):
        known = margins = JointMargins(fit, at)
    else:
        known = fit_variables(fit, "gf.marginal_effects")
        margins = _Margins(fit, Place.of(known, at))
    names = [variables] if isinstance(variables, str) else variables
    names = known.names if names is None else [known.require(name) for name in names]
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
    import pandas as pd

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
    return wald_table(
        estimates, values, errors, pd.Index([effect.name for effect in effects]), alpha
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
        scenario = self.place.scenario(changes)
        link = self.fit.family.link
        shares = self.place.shares
        eta = scenario.linear_predictor(self._coefficients)
        gradient = scenario.design.transposed_times(shares * link.inverse_deriv(eta))
        regular = self.fit._estimates.is_regular.all()
        row = 0 * gradient if regular else scenario.design.transposed_times(shares)
        return float(np.sum(shares * link.inverse(eta))), gradient, row

    def _slope(self, name: str) -> Effect:
        here, slopes, bends = self._here
        low, high = self.place.neighbours(name)
        below, above = (self.place.scenario({name: values}) for values in (low, high))
        upper, lower = (side.linear_predictor(self._coefficients) for side in (above, below))
        rates = (upper - lower) / (high - low)

        def moved(weights: Floats) -> Floats:
            weights = weights / (high - low)
            return above.design.transposed_times(weights) - below.design.transposed_times(weights)

        gradient = here.design.transposed_times(bends * rates) + moved(slopes)
        return Effect(name, float(np.sum(slopes * rates)), gradient, moved(self.place.shares))
