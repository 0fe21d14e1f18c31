"""A GLM as a scikit-learn regressor."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from glmfast.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    Note,
    warn,
    warn_of,
    withholding_warnings,
)
from glmfast.families import Family, Tweedie
from glmfast.families.names import resolve_family
from glmfast.models.glm import GLM
from glmfast.sklearn.base import SHIFTS, GLMBase
from glmfast.sklearn.inputs import read_shifts, read_weights
from glmfast.solver.dispersion import ExactFit

_MOST_TURNS = 50


class GLMRegressor(RegressorMixin, GLMBase):
    """A generalized linear model, without a penalty by default.

    Parameters
    ----------
    family, link
        As in `glmfast.glm`.
    var_power
        Of the family ``"tweedie"``. Without it, the power is estimated.
    formula
        The terms, such as ``"~ s(age) + region"``, for X as a table. By default, every column.
    alpha, l1_ratio, standardize
        As in `glmfast.elastic_net`.
    fit_intercept
        Whether to add one.
    unseen
        For a level that was neither fitted on nor declared: ``"raise"``, ``"baseline"`` or
        ``"nan"``. A declared category without training rows is taken as the baseline.
    keep_data
        If false, `fit_` has no training rows, as a loaded model has none.
    max_iter, threads
        As `maxiter` and `threads` in `glmfast.GLM.fit`.

    Attributes
    ----------
    fit_
        The underlying fit, with its `summary()`. `sample_weight` is its `var_weights`.
    coef_, intercept_
        An aliased column has 0. A frame's text and categorical columns have a coefficient for each
        level but the first.
    feature_importances_
        For each column of X, its coefficient's size, or the range of a factor's coefficients.

    Examples
    --------
    >>> GLMRegressor("poisson").fit([[0], [0], [1], [1]], [1, 3, 4, 8]).predict([[1]]).round(6)
    array([6.])
    """

    __metadata_request__fit = __metadata_request__predict = __metadata_request__score = SHIFTS
    var_power: float | None = None

    def __init__(
        self,
        family: Any = "gaussian",
        link: Any = None,
        *,
        var_power: float | None = None,
        formula: str | None = None,
        alpha: float = 0.0,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        unseen: str = "raise",
        keep_data: bool = True,
        max_iter: int = 100,
        threads: int | None = None,
    ) -> None:
        self.family, self.link, self.var_power, self.formula = family, link, var_power, formula
        self.alpha, self.l1_ratio, self.standardize = alpha, l1_ratio, standardize
        self.fit_intercept, self.unseen, self.keep_data = fit_intercept, unseen, keep_data
        self.max_iter, self.threads = max_iter, threads

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Self:
        """An `offset` or an `exposure` is a value per row, or the name of a column of X."""
        shifts = read_shifts(offset, exposure)
        X, y = self._read_training(X, y, shifts)
        vectors = {"var_weights": read_weights(sample_weight, len(y)), **shifts}
        model = self._model(X, y.astype(np.float64), self._family(), vectors)
        takes_turns = self._is_penalized and model.family._shape_unknown
        try:
            fit = self._fit_in_turns(model) if takes_turns else self._fit_glm(model)
        except ExactFit:  # which should not end a search, as a small fold may bring it about
            warn("Every row is fitted exactly, whatever the power. It is set to 1.5.", DataWarning)
            fit = self._fit_glm(model._with_family(Tweedie(model.family.link, 1.5)))
        intercepts, coefficients = self._adopt(fit, X)
        self.intercept_, self.coef_ = float(intercepts[0]), coefficients[0]
        return self

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        """A shift that was fitted as an array is needed again; ``exposure=1`` gives rates."""
        return self._predicted(X, "mean", read_shifts(offset, exposure))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> float:
        """R². For the family's own measure, see `DevianceScorer`."""
        predicted = self.predict(X, offset=offset, exposure=exposure)
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    def _fit_in_turns(self, model: GLM) -> Any:
        """The shape is the likeliest one for the penalised means, and those are fitted at it."""
        unknown, rows = model.family, model._rows
        name, ones, eta = str(unknown._shape_name), np.ones(len(rows)), rows.offset
        shape = math.inf
        for _ in range(_MOST_TURNS):
            given = GLM(rows.response, ones, unknown, offset=eta, var_weights=rows.weights)
            with withholding_warnings():
                family = given.fit(**self._fit_options).family
            with withholding_warnings() as notes:
                fit = self._fit_glm(model._with_family(family))
            shape, earlier = getattr(family, name), shape
            if abs(shape - earlier) <= 1e-7 * (1 + shape):
                break
            eta = np.asarray(fit.predict(which="linear"))
        else:
            notes.append(Note(f"{name} did not settle. Give it in the family.", ConvergenceWarning))
        warn_of(notes)
        return fit

    def _family(self) -> Family:
        family = resolve_family(self.family, self.link)
        if self.var_power is None:
            return family
        if not isinstance(family, Tweedie) or family.var_power is not None:
            raise InputError(f"var_power is for family='tweedie', not for {family!r}.")
        return Tweedie(family.link, self.var_power)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(InputError):  # a bad parameter is for `fit` to report
            family = self._family()
            is_estimated = isinstance(family, Tweedie) and family.var_power is None
            tags.target_tags.positive_only = is_estimated or family._means[0] >= 0
        return tags
