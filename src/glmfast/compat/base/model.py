"""The way from statsmodels' options to glmfast's fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

import glmfast as gf
from glmfast import options
from glmfast._types import Floats
from glmfast.compat.base.hypotheses import read_restriction
from glmfast.compat.base.unfitted import UnfittedModel
from glmfast.compat.tools.sm_exceptions import ValueWarning, translated_warnings, warn
from glmfast.design.arrays import read_arrays
from glmfast.design.inputs import MAX_COEFFICIENTS, Inputs
from glmfast.errors import InputError, withholding_warnings
from glmfast.fitting.data import DataInMemory
from glmfast.results.parts import Parts
from glmfast.solver.cholesky import inverse_of_indefinite

_METHODS = (
    *("IRLS", "newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize"),
)
# They steer an optimiser, and the optimum is the same.
_OF_OPTIMISERS = {
    *("avextol", "epsilon", "extra_fit_funcs", "factr", "fargs", "ftol", "full_output", "gtol"),
    *("m", "maxfun", "max_start_irls", "min_method", "minimizer", "niter", "niter_success", "norm"),
    *("optim_kwds_prelim", "pgtol", "retall", "ridge_factor", "seed", "skip_hessian"),
    *("start_direc", "trust_radius"),
    *("stepsize", "T", "interval", "tol_criterion", "wls_method", "xtol", "attach_wls", "rng"),
    *("warn_convergence", "approx_grad", "loglike_and_score"),
}
_COV_ALIASES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}


class Request(NamedTuple):
    """How to fit."""

    start: Any = None
    maxiter: int = 100
    tolerance: float = 1e-8  # in standard errors
    scale: Any = None
    cov_type: str = "nonrobust"
    cov_kwds: Mapping[str, Any] | None = None
    is_observed: bool = False  # whether model-based errors come from the observed information
    of_optimiser: Mapping[str, Any] = {}  # which are only recorded


class Outcome(NamedTuple):
    params: Floats
    covariance: Floats
    scale: float
    parts: Parts
    fit: Any = None  # glmfast's own, if it is of these very columns


class Constraints(NamedTuple):
    """coefs · params = constants."""

    coefs: Floats
    constants: Floats


class Model(UnfittedModel):
    def _request(
        self,
        start_params: Any,
        method: str,
        maxiter: int,
        given: Mapping[str, Any],
        **settings: Any,
    ) -> Request:
        options.one_of("method", method, _METHODS)
        given = dict(given)
        tolerances = [given.pop(name, None) for name in ("tol", "atol", "rtol")]
        # statsmodels passes over any other name, so scripts that run there may have some.
        if unknown := [name for name in given if name not in _OF_OPTIMISERS]:
            warn(f"{unknown} are not options of fit, and have no effect.", ValueWarning)
        # None of statsmodels' tolerances is in standard errors, so they can only tighten the stop.
        tolerance = max(min([Request().tolerance, *filter(None, tolerances)]), 1e-12)
        return Request(start_params, int(maxiter), tolerance, of_optimiser=given, **settings)

    def _inputs(self, also_drop: Any = None, is_all_penalized: bool = False) -> Inputs:
        vectors = self._weights() | ({"offset": self._shift} if np.ndim(self._shift) else {})
        inputs: Any = read_arrays(self.endog, self._exog, vectors, "raise", also_drop)
        names = tuple(map(str, self.data.xnames_of_columns))
        encoding = replace(
            inputs.encoding, constant=None if is_all_penalized else inputs.encoding.constant
        )
        if len(set(names)) == len(names) == inputs.design.n_columns:
            encoding = replace(encoding, column_names=names)
        return replace(inputs, encoding=encoding)

    def _glm(self, is_all_penalized: bool = False) -> gf.GLM:
        family, read = (
            self.family._for_fit(),
            partial(self._inputs, is_all_penalized=is_all_penalized),
        )
        return gf.GLM._of(DataInMemory(read, family), family, MAX_COEFFICIENTS)

    def _covariance_options(self, request: Request) -> tuple[dict[str, Any], float]:
        """glmfast's, and a factor on the result."""
        kind, words = (
            _COV_ALIASES.get(request.cov_type, request.cov_type),
            dict(request.cov_kwds or {}),
        )
        factor = words.pop("scaling_factor", None) or 1.0
        if kind in ("fixed scale", "fixed_scale"):
            return {"scale": words.pop("scale", 1.0)}, factor
        for key in ("groups", "time"):  # they go by position, as in statsmodels
            if hasattr(words.get(key), "to_numpy"):
                words[key] = words[key].to_numpy()
        words.pop("adjust_df", None)
        return {"cov_type": kind, "cov_kwds": words or None}, factor

    def _estimate(self, request: Request) -> Outcome:
        covariance, factor = self._covariance_options(request)
        settings = {
            "tol": request.tolerance,
            "scale": request.scale,
            "progress": False,
            **covariance,
        }
        start = None if request.start is None else np.asarray(request.start, float)
        with translated_warnings():
            model = self._glm()
            if start is not None and request.maxiter and not self._is_valid_start(model, start):
                start = None
            fit = model.fit(start, request.maxiter, **settings)
        parts, matrix = fit._parts, fit._parts.estimates.covariance.matrix()
        if (
            request.is_observed
            and parts.facts.cov_type == "nonrobust"
            and not model.family._canonical
        ):
            kept = np.ix_(*[~parts.estimates.is_aliased] * 2)
            information = self._gram(self._terms(parts.estimates.coefficients, "information"))
            matrix[kept] = fit.scale * inverse_of_indefinite(information[kept])
        return self._concluded(parts, parts.estimates.coefficients, factor * matrix)._replace(
            fit=fit
        )

    def _is_valid_start(self, model: gf.GLM, start: Floats) -> bool:
        """A wrong length is an error all the same."""
        try:
            model._valid_start(start, model._data.prepared())
        except InputError:
            return start.shape != (self.data.n_columns,)
        return True

    def _concluded(self, parts: Parts, params: Floats, covariance: Floats) -> Outcome:
        """Collinear columns share their effect, as statsmodels' pseudo-inverse has them do."""
        estimates = parts.estimates
        if len(estimates.aliased):
            directions = estimates.aliased.directions
            projection = np.eye(len(params)) - directions @ np.linalg.pinv(directions)
            params, covariance = projection @ params, projection @ covariance @ projection
        covariance[estimates.is_separated] = covariance[:, estimates.is_separated] = np.nan
        vars(self).setdefault("df_model", parts.facts.rank - 1 - self.k_extra)
        return Outcome(params.copy(), covariance, parts.facts.scale, parts)

    def _null(self, scale: Any = None) -> tuple[Self, Floats]:
        """The model of a constant, and its parameters."""
        model = self._with_design(np.ones((len(self._exog), 1)))
        with withholding_warnings():
            return model, model._estimate(Request(scale=scale)).params

    def _of_subspace(self, request: Request, directions: Floats, origin: Floats) -> Outcome:
        """Where the coefficients are origin + directions · (free ones)."""
        from scipy.linalg import block_diag

        model = self._with_design(
            self._exog @ directions, self._exog @ origin if origin.any() else 0.0
        )
        found = model._estimate(request._replace(start=None))
        back = block_diag(directions, np.eye(self.k_extra))
        params = back @ found.params + np.append(origin, np.zeros(self.k_extra))
        return found._replace(params=params, covariance=back @ found.covariance @ back.T, fit=None)

    def _constrained(self, constraints: Any, request: Request) -> tuple[Outcome, Any]:
        from scipy.linalg import null_space

        matrix, values = read_restriction(constraints, self.data.xnames_of_columns)
        origin: Any = np.linalg.lstsq(matrix, values)[0]
        if not np.allclose(matrix @ origin, values):
            raise InputError("the constraints contradict each other.")
        directions = null_space(matrix)
        directions[np.abs(directions) < 1e-14] = 0  # a fixed coefficient has no error at all
        return self._of_subspace(request, directions, origin), Constraints(matrix, values)

    def _penalized(self, alpha: Any, l1_ratio: float, total: float) -> tuple[Floats, bool]:
        """Minimises −llf / total plus the penalty."""
        factors = np.broadcast_to(np.asarray(alpha, float), self.data.n_columns)
        if not factors.any():
            found = self._estimate(Request())
            return found.params, found.parts.facts.converged
        size = factors.max() * total / self._rows.totals.weight
        with translated_warnings():
            path = gf.elastic_net(
                self._glm(is_all_penalized=True),
                [size],
                l1_ratio,
                False,
                penalty_factors=factors / factors.max(),
                tol=1e-10,
                progress=False,
            )
            fit = path.at(size)
        return fit._parts.estimates.coefficients.copy(), fit.converged
