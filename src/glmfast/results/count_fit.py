"""What the fits of zero-inflated and of hurdle models share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from glmfast import options
from glmfast.distributions.counts import CountDistribution
from glmfast.errors import InputError
from glmfast.results.abilities import REGULAR, Trait
from glmfast.results.fit import Fit
from glmfast.results.new_rows import Shifts, in_given_rows, linear_predictors, read_new_rows
from glmfast.results.parts import as_pandas
from glmfast.results.prediction import Prediction

COUNT_TRAITS = REGULAR | {Trait.MEAN, Trait.ORDER, Trait.COUNTS}


class CountFit(Fit):
    """Coefficients are named ``count_…`` and ``zero_…``, and ``log(alpha)`` comes last."""

    @property
    def alpha(self) -> float:
        """The overdispersion of the count part; 0 for the Poisson."""
        return self._counts.alpha

    def predict(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        zero_offset: Any = None,
        counts: Sequence[int] | None = None,
        unseen: str = "raise",
    ) -> Any:
        """For new rows, or else the fitted ones. A row with a missing value gives NaN.

        Parameters
        ----------
        which
            The ``"mean"``; the mean of the ``"count"`` part's distribution; the chance of the event
            that the ``"zero"`` part models; or the ``"probabilities"`` of some counts.
        offset, exposure, zero_offset, unseen
            As in `Fit.predict`.
        counts
            For the probabilities. By default from 0 to the largest that was fitted, at most 100.
        """
        which = options.one_of("which", which, [*self._counts.quantities, "probabilities"])
        shifts = [Shifts(offset, exposure), Shifts(zero_offset)]
        if which != "probabilities":
            if counts is not None:
                raise InputError("counts are for which='probabilities'.")
            return as_pandas(*self._predicted(which, new, shifts, unseen), None)
        counts = range(min(self._counts.largest, 100) + 1) if counts is None else counts
        wanted = list(dict.fromkeys(options.whole_number("a count", k, 0) for k in counts))
        rows = read_new_rows(self._parts, new, shifts, unseen)
        eta, labels = linear_predictors(self._parts, rows), rows[0].labels
        chances = np.reshape([self._counts.chance_of(k, eta) for k in wanted], (-1, eta.shape[1]))
        return as_pandas(in_given_rows(chances, labels), labels.index, wanted)

    def get_prediction(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        zero_offset: Any = None,
        unseen: str = "raise",
    ) -> Prediction:
        """The ``"mean"``, ``"count"`` or ``"zero"`` of `predict`, with errors and intervals."""
        return self._prediction(which, new, [Shifts(offset, exposure), Shifts(zero_offset)], unseen)

    @property
    def _counts(self) -> CountDistribution:
        return cast(CountDistribution, self._parts.distribution)
