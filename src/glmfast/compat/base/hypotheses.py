"""Wald and score tests, with statsmodels' result objects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.compat.base.tables import SimpleTable
from glmfast.compat.tools.sm_exceptions import ValueWarning, warn
from glmfast.errors import InputError
from glmfast.inference.multiplicity import adjusted
from glmfast.results.covariance import root_of_variance
from glmfast.results.estimates import estimate_table, two_sided

_ADJUSTMENTS = {"b": "bonferroni", "h": "holm", "hs": "holm-sidak", "s": "sidak"}


def read_restriction(given: Any, names: list[Any]) -> tuple[Floats, Floats]:
    """R and q of R · params = q."""
    from patsy import DesignInfo

    found = DesignInfo(list(map(str, names))).linear_constraint(given)
    return found.coefs, found.constants.ravel()


def covariance_of(matrix: Floats, covariance: Floats, other: Floats | None = None) -> Floats:
    """A NaN spreads only to the rows that use its coefficient."""
    other, is_unknown = matrix if other is None else other, np.isnan(covariance.diagonal())
    found = matrix @ np.nan_to_num(covariance) @ other.T
    found[matrix[:, is_unknown].any(axis=1)] = found[:, other[:, is_unknown].any(axis=1)] = np.nan
    return found


class ContrastResults:
    """Of `t_test`."""

    def __init__(self, effect: Floats, variances: Floats, null: Floats, df: float | None) -> None:
        self._numbers = effect, root_of_variance(variances), df
        self._null, table = null, estimate_table(*self._numbers, 0.05, null=null)
        shape = (1, 1) if len(effect) == 1 else -1
        self.effect, self.sd = effect, table["se"].to_numpy().reshape(shape)
        self.statistic = self.tvalue = table["statistic"].to_numpy().reshape(shape)
        self.pvalue, self.df_denom = table["pvalue"].to_numpy().squeeze(), df
        self.distribution = "norm" if df is None else "t"
        self.c_names = [f"c{k}" for k in range(len(effect))]

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._table(alpha).iloc[:, 4:].to_numpy()

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        headings = [
            "coef",
            "std err",
            self._letter,
            f"P>|{self._letter}|",
            "Conf. Int. Low",
            "Conf. Int. Upp.",
        ]
        return self._table(alpha, xname).set_axis(headings, axis=1)

    def summary(
        self, xname: Any = None, alpha: float = 0.05, title: str | None = None
    ) -> SimpleTable:
        table = SimpleTable.of_estimates(self._table(alpha, xname), alpha, letter=self._letter)
        table.title = "Test for Constraints" if title is None else title
        return table

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _letter(self) -> str:
        return "z" if self.df_denom is None else "t"

    def _table(self, alpha: float, names: Any = None) -> pd.DataFrame:
        return estimate_table(
            *self._numbers, alpha, self.c_names if names is None else names, self._null
        )


class JointResults:
    """Of `wald_test` and `f_test`. As in statsmodels, a χ² test has its df as `df_denom`."""

    def __init__(self, chi2: float, df: int, df_resid: float | None, scalar: bool) -> None:
        self.distribution, self.df_num = "chi2" if df_resid is None else "F", df
        self.df_denom: float = df if df_resid is None else df_resid
        statistic = chi2 if df_resid is None else chi2 / df
        tail = (
            scipy.special.chdtrc(df, chi2)
            if df_resid is None
            else scipy.special.fdtrc(df, df_resid, statistic)
        )
        self.statistic = self.fvalue = statistic if scalar else np.array([[statistic]])
        self.pvalue = tail if scalar else np.array(tail)

    def summary(self) -> str:
        shared = f"p-value={self.pvalue}, df_denom={self.df_denom:.10g}"
        if self.distribution == "F":
            return f"<F test: F={self.fvalue}, {shared}, df_num={self.df_num}>"
        return f"<Wald test (chi2): statistic={self.statistic}, {shared}>"

    __repr__ = summary


def quadratic_form(misses: Floats, covariance: Floats) -> tuple[float, int]:
    """With the covariance's rank."""
    if np.isnan(covariance).any():
        return np.nan, len(misses)
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes[sizes == 0] = 1
    inverse, rank = scipy.linalg.pinvh(covariance / np.outer(sizes, sizes), return_rank=True)
    if rank < len(misses):
        warn(
            f"The covariance of the {len(misses)} constraints has only the rank {rank}.",
            ValueWarning,
        )
    return np.float64((misses / sizes) @ inverse @ (misses / sizes)), rank


class WaldTestResults:
    """Of `wald_test_terms`."""

    def __init__(self, tests: dict[str, JointResults]) -> None:
        self.distribution = next(iter(tests.values())).distribution
        rows = [[own.statistic, own.pvalue, own.df_num, own.df_denom] for own in tests.values()]
        table = pd.DataFrame(
            rows, list(tests), ["statistic", "pvalue", "df_constraint", "df_denom"]
        )
        self.table = table if self.distribution == "F" else table.iloc[:, :3]
        self.statistic, self.pvalues, self.df_constraints = (
            table[k].to_numpy() for k in table.columns[:3]
        )

    @property
    def col_names(self) -> list[str]:
        names = [self.distribution, f"P>{self.distribution}", "df constraint", "df denom"]
        return names[: self.table.shape[1]]

    def summary_frame(self) -> pd.DataFrame:
        return self.table.set_axis(self.col_names, axis=1)

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


def term_restrictions(data: Any, skip_single: bool, combined: Any) -> dict[str, Floats]:
    unit, spec = np.eye(len(data.xnames)), data.model_spec
    spans = (
        spec.term_name_slices
        if spec
        else {name: slice(k, k + 1) for k, name in enumerate(data.xnames)}
    )
    found = {name: unit[span] for name, span in spans.items()}
    together = {
        word: np.vstack([own for name, own in found.items() if word in str(name)])
        for word in combined or ()
    }
    return {name: own for name, own in found.items() if len(own) > skip_single} | together


@dataclass
class MultiCompResult:
    """Of `t_test_pairwise`."""

    result_frame: pd.DataFrame
    contrasts: Floats
    contrast_labels: list[str]


def pairwise(results: Any, term: str, method: Any, alpha: float, labels: Any) -> MultiCompResult:
    spec = results.model.data.model_spec
    if spec is None or term not in spec.term_names:
        raise InputError(f"t_test_pairwise needs a formula with the term {term!r}.")
    (coding,) = spec.term_codings[spec.terms[spec.term_names.index(term)]]
    ((factor, contrast),) = coding.contrast_matrices.items()
    levels = spec.factor_infos[factor].categories if labels is None else labels
    effects = np.zeros((len(contrast.matrix), len(results.params)))
    effects[:, spec.term_name_slices[term]] = contrast.matrix
    pairs = list(combinations(range(len(effects)), 2))
    matrix = np.array([effects[later] - effects[earlier] for earlier, later in pairs])
    names, test = (
        [f"{levels[later]}-{levels[earlier]}" for earlier, later in pairs],
        results.t_test(matrix),
    )
    frame = test.summary_frame(names)
    for own in [method] if isinstance(method, str) else method:
        name = options.one_of("method", _ADJUSTMENTS.get(own, own), _ADJUSTMENTS.values())
        pvalues = adjusted(name, test.tvalue.ravel(), test.df_denom, alpha, len(effects))[0]
        frame[f"pvalue-{own}"], frame[f"reject-{own}"] = pvalues, pvalues <= alpha
    return MultiCompResult(frame, matrix, names)


@dataclass
class ScoreTestResult:
    """It unpacks as the statistic, the p-value and, if the test is joint, its df."""

    statistic: Any
    pvalue: Any
    distribution: str
    k_constraint: int | None

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __getitem__(self, place: Any) -> Any:
        return (self.statistic, self.pvalue, self.k_constraint)[
            : 2 + (self.k_constraint is not None)
        ][place]


def score_test(
    scores: Floats,
    information: Floats,
    matrix: Floats | None,
    count: int,
    hypothesis: str,
    is_robust: bool,
) -> ScoreTestResult:
    """`scores` has a row for each observation, and `matrix` is the R of the restrictions."""
    total = scores.sum(axis=0)
    if options.one_of("hypothesis", hypothesis, ("joint", "separate")) == "separate":
        spread = np.sum(scores**2, axis=0) if is_robust else information.diagonal()
        z = total / np.sqrt(spread)
        return ScoreTestResult(z, two_sided(z, None), "norm", None)
    if is_robust:
        if matrix is None:
            raise InputError("a robust score test needs exog_extra, or a fit by fit_constrained.")
        moves = scores @ np.linalg.solve(information, matrix.T)
        statistic = quadratic_form(moves.sum(axis=0), moves.T @ moves)[0]
    else:
        statistic = total @ np.linalg.solve(information, total)
    statistics = np.array([statistic])
    return ScoreTestResult(
        statistics, scipy.special.chdtrc(count or np.nan, statistics), "chi2", count
    )
