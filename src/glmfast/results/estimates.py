"""The coefficients and their covariance: all that Wald inference and prediction need."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import ArrayLike

from glmfast import options
from glmfast._types import Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.solver.basis import Basis
from glmfast.solver.rank import NullSpace


def root_of_variance(variances: Floats) -> Floats:
    """NaN for a negative variance, which a two-way clustered covariance can give."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def two_sided(statistics: ArrayLike, df: float | None) -> Floats:
    """The p-values of t statistics, or without `df` of z statistics."""
    lower = -np.abs(statistics)
    return 2 * (scipy.special.ndtr(lower) if df is None else scipy.special.stdtr(df, lower))


@dataclass(frozen=True, eq=False)
class Estimates:
    """The covariance is kept in the solver's basis, where its quadratic forms keep their digits."""

    coefficients: Floats  # 0 if aliased
    basis: Basis
    working_covariance: Floats
    aliased: NullSpace
    separated: NullSpace
    df: float | None  # of the t distribution, or None for the normal
    # The coefficients whose robust variance is rounding error.
    vanished: Indices = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def is_aliased(self) -> Mask:
        found = np.zeros(len(self.coefficients), bool)
        found[self.aliased.columns] = True
        return found

    @cached_property
    def is_separated(self) -> Mask:
        return np.count_nonzero(self.separated.directions, axis=1) > 0

    @cached_property
    def is_regular(self) -> Mask:
        return ~(self.is_aliased | self.is_separated)

    @cached_property
    def covariance(self) -> Floats:
        """Of the model's coefficients: a generalised inverse, if some are not regular."""
        return self.basis.covariance_to_model(self.working_covariance)

    @cached_property
    def standard_errors(self) -> Floats:
        errors = root_of_variance(self.covariance.diagonal())
        if len(self.aliased) or len(self.separated):
            errors[~self.is_regular] = np.nan
        if len(self.vanished):
            errors[self.vanished] = np.nan
        return errors

    def covariance_of(self, contrasts: Floats) -> Floats:
        """Of contrasts · coefficients."""
        working = self.basis.contrasts_to_working(contrasts)
        covariance = working @ self.working_covariance @ working.T
        unknown = self.only_vanished(contrasts)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    def only_vanished(self, contrasts: Floats) -> Mask:
        """The contrasts that involve no coefficient with a variance."""
        if not len(self.vanished):
            return np.zeros(len(contrasts), bool)
        used = np.count_nonzero(contrasts, axis=1)
        return (used > 0) & (used == np.count_nonzero(contrasts[:, self.vanished], axis=1))

    def prediction_errors(self, design: Design) -> Floats:
        """The standard error of each row's linear predictor; NaN where it runs to infinity."""
        variances = self.basis.apply(design).quadratic_forms(self.working_covariance)
        unknown = self.separated.seen_by(design)
        if len(self.vanished):
            others = np.delete(np.arange(design.n_columns), self.vanished)
            unknown |= design.select(others).quadratic_forms(np.eye(len(others))) == 0
        return np.where(unknown, np.nan, root_of_variance(variances))

    def pvalues(self, statistics: ArrayLike) -> Floats:
        """Two-sided, for z or t statistics."""
        return two_sided(statistics, self.df)

    def critical_value(self, alpha: float) -> float:
        tail = options.number("alpha", alpha, 0, 1) / 2
        return -float(
            scipy.special.ndtri(tail) if self.df is None else scipy.special.stdtrit(self.df, tail)
        )
