"""Wald tests of linear hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.errors import InputError
from glmfast.results.estimates import Estimates, critical_value, estimate_table, two_sided
from glmfast.results.hypotheses import read_hypothesis

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TTest:
    """A z or t test of each row of a hypothesis: `effect` is R·β and `sd` its standard error."""

    effect: Floats
    sd: Floats
    statistic: Floats
    pvalue: Floats
    _null: Floats = field(repr=False)
    _df: float | None = field(repr=False)

    @property
    def tvalue(self) -> Floats:
        return self.statistic

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The lower and the upper limit of each effect."""
        margin = critical_value(alpha, self._df) * self.sd
        return np.column_stack([self.effect - margin, self.effect + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        from glmfast.results.frames import Table

        return Table(estimate_table(self.effect, self.sd, self._df, alpha, null=self._null))

    summary = summary_frame

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


@dataclass(frozen=True)
class WaldTest:
    """A joint test: χ² on `df` degrees of freedom, or F where there is a `df_denom`."""

    statistic: float
    pvalue: float
    df: int
    df_denom: float | None = None

    @property
    def df_num(self) -> int:
        return self.df

    @property
    def fvalue(self) -> float:
        return self.statistic / self.df if self.df_denom is None else self.statistic

    def summary(self) -> str:
        return repr(self)

    def __repr__(self) -> str:
        law = f"chi2({self.df})" if self.df_denom is None else f"F({self.df}, {self.df_denom:g})"
        return f"Wald test: {law} = {self.statistic:.6g}, p = {self.pvalue:.4g}"


def t_test(estimates: Estimates, names: Sequence[str], hypothesis: Any) -> TTest:
    matrix, values, infinite = _read(estimates, names, hypothesis)
    effect = matrix @ estimates.coefficients
    errors = np.where(infinite, np.nan, estimates.errors_of(matrix))
    with np.errstate(all="ignore"):
        statistic = (effect - values) / errors
    return TTest(
        effect, errors, statistic, two_sided(statistic, estimates.df), values, estimates.df
    )


def wald_test(
    estimates: Estimates, names: Sequence[str], hypothesis: Any, df_denom: float | None
) -> WaldTest:
    matrix, values, infinite = _read(estimates, names, hypothesis)
    statistic, df = np.nan, len(matrix)
    if not infinite.any():
        statistic, df = estimates.covariance.quadratic_form(
            matrix, matrix @ estimates.coefficients - values
        )
    if df_denom is None:
        return WaldTest(statistic, float(scipy.special.chdtrc(df, statistic)), df)
    return WaldTest(
        statistic / df, float(scipy.special.fdtrc(df, df_denom, statistic / df)), df, df_denom
    )


def absence_statistic(estimates: Estimates, columns: Indices) -> tuple[int, float]:
    """The degrees of freedom and the χ² of leaving out some columns."""
    tested = columns[~estimates.is_aliased[columns]]
    matrix = np.zeros((len(tested), len(estimates.coefficients)))
    matrix[np.arange(len(tested)), tested] = 1
    # An aliased column that stays brings back whatever it repeats of those that go.
    staying = estimates.aliased.directions[
        np.ix_(tested, ~np.isin(estimates.aliased.columns, columns))
    ]
    if staying.any():
        from scipy.linalg import null_space

        matrix = null_space(staying.T, 1e-9).T @ matrix
    if not len(matrix) or estimates.separated.seen_in(matrix).any():
        return len(matrix), np.nan if len(matrix) else 0.0
    statistic, df = estimates.covariance.quadratic_form(matrix, matrix @ estimates.coefficients)
    return df, statistic


def _read(
    estimates: Estimates, names: Sequence[str], hypothesis: Any
) -> tuple[Floats, Floats, Any]:
    """R, q, and which rows run to infinity."""
    matrix, values = read_hypothesis(hypothesis, names)
    used = matrix.any(axis=0) & estimates.is_aliased
    if used.any() and estimates.aliased.seen_in(matrix[matrix[:, used].any(axis=1)]).any():
        raise InputError(
            f"the hypothesis involves {names[int(np.argmax(used))]!r}, which is aliased: the data "
            "cannot tell it from other columns. Leave it out, or test a combination that they can."
        )
    return matrix, values, estimates.separated.seen_in(matrix)
