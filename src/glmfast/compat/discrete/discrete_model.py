"""statsmodels' Logit, Probit, Poisson and NegativeBinomial."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.compat.base.model import Model, Outcome, Request
from glmfast.compat.discrete.discrete_results import (
    BinaryResults,
    CountResults,
    DiscreteResults,
    NegativeBinomialResults,
)
from glmfast.compat.elsewhere import refusing
from glmfast.compat.genmod import families
from glmfast.compat.tools.sm_exceptions import PerfectSeparationError, shared, translated_warnings
from glmfast.distributions.dispersed.negative_binomial import ConstantOverdispersion
from glmfast.errors import InputError, withholding_warnings
from glmfast.fitting import clusters
from glmfast.fitting.joint import Response, fit_joint, weighted_rows
from glmfast.fitting.options import read_options
from glmfast.fitting.preparation import read_response
from glmfast.results.fit import Fit
from glmfast.solver.cholesky import inverse_of_indefinite

# They steer a search for the penalised optimum, which is found exactly here.
_OF_PENALTIES = (
    *("maxiter", "full_output", "disp", "callback", "trim_mode", "auto_trim_tol", "size_trim_tol"),
    *("qc_tol", "qc_verbose", "acc", "abstol", "reltol", "feastol", "refinement", "retall"),
)


class DiscreteModel(Model):
    raise_on_perfect_prediction = False
    _results_type: ClassVar[type[DiscreteResults]]

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = 35,
        full_output: Any = 1,
        disp: Any = 1,
        callback: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Any `method` finds the same optimum. A `callback` is called once, with that."""
        request, use_t = self._read_fit(start_params, method, maxiter, **kwargs)
        found = self._estimate(request)
        if self.raise_on_perfect_prediction and len(found.parts.estimates.separated):
            raise shared(PerfectSeparationError)(
                "Perfect separation: some coefficients are infinite."
            )
        results = self._results_type(self, found, request, method, use_t)
        if callback is not None:
            callback(found.params)
        if disp:
            print(
                "Optimization terminated successfully." if results.converged else "Not converged."
            )
            print(f"         Current function value: {-results.llf / results.nobs:f}")
            print(f"         Iterations {results.mle_retvals['iterations']}")
        return results

    def fit_constrained(self, constraints: Any, start_params: Any = None, **fit_kwds: Any) -> Any:
        request, use_t = self._read_fit(
            start_params, **{k: v for k, v in fit_kwds.items() if k != "disp"}
        )
        found, rule = self._constrained(constraints, request)
        return self._results_type(
            self, found, request, fit_kwds.get("method", "newton"), use_t
        )._with_constraints(rule)

    def fit_regularized(
        self,
        start_params: Any = None,
        method: str = "l1",
        *args: Any,
        alpha: Any = 0,
        **kwargs: Any,
    ) -> Any:
        """Minimises −llf + Σ alpha · |β|. The errors take the zeros as known, and those have
        none."""
        options.one_of("method", method, ("l1", "l1_cvxopt_cp"))
        options.known_options(kwargs, _OF_PENALTIES)
        alpha = args[4] if len(args) > 4 else alpha
        params, converged = self._lasso(alpha)
        kept, covariance = np.ix_(*[params != 0] * 2), np.full((len(params),) * 2, np.nan)
        if params.any():
            covariance[kept] = inverse_of_indefinite(-self.hessian(params)[kept])
        with withholding_warnings():
            parts = self._with_design(np.ones((len(self.endog), 1)))._estimate(Request()).parts
        results = self._results_type(
            self, Outcome(params, covariance, 1.0, parts), Request(), method, None
        )
        results.trimmed, results.nnz_params = params == 0, int(np.count_nonzero(params))
        results.converged = results.mle_retvals["converged"] = converged
        return results._without(self.df_model + 1 + self.k_extra - results.nnz_params)

    def loglike(self, params: Any) -> float:
        return np.sum(self.loglikeobs(params))

    def loglikeobs(self, params: Any) -> Floats:
        y, peaks = self.endog, self.family._for_fit()._saturated_log_likelihood
        return peaks(y, np.ones(len(y)), 1.0) - self._terms(params, "deviance") / 2

    def score_factor(self, params: Any) -> Any:
        return self._terms(params, "score")

    def score_obs(self, params: Any) -> Floats:
        return self.score_factor(params)[:, np.newaxis] * self.exog

    def score(self, params: Any) -> Floats:
        return self.score_obs(params).sum(axis=0)

    def hessian_factor(self, params: Any) -> Any:
        return -self._terms(params, "information")

    def hessian(self, params: Any) -> Floats:
        return -self._gram(self._terms(params, "information"))

    def _lasso(self, alpha: Any) -> tuple[Floats, bool]:
        return self._penalized(alpha, 1.0, 1.0)

    def _scores_and_information(
        self, params: Floats, observed: bool, restricted: Any
    ) -> tuple[Floats, Floats]:
        return self.score_obs(params), -self.hessian(params)

    def _read_fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = 35,
        cov_type: str = "nonrobust",
        cov_kwds: Any = None,
        use_t: bool | None = None,
        **given: Any,
    ) -> tuple[Request, bool | None]:
        settings = {"cov_type": cov_type, "cov_kwds": cov_kwds, "is_observed": True}
        return self._request(start_params, method, maxiter, given, **settings), use_t


class BinaryModel(DiscreteModel):
    _roles, _results_type = ("offset",), BinaryResults
    _link: ClassVar[type]

    def __init__(
        self, endog: Any, exog: Any, offset: Any = None, check_rank: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(endog, exog, kwargs.pop("missing", "none"), {"offset": offset}, kwargs)
        self.family = families.Binomial(self._link())
        self.link = self.family.link
        if self.endog.ndim > 1 or np.any((self.endog < 0) | (self.endog > 1)):
            raise InputError("endog must be one column in the unit interval.")

    def cdf(self, X: Any) -> Any:
        return self.link.inverse(X)

    def pdf(self, X: Any) -> Any:
        return self.link.inverse_deriv(X)

    def loglikeobs(self, params: Any) -> Floats:
        """Of fractions it is the quasi-likelihood of Papke and Wooldridge."""
        entropy = scipy.special.entr(self.endog) + scipy.special.entr(1 - self.endog)
        return -entropy - self._terms(params, "deviance") / 2

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        offset: Any = None,
        linear: bool | None = None,
    ) -> Any:
        which = options.one_of("which", "linear" if linear else which, ("mean", "linear", "var"))
        eta = self._linear(params, exog, offset)
        if which == "linear":
            return eta
        return self.cdf(eta) if which == "mean" else self.cdf(eta) * self.cdf(-eta)

    def get_distribution(self, params: Any, exog: Any = None, offset: Any = None) -> Any:
        from scipy import stats

        return stats.bernoulli(self.predict(params, exog, offset=offset))


class Logit(BinaryModel):
    _link = families.links.Logit


class Probit(BinaryModel):
    _link = families.links.Probit


class CountModel(DiscreteModel):
    _results_type: ClassVar[type[DiscreteResults]] = CountResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(endog, exog, missing, {"offset": offset, "exposure": exposure}, kwargs)
        self.family = families.Poisson()

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        y_values: Any = None,
        linear: bool | None = None,
    ) -> Any:
        which = options.one_of(
            "which", "linear" if linear else which, ("mean", "linear", "var", "prob")
        )
        eta = self._linear(params, exog, offset, exposure)
        if which in ("mean", "linear"):
            return np.exp(eta) if which == "mean" else eta
        if which == "var":
            return self._law(params, np.exp(eta)).var()
        counts = np.arange(self.endog.max() + 1) if y_values is None else np.ravel(y_values)
        return self._law(params, np.exp(eta)[..., np.newaxis]).pmf(counts)

    def get_distribution(
        self, params: Any, exog: Any = None, exposure: Any = None, offset: Any = None
    ) -> Any:
        return self._law(params, self.predict(params, exog, exposure, offset))

    def _law(self, params: Any, mu: Floats) -> Any:
        return self.family.get_distribution(mu)


class Poisson(CountModel):
    def cdf(self, X: Any) -> Any:
        return self._law(None, np.exp(X)).cdf(self.endog)

    def pdf(self, X: Any) -> Any:
        return self._law(None, np.exp(X)).pmf(self.endog)


class NegativeBinomial(CountModel):
    """The variance is μ + αμ² for "nb2", μ + αμ for "nb1", and μ + μ² for "geometric"."""

    _settings, _results_type = ("loglike_method",), NegativeBinomialResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        loglike_method: str = "nb2",
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(endog, exog, offset, exposure, missing, **kwargs)
        self.loglike_method = options.one_of(
            "loglike_method", loglike_method, ("nb2", "nb1", "geometric")
        )
        self.family, self.k_extra = (
            families.NegativeBinomial(alpha=1.0),
            int(loglike_method != "geometric"),
        )
        self.data.xnames = self.data.xnames + ["alpha"] * self.k_extra
        self._distribution = ConstantOverdispersion(is_linear=loglike_method == "nb1")

    def fit(self, start_params: Any = None, method: str = "bfgs", *args: Any, **kwargs: Any) -> Any:
        return super().fit(start_params, method, *args, **kwargs)

    def loglikeobs(self, params: Any) -> Floats:
        return self._row_terms(params)[0]

    def score_obs(self, params: Any) -> Floats:
        scores = self._row_terms(params)[1]
        by_alpha = [scores[1] / np.asarray(params)[-1]] if self.k_extra else []
        return np.column_stack([scores[0][:, np.newaxis] * self.exog, *by_alpha])

    def hessian(self, params: Any) -> Floats:
        _, scores, (of_eta, crossed, of_log) = self._row_terms(params)
        if not self.k_extra:
            return -self._gram(of_eta)
        alpha = np.asarray(params)[-1]
        border, corner = crossed @ self.exog / alpha, np.sum(of_log + scores[1]) / alpha**2
        return -np.block([[self._gram(of_eta), border[:, np.newaxis]], [border, corner]])

    def _row_terms(self, params: Any) -> Any:
        eta, log_alpha = (
            self._linear(params),
            np.log(np.asarray(params)[-1]) if self.k_extra else 0.0,
        )
        return self._distribution.terms(
            self.endog, np.array([eta, np.full(len(eta), log_alpha)]), True
        )

    def _law(self, params: Any, mu: Floats) -> Any:
        from scipy import stats

        alpha = np.asarray(params)[-1] if self.k_extra else 1.0
        size = mu / alpha if self.loglike_method == "nb1" else 1 / alpha
        # SciPy's loses the digits of 1 − p, and this close to the Poisson they are all it has.
        if np.all(mu < 1e-8 * size):
            return stats.poisson(mu)
        return stats.nbinom(size, size / (size + mu))

    def _estimate(self, request: Request) -> Outcome:
        """It is fitted in log α."""
        if not self.k_extra:
            return super()._estimate(request)
        covariance, factor = self._covariance_options(request)
        factor *= covariance.pop("scale", 1.0)
        chosen = read_options(
            None, maxiter=request.maxiter, tol=request.tolerance, progress=False, **covariance
        )
        inputs, start = self._inputs(), None
        y = read_response(inputs.response, self.family._for_fit(), inputs.labels)[0]
        if request.start is not None and np.asarray(request.start)[-1] > 0:
            start = np.append(
                np.asarray(request.start)[:-1], math.log(np.asarray(request.start)[-1])
            )
        ids = clusters.cluster_ids(inputs, chosen.groups, None) if chosen.groups else []
        response = Response(self._distribution, weighted_rows(inputs, y))
        with translated_warnings():
            parts = fit_joint(Fit, lambda _: response, [inputs], ids, chosen, start, 2**31, None)
        params = parts.estimates.coefficients.copy()
        params[-1] = math.exp(params[-1])
        slopes = np.append(np.ones(len(params) - 1), params[-1])
        return self._concluded(
            parts, params, factor * np.outer(slopes, slopes) * parts.estimates.covariance.matrix()
        )

    def _lasso(self, alpha: Any) -> tuple[Floats, bool]:
        """The coefficients and α take turns, as they are all but orthogonal."""
        from scipy.optimize import minimize_scalar

        if not self.k_extra:
            return super()._lasso(alpha)
        if self.loglike_method == "nb1":
            raise InputError("fit_regularized is for loglike_method='nb2' or 'geometric'.")
        *factors, of_alpha = (
            alpha
            if np.size(alpha) > self.data.n_columns
            else [*np.broadcast_to(alpha, self.data.n_columns), 0]
        )
        known, shape = self._with_design(self.exog), 0.5
        known.k_extra = 0
        for _ in range(100):
            known.family = families.NegativeBinomial(alpha=shape)
            params, converged = known._penalized(factors, 1.0, 1.0)

            def loss(log_alpha: float, params: Floats = params) -> float:
                return of_alpha * math.exp(log_alpha) - self.loglike(
                    np.append(params, math.exp(log_alpha))
                )

            shape, earlier = (
                math.exp(minimize_scalar(loss, bounds=(-20, 10), options={"xatol": 1e-9}).x),
                shape,
            )
            if abs(shape - earlier) < 1e-6 * (shape + 1e-3):
                return np.append(params, shape), converged
        return np.append(params, shape), False


LogitResults = ProbitResults = BinaryResults
PoissonResults = CountResults
__getattr__ = refusing(__name__)
