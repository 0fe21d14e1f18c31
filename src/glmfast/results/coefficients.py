"""What every kind of fit offers from its estimates alone: coefficients and Wald inference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design.inputs import Term
from glmfast.errors import InputError, known_name
from glmfast.results import wald
from glmfast.results.estimates import Estimates

if TYPE_CHECKING:
    import pandas as pd


class Coefficients:
    """Results are pandas objects if the data had labels, and arrays otherwise."""

    def __init__(
        self, estimates: Estimates, labels: Sequence[Any], labelled: bool, df_tests: float
    ) -> None:
        self._estimates = estimates
        self._labels = labels
        self._labelled = labelled
        self._df_tests = df_tests  # the denominator's, in an F test

    @property
    def params(self) -> Any:
        """The coefficients, with NaN for aliased ones."""
        estimates = self._estimates
        if len(estimates.aliased):
            return self._by_coefficient(
                np.where(estimates.is_aliased, np.nan, estimates.coefficients)
            )
        return self._by_coefficient(estimates.coefficients.copy())

    @property
    def bse(self) -> Any:
        """The standard errors, with NaN for aliased and separated coefficients."""
        return self._by_coefficient(self._estimates.standard_errors.copy())

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._by_coefficient(self._statistics())

    @property
    def pvalues(self) -> Any:
        """Two-sided, from the t distribution if `use_t` and otherwise from the normal."""
        return self._by_coefficient(self._estimates.pvalues(self._statistics()))

    @property
    def use_t(self) -> bool:
        return self._estimates.df is not None

    @property
    def aliased(self) -> list[Any]:
        """The names of the columns that repeat earlier ones."""
        return self._named(self._estimates.is_aliased)

    @property
    def separated(self) -> list[Any]:
        """The names of the coefficients that have no finite estimate."""
        return self._named(self._estimates.is_separated)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Wald intervals: a `lower` and an `upper` limit for each coefficient."""
        limits = self._limits(alpha)
        if not self._labelled:
            return limits
        from glmfast.results.frames import Table

        return Table(limits, index=list(self._labels), columns=["lower", "upper"])

    def cov_params(self) -> Any:
        """The covariance of the coefficients, with NaN for aliased and separated ones."""
        covariance, regular = self._estimates.covariance.copy(), self._estimates.is_regular
        for unknown in (~regular, self._estimates.vanished):
            covariance[unknown] = covariance[:, unknown] = np.nan
        if not self._labelled:
            return covariance
        import pandas as pd

        return pd.DataFrame(covariance, list(self._labels), list(self._labels), copy=False)

    def t_test(self, r_matrix: Any) -> wald.TTest:
        """Test each row of a linear hypothesis by itself.

        Parameters
        ----------
        r_matrix
            Text such as ``"x1 = 2 * x2, x3 = 0"``, a matrix R for R·β = 0, or a pair (R, q).
        """
        return wald.t_test(self._estimates, self._names, r_matrix)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> wald.WaldTest:
        """Test the rows of a hypothesis (see `t_test`) jointly: by F if `use_t`, else by χ²."""
        if not options.flag("scalar", scalar):
            raise InputError("scalar=False is not supported: the statistic is always a number.")
        use_f = self.use_t if use_f is None else options.flag("use_f", use_f)
        return wald.wald_test(
            self._estimates, self._names, r_matrix, self._df_tests if use_f else None
        )

    def f_test(self, r_matrix: Any) -> wald.WaldTest:
        """Test the rows of a hypothesis (see `t_test`) jointly by F."""
        return self.wald_test(r_matrix, use_f=True)

    @property
    def _names(self) -> list[str]:
        return [str(label) for label in self._labels]

    @property
    def _terms(self) -> Sequence[Term]:
        raise NotImplementedError

    @property
    def _link_name(self) -> str:
        raise NotImplementedError

    def _positions(self, names: str | Sequence[str] | None) -> list[int]:
        """Of the named coefficients, or of all."""
        if names is None:
            return list(range(len(self._labels)))
        places = {name: place for place, name in enumerate(self._names)}
        wanted = names if np.ndim(names) else [names]
        return [places[known_name("coefficient", name, places)] for name in wanted]

    def _coefficient_table(self, alpha: float) -> tuple[list[str], pd.DataFrame]:
        """The headings and the table of a summary."""
        import pandas as pd

        statistics, (lower, upper) = self._statistics(), self._limits(alpha).T
        table = {
            "estimate": np.asarray(self.params),
            "se": self._estimates.standard_errors,
            "statistic": statistics,
            "pvalue": self._estimates.pvalues(statistics),
            "lower": lower,
            "upper": upper,
        }
        limits = [f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
        headings = ["estimate", "se", "t" if self.use_t else "z", "p-value", *limits]
        return headings, pd.DataFrame(table, index=list(self._labels))

    def _statistics(self) -> Floats:
        with np.errstate(all="ignore"):
            return self._estimates.coefficients / self._estimates.standard_errors

    def _limits(self, alpha: float) -> Floats:
        estimates = self._estimates
        margin = estimates.critical_value(alpha) * estimates.standard_errors
        return np.column_stack([estimates.coefficients - margin, estimates.coefficients + margin])

    def _named(self, chosen: Mask) -> list[Any]:
        return [self._labels[k] for k in np.flatnonzero(chosen).tolist()]

    def _by_coefficient(self, values: Floats) -> Any:
        if not self._labelled:
            return values
        import pandas as pd

        return pd.Series(values, list(self._labels), copy=False)
