"""Tells a survey's weights, and amounts, from what the model-based errors assume."""

from __future__ import annotations

import numpy as np

from glmfast._types import Floats
from glmfast.design.numbers import are_whole
from glmfast.errors import Note
from glmfast.families import Family
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.stream import AnyRows

_GLIMPSE = 4096
_ADVICE = (
    "If they are sampling weights, as in a survey, the standard errors are wrong: pass them as "
    "var_weights, with cov_type='HC1' or 'cluster'."
)


def weight_notes(rows: AnyRows, family: Family, coefficients: Floats) -> list[Note]:
    """For a fit with model-based errors. A glimpse of the rows is enough."""
    if isinstance(rows, Rows):
        reason = _reason(family, coefficients, rows)
    else:
        reason = (rows.held_sample or rows).reduce(
            lambda chunk: _reason(family, coefficients, chunk), lambda a, b: a or b
        )
    return [Note(f"{reason} {_ADVICE}", doubtful=True)] if reason else []


def amount_notes(rows: AnyRows) -> list[Note]:
    """The Poisson's means suit amounts such as trade, but its variance has no meaning for them."""
    if not isinstance(rows, Rows):
        return []
    if not rows.take(slice(0, _GLIMPSE)).are_fractional(with_trials=False).any():
        return []
    text = (
        "The responses are not counts, and vary far more than the Poisson allows, so model-based "
        "errors are far too small. Use cov_type='HC1' or 'cluster'."
    )
    return [Note(text, doubtful=True)]


def _fractional_frequencies(rows: Rows) -> str:
    if rows.frequencies is None or are_whole(rows.frequencies[:_GLIMPSE]):
        return ""
    return "The frequencies are not whole numbers, yet count as that many observations."


def outcome_weight_notes(rows: Rows) -> list[Note]:
    """For a model of single outcomes, such as classes, which its weights repeat."""
    weights = rows.variance_weights if rows.trials is None else np.ones(1)
    reason = _fractional_frequencies(rows) or _not_repeats(weights[:_GLIMPSE])
    return [Note(f"{reason} {_ADVICE}", doubtful=True)] if reason else []


def _reason(family: Family, coefficients: Floats, rows: Rows) -> str:
    if rows.weights is None:
        return ""
    if reason := _fractional_frequencies(rows):
        return reason
    rows = rows.sample(_GLIMPSE) if len(rows) > 2 * _GLIMPSE else rows
    rows = rows.take(np.flatnonzero(rows.prior_weights > 0))
    weights, y = rows.variance_weights, rows.response
    if rows.trials is not None:
        weights, y = weights / rows.trials, np.rint(y * rows.trials)
    if not len(rows) or np.allclose(weights, 1):
        return ""
    # The mean of several trials, or a rate, would not be whole in every row.
    if family._is_discrete and are_whole(y):
        return _not_repeats(weights)
    if family._variance.edges and are_whole(y * weights):
        return ""  # counts for each unit of exposure
    return _not_precisions(family, coefficients, rows, weights)


def _not_repeats(weights: Floats) -> str:
    if are_whole(weights) and weights.mean() < 20:
        return ""
    return "The model-based errors count a row with the weight w as w observations."


def _not_precisions(family: Family, coefficients: Floats, rows: Rows, weights: Floats) -> str:
    """Under precisions, a Pearson term does not depend on its weight. Under sampling, it grows."""
    (pearson,) = row_terms(rows, family, rows.linear_predictor(coefficients), "pearson")
    counts = rows.observation_counts
    pearson /= counts
    if not (pearson.mean() > 0 and np.ptp(weights) > 0):
        return ""
    products = (pearson / pearson.mean() - 1) * (weights / weights.mean() - 1)
    # Their mean is the share by which the variance of a weighted mean is understated.
    beyond_chance = 5 if family._variance.edges else 4  # rare events make the mean skewed
    if products.mean() < max(0.1, beyond_chance * products.std() / len(products) ** 0.5):
        return ""
    return "Rows with large weights vary more than var_weights, which are precisions, allow."
