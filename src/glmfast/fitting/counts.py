"""Checks a response of counts."""

from __future__ import annotations

from glmfast.design.inputs import Inputs
from glmfast.errors import InputError
from glmfast.fitting.joint import weighted_rows
from glmfast.solver.rows import Rows


def whole_counts(inputs: Inputs) -> Rows:
    response, labels = inputs.response, inputs.labels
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
    return weighted_rows(inputs, y)


def read_counts(inputs: Inputs) -> Rows:
    """Whose zeros are to have a model of their own."""
    rows, name = whole_counts(inputs), inputs.response.name
    used = rows.response[rows.prior_weights > 0]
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
