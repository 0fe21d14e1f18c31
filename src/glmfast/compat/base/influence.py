"""What one row's absence would do, in one step, as `get_influence` gives it."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.base.prediction import errors_of
from glmfast.errors import InputError
from glmfast.plots import canvas


class GLMInfluence:
    def __init__(self, results: Any, observed: bool) -> None:
        self.results, self._observed, self._model = results, observed, results.model
        self.exog, self.endog, self.scale = self._model._exog, self._model.endog, results.scale
        self.nobs, self.k_vars = self.exog.shape
        self.k_params, self.cov_params = len(results._params), results._covariance
        self._is_glm = hasattr(self._model, "scaletype")
        self.resid = np.asarray(results.resid_pearson)

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        model, params = self._model, self.results._params
        if self._is_glm:
            return model._leverages(params, self._observed)
        # Wei, Hu and Fung's (1998): the slope of a row's fitted mean by its own response.
        if not model.k_extra:
            variances = errors_of(self.exog, np.linalg.pinv(-model.hessian(params))) ** 2
            return model._terms(params, "information", observed=False) * variances
        shifted = copy.copy(model)
        shifted.endog = model.endog + 1e-5
        pulls = (shifted.score_obs(params) - model.score_obs(params)) / 1e-5
        moves = np.linalg.solve(-model.hessian(params), pulls.T).T[:, : self.k_vars]
        return self._slopes * np.einsum("ij,ij->i", self.exog, moves)

    @cached_property
    def resid_studentized(self) -> Floats:
        return self.resid / np.sqrt(self.scale * (1 - self.hat_matrix_diag))

    def resid_score_factor(self) -> Floats:
        """Each row's score by its linear predictor, over the root of its information."""
        model, params = self._model, self.results._params
        if model.k_extra:
            _, scores, information = model._row_terms(params)
            return scores[0] / np.sqrt(information[0])
        return model._terms(params, "score") / np.sqrt(
            self.scale * model._terms(params, "information")
        )

    @cached_property
    def d_params(self) -> Floats:
        scores, information = self._model._scores_and_information(
            self.results._params, self._observed, self._model
        )
        return (
            scores
            @ np.linalg.pinv(information, hermitian=True)
            / (1 - self.hat_matrix_diag)[:, np.newaxis]
        )

    @property
    def dfbetas(self) -> Floats:
        return self.d_params / np.asarray(self.results.bse)

    @property
    def params_one(self) -> Floats:
        return self.results._params - self.d_params

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """With its p-value."""
        if self._is_glm:
            hat = self.hat_matrix_diag
            distances = self.resid_studentized**2 * hat / (1 - hat) / self.k_params
        elif np.isnan(self.cov_params).any():
            raise InputError(
                "Cook's distance needs every standard error, and some are NaN, as under separation "
                "or where alpha is 0. Merge the separated levels, or fit the Poisson."
            )
        else:
            distances = (
                errors_of(self.d_params, np.linalg.pinv(self.cov_params)) ** 2 / self.k_params
            )
        return distances, scipy.special.fdtrc(self.k_params, self.results.df_resid, distances)

    @property
    def d_linpred(self) -> Floats:
        return np.einsum("ij,ij->i", self.exog, self.d_params[:, : self.k_vars])

    @property
    def d_linpred_scaled(self) -> Floats:
        return self.d_linpred / errors_of(self.exog, self.cov_params[: self.k_vars, : self.k_vars])

    @property
    def d_fittedvalues(self) -> Floats:
        return self.d_linpred * self._slopes

    @property
    def d_fittedvalues_scaled(self) -> Floats:
        return self.d_linpred_scaled * np.sign(self._slopes)

    def summary_frame(self) -> pd.DataFrame:
        data = self._model.data
        changes = pd.DataFrame(
            self.dfbetas, data.row_labels, [f"dfb_{name}" for name in data.xnames]
        )
        return changes.assign(
            cooks_d=self.cooks_distance[0],
            standard_resid=self.resid_studentized,
            hat_diag=self.hat_matrix_diag,
            dffits_internal=self.d_fittedvalues_scaled,
        )

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | None = None,
        title: str | None = None,
        ax: Any = None,
        idx: int | None = None,
        **kwds: Any,
    ) -> Any:
        """The rows beyond the threshold are labelled, or else the three largest."""
        if y_var.startswith("dfbeta"):
            label, values = (
                f"DFBETA for {self._model.exog_names[idx or 0]}",
                self.dfbetas[:, idx or 0],
            )
        else:
            known = {
                "cooks": "cooks_d",
                "hat_diag": "hat_diag",
                "hat": "hat_diag",
                "resid": "standard_resid",
            }
            name = {
                "cook": "cooks",
                "lever": "hat",
                "resid": "resid",
                "hat_m": "hat",
                "hat_d": "hat",
            }.get(y_var[:5], y_var)
            label = known.get(options.one_of("y_var", name, known), name)
            values = self.summary_frame()[label].to_numpy()
        ax = canvas.axes(ax, title or "Index Plot", "Observation", label)
        ax.scatter(np.arange(self.nobs), values, **kwds)
        self._label(ax, np.arange(self.nobs), values, np.abs(values), threshold)
        return ax.figure

    def plot_influence(
        self,
        external: Any = None,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float = 48,
        plot_alpha: float = 0.75,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The rows whose residual is significant at `alpha` are labelled."""
        is_cooks = options.one_of("criterion", criterion, ("cooks", "dffits")) == "cooks"
        areas = self.cooks_distance[0] if is_cooks else np.abs(self.d_fittedvalues_scaled)
        x, y = self.hat_matrix_diag, self.resid_studentized
        ax = canvas.axes(ax, "Influence Plot", "Leverage", "Studentized Residuals")
        ax.scatter(
            x, y, s=64 + (size**2 - 64) * areas / np.nanmax(areas), alpha=plot_alpha, **kwargs
        )
        self._label(ax, x, y, np.abs(y), -scipy.special.ndtri(alpha / 2))
        return ax.figure

    def _label(self, ax: Any, x: Any, y: Floats, sizes: Floats, threshold: float | None) -> None:
        labels = self._model.data.row_labels
        labels = np.arange(self.nobs) if labels is None else labels
        if threshold is None:
            canvas.label_largest(ax, labels, x, y, sizes)
        for row in () if threshold is None else np.flatnonzero(sizes > threshold)[:100]:
            ax.annotate(canvas.literal(labels[row]), (x[row], y[row]))

    @property
    def _slopes(self) -> Floats:
        return self._model.family.link.inverse_deriv(self._model._linear(self.results._params))
