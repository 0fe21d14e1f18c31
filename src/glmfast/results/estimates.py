"""The coefficients and their covariance, and the table in which any estimates are reported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.results.covariance import Covariance, root_of_variance
from glmfast.results.posterior import Posterior, central_limits
from glmfast.solver.rank import NullSpace

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Estimates:
    coefficients: Floats  # 0 if aliased
    covariance: Covariance
    aliased: NullSpace
    separated: NullSpace
    df: float | None = None  # of the t distribution, or None for the normal
    posterior: Posterior | None = None  # of which the coefficients are the means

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

    @property
    def reported(self) -> Floats:
        """A copy of the coefficients, with NaN for aliased ones."""
        if len(self.aliased):
            return np.where(self.is_aliased, np.nan, self.coefficients)
        return self.coefficients.copy()

    @cached_property
    def standard_errors(self) -> Floats:
        if (errors := self.covariance.errors()) is None:
            return np.full(len(self.coefficients), np.nan)
        if len(self.aliased) or len(self.separated):
            errors[~self.is_regular] = np.nan
        return errors

    def errors_of(self, contrasts: Floats) -> Floats:
        """Of contrasts · coefficients."""
        return root_of_variance(self.covariance.of(contrasts).diagonal())

    def limits(self, alpha: float) -> Floats:
        """Wald's or a posterior's, in two columns."""
        if self.posterior is not None:
            return central_limits(self.posterior.coefficients, alpha)
        margin = critical_value(alpha, self.df) * self.standard_errors
        return np.column_stack([self.coefficients - margin, self.coefficients + margin])


def two_sided(statistics: ArrayLike, df: Any) -> Floats:
    """The p-values of t statistics, or without `df` of z statistics."""
    lower = -np.abs(statistics)
    return 2 * (scipy.special.ndtr(lower) if df is None else scipy.special.stdtr(df, lower))


def critical_value(alpha: float, df: Any) -> Any:
    tail = options.number("alpha", alpha, 0, 1) / 2
    return -(scipy.special.ndtri(tail) if df is None else scipy.special.stdtrit(df, tail))


def estimate_table(
    values: Floats, errors: Floats, df: Any, alpha: float, index: Any = None, null: Any = 0.0
) -> pd.DataFrame:
    """With Wald's tests and intervals. `df` is None, one number, or one for each estimate."""
    import pandas as pd

    margin = critical_value(alpha, df) * errors
    with np.errstate(all="ignore"):
        statistics = (values - null) / errors
        limits = {"lower": values - margin, "upper": values + margin}
    columns = {"estimate": values, "se": errors, "statistic": statistics}
    return pd.DataFrame({**columns, "pvalue": two_sided(statistics, df), **limits}, index)
