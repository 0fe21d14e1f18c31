"""What the regressor and the classifier share."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data

from glmfast import options
from glmfast._types import Floats
from glmfast.design.frames import Frame
from glmfast.design.inputs import MAX_COEFFICIENTS
from glmfast.errors import DataWarning, InputError, listing, warn
from glmfast.families import Family
from glmfast.fitting.data import DataInMemory
from glmfast.models.elastic_net import elastic_net
from glmfast.models.glm import GLM
from glmfast.results.new_rows import UNSEEN
from glmfast.sklearn import inputs
from glmfast.sklearn.levels import KnownLevels, learn_levels, rows_of_absent_levels

# They are asked for by default, as a model that went without them would be another model.
SHIFTS = {"offset": True, "exposure": True}


class GLMBase(BaseEstimator):
    # For the pickles of a release that lacked them.
    formula: str | None = None
    unseen, keep_data = "raise", True
    _levels: Mapping[str, KnownLevels] = {}
    _columns: list[str] | None = None
    _array_shifts: tuple[str, ...] = ()

    fit_: Any

    @property
    def coef_(self) -> Any:
        if "coef_" not in vars(self):
            raise AttributeError("coef_ exists once the estimator is fitted.")
        # The selectors take coef_ to have an entry for each column, which a factor's has not, and
        # turn to feature_importances_ only if there is no coef_.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if self._by_formula and caller.startswith("sklearn.feature_selection"):
            raise AttributeError("coef_ is by level. feature_importances_ is by column.")
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, values: Any) -> None:
        self.__dict__["coef_"] = values

    def _read_training(self, X: Any, y: Any, shifts: Mapping[str, Any]) -> tuple[Any, Any]:
        """A table with factors or a formula stays one. All else becomes numbers."""
        options.one_of("unseen", self.unseen, UNSEEN)
        is_named = self.formula is not None or any(isinstance(own, str) for own in shifts.values())
        if is_named and not inputs.is_table(X):
            raise InputError(
                "a formula or a column's name needs X as a table. In a pipeline, call "
                "set_output(transform='pandas'). RFE always passes on an array."
            )
        self._by_formula = is_named or (inputs.is_table(X) and inputs.has_factors(X))
        self._levels = {}
        self._array_shifts = tuple(role for role in shifts if not isinstance(shifts[role], str))
        if not self._by_formula:
            return validate_data(self, X, y, accept_sparse="csr")
        validate_data(self, X, y, skip_check_array=True)
        frame = Frame(X)
        return frame, check_X_y(np.zeros((frame.n_rows, 1)), y)[1]

    def _model(self, X: Any, y: Any, family: Family, vectors: Mapping[str, Any]) -> GLM:
        intercept = options.flag("fit_intercept", self.fit_intercept)
        vectors = {role: own for role, own in vectors.items() if own is not None}
        if not self._by_formula:
            names = getattr(self, "feature_names_in_", None)
            read = partial(inputs.read_matrix, y, X, vectors, intercept, names)
            return GLM._of(DataInMemory(read, family), family, MAX_COEFFICIENTS)
        formula, response = inputs.whole_formula(self.formula, X.names, vectors, intercept)
        if self.formula is None:
            inputs.refuse_gaps(X, X.names)
        model = GLM.from_formula(
            formula,
            {**{name: X.values(name) for name in X.names}, response: y},
            family,
            missing="raise",
            max_coefficients=2**31 if self.alpha else MAX_COEFFICIENTS,
            **vectors,
        )
        encoding: Any = model._data.prepared().encoding
        self._columns = [name for name in encoding._columns_read if name in X]
        self._levels = learn_levels(X, self._columns)
        return model

    @property
    def _is_penalized(self) -> bool:
        if not 0 <= options.number("l1_ratio", self.l1_ratio) <= 1:
            raise InputError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio!r}.")
        if not options.number("alpha", self.alpha) >= 0:
            raise InputError(f"alpha cannot be negative, but it is {self.alpha!r}.")
        return bool(self.alpha)

    @property
    def _fit_options(self) -> dict[str, Any]:
        return {"maxiter": self.max_iter, "threads": self.threads, "progress": False}

    def _fit_glm(self, model: GLM) -> Any:
        if not self._is_penalized:
            return model.fit(**self._fit_options)
        path = elastic_net(model, self.alpha, self.l1_ratio, self.standardize, **self._fit_options)
        return path.at(self.alpha)

    def _adopt(self, fit: Any, X: Any) -> tuple[Floats, Floats]:
        """Returns the intercepts and the other coefficients, a row for each linear predictor."""
        if parts := getattr(fit, "_parts", None):
            encoding, iterations = parts.predictors[0].encoding, parts.facts.iterations
            table = parts.predictors[0].coefficients(parts.estimates.coefficients).T.copy()
        else:
            encoding, iterations, table = fit._encoding, fit.iterations, fit._table.T.copy()
        self.fit_ = fit if options.flag("keep_data", self.keep_data) else fit.without_data()
        self.n_iter_ = max(iterations, 1)
        if self._by_formula:
            has_intercept = any(not term.factors for term in encoding.terms)
            self.feature_importances_ = _importances(encoding, table, X.names)
        else:
            has_intercept = bool(self.fit_intercept)
            self.feature_importances_ = np.abs(table[:, has_intercept:]).sum(axis=0)
        return table[:, 0] if has_intercept else np.zeros(len(table)), table[:, has_intercept:]

    def _predicted(self, X: Any, which: str, shifts: Mapping[str, Any]) -> Any:
        check_is_fitted(self)
        if lacking := [role for role in self._array_shifts if role not in shifts]:
            raise InputError(
                f"the model was fitted with an array as its {lacking[0]}, so predict needs "
                f"{lacking[0]}= too. Under scikit-learn's metadata routing, score and "
                "DevianceScorer pass it on; its other scorers, cross_val_predict and a search's "
                "predict never do. For those, keep it as a column of X, and fit with "
                f"{lacking[0]}='its name'."
            )
        predict = partial(self.fit_.predict, which=which, **shifts)
        if not self._by_formula:
            return np.array(predict(validate_data(self, X, reset=False, accept_sparse="csr")))
        validate_data(self, X, reset=False, skip_check_array=True)
        frame = Frame(X)
        inputs.refuse_gaps(frame, frame.names if self._columns is None else self._columns)
        if not (by_column := rows_of_absent_levels(frame, self._levels)):
            return np.array(predict(X, unseen=self.unseen))
        is_absent = np.logical_or.reduce(list(by_column.values()))
        values, strict = (np.array(predict(X, unseen=rule)) for rule in ("baseline", "nan"))
        is_unseen = np.isnan(strict).reshape(len(strict), -1).any(axis=1)
        if (is_new := is_unseen & ~is_absent).any() and self.unseen == "raise":
            raise InputError(
                f"{frame.labels().some(is_new)} have a level that was neither fitted on nor among "
                "the column's categories. Declare it, or pass unseen='baseline'."
            )
        # Under a penalty, zero is that level's best coefficient. Without one, nothing is known.
        if (is_unseen & is_absent).any() and not self.alpha and self.unseen == "raise":
            warn(
                f"{frame.labels().some(is_absent)} have a category of "
                f"{listing(list(map(repr, by_column)))} that had no training rows. It is taken as "
                "the baseline; unseen='baseline' does so without this warning.",
                DataWarning,
            )
        values[is_new & (self.unseen == "nan")] = np.nan
        return values

    def __sklearn_is_fitted__(self) -> bool:
        return "fit_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _importances(encoding: Any, table: Floats, names: list[str]) -> Floats:
    """A term counts with the range of its coefficients and zero, which no baseline changes."""
    columns_of = {own.expression.text: own.expression.columns for own in encoding.predictors}
    totals = dict.fromkeys(names, 0.0)
    for term in encoding.terms:
        own = table[:, list(term.columns)]
        size = np.sum(own.max(axis=1, initial=0) - own.min(axis=1, initial=0))
        for name in {name for factor in term.factors for name in columns_of[factor]} & {*names}:
            totals[name] += size
    return np.array(list(totals.values()))
