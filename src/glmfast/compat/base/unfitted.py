"""What the models share before any fit: their data, their linear predictor and its terms."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.base.data import ModelData, read_formula
from glmfast.compat.base.hypotheses import ScoreTestResult, score_test
from glmfast.compat.tools.sm_exceptions import ValueWarning, warn
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.solver.passes import row_terms
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows


class UnfittedModel:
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
        return exog @ np.asarray(params)[: exog.shape[-1]] + shift + np.asarray(_or_zero(offset))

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

    def _forget_rows(self) -> None:
        _ = self.df_resid
        self.data.forget_rows()
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, None)


def _or_zero(shift: Any) -> Any:
    return 0.0 if shift is None else shift
