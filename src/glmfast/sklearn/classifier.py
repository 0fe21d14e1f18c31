"""A binomial or multinomial model as a scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from glmfast import options
from glmfast.design.inputs import MAX_COEFFICIENTS
from glmfast.errors import InputError
from glmfast.families import Binomial, Gaussian
from glmfast.fitting.joint import fit_joint
from glmfast.fitting.options import read_options
from glmfast.models.multinomial import MultinomialFit, read_classes
from glmfast.penalized.classes import fit_classes
from glmfast.penalized.standardized import Penalty
from glmfast.sklearn.base import GLMBase
from glmfast.sklearn.inputs import read_shifts, read_weights

_NO_OFFSET = "an offset needs two classes, as it is not clear whose it would be."
_OFFSET = {"offset": True}


class GLMClassifier(ClassifierMixin, GLMBase):
    """A binomial model of two classes, or a multinomial logit model of more.

    The parameters and attributes are those of `GLMRegressor`, without the family. An offset, or a
    link other than the logit, needs two classes. With more, `coef_` has a row for each class, and
    without a penalty the first has zeros.

    Parameters
    ----------
    class_weight
        A dict by class, or ``"balanced"`` for equal totals. It multiplies `sample_weight`.

    Examples
    --------
    >>> X, y = [[0], [0], [0], [1], [1], [1]], ["a", "a", "b", "a", "b", "b"]
    >>> GLMClassifier().fit(X, y).predict([[1]]).tolist()
    ['b']
    """

    __metadata_request__fit = __metadata_request__predict = __metadata_request__score = _OFFSET
    __metadata_request__predict_proba = __metadata_request__predict_log_proba = _OFFSET
    __metadata_request__decision_function = _OFFSET
    class_weight: Any = None

    def __init__(
        self,
        link: Any = "logit",
        *,
        formula: str | None = None,
        alpha: float = 0.0,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        class_weight: Any = None,
        unseen: str = "raise",
        keep_data: bool = True,
        max_iter: int = 100,
        threads: int | None = None,
    ) -> None:
        self.link, self.formula, self.class_weight = link, formula, class_weight
        self.alpha, self.l1_ratio, self.standardize = alpha, l1_ratio, standardize
        self.fit_intercept, self.unseen, self.keep_data = fit_intercept, unseen, keep_data
        self.max_iter, self.threads = max_iter, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        shifts = read_shifts(offset, None)
        X, y = self._read_training(X, y, shifts)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = self._weights(y, codes, read_weights(sample_weight, len(y)))
        # A class whose weights are all zero keeps its column of probabilities, which is zero.
        self._present = present = np.flatnonzero(np.bincount(codes, weights))
        if len(present) < 2:
            raise InputError(
                f"y has only one class with weight, {self.classes_[present].tolist()}."
            )
        codes = np.searchsorted(present, codes).clip(max=len(present) - 1).astype(np.float64)
        vectors = {"var_weights": weights, **shifts}
        if len(present) == 2:
            fit = self._fit_glm(self._model(X, codes, Binomial(self.link), vectors))
        else:
            fit = self._fit_many(X, codes, vectors)
        intercepts, coefficients = self._adopt(fit, X)
        if len(self.classes_) > 2:
            whole = np.zeros((len(self.classes_), 1 + coefficients.shape[1]))
            whole[present[-len(intercepts) :]] = np.column_stack([intercepts, coefficients])
            intercepts, coefficients = whole[:, 0], whole[:, 1:]
        self.intercept_, self.coef_ = intercepts, coefficients
        return self

    def decision_function(self, X: Any, *, offset: Any = None) -> Any:
        eta = self._predicted(X, "linear", self._shifts(offset))
        if len(self.classes_) == 2:
            return eta
        columns = eta.reshape(len(eta), -1)
        if columns.shape[1] < len(self._present):
            columns = np.column_stack([np.zeros(len(eta)), columns])
        return self._for_all_classes(columns, -np.inf)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Any:
        shifts = self._shifts(offset)
        if len(self._present) > 2:
            return self._for_all_classes(self._predicted(X, "probabilities", shifts), 0.0)
        second = self._predicted(X, "mean", shifts)
        return self._for_all_classes(np.column_stack([1 - second, second]), 0.0)

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Any:
        """Under the logit link it stays finite where a probability rounds to 0."""
        check_is_fitted(self)
        if Binomial(self.link).link.name != "logit":
            with np.errstate(divide="ignore"):
                return np.log(self.predict_proba(X, offset=offset))
        eta = self.decision_function(X, offset=offset)
        scores = eta if eta.ndim == 2 else np.column_stack([np.zeros(len(eta)), eta])
        return scipy.special.log_softmax(scores, axis=1)

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        chances = self.predict_proba(X, offset=offset)
        if (unknown := np.isnan(chances).any(axis=1)).any():
            raise InputError(
                f"row {unknown.argmax()} has an unseen level, and a class cannot be NaN. Use "
                "predict_proba, or unseen='baseline'."
            )
        return self.classes_[chances.argmax(axis=1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The share of rows that are classed rightly."""
        predicted = self.predict(X, offset=offset)
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    def _weights(self, y: Any, codes: Any, given: Any) -> Any:
        if self.class_weight is None:
            return given
        if isinstance(self.class_weight, str):
            options.one_of("class_weight", self.class_weight, ("balanced",))
            totals = np.bincount(codes, given)
            each = totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        else:
            each = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        return each[codes] * (1.0 if given is None else given)

    def _fit_many(self, X: Any, codes: Any, vectors: Mapping[str, Any]) -> Any:
        if Binomial(self.link).link.name != "logit":
            raise InputError("with more than two classes, the link must be the logit.")
        model = self._model(X, codes, Gaussian(), vectors)
        prepared: Any = model._data.prepared()
        if model._is_mixed or model._has_smooths or model._absorbs:
            raise InputError("smooths, random terms and absorbed factors need two classes.")
        if prepared.rows.offset is not None:
            raise InputError(_NO_OFFSET)
        classes, chosen = (
            self.classes_[self._present].tolist(),
            read_options(None, **self._fit_options),
        )
        if self._is_penalized:
            rows, encoding = prepared.rows.using_threads(chosen.threads), prepared.encoding
            standardize = options.flag("standardize", self.standardize)
            penalty = Penalty(self.l1_ratio, np.ones(rows.n_columns), standardize)
            return fit_classes(rows, encoding, classes, self.alpha, penalty, self.max_iter)
        inputs, prepare = (
            replace(prepared.inputs, classes=tuple(classes)),
            partial(read_classes, None),
        )
        return MultinomialFit(
            fit_joint(MultinomialFit, prepare, [inputs], [], chosen, None, MAX_COEFFICIENTS, None)
        )

    def _shifts(self, offset: Any) -> dict[str, Any]:
        check_is_fitted(self)
        if offset is not None and len(self._present) > 2:
            raise InputError(_NO_OFFSET)
        return read_shifts(offset, None)

    def _for_all_classes(self, of_present: Any, filler: float) -> Any:
        table = np.full((len(of_present), len(self.classes_)), filler)
        table[:, self._present] = of_present
        return table
