"""Wald tests of linear hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.errors import InputError
from glmfast.results.estimates import Estimates, root_of_variance
from glmfast.results.hypotheses import read_hypothesis

if TYPE_CHECKING:
    import pandas as pd


class SingularCovariance(InputError):
    """A joint test asks more than the covariance can tell."""

    def __init__(self, df: int) -> None:
        super().__init__(
            f"the covariance is singular or indefinite for these {df} restrictions, as it is when "
            "there are too few clusters. Test fewer at once."
        )
        self.df = df


@dataclass(frozen=True, eq=False)
class TTest:
    """A z or t test of each row of a hypothesis: `effect` is R·β and `sd` its standard error."""

    effect: Floats
    sd: Floats
    statistic: Floats
    pvalue: Floats
    _estimates: Estimates = field(repr=False)

    @property
    def tvalue(self) -> Floats:
        return self.statistic

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The lower and the upper limit of each effect."""
        margin = self._estimates.critical_value(alpha) * self.sd
        return np.column_stack([self.effect - margin, self.effect + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        from glmfast.results.frames import Table

        lower, upper = self.conf_int(alpha).T
        columns = {"estimate": self.effect, "se": self.sd, "statistic": self.statistic}
        return Table(columns | {"pvalue": self.pvalue, "lower": lower, "upper": upper})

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
    errors = np.where(
        infinite, np.nan, root_of_variance(estimates.covariance_of(matrix).diagonal())
    )
    with np.errstate(all="ignore"):
        statistic = (effect - values) / errors
    return TTest(effect, errors, statistic, estimates.pvalues(statistic), estimates)


def wald_test(
    estimates: Estimates, names: Sequence[str], hypothesis: Any, df_denom: float | None
) -> WaldTest:
    matrix, values, infinite = _read(estimates, names, hypothesis)
    statistic, df = np.nan, len(matrix)
    if not infinite.any():
        statistic, df = _quadratic_form(estimates, matrix, matrix @ estimates.coefficients - values)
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
    statistic, df = _quadratic_form(estimates, matrix, matrix @ estimates.coefficients)
    return df, statistic


def _quadratic_form(estimates: Estimates, matrix: Floats, misses: Floats) -> tuple[float, int]:
    """The χ² statistic and its degrees of freedom. Rows that repeat others add nothing."""
    covariance = estimates.working_covariance
    scales = np.sqrt(np.abs(covariance.diagonal()))
    if np.isnan(scales).any() or not scales.any():
        return np.nan, len(matrix)
    scales[scales == 0] = 1.0
    # Orthonormal rows first: those of an ill-conditioned model are nearly parallel, and their
    # covariance would square that.
    working = estimates.basis.contrasts_to_working(matrix) * scales
    lengths = np.linalg.norm(working, axis=1)
    left, singular, right = np.linalg.svd(working / lengths[:, np.newaxis], full_matrices=False)
    df = int(np.count_nonzero(singular > 1e-13 * singular[0]))
    misses = misses / lengths
    along = left[:, :df].T @ misses
    if np.linalg.norm(misses - left[:, :df] @ along) > 1e-8 * (1 + np.linalg.norm(misses)):
        raise InputError("the rows of the hypothesis contradict each other.")
    spread, axes = np.linalg.eigh(
        right[:df] @ (covariance / np.outer(scales, scales)) @ right[:df].T
    )
    if spread[0] <= 1e-11 * spread[-1] or estimates.only_vanished(matrix).any():
        raise SingularCovariance(df)
    return float(np.sum((axes.T @ (along / singular[:df])) ** 2 / spread)), df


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
