"""statsmodels' GLM and its results."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

import glmfast as gf
from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.base.influence import GLMInfluence
from glmfast.compat.base.model import Model, Request
from glmfast.compat.base.prediction import PredictionResults
from glmfast.compat.base.results import PointResults, Results
from glmfast.compat.elsewhere import refusing
from glmfast.compat.genmod import families
from glmfast.compat.genmod.families.family import as_family
from glmfast.compat.tools.sm_exceptions import (
    ConvergenceWarning,
    DomainWarning,
    translated_warnings,
    warn,
)
from glmfast.errors import InputError, withholding_warnings
from glmfast.results.summary import Lines

_DISCRETE = (families.Binomial, families.Poisson, families.NegativeBinomial)
# They steer a search for the penalised optimum, which is found exactly here.
_OF_PENALTIES = (
    *("maxiter", "cnvrg_tol", "zero_tol", "check_step", "trim_mode", "auto_trim_tol"),
    *("size_trim_tol", "qc_tol", "qc_verbose", "acc", "disp"),
)


class GLM(Model):
    _roles = ("offset", "exposure", "freq_weights", "var_weights")
    _settings, _most_responses = ("family",), 2

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        trials = kwargs.pop("n_trials", None)
        given = dict(zip(self._roles, (offset, exposure, freq_weights, var_weights), strict=True))
        super().__init__(endog, exog, missing, given, kwargs)
        self.family = families.Gaussian() if family is None else as_family(family)
        if self.family.safe_links and not isinstance(
            self.family.link, tuple(self.family.safe_links)
        ):
            link, name = type(self.family.link).__name__, type(self.family).__name__
            warn(
                f"The {link} link function does not respect the domain of the {name} family.",
                DomainWarning,
            )
        if exposure is not None:
            self.family._for_fit().link._require_log()
        self.nobs, ones = len(self.endog), np.ones(len(self.endog))
        self.freq_weights, self.var_weights = (
            self.data.vectors.get(k, ones) for k in self._roles[2:]
        )
        self.n_trials: Any = 1
        if isinstance(self.family, families.Binomial):
            # The family holds the trials, and the caller may give it to another model too.
            self.family = copy.copy(self.family)
            self.endog, self.n_trials = self.family.initialize(self.endog, self.freq_weights)
            if trials is not None:
                self.family.n = self.n_trials = np.asarray(trials, float)
        elif self.endog.ndim > 1:
            raise InputError(f"endog has {self.endog.shape[1]} columns, and this family takes one.")
        self.scaletype: Any = None

    @property
    def iweights(self) -> Floats:
        return self.freq_weights * self.var_weights

    @cached_property
    def wnobs(self) -> float:
        return self._rows.totals.n_observations

    offset_name = property(lambda self: self._name_of("offset"))
    exposure_name = property(lambda self: self._name_of("exposure"))
    freq_weights_name = property(lambda self: self._name_of("freq_weights"))
    var_weights_name = property(lambda self: self._name_of("var_weights"))

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        method: str = "IRLS",
        tol: float = 1e-8,
        scale: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: Any = None,
        use_t: bool | None = None,
        full_output: bool = True,
        disp: bool = False,
        max_start_irls: int = 3,
        **kwargs: Any,
    ) -> GLMResults:
        """Any `method` finds the same optimum. As in statsmodels, all but IRLS take the errors from
        the observed information, unless ``optim_hessian="eim"``."""
        request = self._read_fit(
            start_params, maxiter, method, scale, cov_type, cov_kwds, tol=tol, **kwargs
        )
        results = GLMResults(self, self._estimate(request), request, method, use_t)
        if disp:
            print(f"Converged: {results.converged}. Iterations: {results.fit_history['iteration']}")
        self.scale, self._last = results.scale, results._params
        return results

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_kwds: Any
    ) -> GLMResults:
        use_t = fit_kwds.pop("use_t", None)
        request = self._read_fit(start_params, **{k: v for k, v in fit_kwds.items() if k != "disp"})
        found, rule = self._constrained(constraints, request)
        return GLMResults(
            self, found, request, fit_kwds.get("method", "IRLS"), use_t
        )._with_constraints(rule)

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: Any = 0.0,
        start_params: Any = None,
        refit: bool = False,
        opt_method: str = "bfgs",
        **kwargs: Any,
    ) -> Any:
        """Minimises −llf / n + alpha · ((1 − L1_wt) · ‖β‖² / 2 + L1_wt · ‖β‖₁), the constant
        too."""
        l1_ratio = kwargs.pop("L1_wt", 1.0)
        if (
            options.one_of("method", method, ("elastic_net", "l1_slsqp")) == "l1_slsqp"
            and l1_ratio != 1
        ):
            raise InputError("with method='l1_slsqp', L1_wt must be 1.")
        options.known_options(kwargs, _OF_PENALTIES)
        if l1_ratio == 0 and not isinstance(self.family, _DISCRETE):
            params, converged = self._ridge(alpha)
        else:
            params, converged = self._penalized(alpha, l1_ratio, self.nobs)
        if not refit:
            return RegularizedResults(self, params, converged)
        if not params.any():
            raise InputError("every coefficient is zero, so there is nothing to fit again.")
        request = self._read_fit()
        found = self._of_subspace(request, np.eye(len(params))[:, params != 0], 0 * params)
        results = GLMResults(self, found, request, method, None)
        return results._without(self.df_model + 1 - found.parts.facts.rank)._results

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        linear: bool | None = None,
    ) -> Any:
        which = options.one_of(
            "which", "linear" if linear else which, ("mean", "linear", "var_unscaled")
        )
        eta = self._linear(params, exog, offset, exposure)
        if which == "linear":
            return eta
        mean = self.family.fitted(eta)
        return mean if which == "mean" else self.family.variance(mean)

    def get_distribution(
        self,
        params: Any,
        scale: Any = None,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        scale = 1.0 if isinstance(self.family, _DISCRETE) else self._scale(params, scale)
        trials = {"n_trials": n_trials} if isinstance(self.family, families.Binomial) else {}
        return self.family.get_distribution(
            self.predict(params, exog, exposure, offset), scale, var_weights=var_weights, **trials
        )

    def estimate_scale(self, mu: Any) -> Any:
        kind = self.scaletype
        if kind is None and isinstance(self.family, _DISCRETE):
            return 1.0
        if kind is not None and not isinstance(kind, str):
            return np.float64(options.number("scaletype", kind, 0))
        if options.one_of("scaletype", kind or "X2", ("X2", "dev")) == "X2":
            return self._pearson_chi2(mu) / self.df_resid
        return (
            self.family.deviance(self.endog, mu, self.var_weights, self.freq_weights)
            / self.df_resid
        )

    def estimate_tweedie_power(
        self, mu: Any, method: str = "brentq", low: float = 1.01, high: float = 5.0
    ) -> float:
        """The power at which the squared Pearson residuals have no trend in log μ."""
        from scipy.optimize import brentq

        options.one_of("method", method, ("brentq",))
        mu = np.asarray(mu, float)

        def trend(power: float) -> float:
            squares = (self.endog - mu) ** 2 / mu**power
            scale = np.sum(self.iweights * squares) / self.df_resid
            return float(np.sum(self.iweights * (squares / scale - 1) * np.log(mu)))

        return brentq(trend, low, high)

    def loglike_mu(self, mu: Any, scale: float = 1.0) -> float:
        return self.family.loglike(self.endog, mu, self.var_weights, self.freq_weights, scale)

    def loglike(self, params: Any, scale: Any = None) -> float:
        return self.loglike_mu(self.predict(params), self._scale(params, scale))

    def score_factor(self, params: Any, scale: Any = None) -> Floats:
        return self._terms(params, "score") / self._scale(params, scale)

    def score_obs(self, params: Any, scale: Any = None) -> Floats:
        return self.score_factor(params, scale)[:, np.newaxis] * self.exog

    def score(self, params: Any, scale: Any = None) -> Floats:
        return self.score_factor(params, scale) @ self.exog

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Floats:
        return self._terms(params, "information", observed) / self._scale(params, scale)

    def hessian(self, params: Any, scale: Any = None, observed: bool | None = None) -> Floats:
        is_observed = (
            getattr(self, "_optim_hessian", None) != "eim" if observed is None else observed
        )
        return -self._gram(self.hessian_factor(params, scale, is_observed))

    def information(self, params: Any, scale: Any = None) -> Floats:
        return self.hessian(params, scale, observed=False)

    def score_test(
        self,
        params_constrained: Any,
        k_constraints: int | None = None,
        exog_extra: Any = None,
        observed: bool = True,
    ) -> Any:
        params = np.asarray(params_constrained, float)
        return tuple(
            self._score_test(params, exog_extra, None, k_constraints, "joint", False, observed)
        )

    @property
    def mu(self) -> Floats:
        """Of the last fit."""
        return self.predict(self._last)

    @property
    def weights(self) -> Floats:
        """The working weights of the last fit."""
        return self._terms(self._last, "information", observed=False)

    def _ridge(self, alpha: Any) -> tuple[Floats, bool]:
        """Here alone statsmodels' likelihood has the estimated dispersion, in the place of 1."""
        scale = 0.0
        for _ in range(200):
            params, converged = self._penalized(scale * np.asarray(alpha), 0.0, self.nobs)
            scale, earlier = self.estimate_scale(self.predict(params)), scale
            if abs(scale - earlier) <= 1e-9 * scale:
                return params, converged
        warn("The dispersion of the ridge fit did not converge.", ConvergenceWarning)
        return params, False

    def _scale(self, params: Any, given: Any) -> Any:
        return self.estimate_scale(self.predict(params)) if given is None else given

    def _pearson_chi2(self, mu: Any) -> float:
        return np.sum(
            self.iweights * self.n_trials * (self.endog - mu) ** 2 / self.family.variance(mu)
        )

    def _weights(self) -> dict[str, Floats]:
        found = {role: getattr(self, role) for role in self._roles[2:] if role in self._names}
        if np.ndim(getattr(self.family, "n", 1)):
            found["var_weights"] = self.var_weights * self.n_trials
        return found

    def _scores_and_information(
        self, params: Floats, observed: bool, restricted: Any
    ) -> tuple[Floats, Floats]:
        scale = restricted.estimate_scale(self.predict(params))
        return self.score_obs(params, scale), -self.hessian(params, scale, observed)

    def _name_of(self, role: str) -> Any:
        if role.endswith("weights") or role in self._names:
            return self._names.get(role) or role
        return None

    def _get_init_kwds(self) -> dict[str, Any]:
        trials = {"n_trials": self.n_trials} if np.ndim(getattr(self.family, "n", 1)) else {}
        return super()._get_init_kwds() | trials

    def _read_fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        method: str = "IRLS",
        scale: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: Any = None,
        optim_hessian: str | None = None,
        **given: Any,
    ) -> Request:
        if cov_type.lower() in ("eim", "oim"):
            optim_hessian, cov_type = cov_type.lower(), "nonrobust"
        if optim_hessian is not None:
            options.one_of("optim_hessian", optim_hessian, ("eim", "oim"))
        self.scaletype, self._optim_hessian = scale, optim_hessian
        scale = 1.0 if scale is None and isinstance(self.family, _DISCRETE) else scale
        is_observed = optim_hessian == "oim" or (method.upper() != "IRLS" and optim_hessian is None)
        return self._request(
            start_params,
            method,
            maxiter,
            given,
            scale=scale,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            is_observed=is_observed,
        )

    def _forget_rows(self) -> None:
        _ = self.wnobs
        super()._forget_rows()
        if isinstance(self.family, families.Binomial):
            self.family.n = 1


class RegularizedResults(PointResults):
    def summary(self) -> Any:
        raise NotImplementedError("a penalised fit has no tests. Pass refit=True, or read params.")


class GLMResults(Results):
    _totals = ("llf", "llnull", "deviance", "null_deviance", "pearson_chi2")

    def __init__(
        self, model: GLM, found: Any, request: Request, method: str, use_t: bool | None
    ) -> None:
        super().__init__(model, found, request, method, use_t)
        self.family, facts = model.family, found.parts.facts
        self.fit_history = {
            "iteration": facts.iterations,
            "deviance": [*facts.deviances, facts.deviance],
            "params": [found.params],
        }

    @cached_property
    def mu(self) -> Floats:
        return self.model.predict(self._params)

    @cached_property
    def null(self) -> Floats:
        """The means of the model with a constant alone."""
        model, params = self.model._null(1.0)
        return model.predict(params)

    @cached_property
    def deviance(self) -> float:
        return self._deviance(self.mu)

    @cached_property
    def null_deviance(self) -> float:
        return self._deviance(self.null)

    @cached_property
    def pearson_chi2(self) -> float:
        return self.model._pearson_chi2(self.mu)

    def llf_scaled(self, scale: float | None = None) -> float:
        if scale is None:
            is_linear = (
                isinstance(self.family, families.Gaussian)
                and getattr(self.family.link, "power", 0) == 1
            )
            scale = self.deviance / self.model.wnobs if is_linear else self.scale
        return self.model.loglike_mu(self.mu, scale)

    @cached_property
    def llf(self) -> float:
        return self.llf_scaled()

    @cached_property
    def llnull(self) -> float:
        return self.model.loglike_mu(self.null, self.scale)

    @property
    def bic_llf(self) -> float:
        return self._criterion("bic", self.llf, 0, self.model.wnobs)

    bic = bic_llf

    @property
    def bic_deviance(self) -> float:
        return self.deviance - self.df_resid * np.log(self.model.wnobs)

    def _unit_information(self) -> Floats:
        return -self.model.hessian(self._params, 1.0, observed=self.method != "IRLS")

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        if crit.lower() != "qaic":
            return self._criterion(crit, self.llf_scaled(scale), dk_params, self.model.wnobs)
        if not isinstance(self.family, _DISCRETE):
            raise InputError("QAIC is for the binomial, Poisson and negative binomial families.")
        return self._criterion(
            "aic",
            self.llf_scaled(1.0) / (self.scale if scale is None else scale),
            dk_params,
            self.model.wnobs,
        )

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        if kind.lower().startswith("mcf"):
            return 1 - self.llf / self.llnull
        options.one_of("kind", kind, ("cs", "cox_snell", "coxsnell", "cox", "lr", "mcf"))
        return -np.expm1(2 * (self.llnull - self.llf) / self.model.wnobs)

    @property
    def resid_response(self) -> Any:
        return self._by_row(self.model.n_trials * (self.model.endog - self.mu))

    @property
    def resid_pearson(self) -> Any:
        model = self.model
        precisions = model.var_weights * model.n_trials / self.family.variance(self.mu)
        return self._by_row((model.endog - self.mu) * np.sqrt(precisions))

    @property
    def resid_working(self) -> Any:
        return self._by_row((self.model.endog - self.mu) * self.family.link.deriv(self.mu))

    @property
    def resid_deviance(self) -> Any:
        return self._by_row(
            self.family.resid_dev(self.model.endog, self.mu, self.model.var_weights)
        )

    @property
    def resid_anscombe_unscaled(self) -> Any:
        return self._by_row(
            self.family.resid_anscombe(self.model.endog, self.mu, self.model.var_weights)
        )

    @property
    def resid_anscombe_scaled(self) -> Any:
        return self.resid_anscombe_unscaled / np.sqrt(self.scale)

    resid_anscombe = resid_anscombe_scaled

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        linear: bool | None = None,
    ) -> PredictionResults:
        which = "linear" if linear else which
        return self._prediction(
            exog,
            transform,
            which,
            row_labels,
            average,
            agg_weights,
            exposure=exposure,
            offset=offset,
        )

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        if isinstance(self.family, _DISCRETE) and self.scale != 1:
            warn(
                "The distribution is that of using scale=1, without the excess dispersion.",
                UserWarning,
            )
        rows = None if exog is None else self.model.data.new_rows(exog, True)[0]
        return self.model.get_distribution(
            self._params, self.scale, rows, exposure, offset, var_weights, n_trials
        )

    def get_hat_matrix_diag(self, observed: bool = True) -> Floats:
        return self.model._leverages(self._params, observed)

    def get_influence(self, observed: bool = True) -> GLMInfluence:
        return GLMInfluence(self, observed)

    def plot_added_variable(
        self,
        focus_exog: Any,
        resid_type: str | None = None,
        use_glm_weights: bool = True,
        fit_kwargs: Any = None,
        ax: Any = None,
    ) -> Any:
        """glmfast's plot, which always has working residuals under their weights."""
        if resid_type is not None or not use_glm_weights or fit_kwargs:
            warn("This plot always has working residuals under the GLM's weights.", UserWarning)
        return self._plot(gf.plots.added_variable, focus_exog, ax)

    def plot_partial_residuals(self, focus_exog: Any, ax: Any = None) -> Any:
        return self._plot(gf.plots.component_residual, focus_exog, ax)

    def plot_ceres_residuals(
        self, focus_exog: Any, frac: float = 0.66, cond_means: Any = None, ax: Any = None
    ) -> Any:
        if frac != 0.66 or cond_means is not None:
            warn(
                "This plot takes the conditional means from a spline, not from frac or cond_means.",
                UserWarning,
            )
        return self._plot(gf.plots.ceres, focus_exog, ax)

    def _plot(self, draw: Any, focus: Any, ax: Any) -> Any:
        if hasattr(self, "constraints"):
            raise InputError("a constrained fit has no such plot.")
        with withholding_warnings():
            fit = (
                self._fit
                or self.model._estimate(Request(self._params, scale=self.scale or None)).fit
            )
        place = self.model.exog_names.index(focus) if isinstance(focus, str) else focus
        with translated_warnings():
            return draw(fit, fit._parts.names[place], ax=ax).figure

    def _deviance(self, mu: Floats) -> float:
        return self.family.deviance(
            self.model.endog, mu, self.model.var_weights, self.model.freq_weights
        )

    @property
    def _title(self) -> str:
        return "Generalized Linear Model"

    def _facts(self, response: str) -> tuple[Lines, Lines]:
        now, sizes = self._common_facts()
        left = [
            ("Dep. Variable", response),
            ("Model", "GLM"),
            ("Model Family", type(self.family).__name__),
            ("Link Function", type(self.family.link).__name__),
            ("Method", self.method),
            *now,
            ("No. Iterations", str(self.fit_history["iteration"])),
            ("Covariance Type", self.cov_type),
        ]
        right = [
            *sizes,
            ("Scale", f"{self.scale:#.5g}"),
            ("Log-Likelihood", f"{self.llf:#.5g}"),
            ("Deviance", f"{self.deviance:#.5g}"),
            ("Pearson chi2", f"{self.pearson_chi2:#.3g}"),
            ("Pseudo R-squ. (CS)", f"{self.pseudo_rsquared():#.4g}"),
        ]
        return left, right


GLMResultsWrapper = GLMResults
__getattr__ = refusing(__name__)
