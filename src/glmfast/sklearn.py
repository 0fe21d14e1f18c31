"""Estimators for scikit-learn's pipelines and searches."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        check_X_y,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "glmfast.sklearn needs scikit-learn: pip install 'glmfast[sklearn]'"
    ) from error

from glmfast import options
from glmfast.design import tables
from glmfast.design.arrays import default_names, read_arrays, with_ones
from glmfast.design.columns import Factor
from glmfast.design.frames import Frame
from glmfast.design.inputs import MAX_COEFFICIENTS, Inputs
from glmfast.errors import InputError
from glmfast.families.names import resolve_family
from glmfast.fitting.data import DataInMemory
from glmfast.fitting.joint import fit_joint
from glmfast.fitting.options import read_options
from glmfast.formulas.parsing import Atom, Formula, spell
from glmfast.models.elastic_net import elastic_net
from glmfast.models.glm import GLM
from glmfast.models.multinomial import MultinomialFit, read_classes

__all__ = ["GLMClassifier", "GLMRegressor"]


class _Estimator(BaseEstimator):
    def _read(self, X: Any, y: Any = "no_validation", *, reset: bool) -> Any:
        """A frame with factors stays one, as a dict of its columns. All else becomes numbers."""
        if reset:
            self._by_formula = _has_factors(X)
        if not self._by_formula:
            return validate_data(self, X, y, reset=reset, accept_sparse="csr")
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        frame = Frame(X)
        columns = {name: frame.column(name) for name in frame.names}
        for name, column in columns.items():
            if (gaps := column.missing()) is not None and gaps.any():
                raise InputError(
                    f"{name!r} is missing (NaN) in row {np.argmax(gaps)}. Impute it first."
                )
        return (columns, check_X_y(np.zeros((frame.n_rows, 1)), y)[1]) if reset else columns

    def _model(self, X: Any, y: Any, sample_weight: Any, family: Any) -> GLM:
        intercept = options.flag("fit_intercept", self.fit_intercept)
        weights = _read_weights(sample_weight, len(y))
        if self._by_formula:
            name = next(name for k in range(len(X) + 1) if (name := "y" + "_" * k) not in X)
            terms = [(Atom(column),) for column in X]
            formula = spell(
                Formula("", (Atom(name),), ((), *terms) if intercept else tuple(terms), ())
            )
            limit = 2**31 if self.alpha else MAX_COEFFICIENTS
            return GLM.from_formula(
                formula, {**X, name: y}, family, var_weights=weights, max_coefficients=limit
            )
        names = getattr(self, "feature_names_in_", None)
        read = partial(_read_matrix, y, X, weights, intercept, names)
        return GLM._of(DataInMemory(read, family), family, MAX_COEFFICIENTS)

    def _fit(self, model: GLM) -> None:
        shared = {"maxiter": self.max_iter, "threads": self.threads, "progress": False}
        if (
            options.number("alpha", self.alpha) == 0
            and 0 <= options.number("l1_ratio", self.l1_ratio) <= 1
        ):
            self.fit_: Any = model.fit(**shared)
        else:
            self.fit_ = elastic_net(
                model, self.alpha, self.l1_ratio, self.standardize, **shared
            ).at(self.alpha)

    def _coefficient_table(self) -> Any:
        """A row for each linear predictor, with 0 for aliased columns. It sets `n_iter_` too."""
        parts = self.fit_._parts
        self.n_iter_ = max(parts.facts.iterations, 1)
        return parts.predictors[0].coefficients(parts.estimates.coefficients).T

    def _split(self, coefficients: Any) -> tuple[Any, Any]:
        """The intercept and the others, along the last axis."""
        if self.fit_intercept:
            return coefficients[..., 0], coefficients[..., 1:]
        return np.zeros(coefficients.shape[:-1]), coefficients

    def _predicted(self, X: Any, which: str) -> Any:
        check_is_fitted(self)
        return np.asarray(self.fit_.predict(self._read(X, reset=False), which=which))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GLMRegressor(RegressorMixin, _Estimator):
    """A generalized linear model, without a penalty by default.

    Parameters
    ----------
    family, link
        As in `glmfast.glm`.
    alpha, l1_ratio, standardize
        As in `glmfast.elastic_net`.
    fit_intercept
        Whether to add one.
    max_iter, threads
        As `maxiter` and `threads` in `glmfast.GLM.fit`.

    Attributes
    ----------
    fit_
        The underlying fit, with its `summary()`. `sample_weight` is its `var_weights`.
    coef_, intercept_
        An aliased column has 0. A frame's text and categorical columns have a coefficient for each
        level but the first.

    Examples
    --------
    >>> GLMRegressor("poisson").fit([[0], [0], [1], [1]], [1, 3, 4, 8]).predict([[1]]).round(6)
    array([6.])
    """

    def __init__(
        self,
        family: Any = "gaussian",
        link: Any = None,
        *,
        alpha: float = 0.0,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 100,
        threads: int | None = None,
    ) -> None:
        self.family, self.link, self.alpha, self.l1_ratio = family, link, alpha, l1_ratio
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.max_iter, self.threads = max_iter, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = self._read(X, y, reset=True)
        self._fit(
            self._model(
                X, y.astype(np.float64), sample_weight, resolve_family(self.family, self.link)
            )
        )
        intercept, self.coef_ = self._split(self._coefficient_table()[0])
        self.intercept_ = float(intercept)
        return self

    def predict(self, X: Any) -> Any:
        return self._predicted(X, "mean")


class GLMClassifier(ClassifierMixin, _Estimator):
    """A binomial model of two classes, or a multinomial logit model of more.

    The parameters and attributes are those of `GLMRegressor`, without the family. A penalty, or a
    link other than the logit, needs two classes. With more, `coef_` has a row for each class, and
    zeros for the first.

    Examples
    --------
    >>> X, y = [[0], [0], [0], [1], [1], [1]], ["a", "a", "b", "a", "b", "b"]
    >>> GLMClassifier().fit(X, y).predict([[1]]).tolist()
    ['b']
    """

    def __init__(
        self,
        link: Any = "logit",
        *,
        alpha: float = 0.0,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 100,
        threads: int | None = None,
    ) -> None:
        self.link, self.alpha, self.l1_ratio = link, alpha, l1_ratio
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.max_iter, self.threads = max_iter, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = self._read(X, y, reset=True)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = _read_weights(sample_weight, len(y))
        # A class whose weights are all zero keeps its column of probabilities, which is zero.
        self._present = np.flatnonzero(np.bincount(codes, weights))
        if len(self._present) < 2:
            raise InputError(
                f"y has only one class with weight, {self.classes_[self._present[0]]!r}."
            )
        codes = (
            np.searchsorted(self._present, codes)
            .clip(max=len(self._present) - 1)
            .astype(np.float64)
        )
        family = resolve_family("binomial", self.link)
        if len(self._present) == 2:
            self._fit(self._model(X, codes, weights, family))
        else:
            if self.alpha != 0 or family.link.name != "logit":
                raise InputError(
                    "with more than two classes, alpha must be 0 and the link the logit. For a "
                    "penalty, wrap the estimator in OneVsRestClassifier."
                )
            inputs: Any = (
                self._model(X, codes, weights, resolve_family("gaussian"))._data.prepared().inputs
            )
            inputs = replace(inputs, classes=tuple(self.classes_[self._present].tolist()))
            chosen = read_options(None, maxiter=self.max_iter, threads=self.threads, progress=False)
            prepare = partial(read_classes, None)
            self.fit_ = MultinomialFit(
                fit_joint(
                    MultinomialFit, prepare, [inputs], [], chosen, None, MAX_COEFFICIENTS, None
                )
            )
        table = self._coefficient_table()
        if len(self.classes_) > 2:
            whole = np.zeros((len(self.classes_), table.shape[1]))
            whole[self._present[1:]], table = table, whole
        self.intercept_, self.coef_ = self._split(table.copy())
        return self

    def decision_function(self, X: Any) -> Any:
        eta = self._predicted(X, "linear")
        if len(self.classes_) == 2:
            return eta
        scores = np.full((len(eta), len(self.classes_)), -np.inf)
        scores[:, self._present] = np.column_stack([np.zeros(len(eta)), eta])
        return scores

    def predict_proba(self, X: Any) -> Any:
        check_is_fitted(self)
        if len(self._present) == 2:
            second = self._predicted(X, "mean")
            chances = np.column_stack([1 - second, second])
        else:
            chances = self._predicted(X, "probabilities")
        table = np.zeros((len(chances), len(self.classes_)))
        table[:, self._present] = chances
        return table

    def predict(self, X: Any) -> Any:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


def _has_factors(X: Any) -> bool:
    if tables.named_columns(X) is None or getattr(X, "ndim", 2) == 1:
        return False
    frame = Frame(X)
    return any(isinstance(frame.column(name), Factor) for name in frame.names)


def _read_matrix(
    y: Any, X: Any, weights: Any, intercept: bool, names: Any, also_drop: Any
) -> Inputs:
    inputs: Any = read_arrays(
        y, X, {} if weights is None else {"var_weights": weights}, "raise", also_drop
    )
    columns = default_names(X.shape[1], None) if names is None else tuple(names)
    encoding = replace(
        inputs.encoding,
        column_names=("Intercept", *columns) if intercept else columns,
        constant=0 if intercept else None,
        by_name=names is not None,
        labelled=names is not None,
        adds_constant=intercept,
    )
    return replace(
        inputs, design=with_ones(inputs.design) if intercept else inputs.design, encoding=encoding
    )


def _read_weights(sample_weight: Any, n_rows: int) -> Any:
    if sample_weight is None:
        return None
    given = np.full(n_rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but y has {n_rows:,} rows.")
    if not weights.any():
        raise InputError("every sample weight is zero.")
    return weights
