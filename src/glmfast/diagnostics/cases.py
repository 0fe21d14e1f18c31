"""The rows of a GLM without a penalty, which also have working weights and leverages."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.distributions.family import FamilyDistribution
from glmfast.fitting.sandwich import FULL_LEVERAGE
from glmfast.results.fit import Fit, parts_of
from glmfast.solver.passes import row_terms


def fitted_rows(fit: Fit, purpose: str) -> FittedRows:
    """With leverages, if the kind of model has them."""
    has_leverage = parts_of(fit, purpose).kind.answers("gf.influence")
    return Cases(fit, purpose) if has_leverage else FittedRows(fit, purpose)


class Cases(FittedRows):
    """With `informative`, only the rows that can speak against the model are seen: those that have
    a weight and are not separated."""

    distribution: FamilyDistribution

    def __init__(self, fit: Fit, purpose: str, informative: bool = False) -> None:
        super().__init__(fit, purpose)
        facts, estimator, rows = self.parts.facts, self.parts.estimator, self.rows
        self.family, self.power = self.distribution.family, self.distribution.power
        self.solution, self.settings = estimator.solution, estimator.settings
        self.scale_estimated, self.shape_estimated = facts.scale_estimated, facts.shape_estimated
        self.is_bias_reduced = not estimator.maximizes_likelihood
        self.is_aliased, self.is_regular = (
            self.parts.estimates.is_aliased,
            self.parts.estimates.is_regular,
        )

        self.df_resid = facts.df_resid
        self._holds_separated = bool(self.solution.n_separated_rows) and not informative
        if self.solution.n_separated_rows or (informative and fit.nobs < len(rows)):
            kept = (rows.prior_weights > 0) & ~self.solution.separated.seen_by(rows.design)
            self.df_resid = rows.take(np.flatnonzero(kept)).totals.n_observations - self.rank
            if informative:
                self._chosen = np.flatnonzero(kept)
                self.rows, self.predictors = rows.take(self._chosen), self.predictors[:, kept]

    @property
    def rank(self) -> Any:
        """How many coefficients the rows that are not separated have to settle."""
        solution = self.solution
        return (
            solution.basis.rank
            if solution.lost_df is None
            else solution.rank - len(solution.separated)
        )

    @property
    def start(self) -> Floats:
        """Coefficients that fit the informative rows, without the large values of a separation."""
        return self.solution.separated.fold(self.solution.coefficients)

    @property
    def has_intercept(self) -> bool:
        return len(self.terms) < len(self.parts.terms)

    @cached_property
    def has_whole_trials(self) -> bool:
        return self.distribution.has_whole_trials(self.rows)

    @cached_property
    def scores(self) -> Floats:
        return row_terms(self.rows, self.family, self.eta, "score")[0]

    @cached_property
    def design(self) -> Design:
        """In the solver's basis, to which the inverse information belongs."""
        return self.solution.basis.apply(self.rows.design)

    @cached_property
    def leverage(self) -> Floats:
        leverage = self.design.quadratic_forms(self.solution.inverse_information)
        leverage *= self.information
        leverage = self.rows.per_observation(leverage)
        leverage[leverage >= FULL_LEVERAGE] = 1.0
        return leverage

    @cached_property
    def slack(self) -> Floats:
        """1 − leverage, and NaN where a row fits itself exactly."""
        return np.where(self.leverage < 1, 1 - self.leverage, np.nan)

    @cached_property
    def deleted_sigma(self) -> Floats:
        """The root of the mean deviance once an observation is left out."""
        if self.df_resid <= 1:
            return np.full(len(self.rows), np.nan)
        rest = np.maximum(self.fit.deviance - self.deviance**2 / self.slack, 0)
        return np.sqrt(rest / (self.df_resid - 1))

    def standardized(self, residuals: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return residuals / np.sqrt(self.fit.scale * self.slack)

    def studentized(self) -> Floats:
        """Williams' approximation to the change in deviance from leaving an observation out."""
        squares = self.deviance**2 + self.leverage * self.pearson**2 / self.slack
        sigma = self.deleted_sigma if self.scale_estimated else self.fit.scale**0.5
        with np.errstate(all="ignore"):
            return np.copysign(np.sqrt(squares), self.deviance) / sigma

    def cooks_distance(self) -> Floats:
        with np.errstate(all="ignore"):
            ratio = self.leverage / self.slack / self.solution.rank
            return self.standardized(self.pearson) ** 2 * ratio

    def absorbed(self, column: Floats) -> Floats:
        """The part of a column that the model's own explain, under the working weights."""
        sums = self.design.transposed_times(self.information * column)
        return self.design.times(self.solution.inverse_information @ sums)

    def require_none_on_bound(self) -> None:
        self.require(
            not self.solution.at_bounds,
            "a fit with no coefficient on a bound",
            "the fit without bounds",
        )

    def require_maximum_likelihood(self) -> None:
        self.require(
            self.fit.converged
            and len(self.rows) > 0
            and not (self._holds_separated or self.is_bias_reduced),
            "converged, finite estimates without Firth's correction",
            "gf.check or gf.residuals",
        )
