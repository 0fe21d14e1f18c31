"""Predictions and their confidence intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import NewRows
from glmfast.design.numbers import as_numbers
from glmfast.distributions.base import Quantity
from glmfast.distributions.new_observations import observation_limits
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.abilities import Trait
from glmfast.results.dispersions import warn_of_dispersion
from glmfast.results.estimates import critical_value
from glmfast.results.new_rows import in_given_rows, linear_predictors
from glmfast.results.parts import Parts
from glmfast.results.posterior import central_limits, replicated
from glmfast.results.prediction_errors import on_link_scale

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted means, or linear predictors, with their uncertainty.

    For classes, the arrays have a column for each, and the table a row for each row and class.
    """

    _eta: Floats  # the quantity on the scale of its link
    _eta_errors: Floats
    _index: Any
    _parts: Parts
    _which: str
    _var_weights: Callable[[], Any] | None  # of these rows, if the fit had any
    _check_dispersion: Callable[[], None]

    @classmethod
    def of(
        cls,
        parts: Parts,
        rows: Sequence[NewRows],
        which: str,
        var_weights: Callable[[], Any] | None = None,
    ) -> Prediction:
        eta, labels = linear_predictors(parts, rows, which), rows[0].labels
        found = on_link_scale(parts, which, [own.design for own in rows], eta)
        found = found[0], np.where(np.isnan(found[0]), np.nan, found[1])  # as of an unseen level
        values, errors = (in_given_rows(part, labels).T for part in found)
        # Only a fit that may have to look at its rows again is kept with them.
        light = parts.without_rows()
        check = partial(warn_of_dispersion, parts if parts.facts.scale_estimated else light)
        fields = values, errors, labels.index, light, which, var_weights, check
        if parts.estimates.posterior is None:
            return cls(*fields)
        return PosteriorPrediction(*fields, rows[0])

    @property
    def predicted_mean(self) -> Floats:
        return self._from_link(self._eta)

    @property
    def se_mean(self) -> Floats:
        """By the delta method."""
        with np.errstate(all="ignore"):
            return np.abs(self._quantity.link.inverse_deriv(self._eta)) * self._eta_errors

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """A lower and an upper limit along the last axis, formed on the link scale."""
        margin = critical_value(alpha, self._parts.estimates.df) * self._eta_errors
        with np.errstate(invalid="ignore"):
            limits = np.stack([self._eta - margin, self._eta + margin], axis=-1)
        if self._parts.has(Trait.FAMILY) and self._which == "mean":
            low, high = sorted(self._parts.family.family._ends)
            inside = ((self._eta >= low) & (self._eta <= high))[:, np.newaxis]
            limits = np.where(inside, np.clip(limits, low, high), limits)
        return np.sort(self._from_link(limits), axis=-1)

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

        self._parts.kind.require("prediction_interval")
        critical = critical_value(alpha, self._parts.estimates.df)
        if self._which == "linear":
            raise InputError("a new observation has no linear predictor. Use which='mean'.")
        weights = np.broadcast_to(self._weights(var_weights), self._eta.shape)
        distribution = self._parts.family
        limits = observation_limits(
            distribution, self._eta, self._eta_errors, weights, alpha, critical
        )
        self._check_dispersion()
        return pd.DataFrame(dict(zip(("lower", "upper"), limits, strict=True)), self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per prediction: `estimate`, `se`, `lower` and `upper`."""
        import pandas as pd

        from glmfast.results.frames import Table

        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        index = self._index
        if (columns := self._quantity.columns) is not None:
            rows = (pd.RangeIndex(len(self._eta)) if index is None else index).repeat(len(columns))
            levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
            classes = pd.Index(list(columns) * len(self._eta), name="class")
            index = pd.MultiIndex.from_arrays([*levels, classes])
        table = {"estimate": self.predicted_mean.ravel(), "se": self.se_mean.ravel()}
        return Table({**table, "lower": lower, "upper": upper}, index=index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def _quantity(self) -> Quantity:
        return self._parts.distribution.quantities[self._which]

    def _from_link(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = self._quantity.link.inverse(values.ravel())
        return np.asarray(found, np.float64).reshape(values.shape)

    def _weights(self, given: Any) -> Floats:
        if given is not None:
            weights = as_numbers(given, "var_weights").astype(np.float64)
            fitting = weights.shape in ((), self._eta.shape)
            if fitting and np.all((weights > 0) & (weights < np.inf)):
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


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorPrediction(Prediction):
    """Its errors are posterior deviations, and its intervals are central."""

    _rows: NewRows

    @property
    def se_mean(self) -> Floats:
        return self._by_row(lambda _, eta: self._from_link(eta).std(axis=1, ddof=1)[np.newaxis])[0]

    se = se_mean

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._by_row(lambda _, eta: central_limits(self._from_link(eta), alpha, 1).T).T

    def prediction_interval(self, alpha: float = 0.05, *, var_weights: Any = None) -> pd.DataFrame:
        """Quantiles of a new response for each draw. The same call gives the same limits."""
        import pandas as pd

        if self._which == "linear":
            raise InputError("a new observation has no linear predictor. Use which='mean'.")
        posterior = self._parts.estimates.posterior
        assert posterior is not None
        kept, generator = self._rows.labels.kept, np.random.default_rng(0)
        weights = np.broadcast_to(self._weights(var_weights), self._eta.shape)
        weights = weights if kept is None else weights[kept]
        central_limits(np.zeros(1), alpha)  # which refuses a bad alpha

        def limits(rows: slice, eta: Floats) -> Floats:
            drawn = replicated(posterior, self._parts.family, generator, eta, weights[rows])
            return np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf")

        return pd.DataFrame(self._by_row(limits).T, self._index, ["lower", "upper"])

    def _by_row(self, function: Callable[[slice, Floats], Floats]) -> Floats:
        posterior, rows = self._parts.estimates.posterior, self._rows
        assert posterior is not None
        chunks = posterior.linear_predictors(rows.design, rows.offset)
        found = [function(*own) for own in chunks] or [np.empty((2, 0))]
        return in_given_rows(np.hstack(found), rows.labels)
