"""Zero-inflated and hurdle models of counts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.design.arrays import with_ones
from glmfast.design.inputs import Inputs
from glmfast.design.matrix import Design
from glmfast.errors import BoundaryWarning, DataWarning, InputError, Note
from glmfast.families import Binomial, Family, NegativeBinomial, Poisson
from glmfast.families.names import resolve_family
from glmfast.joint.count_fit import HurdleFit, ZeroInflatedFit
from glmfast.joint.fitting import JointOptions, Specified, fit_joint, read_formulas, weighted_rows
from glmfast.joint.problem import Block, JointObjective, Problem
from glmfast.models.preparation import total_offset
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve

_LOG_ALPHA = "log(alpha)"


class _Default(str):
    """Tells the default from the same text as the user's choice."""


_SAME_CHANCE = _Default("~ 1")


def zero_inflated(
    formula: str,
    data: Any,
    family: Any = "poisson",
    zero: str = "~ 1",
    *,
    offset: Any = None,
    exposure: Any = None,
    zero_offset: Any = None,
    **fit_options: Any,
) -> ZeroInflatedFit:
    """Model counts as a mixture of excess zeros and a count distribution, which has zeros too.

    Parameters
    ----------
    formula, data
        Of the count part, with the log link. As in `glm`, with the data in memory.
    family
        ``"poisson"`` or ``"negative_binomial"``.
    zero
        The terms of the zero part: a logit model of the chance that a row is an *excess zero*.
    offset, exposure, zero_offset
        Of the count part, and of the zero part: a column's name, or a value per row.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.zero_inflated("y ~ 1", {"y": [0, 0, 0, 3, 4, 5]})
    >>> fit.predict().round(6).tolist()[0]
    2.0
    """
    shifts = {"offset": offset, "exposure": exposure}, {"offset": zero_offset}
    return _fit(ZeroInflatedFit, formula, data, family, zero, shifts, JointOptions.of(fit_options))


def hurdle(
    formula: str,
    data: Any,
    family: Any = "poisson",
    zero: str = _SAME_CHANCE,
    *,
    offset: Any = None,
    exposure: Any = None,
    zero_offset: Any = None,
    **fit_options: Any,
) -> HurdleFit:
    """Model whether a count is positive, and then how large by a distribution without zeros.

    The arguments are those of `zero_inflated`, but the zero part is a logit model of the chance
    that the count is *positive*. By default that chance is the same in every row, and a warning
    says so if the count part's terms or exposure predict it.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.hurdle("y ~ 1", {"y": [0, 3, 4, 5]}).predict(which="zero").round(6).tolist()[0]
    0.75
    """
    shifts = {"offset": offset, "exposure": exposure}, {"offset": zero_offset}
    return _fit(HurdleFit, formula, data, family, zero, shifts, JointOptions.of(fit_options))


def _fit(
    kind: Any,
    formula: str,
    data: Any,
    family: Any,
    zero: str,
    shifts: Sequence[Mapping[str, Any]],
    chosen: JointOptions,
) -> Any:
    family = resolve_family(family)
    dispersed = isinstance(family, NegativeBinomial) and family.alpha is None
    if not (dispersed or isinstance(family, Poisson)) or family.link.name != "log":
        raise InputError(
            "the family must be 'poisson' or 'negative_binomial', with the log link and a free "
            "alpha."
        )
    formulas = formula, _with_response(formula, zero)
    inputs, ways = read_formulas(list(zip(formulas, shifts, strict=True)), data, chosen)
    rows, inflated = _counts(inputs, dispersed), kind is ZeroInflatedFit
    ones = Design(len(rows), (np.broadcast_to(1.0, len(rows)),))
    parts = [own.design for own in inputs] + [ones] * dispersed
    ends = np.cumsum([part.n_columns for part in parts])
    blocks = tuple(
        Block(k, np.arange(end - part.n_columns, end), (k,))
        for k, (part, end) in enumerate(zip(parts, ends, strict=True))
    )
    informative = (inflated or rows.response > 0, True, None)[: len(parts)]
    names = [
        f"{prefix}_{name}"
        for prefix, own in zip(("count", "zero"), inputs, strict=True)
        for name in own.encoding.column_names
    ]
    event = "a row is an excess zero" if inflated else "the count is positive"
    notes = [Note(f"The zero part is a logit model of the chance that {event}.")]
    if zero is _SAME_CHANCE:
        notes += _unequal_chance_notes(inputs, rows)
    specified = Specified(
        Problem(kind._likelihood, rows, tuple(parts), informative, blocks),
        _Starts(inflated),
        names + [_LOG_ALPHA] * dispersed,
        {"family": family.name, "largest": int(rows.response.max())},
        notes,
        _Limits(inflated, inputs[1], slice(ends[0], ends[1])),
    )
    return fit_joint(kind, specified, inputs, ways, chosen)


def _unequal_chance_notes(inputs: Sequence[Inputs], rows: Rows) -> list[Note]:
    """By the likelihood ratio of a zero part that has the count part's columns and offset too."""
    count, zero = inputs
    # Variance weights may have any scale, which must not decide the test.
    weights = rows.prior_weights * (rows.totals.n_observations / rows.totals.weight)
    offset = total_offset(zero, None)
    smaller = Rows(zero.design, np.sign(rows.response), weights, offset)
    design = count.design if count.encoding.constant is not None else with_ones(count.design)
    if (shift := total_offset(count, None)) is not None and np.ptp(shift) > 0:
        design = design.with_columns(shift)
    rough = Settings(25, 0.03)
    low, high = (solve(own, Binomial(), rough) for own in (smaller, smaller.with_design(design)))
    df, statistic = high.rank - low.rank, max(low.deviance - high.deviance, 0.0)
    if df < 1 or not (pvalue := scipy.special.chdtrc(df, statistic)) < 1e-3:
        return []
    exposure = " and the logarithm of the exposure" if shift is not None else ""
    text = (
        "The default zero='~ 1' gives every row the same chance of a positive count, but the data "
        f"contradict that (p = {max(pvalue, 1e-99):.1g}), so predictions and effects are biased. "
        f"Give zero= the count part's terms{exposure}, or write zero='~ 1' if you mean it."
    )
    return [Note(text, DataWarning)]


def _with_response(formula: str, zero: str) -> str:
    """So that a dot in the zero part leaves out the response."""
    from glmfast.formulas.parsing import parse

    if parse(zero).response:
        raise InputError("the zero part has no response of its own. Write it as zero='~ x'.")
    left = " + ".join(atom.spelling for atom in parse(formula).response)
    return f"{left} ~ {zero.strip().removeprefix('~')}"


def _counts(inputs: Sequence[Inputs], dispersed: bool) -> Rows:
    response, labels = inputs[0].response, inputs[0].labels
    y, name = response.values, response.name
    if y.ndim == 2:
        raise InputError(f"the response must be one column of counts, not {name!r}.")
    labels.refuse(response, y < 0, "a count cannot be negative", "Correct those rows.")
    labels.refuse(
        response,
        y % 1 != 0,
        "a count cannot be a fraction",
        "For rates, give the counts and exposure=.",
    )
    offsets = [total_offset(own) for own in inputs] + [0.0] * dispersed
    shifted = any(np.ndim(offset) for offset in offsets)
    rows = weighted_rows(
        inputs[0], y, np.column_stack(np.broadcast_arrays(*offsets)) if shifted else None
    )
    used = y[rows.prior_weights > 0]
    if used.min() > 0:
        raise InputError(
            f"{name!r} has no zeros, so there is no zero part to estimate. Use gf.glm."
        )
    if used.max() <= 1:
        raise InputError(
            f"{name!r} has no count above 1, so there is no count part to estimate. Use "
            "family='binomial'."
        )
    return rows


@dataclass(frozen=True)
class _Starts:
    """From plain GLMs. The zeros of a zero-inflated model can be explained by either part, and each
    way may be a peak, so it starts from all, most and few of them being excess zeros."""

    inflated: bool

    def __call__(self, objective: JointObjective) -> Iterator[Floats]:
        rows = objective.rows
        y, weights, zero = rows.response, rows.prior_weights, rows.response == 0
        positives = _rough_fit(objective, 0, Poisson(), y, weights * ~zero)
        if self.inflated:
            everyone = _rough_fit(objective, 0, Poisson(), y, weights)
            starts = [
                np.r_[counts, _rough_fit(objective, 1, Binomial(), 0.01 + share * zero, weights)]
                for counts, share in ((positives, 0.98), (everyone, 0.59), (everyone, 0.1))
            ]
        else:
            starts = [np.r_[positives, _rough_fit(objective, 1, Binomial(), 1.0 * ~zero, weights)]]
        if objective.count < 3:
            yield from starts
            return
        for start, log_alpha in zip(starts, (-1.0, 0.0, 0.7), strict=False):
            yield np.append(start, log_alpha)
        # Large counts that are fitted closely give a peak of their own, at a far smaller alpha.
        if (largest := y[weights > 0].max()) > 30:
            yield np.append(starts[0], -np.log(largest))


def _rough_fit(
    objective: JointObjective, predictor: int, family: Family, y: Floats, weights: Floats
) -> Floats:
    rows, width = objective.rows, objective.rows.n_columns
    columns = objective.structure[predictor * width : (predictor + 1) * width].nonzero()[0]
    offset = None if rows.offset is None else rows.offset[:, predictor].copy()
    own = Rows(rows.design.select(columns), y, weights, offset)
    if own.totals.n_rows and own.totals.response > 0:
        with suppress(InputError):
            return solve(own, family, Settings(4, 0.1)).coefficients
    return np.zeros(len(columns))


@dataclass(frozen=True)
class _Limits:
    """Tells a parameter that has gone to the end of its range from a separation."""

    inflated: bool
    zero: Inputs
    places: slice

    def __call__(self, running: list[str], coefficients: Floats) -> tuple[list[str], list[Note]]:
        notes = []
        chances = scipy.special.expit(
            self.zero.design.times(coefficients[self.places]) + total_offset(self.zero)
        )
        if self.inflated and chances.max() < 1e-6:
            running = [name for name in running if not name.startswith("zero_")]
            notes.append(
                "The inflation shrinks to nothing: there are no excess zeros. Use gf.glm, or "
                "gf.hurdle."
            )
        if _LOG_ALPHA in running and coefficients[-1] < 0:
            running = running[:-1]
            notes.append("The counts show no overdispersion: alpha is 0. Use family='poisson'.")
        elif _LOG_ALPHA in running:
            running = [name for name in running[:-1] if name != "count_Intercept"]
            notes.append(
                "alpha grows without bound while the count part's mean shrinks, toward a "
                "logarithmic distribution. Neither has a finite estimate; predictions hold."
            )
        return running, [Note(text, BoundaryWarning) for text in notes]
