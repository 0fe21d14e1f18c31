"""Predictions with their errors, as `get_prediction` gives them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from glmfast import options
from glmfast._types import Floats
from glmfast.results.estimates import critical_value, two_sided


class PredictionResults:
    """With a `link`, the values are on its scale, where the intervals are formed."""

    def __init__(
        self,
        values: Floats,
        errors: Floats,
        df: float | None,
        labels: Any,
        link: Any = None,
        is_mean: bool = False,
    ) -> None:
        self.df, self.row_labels, self.link, self._is_mean = df, labels, link, is_mean
        self.predicted, self.se = values, errors
        if link is not None:
            self.linpred = PredictionResults(values, errors, df, labels, is_mean=is_mean)
            self.predicted, self.se = (
                link.inverse(values),
                np.abs(link.inverse_deriv(values)) * errors,
            )
        self.predicted_mean, self.se_mean = self.predicted, self.se
        self.var_pred = self.var_pred_mean = self.se**2

    @property
    def tvalues(self) -> Floats:
        return self.predicted / self.se

    def t_test(self, value: Any = 0, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        side = {"two-sided": 0, "2-sided": 0, "2s": 0, "larger": 1, "l": 1, "smaller": -1, "s": -1}
        sign = side[options.one_of("alternative", alternative, side)]
        statistics = (self.predicted - value) / self.se
        both = two_sided(statistics, self.df)
        return statistics, np.where(sign * statistics > 0, both / 2, 1 - both / 2) if sign else both

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> Floats:
        options.known_options(kwds, ("obs",) if not kwds.get("obs") else ())
        if (
            options.one_of("method", method, ("endpoint", "delta")) == "endpoint"
            and self.link is not None
        ):
            return np.sort(self.link.inverse(self.linpred.conf_int(alpha=alpha)), axis=1)
        margin = critical_value(alpha, self.df) * self.se
        return np.column_stack([self.predicted - margin, self.predicted + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        if self._is_mean:
            names = ["mean", *(f"mean_{name}" for name in names[1:])]
        numbers = np.column_stack([self.predicted, self.se, self.conf_int(alpha=alpha)])
        return pd.DataFrame(numbers, self.row_labels, names)


def by_delta_method(
    function: Callable[[Floats], Floats], params: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """The function's values in one vector, and their errors."""
    steps = 1e-4 * np.sqrt(np.abs(np.nan_to_num(covariance.diagonal())))
    slopes = np.column_stack(
        [
            np.ravel(function(params + step) - function(params - step)) / (2 * size or 1.0)
            for step, size in zip(np.diag(steps), steps, strict=True)
        ]
    )
    return np.ravel(function(params)), errors_of(slopes, covariance)


def errors_of(slopes: Floats, covariance: Floats) -> Floats:
    variances = np.einsum("ij,ij->i", slopes @ np.nan_to_num(covariance), slopes)
    is_unknown = slopes[:, np.isnan(covariance.diagonal())].any(axis=1)
    return np.where(is_unknown, np.nan, np.sqrt(np.maximum(variances, 0)))
