"""What a fit offers from its estimates alone: coefficients and Wald inference."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.errors import InputError
from glmfast.results import wald
from glmfast.results.estimates import Estimates, two_sided
from glmfast.results.parts import Parts


class Coefficients:
    """Results are pandas objects if the data had labels, and arrays otherwise."""

    _parts: Parts

    @property
    def params(self) -> Any:
        """The coefficients, with NaN for aliased ones."""
        return self._by_coefficient(self._parts.estimates.reported)

    @property
    def bse(self) -> Any:
        """The standard errors, with NaN for aliased and separated coefficients."""
        return self._by_coefficient(self._parts.estimates.standard_errors.copy())

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._by_coefficient(self._statistics("fit.tvalues"))

    @property
    def pvalues(self) -> Any:
        """Two-sided, from the t distribution if `use_t` and otherwise from the normal."""
        statistics = self._statistics("fit.pvalues")
        return self._by_coefficient(two_sided(statistics, self._parts.estimates.df))

    @property
    def use_t(self) -> bool:
        return self._parts.estimates.df is not None

    @property
    def aliased(self) -> list[Any]:
        """The names of the columns that repeat earlier ones."""
        return self._named(self._parts.estimates.is_aliased)

    @property
    def separated(self) -> list[Any]:
        """The names of the coefficients that have no finite estimate."""
        return self._named(self._parts.estimates.is_separated)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Wald intervals: a `lower` and an `upper` limit for each coefficient."""
        limits = self._estimates_for("fit.conf_int").limits(alpha)
        if not self._parts.labelled:
            return limits
        from glmfast.results.frames import Table

        return Table(limits, index=list(self._parts.labels), columns=["lower", "upper"])

    def cov_params(self) -> Any:
        """The covariance of the coefficients, with NaN for aliased and separated ones."""
        estimates = self._estimates_for("fit.cov_params")
        covariance, regular = estimates.covariance.matrix(), estimates.is_regular
        covariance[~regular] = covariance[:, ~regular] = np.nan
        if not self._parts.labelled:
            return covariance
        import pandas as pd

        labels = list(self._parts.labels)
        return pd.DataFrame(covariance, labels, labels, copy=False)

    def t_test(self, r_matrix: Any) -> wald.TTest:
        """Test each row of a linear hypothesis by itself.

        Parameters
        ----------
        r_matrix
            Text such as ``"x1 = 2 * x2, x3 = 0"``, a matrix R for R·β = 0, or a pair (R, q).
        """
        return wald.t_test(self._estimates_for("fit.t_test"), self._parts.names, r_matrix)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> wald.WaldTest:
        """Test the rows of a hypothesis (see `t_test`) jointly: by F if `use_t`, else by χ²."""
        estimates = self._estimates_for("fit.wald_test")
        if not options.flag("scalar", scalar):
            raise InputError("scalar=False is not supported: the statistic is always a number.")
        use_f = self.use_t if use_f is None else options.flag("use_f", use_f)
        df_denominator = self._parts.facts.df_tests if use_f else None
        return wald.wald_test(estimates, self._parts.names, r_matrix, df_denominator)

    def f_test(self, r_matrix: Any) -> wald.WaldTest:
        """Test the rows of a hypothesis (see `t_test`) jointly by F."""
        return self.wald_test(r_matrix, use_f=True)

    def _parts_for(self, function: str) -> Parts:
        self._parts.kind.require(function)
        return self._parts

    def _estimates_for(self, function: str) -> Estimates:
        return self._parts_for(function).estimates

    def _statistics(self, function: str) -> Floats:
        estimates = self._estimates_for(function)
        with np.errstate(all="ignore"):
            return estimates.coefficients / estimates.standard_errors

    def _named(self, chosen: Mask) -> list[Any]:
        return [self._parts.labels[k] for k in np.flatnonzero(chosen).tolist()]

    def _by_coefficient(self, values: Floats) -> Any:
        if not self._parts.labelled:
            return values
        import pandas as pd

        return pd.Series(values, list(self._parts.labels), copy=False)
