"""What the models share: their data, their linear predictor, and the way to glmfast's fit."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

import glmfast as gf
from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.base.data import ModelData, read_formula
from glmfast.compat.base.hypotheses import ScoreTestResult, read_restriction, score_test
from glmfast.compat.tools.sm_exceptions import ValueWarning, translated_warnings, warn
from glmfast.design.arrays import read_arrays
from glmfast.design.inputs import MAX_COEFFICIENTS, Inputs
from glmfast.design.matrix import Design
from glmfast.errors import InputError, withholding_warnings
from glmfast.fitting.data import DataInMemory
from glmfast.results.parts import Parts
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.passes import row_terms
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows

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


class Model:
    """Its rows' terms are those of a GLM, unless a subclass has others."""

    family: Any
    k_extra = 0
    _roles: ClassVar[tuple[str, ...]] = ("offset", "exposure")
    _settings: ClassVar[tuple[str, ...]] = ()
    _most_responses: ClassVar[int] = 1

    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str,
        given: Mapping[str, Any],
        unknown: Mapping[str, Any],
    ) -> None:
        if unknown := {k: v for k, v in unknown.items() if k not in ("hasconst", "check_rank")}:
            warn(f"unknown kwargs {list(unknown)!r} are not used.", ValueWarning)
        self.data = data = ModelData(endog, exog, missing, given)
        self.endog, self.exog = data.endog, data.exog
        self._names = {
            role: getattr(own, "name", None) for role, own in given.items() if own is not None
        }
        self.offset: Any = data.vectors.get("offset")
        self.exposure: Any = None
        if "exposure" in data.vectors:
            with np.errstate(all="ignore"):
                self.exposure = np.log(data.vectors["exposure"])

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Self:
        """The formula is patsy's, as in statsmodels."""
        data = data.to_pandas() if hasattr(data, "to_pandas") else data
        vectors = {role: kwargs.pop(role) for role in cls._roles if kwargs.get(role) is not None}
        if subset is not None:
            chosen = data.assign(__place=np.arange(len(data))).loc[subset, "__place"].to_numpy()
            vectors = {
                k: np.asarray(v)[chosen] if np.shape(v) == (len(data),) else v
                for k, v in vectors.items()
            }
            data = data.iloc[chosen]
        missing = kwargs.pop("missing", "drop")
        endog, exog, vectors = read_formula(
            formula, data, missing, vectors, kwargs.pop("eval_env", None)
        )
        if endog.shape[1] > cls._most_responses:
            raise InputError(
                f"the response is an array with multiple columns, {list(endog)}, as text or "
                "booleans become. Code it as numbers."
            )
        recipe = exog.design_info
        if drop_cols is not None:
            exog = exog.drop(columns=list(drop_cols))
            recipe = recipe.subset([name for name in recipe.term_names if name not in drop_cols])
        given = kwargs | vectors
        model = cls(endog, exog, *args, missing="drop" if missing == "none" else missing, **given)  # type: ignore[misc]
        model.data.formula, model.data.frame, model.data.model_spec = formula, data, recipe
        return model

    @property
    def formula(self) -> str:
        if self.data.formula is None:
            raise AttributeError("this model has no formula.")
        return self.data.formula

    @property
    def endog_names(self) -> Any:
        return self.data.ynames

    @property
    def exog_names(self) -> list[Any]:
        return self.data.xnames

    @property
    def k_constant(self) -> int:
        return self.data.k_constant

    @cached_property
    def df_model(self) -> Any:
        return find_rank(self._rows)[0].rank - 1

    @cached_property
    def df_resid(self) -> Any:
        return self._rows.totals.n_observations - self.df_model - 1

    def initialize(self) -> None:
        for name in ("df_model", "df_resid"):
            vars(self).pop(name, None)

    def information(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        return self.hessian(params, *args, **kwargs)  # type: ignore[attr-defined]

    def _get_init_kwds(self) -> dict[str, Any]:
        vectors = {role: self.data.vectors.get(role) for role in self._roles}
        return vectors | {name: getattr(self, name) for name in self._settings}

    # The linear predictor, and the rows' terms.

    @property
    def _shift(self) -> Any:
        return _or_zero(self.offset) + _or_zero(self.exposure)

    def _linear(
        self, params: Any, exog: Any = None, offset: Any = None, exposure: Any = None
    ) -> Floats:
        """As in statsmodels, new rows have no offset unless they are given one."""
        if exposure is not None:
            self.family._for_fit().link._require_log()
        if exog is None:
            offset = _or_zero(self.offset) if offset is None else offset
            shift = _or_zero(self.exposure) if exposure is None else np.log(np.asarray(exposure))
            exog = self._exog
        else:
            shift = 0.0 if exposure is None else np.log(np.asarray(exposure))
        exog = np.asarray(exog)
        return (
            exog @ np.asarray(params)[: exog.shape[-1]]
            + shift
            + np.asarray(0.0 if offset is None else offset)
        )

    @property
    def _exog(self) -> Floats:
        if self.exog is None:
            raise InputError("the rows were removed by remove_data, and this needs them.")
        return self.exog

    def _weights(self) -> dict[str, Floats]:
        return {}

    @property
    def _rows(self) -> Rows:
        weights = self._weights()
        product = np.prod(list(weights.values()), axis=0) if weights else None
        design = Design(len(self._exog), (self.exog,))
        return Rows(
            design, np.ascontiguousarray(self.endog), product, None, weights.get("freq_weights")
        )

    def _terms(self, params: Any, name: str, observed: bool = True) -> Floats:
        eta = np.ascontiguousarray(self._linear(params), np.float64)
        return row_terms(self._rows, self.family._for_fit(), eta, name, observed=observed)[0]

    def _gram(self, weights: Floats) -> Floats:
        return self._rows.design.gram(np.ascontiguousarray(weights))

    def _leverages(self, params: Floats, observed: bool) -> Floats:
        weights = self._terms(params, "information", observed)
        inverse: Any = np.linalg.pinv(self._gram(weights), hermitian=True)
        return weights * self._rows.design.quadratic_forms(inverse)

    def _scores_and_information(
        self, params: Floats, observed: bool, restricted: Any
    ) -> tuple[Floats, Floats]:
        """The dispersion is that of the `restricted` model."""
        raise NotImplementedError

    def _score_test(
        self,
        params: Floats,
        exog_extra: Any,
        matrix: Floats | None,
        count: int | None,
        hypothesis: str,
        is_robust: bool,
        observed: bool,
    ) -> ScoreTestResult:
        model, width = self, self.data.n_columns
        if exog_extra is not None:
            model = self._with_design(np.column_stack([self._exog, exog_extra]))
            added = model.data.n_columns - width
            params, count = np.insert(params, width, np.zeros(added)), added + (count or 0)
            matrix = np.eye(len(params))[width : width + added]
        elif count is None and matrix is None:
            raise InputError(
                "a score test needs exog_extra, k_constraints, or a fit by fit_constrained."
            )
        scores, information = model._scores_and_information(params, observed, self)
        count = len(() if matrix is None else matrix) if count is None else count
        return score_test(scores, information, matrix, count, hypothesis, is_robust)

    # Fitting.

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

    def _with_design(self, exog: Floats, shift: Any = 0.0) -> Self:
        """With other columns, and more in the offset."""
        other = copy.copy(self)
        other.data = ModelData(self.endog, exog, "none", {})
        other.data.xnames += self.data.xnames[self.data.n_columns :]
        other.exog = other.data.exog
        if np.ndim(shift):
            other.offset = _or_zero(self.offset) + shift
        other.initialize()
        return other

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

    def _forget_rows(self) -> None:
        _ = self.df_resid
        self.data.forget_rows()
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, None)


def _or_zero(shift: Any) -> Any:
    return 0.0 if shift is None else shift


class Constraints(NamedTuple):
    """coefs · params = constants."""

    coefs: Floats
    constants: Floats
