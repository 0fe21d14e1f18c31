"""From rows to predict for, to their linear predictors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design.inputs import NewRows, RowLabels
from glmfast.design.matrix import Design
from glmfast.distributions.averaging import averaged_mean
from glmfast.errors import BoundaryWarning, InputError, RankWarning, warn
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts

# A count or a probability that changes by less than this has reached its limit.
SETTLED = 1e-6
UNSEEN = ("raise", "nan", "baseline")


class Shifts(NamedTuple):
    """What the caller gave for one formula."""

    offset: Any = None
    exposure: Any = None


def read_new_rows(
    parts: Parts,
    new: Any,
    shifts: Sequence[Shifts],
    unseen: str = "raise",
    random: str = "estimated",
) -> list[NewRows]:
    """For each formula, on the rows that all of them can use. Without `new`, the fitted rows."""
    unseen = options.one_of("unseen", unseen, UNSEEN)
    if shifts[0].exposure is not None:
        parts.distribution.link._require_log()
    if new is None:
        if any(shift is not None for own in shifts for shift in own):
            raise InputError(
                "an offset or an exposure needs the rows that it belongs to. Pass new."
            )
        training = parts.in_memory("a prediction without new rows")
        index = training.labels.kept_index() if parts.labelled else None
        labels = RowLabels(len(training.rows), None, index)
        if random != "estimated":
            rows = training.as_given.rows
            return [NewRows(rows.design, labels, rows.offset, random=training.inputs[0].random)]
        return [NewRows(rows.design, labels, rows.offset) for rows in training.by_formula]
    if parts.random is not None:
        own = encoding_for(parts, random).encode(new, *shifts[0], unseen)
        return [parts.random.added_to(own) if random == "estimated" else own]
    shifts = [*shifts, *[Shifts()] * (len(parts.predictors) - len(shifts))]
    pairs = zip(parts.predictors, shifts, strict=True)
    found = [predictor.encoding.encode(new, *own, unseen) for predictor, own in pairs]
    if parts.effects is not None:
        return [parts.effects.added_to(found[0], parts.estimates.aliased)]
    return found if len(found) == 1 else _on_common_rows(found)


def read_random(parts: Parts, random: str) -> str:
    random = options.one_of("random", random, ("estimated", "zero", "average"))
    if random != "estimated" and parts.random is None:
        raise InputError(f"random={random!r} is for a model with random terms, and this has none.")
    return random


def encoding_for(parts: Parts, random: str) -> Any:
    encoding: Any = parts.predictors[0].encoding
    return encoding if random == "estimated" else encoding.for_prediction(random)


def linear_predictors(
    parts: Parts, rows: Sequence[NewRows], which: str | None = None, count: Mask | bool = True
) -> Floats:
    """Of the rows without a missing value. Warns of those that `count`, if the model cannot vouch
    for them."""
    designs, labels = [own.design for own in rows], rows[0].labels
    eta = parts.linear_predictors(designs, [own.offset for own in rows])
    # Absorbed effects take up a part of the aliased columns, so they have had their own look.
    is_open = len(parts.estimates.aliased) and not parts.has(Trait.ABSORBED)
    if is_open and (moved := undetermined(parts, designs, eta, which) & count).any():
        warn(
            f"The data do not determine the prediction for {labels.some(moved)}: it depends "
            "on which of the aliased columns was left out.",
            RankWarning,
        )
    if parts.has(Trait.FAMILY):
        family = parts.family.family
        low, high = sorted(family._ends)
        if low > -np.inf or high < np.inf:
            slack = 1e-6 * np.abs(eta).max(initial=0, where=np.isfinite(eta))
            if (outside := ((eta[0] < low - slack) | (eta[0] > high + slack)) & count).any():
                warn(
                    f"The linear predictor gives no valid {family._title} mean under the "
                    f"{family.link.name} link for {labels.some(outside)}.",
                    BoundaryWarning,
                )
    return eta if which == "linear" else parts.of_means(designs[0], eta)


def averaged_means(parts: Parts, rows: NewRows, eta: Floats) -> Floats:
    """Over the distribution of the random effects."""
    assert parts.random is not None
    variances = parts.random.variances([own.columns for own in rows.random])
    return averaged_mean(parts.family.family, eta[0], variances)


def undetermined(parts: Parts, designs: Sequence[Design], eta: Floats, which: str | None) -> Mask:
    """The rows in which a quantity moves with the aliased coefficients."""
    estimates, pairs = parts.estimates, list(zip(parts.predictors, designs, strict=True))
    moved = np.logical_or.reduce([p.moved_rows(design, estimates.aliased) for p, design in pairs])
    if which is None or len(pairs) == 1 or not len(estimates.separated) or not moved.any():
        return np.asarray(moved)
    # One infinite predictor can settle it, as a hurdle that nobody crosses does.
    infinite = np.logical_or.reduce(
        [p.moved_rows(design, estimates.separated) for p, design in pairs]
    )
    direction = estimates.aliased.generic_direction()
    shift = np.sign(np.vstack([p.values(design, None, direction) for p, design in pairs]))
    with np.errstate(all="ignore"):
        change = parts.distribution.predict(which, eta + shift) - parts.distribution.predict(
            which, eta
        )
    settled = (np.abs(change) < SETTLED).reshape(-1, len(moved)).all(axis=0)
    return np.asarray(moved & ~(infinite & settled))


def in_given_rows(values: Floats, labels: RowLabels) -> Floats:
    """Along the last axis, with NaN in the places of the rows that had a missing value."""
    if labels.kept is None:
        return values
    spread = np.full((*values.shape[:-1], labels.n_given), np.nan)
    spread[..., labels.kept] = values
    return spread


def _on_common_rows(found: list[NewRows]) -> list[NewRows]:
    if all(own.labels.kept is None for own in found):
        return found
    dropped = np.logical_or.reduce([own.labels.dropped() for own in found])
    first = found[0].labels
    labels = RowLabels(first.n_given, np.flatnonzero(~dropped), first.index, first.first)
    common = []
    for own in found:
        kept = np.flatnonzero(~dropped[~own.labels.dropped()])
        offset = None if own.offset is None else own.offset[kept]
        common.append(NewRows(own.design.take(kept), labels, offset))
    return common
