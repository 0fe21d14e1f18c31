"""The family's deviance, as a score for searches."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from glmfast.errors import DataWarning, InputError, warn
from glmfast.families import Family
from glmfast.families.names import resolve_family
from glmfast.sklearn.base import SHIFTS
from glmfast.sklearn.inputs import read_shifts, read_weights


class DevianceScorer:
    """Minus the mean deviance of held-out rows, for ``scoring=``. For classes, that is twice the
    log loss. With metadata routing it takes `sample_weight`, `offset` and `exposure`.

    Parameters
    ----------
    family
        By default the estimator's own. The deviances of two families cannot be compared, so give
        one in a search over `family`. An estimator with `var_power` always needs one.

    Examples
    --------
    >>> from glmfast.sklearn import GLMRegressor
    >>> X = [[0], [0], [1], [1]]
    >>> round(DevianceScorer()(GLMRegressor().fit(X, [1, 3, 4, 8]), X, [2, 2, 6, 8]), 6)
    -1.0
    """

    def __init__(self, family: Any = None) -> None:
        self.family = family if family is None else resolve_family(family)
        self._first: str | None = None
        if self.family is not None and self.family._shape_unknown:
            raise InputError(f"a deviance needs {self.family._shape_name}. Give it in the family.")

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> float:
        estimator = getattr(estimator, "best_estimator_", estimator)  # a search passes on no shifts
        y, shifts = np.ravel(y), read_shifts(offset, exposure)
        weights = read_weights(1.0 if sample_weight is None else sample_weight, len(y))
        if is_classifier(estimator):
            is_own = np.equal.outer(y, estimator.classes_)
            with np.errstate(divide="ignore"):
                logs = np.log(np.sum(estimator.predict_proba(X, **shifts) * is_own, axis=1))
            return float(2 * np.sum(weights * np.where(weights > 0, logs, 0)) / weights.sum())
        family = self._own_family(estimator) if self.family is None else self.family
        return -family.deviance(y, estimator.predict(X, **shifts), weights) / float(weights.sum())

    def _own_family(self, estimator: Any) -> Family:
        while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
            estimator = (
                estimator[-1] if isinstance(estimator, Pipeline) else estimator.best_estimator_
            )
        if not hasattr(estimator, "fit_"):
            raise InputError(f"a {type(estimator).__name__} has no family. Give the scorer one.")
        if getattr(estimator, "var_power", None) is not None:
            raise InputError(
                "var_power may be tuned, and deviances at different powers cannot be compared. "
                "Give the scorer one: DevianceScorer(gf.families.Tweedie(var_power=1.5))."
            )
        family = estimator.fit_.family
        own = f"{family.name} with {getattr(family, family._shape_name or 'name')}"
        if own != (first := self._first or own):
            warn(
                "The fits have different families or shapes, whose deviances cannot be compared. "
                "Give the scorer one, as in DevianceScorer(gf.families.Tweedie(var_power=1.5)).",
                DataWarning,
            )
        self._first = first
        return family

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(type(self).__name__)
        for name in ("sample_weight", *SHIFTS):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search without routing asks this."""
        return True

    def __repr__(self) -> str:
        return f"DevianceScorer({'' if self.family is None else repr(self.family)})"
