"""Regression of right-censored times, as accelerated failure times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from glmfast import options
from glmfast.design.inputs import Inputs
from glmfast.design.numbers import as_numbers
from glmfast.distributions.lifetimes import FAMILIES, Lifetime
from glmfast.errors import InputError, Note
from glmfast.fitting.joint import Response, weighted_rows
from glmfast.fitting.joint_model import fit_formulas
from glmfast.results.abilities import REGULAR, Kind, Trait
from glmfast.results.fit import Fit
from glmfast.results.new_rows import Shifts
from glmfast.results.parts import as_pandas
from glmfast.results.prediction import Prediction


def survival(
    formula: str,
    data: Any,
    family: str = "weibull",
    event: Any = None,
    *,
    offset: Any = None,
    **fit_options: Any,
) -> SurvivalFit:
    """Model the time to an event, which for some rows had not come when they were last seen.

    Parameters
    ----------
    formula, data
        With the time on the left. As in `glm`, with the data in memory.
    family
        ``"weibull"``, ``"exponential"``, ``"lognormal"`` or ``"loglogistic"``.
    event
        A column's name, or a value per row: true or 1 where the time was observed, and false or 0
        where it was censored. By default all were observed.
    offset
        Added to the logarithm of the time.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.survival("t ~ 1", {"t": [2, 4, 6], "died": [1, 1, 0]}, "exponential", "died")
    >>> fit.predict().round(4).tolist()[0]
    6.0
    """
    if isinstance(formula, str) and formula.lstrip().startswith("Surv("):
        raise InputError("write Surv(time, status) ~ x as 'time ~ x', with event='status'.")
    prepare = partial(_read_times, options.one_of("family", family, FAMILIES))
    formulas = [(formula, {"offset": offset, "event": event})]
    return fit_formulas(SurvivalFit, prepare, formulas, data, fit_options)


def _read_times(family: str, formulas: Sequence[Inputs]) -> Response:
    (inputs,) = formulas
    response, labels, event = inputs.response, inputs.labels, inputs.event
    if response.values.ndim == 2:
        raise InputError("the response is one column of times. Give the status as event=.")
    remedy = "For an event on the day of entry, give half a day."
    labels.refuse(response, response.values <= 0, "a time cannot be zero or negative", remedy)
    rows = weighted_rows(inputs, response.values)
    notes = [
        Note("Coefficients are on the logarithm of the time: a positive one means a later event.")
    ]
    if event is None:
        notes.append(Note("No event= was given, so no time counts as censored."))
    else:
        remedy = "Pass a comparison, such as event=data['status'] == 2."
        is_other = (event.values != 0) & (event.values != 1)
        labels.refuse(event, is_other, "an event cannot be other than 0 or 1", remedy)
        rows = replace(rows, events=event.values)
    counts = rows.observation_counts
    if not (n_events := np.sum(counts if event is None else counts * event.values)):
        raise InputError(
            "every time is censored, so there is nothing to estimate. event= must be true where "
            "the time was observed."
        )
    return Response(Lifetime(family, round(n_events)), rows, notes)


class SurvivalFit(Fit):
    """The result of `survival`. ``log(scale)`` comes last, and a censored row has no response or
    Pearson residual."""

    _kind = Kind(
        "survival",
        "Survival model",
        REGULAR | {Trait.ORDER, Trait.CENSORED},
        "Use gf.plots.survival and gf.plots.qq. ",
    )
    _distribution = Lifetime

    def predict(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        which: str | None = None,
        times: Any = None,
        quantiles: Any = None,
        offset: Any = None,
        unseen: str = "raise",
    ) -> Any:
        """For new rows, or else the fitted ones. A row with a missing value gives NaN.

        Parameters
        ----------
        which
            The ``"mean"`` or the ``"median"`` time, the ``"linear"`` predictor, the chance of
            ``"survival"`` beyond some `times`, or the times that are some ``"quantile"``. By
            default the last two where their points are given, and otherwise the mean.
        times, quantiles
            One number, or a list for a table with a column for each.
        offset, unseen
            As in `Fit.predict`.
        """
        fit, which, points = self._asking(which, times, quantiles)
        values, index = fit._predicted(which, new, [Shifts(offset)], unseen)
        is_table = np.ndim(times if quantiles is None else quantiles)
        return as_pandas(np.atleast_2d(values) if is_table else values, index, points)

    def get_prediction(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        which: str | None = None,
        times: Any = None,
        quantiles: Any = None,
        offset: Any = None,
        unseen: str = "raise",
    ) -> Prediction:
        """As `predict`, with standard errors and intervals: see its ``summary_frame()``."""
        fit, which, _ = self._asking(which, times, quantiles)
        return fit._prediction(which, new, [Shifts(offset)], unseen)

    def _asking(
        self, which: str | None, times: Any, quantiles: Any
    ) -> tuple[SurvivalFit, str, list[float]]:
        lifetime = cast(Lifetime, self._parts.distribution)
        given = {"survival": times, "quantile": quantiles}
        asked = [name for name, points in given.items() if points is not None]
        which = options.one_of("which", which or next(iter(asked), "mean"), lifetime.quantities)
        if asked != [which] * (which in given):
            raise InputError("which='survival' goes with times=, and 'quantile' with quantiles=.")
        if which == "mean":
            lifetime.require_mean()
        if not asked:
            return self, which, []
        name, most = ("times", np.inf) if which == "survival" else ("quantiles", 1)
        points = np.atleast_1d(as_numbers(given[which], name))
        if points.ndim != 1 or not (len(points) and np.all((points >= 0) & (points < most))):
            allowed = "finite" if which == "survival" else "below 1"
            raise InputError(f"{name} must be one number or a list: not negative, and {allowed}.")
        listed = points.tolist()
        return SurvivalFit(replace(self._parts, distribution=lifetime.at(listed))), which, listed
