"""Predictions and their confidence intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import NewRows, RowLabels
from glmfast.design.numbers import as_numbers
from glmfast.errors import BoundaryWarning, DataWarning, InputError, RankWarning, warn
from glmfast.families import Family
from glmfast.results.estimates import Estimates
from glmfast.results.predictive import predictive_quantiles
from glmfast.solver.rank import NullSpace

if TYPE_CHECKING:
    import pandas as pd


def linear_predictor(
    coefficients: Floats, aliased: NullSpace, family: Family, new: NewRows
) -> Floats:
    """For the rows without a missing value. Warns of those that the model cannot vouch for."""
    eta = new.design.times(coefficients)
    if new.offset is not None:
        eta += new.offset
    undetermined = aliased.seen_by(new.design)
    if undetermined.any():
        warn(
            f"The data do not determine the prediction for {_some(undetermined, new.labels)}: it "
            "depends on which of the aliased columns was left out.",
            RankWarning,
        )
    low, high = sorted(family._ends)
    if np.isfinite([low, high]).any():
        slack = 1e-6 * np.abs(eta).max(initial=0)
        outside = (eta < low - slack) | (eta > high + slack)
        if outside.any():
            warn(
                f"The linear predictor gives no valid {family._title} mean under the "
                f"{family.link.name} link for {_some(outside, new.labels)}.",
                BoundaryWarning,
            )
    return eta


def mean_of(family: Family, eta: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(family.link.inverse(eta), np.float64)


def in_given_rows(values: Floats, labels: RowLabels) -> Floats:
    """With NaN in the places of the rows that had a missing value."""
    if labels.kept is None:
        return values
    spread = np.full((labels.n_given, *values.shape[1:]), np.nan)
    spread[labels.kept] = values
    return spread


def _some(found: Any, labels: RowLabels) -> str:
    first = labels.position(int(np.argmax(found)))
    return f"{np.count_nonzero(found):,} of the rows (the first is row {first})"


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted means, or linear predictors, with their uncertainty."""

    _eta: Floats
    _eta_errors: Floats
    _index: Any
    _estimates: Estimates
    _family: Family
    _dispersion: float
    _linear: bool
    _var_weights: Callable[[], Any] | None = None  # of these rows, if the fit had any

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        family: Family,
        dispersion: float,
        new: NewRows,
        linear: bool = False,
        var_weights: Callable[[], Any] | None = None,
    ) -> Prediction:
        parts = (
            linear_predictor(estimates.coefficients, estimates.aliased, family, new),
            estimates.prediction_errors(new.design),
        )
        eta, errors = (in_given_rows(values, new.labels) for values in parts)
        return cls(
            eta, errors, new.labels.index, estimates, family, dispersion, linear, var_weights
        )

    @property
    def predicted_mean(self) -> Floats:
        return self._eta if self._linear else mean_of(self._family, self._eta)

    @property
    def se_mean(self) -> Floats:
        """By the delta method."""
        if self._linear:
            return self._eta_errors
        with np.errstate(all="ignore"):
            return np.abs(self._family.link.inverse_deriv(self._eta)) * self._eta_errors

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """A lower and an upper limit for each row, formed on the link scale."""
        margin = self._estimates.critical_value(alpha) * self._eta_errors
        limits = np.column_stack([self._eta - margin, self._eta + margin])
        if self._linear:
            return limits
        low, high = sorted(self._family._ends)
        inside = ((self._eta >= low) & (self._eta <= high))[:, np.newaxis]
        limits = np.where(inside, np.clip(limits, low, high), limits)
        return np.sort(mean_of(self._family, limits.ravel()).reshape(-1, 2), axis=1)

    def prediction_interval(self, alpha: float = 0.05, *, var_weights: Any = None) -> pd.DataFrame:
        """A `lower` and an `upper` limit for a new observation in each row.

        They are quantiles of the family's distribution, widened by the uncertainty of the mean.

        Parameters
        ----------
        alpha
            One minus the level.
        var_weights
            Of the new observations. For a binomial response the trials, and limits are proportions.
            By default the fitted rows have their own, and new rows those in the column that the fit
            named. Otherwise they are 1, with a warning if the fit had any.
        """
        import pandas as pd

        family, critical = self._family, self._estimates.critical_value(alpha)
        if self._linear:
            raise InputError("a new observation has no linear predictor. Use which='mean'.")
        weights = self._weights(var_weights)
        if family._is_discrete and self._dispersion != 1:
            raise InputError(f"the {family._title} distribution needs scale=1. Fit without scale.")
        weights = np.broadcast_to(weights, self._eta.shape)
        if family._linear and not family._is_quasi:
            margin = critical * np.sqrt(self._dispersion / weights + self._eta_errors**2)
            limits = [self._eta - margin, self._eta + margin]
        else:
            known = (family, self._dispersion, self._eta, self._eta_errors, weights)
            limits = [predictive_quantiles(*known, share) for share in (alpha / 2, 1 - alpha / 2)]
        return pd.DataFrame(dict(zip(("lower", "upper"), limits, strict=True)), self._index)

    def _weights(self, given: Any) -> Floats:
        if given is not None:
            weights = as_numbers(given, "var_weights").astype(np.float64)
            if weights.shape in ((), self._eta.shape) and np.all(
                (weights > 0) & (weights < np.inf)
            ):
                return weights
            raise InputError("var_weights must be one positive number, or one for each new row.")
        if self._var_weights is None:
            return np.ones(())
        if (own := self._var_weights()) is not None:
            return np.where(own > 0, own, np.nan)  # a row without weight has no limits
        warn(
            "The fit has var_weights or trials, and these rows have none, so the interval is for a "
            "weight of 1. Pass var_weights= to prediction_interval.",
            DataWarning,
        )
        return np.ones(())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per prediction: `estimate`, `se`, `lower` and `upper`."""
        from glmfast.results.frames import Table

        lower, upper = self.conf_int(alpha).T
        columns = {
            "estimate": self.predicted_mean,
            "se": self.se_mean,
            "lower": lower,
            "upper": upper,
        }
        return Table(columns, index=self._index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())
