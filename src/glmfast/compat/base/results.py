"""What the results of all models share."""

from __future__ import annotations

import copy
import os
import pickle
import time
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.base import hypotheses
from glmfast.compat.base.hypotheses import ContrastResults, JointResults, covariance_of
from glmfast.compat.base.margins import DiscreteMargins
from glmfast.compat.base.model import Constraints, Outcome, Request
from glmfast.compat.base.prediction import PredictionResults, by_delta_method, errors_of
from glmfast.compat.base.tables import FrameSummary, SimpleTable, Summary
from glmfast.errors import InputError
from glmfast.results.covariance import root_of_variance
from glmfast.results.estimates import estimate_table
from glmfast.results.summary import Lines


class PointResults:
    """Coefficients and predictions, as a penalised fit has them."""

    def __init__(self, model: Any, params: Floats, converged: bool) -> None:
        self.model, self._params, self.converged = model, params, converged
        self.k_constant, self._is_pandas = model.k_constant, model.data.is_pandas

    @cached_property
    def params(self) -> Any:
        return self._by_name(self._params)

    @property
    def fittedvalues(self) -> Any:
        return self._by_row(self.model.predict(self._params))

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        rows, index = (None, None) if exog is None else self.model.data.new_rows(exog, transform)
        values = self.model.predict(self._params, rows, *args, **kwargs)
        if index is None:
            return values
        return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """As a pickle."""
        if remove_data:
            self.remove_data()
        if isinstance(fname, str | os.PathLike):
            content = pickle.dumps(self)
            with open(fname, "wb") as file:
                file.write(content)
        else:
            pickle.dump(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        return load_pickle(fname)

    def remove_data(self) -> None:
        """Forgets all that has a value for each row. New rows can still be predicted."""
        self.model._forget_rows()

    @property
    def _results(self) -> Self:
        """With arrays in the place of pandas' objects, as statsmodels' own functions ask for."""
        if not self._is_pandas:
            return self
        bare = copy.copy(self)
        bare._is_pandas = False
        vars(bare).pop("params", None)
        return bare

    def _by_name(self, values: Floats) -> Any:
        if not self._is_pandas:
            return values
        names = self.model.exog_names
        return pd.Series(values, names) if values.ndim == 1 else pd.DataFrame(values, names, names)

    def _by_row(self, values: Floats) -> Any:
        return pd.Series(values, self.model.data.row_labels) if self._is_pandas else values


def load_pickle(fname: Any) -> Any:
    """A pickle can run any code, so load only your own."""
    if not isinstance(fname, str | os.PathLike):
        return pickle.load(fname)
    with open(fname, "rb") as file:
        return pickle.load(file)


class Results(PointResults):
    _totals: ClassVar[tuple[str, ...]] = ("llf", "llnull")  # which outlast the rows
    constraints: Constraints
    llf: Any

    def __init__(
        self, model: Any, found: Outcome, request: Request, method: str, use_t: bool | None
    ) -> None:
        facts = found.parts.facts
        super().__init__(model, found.params, facts.converged)
        self._covariance, self._fit, self.scale = (
            found.covariance,
            found.fit,
            np.float64(found.scale),
        )
        self.method, self.use_t, self.nobs = method, bool(use_t), len(model.endog)
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.cov_type, self.cov_kwds = (
            request.cov_type,
            {"description": _DESCRIPTION, **(request.cov_kwds or {})},
        )
        if facts.df_tests != facts.df_resid:
            self.df_resid_inference = facts.df_tests
        if facts.n_clusters is not None:
            self.n_groups = facts.n_clusters
        self.mle_settings = {
            "optimizer": method,
            "start_params": request.start,
            "maxiter": request.maxiter,
            **request.of_optimiser,
        }
        self.mle_retvals = {
            "converged": self.converged,
            "warnflag": int(not self.converged),
            **dict.fromkeys(("iterations", "fcalls", "gcalls"), facts.iterations),
        }
        self._notes = [
            note.text for note in facts.notes if note.warning and "NaN:" not in note.text
        ]

    def _with_constraints(self, constraints: Constraints) -> Self:
        self.constraints, self.k_constr = constraints, int(np.linalg.matrix_rank(constraints.coefs))
        return self._without(self.k_constr)

    def _without(self, count: int) -> Self:
        """So many parameters."""
        self.df_model, self.df_resid = self.df_model - count, self.df_resid + count
        return self

    # Estimates and Wald tests.

    @property
    def bse(self) -> Any:
        return self._by_name(root_of_variance(self._covariance.diagonal()))

    @property
    def tvalues(self) -> Any:
        return self._by_name(self._table(0.05)["statistic"].to_numpy(copy=True))

    @property
    def pvalues(self) -> Any:
        return self._by_name(self._table(0.05)["pvalue"].to_numpy(copy=True))

    @property
    def normalized_cov_params(self) -> Any:
        """The inverse information at a dispersion of one, under a robust covariance too."""
        if self.cov_type == "nonrobust" or hasattr(self, "constraints"):
            return self._by_name(self._covariance / self.scale)
        inverse: Any = np.linalg.pinv(self._unit_information(), hermitian=True)
        return self._by_name(inverse)

    def _unit_information(self) -> Floats:
        return -self.model.hessian(self._params)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        limits = self._table(alpha).iloc[slice(None) if cols is None else list(cols), 4:]
        return limits.set_axis([0, 1], axis=1) if self._is_pandas else limits.to_numpy(copy=True)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise InputError("give column, or r_matrix with or without other.")
        matrix = (
            self._covariance * (1 if scale is None else scale / self.scale)
            if cov_p is None
            else np.asarray(cov_p)
        )
        if column is not None:
            return matrix[np.ix_(column, column)] if np.ndim(column) else matrix[column, column]
        if r_matrix is None:
            return self._by_name(matrix)
        found = covariance_of(
            np.atleast_2d(r_matrix), matrix, None if other is None else np.atleast_2d(other)
        )
        return found if np.ndim(r_matrix) == 2 else found.squeeze()

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        matrix, values = hypotheses.read_restriction(r_matrix, self.model.exog_names)
        variances = self.cov_params(matrix, cov_p=cov_p).diagonal()
        return ContrastResults(matrix @ self._params, variances, values, self._df(use_t))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> JointResults:
        matrix, values = hypotheses.read_restriction(r_matrix, self.model.exog_names)
        misses = matrix @ self._params - values
        if cov_p is None and matrix[:, np.isnan(self._covariance.diagonal())].any():
            raise InputError("r_matrix tests a coefficient that has no standard error.")
        if invcov is None:
            statistic, df = hypotheses.quadratic_form(misses, self.cov_params(matrix, cov_p=cov_p))
        else:
            statistic, df = misses @ invcov @ misses, len(misses)
        return JointResults(statistic, df_constraints or df, self._df(use_f), scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> JointResults:
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> hypotheses.WaldTestResults:
        matrices = hypotheses.term_restrictions(self.model.data, skip_single, combine_terms) | dict(
            extra_constraints or ()
        )
        if not matrices:
            raise InputError("no term is left to test.")
        return hypotheses.WaldTestResults(
            {name: self.wald_test(own, scalar=scalar) for name, own in matrices.items()}
        )

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        return hypotheses.pairwise(self, term_name, method, alpha, factor_labels)

    def score_test(
        self,
        exog_extra: Any = None,
        params_constrained: Any = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        cov_kwds: Any = None,
        k_constraints: int | None = None,
        observed: bool = True,
        *,
        return_object: bool | None = None,
    ) -> hypotheses.ScoreTestResult:
        kind = options.one_of(
            "for a score test, cov_type", cov_type or self.cov_type, ("nonrobust", "HC0")
        )
        if cov_kwds:
            raise InputError("a score test takes no cov_kwds.")
        params = (
            self._params if params_constrained is None else np.asarray(params_constrained, float)
        )
        matrix = self.constraints.coefs if hasattr(self, "constraints") else None
        restricted = copy.copy(self.model)
        restricted.df_resid = self.df_resid  # by which its dispersion is estimated
        return restricted._score_test(
            params, exog_extra, matrix, k_constraints, hypothesis, kind == "HC0", observed
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> DiscreteMargins:
        return DiscreteMargins(self, at, method, atexog, dummy, count)

    def _df(self, use_t: bool | None = None) -> float | None:
        is_t = self.use_t if use_t is None else use_t
        return getattr(self, "df_resid_inference", self.df_resid) if is_t else None

    def _table(self, alpha: float, names: Any = None) -> pd.DataFrame:
        if names is not None and len(names) != len(self._params):
            raise InputError(f"xname has {len(names)} names for {len(self._params)} parameters.")
        errors = root_of_variance(self._covariance.diagonal())
        return estimate_table(
            self._params,
            errors,
            self._df(),
            alpha,
            self.model.exog_names if names is None else names,
        )

    # Prediction.

    def _prediction(
        self,
        exog: Any,
        transform: bool,
        which: str | None,
        labels: Any,
        average: bool,
        weights: Any,
        **given: Any,
    ) -> PredictionResults:
        model, df = self.model, self._df()
        rows, index = (
            (None, model.data.row_labels) if exog is None else model.data.new_rows(exog, transform)
        )
        labels = index if labels is None else labels
        if weights is not None and not average:
            raise InputError("agg_weights are for average=True.")
        if which in (None, "mean", "linear") and not average:
            eta, width = model._linear(self._params, rows, **given), model.data.n_columns
            errors = errors_of(
                model._exog if rows is None else rows, self._covariance[:width, :width]
            )
            return PredictionResults(
                eta,
                errors,
                df,
                labels,
                None if which == "linear" else model.family.link,
                which is None,
            )

        def predicted(params: Floats) -> Floats:
            values = model.predict(params, rows, which=which or "mean", **given)
            return (
                np.mean(values.T * (1 if weights is None else np.asarray(weights)), axis=-1)
                if average
                else values
            )

        values, errors = by_delta_method(predicted, self._params, self._covariance)
        return PredictionResults(
            values,
            errors,
            df,
            labels
            if not average and len(values) == len(model._exog if rows is None else rows)
            else None,
        )

    # Likelihood and summaries.

    @property
    def _n_parameters(self) -> float:
        return self.df_model + 1 + self.model.k_extra

    def _criterion(self, crit: str, llf: float, more: int, size: float) -> float:
        prices = {"aic": 2, "bic": np.log(size), "hqic": 2 * np.log(np.log(size))}
        price = prices[options.one_of("crit", crit, prices)]
        return -2 * llf + price * (self._n_parameters + more)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._n_parameters

    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        left, right = self._facts(str(self.model.endog_names) if yname is None else yname)
        top = SimpleTable.of_facts(left, right, title or f"{self._title} Regression Results")
        table = SimpleTable.of_estimates(
            self._table(alpha, xname), alpha, letter="t" if self.use_t else "z"
        )
        return Summary([top, table], self._remarks())

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        left, right = self._facts(str(self.model.endog_names) if yname is None else yname)
        criteria = [("AIC", f"{self.aic:.4f}"), ("BIC", f"{self.bic:.4f}")]  # type: ignore[attr-defined]
        facts, letter = (
            pd.DataFrame(SimpleTable.of_facts(left, [*right, *criteria], "").data),
            "t" if self.use_t else "z",
        )
        headings = [
            "Coef.",
            "Std.Err.",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        table = self._table(alpha, xname).set_axis(headings, axis=1)
        return FrameSummary(
            [facts, table], title or f"Results: {self._title}", float_format, self._remarks()
        )

    def remove_data(self) -> None:
        """The summary's totals are computed first, so that it outlasts the rows."""
        for name in self._totals:
            getattr(self, name)
        self._fit, self.cov_kwds = None, {"description": _DESCRIPTION}
        for name in ("mu", "null"):
            vars(self).pop(name, None)
        super().remove_data()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None}

    @property
    def _title(self) -> str:
        return type(self.model).__name__

    def _facts(self, response: str) -> tuple[Lines, Lines]:
        raise NotImplementedError

    def _common_facts(self) -> tuple[Lines, Lines]:
        """The date and the time; and the counts."""
        sizes = {
            "No. Observations": self.nobs,
            "Df Residuals": self.df_resid,
            "Df Model": self.df_model,
        }
        now = [("Date", time.strftime("%a, %d %b %Y")), ("Time", time.strftime("%H:%M:%S"))]
        return now, [(name, f"{count:.10g}") for name, count in sizes.items()]

    def _remarks(self) -> str | None:
        held = ["Model has been estimated subject to linear equality constraints."]
        return "\n".join(self._notes + (held if hasattr(self, "constraints") else [])) or None


_DESCRIPTION = "The standard errors are those of cov_type."
