"""The fit of a zero-inflated or a hurdle model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.errors import InputError
from glmfast.families import NegativeBinomial
from glmfast.joint.counts import Hurdle, ZeroInflated, count_terms
from glmfast.joint.fit import JointFit


class CountFit(JointFit):
    """Coefficients are named ``count_…`` and ``zero_…``, and ``log(alpha)`` comes last."""

    _likelihood: Hurdle | ZeroInflated

    @property
    def alpha(self) -> float:
        """The overdispersion of the count part; 0 for the Poisson."""
        return math.exp(self._estimates.coefficients[-1]) if self._dispersed else 0.0

    def predict(
        self,
        new: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        zero_offset: Any = None,
        counts: Sequence[int] | None = None,
    ) -> Any:
        """For new rows, or else the fitted ones. A row with a missing value gives NaN.

        Parameters
        ----------
        which
            The ``"mean"``; the mean of the ``"count"`` part's distribution; the chance of the event
            that the ``"zero"`` part models; or the ``"probabilities"`` of some counts.
        offset, exposure, zero_offset
            As in `Fit.predict`.
        counts
            For the probabilities. By default from 0 to the largest that was fitted, at most 100.
        """
        import pandas as pd

        which = options.one_of("which", which, ("mean", "count", "zero", "probabilities"))
        if counts is not None and which != "probabilities":
            raise InputError("counts are for which='probabilities'.")
        count, index = self._predictors(0, new, offset, exposure)
        eta = self._stacked([count, self._predictors(1, new, zero_offset)[0]])
        with np.errstate(all="ignore"):
            if which == "probabilities":
                counts = (
                    range(min(self._facts.form["largest"], 100) + 1) if counts is None else counts
                )
                chances = {
                    k: self._chance_of(options.whole_number("a count", k, 0), eta) for k in counts
                }
                return pd.DataFrame(chances, index)
            values = {"count": np.exp(eta[0]), "zero": scipy.special.expit(eta[1])}
            return pd.Series(self._mean(eta) if which == "mean" else values[which], index)

    @property
    def _dispersed(self) -> bool:
        return self._facts.form["family"] == "negative_binomial"

    def _stacked(self, eta: list[Floats]) -> Floats:
        log_alpha = np.full(eta[0].shape, self._estimates.coefficients[-1])
        return np.vstack([*eta, *[log_alpha] * self._dispersed])

    def _fitted_predictors(self) -> Floats:
        return self._stacked([self._predictors(formula, None)[0] for formula in (0, 1)])

    def _shares(self, eta: Floats) -> tuple[Floats, Floats]:
        return self._likelihood.shares(eta, count_terms(np.zeros(1), eta, False).log_likelihood)

    def _mean(self, eta: Floats) -> Floats:
        eta = np.vstack([np.maximum(eta[0], -600), *eta[1:]])  # a truncated count then tends to 1
        return self._shares(eta)[1] * np.exp(eta[0])

    def _variance(self, eta: Floats) -> Floats:
        mean = self._mean(eta)
        return mean * (1 + (1 + self.alpha) * np.exp(eta[0]) - mean)

    def _chance_of(self, count: int, eta: Floats) -> Floats:
        zero, factor = self._shares(eta)
        return (
            factor * np.exp(count_terms(np.full(1, count), eta, False).log_likelihood)
            if count
            else zero
        )

    def _tails(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """P(Y ≤ y) and P(Y > y), for counts from -1."""
        (zero, factor), mu, ones = self._shares(eta), np.exp(eta[0]), np.ones(len(y))
        family = NegativeBinomial(alpha=self.alpha if self.alpha > 1e-10 else 0)
        (below, above), (least, _) = (
            family._tails(v, mu, ones, 1.0) for v in (np.maximum(y, 0), 0 * y)
        )
        lower = np.where(y < 0, 0.0, zero + factor * (below - least))
        return lower, np.where(y < 0, 1.0, factor * above)

    @property
    def _prefixes(self) -> tuple[str, ...]:
        return "count_", "zero_"

    @property
    def _outcomes(self) -> Sequence[Any]:
        return ["mean"]

    @property
    def _link_name(self) -> str:
        return "log"

    def _places(self, formula: int) -> Indices:
        widths = [len(encoding.column_names) for encoding in self._encodings]
        return formula * widths[0] + np.arange(widths[formula])[np.newaxis]

    def _averages(self, eta: list[Floats], weights: Floats) -> tuple[Floats, list[Floats], Floats]:
        stacked, direct = self._stacked(eta), np.zeros((1, len(self._labels)))
        means = weights * self._mean(stacked)
        slopes = means * self._likelihood.mean_slopes(stacked)
        direct[0, -1] = slopes[2:].sum()
        return means.sum(keepdims=True), [slopes[np.newaxis, :1], slopes[np.newaxis, 1:2]], direct

    def _described(self) -> list[tuple[str, str]]:
        if not self._dispersed:
            return [("Count part", "Poisson")]
        return [("Count part", "negative binomial"), ("alpha", f"{self.alpha:.5g}")]


class ZeroInflatedFit(CountFit):
    """The result of `zero_inflated`."""

    _kind, _title, _likelihood = "zero_inflated", "Zero-inflated model", ZeroInflated()


class HurdleFit(CountFit):
    """The result of `hurdle`."""

    _kind, _title, _likelihood = "hurdle", "Hurdle model", Hurdle()
