"""The results of the discrete models. As in statsmodels, their `fittedvalues` are X · params."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.base.influence import GLMInfluence
from glmfast.compat.base.prediction import PredictionResults
from glmfast.compat.base.results import Results
from glmfast.errors import withholding_warnings
from glmfast.results.summary import Lines


class DiscreteResults(Results):
    trimmed: Any
    nnz_params: int

    @cached_property
    def llf(self) -> float:
        return self.model.loglike(self._params)

    @cached_property
    def llnull(self) -> float:
        return self.res_null.llf

    @cached_property
    def res_null(self) -> Any:
        model = self.model._with_design(np.ones((self.nobs, 1)))
        with withholding_warnings():
            return model.fit(maxiter=100, disp=False)

    def remove_data(self) -> None:
        """The null model's rows go too."""
        super().remove_data()
        vars(self).pop("res_null", None)

    def set_null_options(
        self, llnull: float | None = None, attach_results: bool = True, **kwargs: Any
    ) -> None:
        """The further options would choose an optimiser."""
        vars(self).pop("llnull", None)
        if llnull is not None:
            vars(self)["llnull"] = llnull

    @property
    def llr(self) -> float:
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        return scipy.special.chdtrc(self.df_model or np.nan, max(self.llr, 0))

    @property
    def prsquared(self) -> float:
        return 1 - self.llf / self.llnull

    @property
    def bic(self) -> float:
        return self.info_criteria("bic")

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        if crit.lower() != "tic":
            return self._criterion(crit, self.llf, dk_params, self.nobs)
        return -2 * self.llf + 2 * np.trace(self.im_ratio)

    @property
    def im_ratio(self) -> Floats:
        """The outer product of the scores over the information."""
        scores = self.model.score_obs(self._params)
        return np.linalg.solve(-self.model.hessian(self._params), scores.T @ scores)

    @property
    def fittedvalues(self) -> Any:
        return self._by_row(self.model._linear(self._params, self.model._exog))

    @property
    def resid_response(self) -> Any:
        return self._by_row(self.model.endog - self.predict())

    @property
    def resid_pearson(self) -> Any:
        return self.resid_response / np.sqrt(self.predict(which="var"))

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        which: str = "mean",
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        y_values: Any = None,
        **kwargs: Any,
    ) -> PredictionResults:
        options.known_options(kwargs, self.model._roles)
        given = kwargs if y_values is None else {**kwargs, "y_values": y_values}
        return self._prediction(exog, transform, which, row_labels, average, agg_weights, **given)

    def get_distribution(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:
        rows = None if exog is None else self.model.data.new_rows(exog, transform)[0]
        return self.model.get_distribution(self._params, rows, **kwargs)

    def get_influence(self) -> GLMInfluence:
        return GLMInfluence(self, observed=True)

    def _facts(self, response: str) -> tuple[Lines, Lines]:
        now, sizes = self._common_facts()
        left = [
            ("Dep. Variable", response),
            ("Model", self._title),
            ("Method", "MLE"),
            *now,
            ("converged", str(self.converged)),
            ("Covariance Type", self.cov_type),
        ]
        right = [
            *sizes,
            ("Pseudo R-squ.", f"{self.prsquared:#.4g}"),
            ("Log-Likelihood", f"{self.llf:#.5g}"),
            ("LL-Null", f"{self.llnull:#.5g}"),
            ("LLR p-value", f"{self.llr_pvalue:#.4g}"),
        ]
        return left, right


class BinaryResults(DiscreteResults):
    def pred_table(self, threshold: float = 0.5) -> Floats:
        """The observed outcome by row, and the predicted one by column."""
        cells = 2 * (self.model.endog >= 0.5) + (self.predict() > threshold)
        return np.bincount(cells, minlength=4).reshape(2, 2).astype(np.float64)

    @property
    def resid_dev(self) -> Any:
        return self._by_row(self.model.family.resid_dev(self.model.endog, self.predict()))

    @property
    def resid_generalized(self) -> Any:
        return self._by_row(self.model.score_factor(self._params))


class CountResults(DiscreteResults):
    @property
    def resid(self) -> Any:
        return self._by_row(self.resid_response)

    @property
    def resid_response(self) -> Floats:
        """An array, even for a frame."""
        return np.asarray(super().resid_response)

    def predict_prob(
        self,
        n: Any = None,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
    ) -> Floats:
        found = self.predict(
            exog, transform, exposure=exposure, offset=offset, which="prob", y_values=n
        )
        return np.asarray(found)


class NegativeBinomialResults(CountResults):
    @property
    def lnalpha(self) -> float:
        return np.log(self._params[-1])

    @property
    def lnalpha_std_err(self) -> float:
        return np.sqrt(self._covariance[-1, -1]) / self._params[-1]
