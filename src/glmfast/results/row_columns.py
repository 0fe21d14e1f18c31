"""Further columns of the rows that a model was fitted on, which need not be in its formula."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.arrays import compare_indexes
from glmfast.design.inputs import RowLabels, Variable
from glmfast.design.numbers import index_of
from glmfast.errors import InputError
from glmfast.results.parts import Parts
from glmfast.results.training import Training

if TYPE_CHECKING:
    from glmfast.design.columns import Column


def training_column(training: Training, given: Any, role: str) -> Column:
    """From the name of a column, or a value for each row that was given or was used."""
    from glmfast.design.columns import Numbers

    inputs = training.inputs[0]
    if not isinstance(given, str):
        return aligned_column(given, inputs.labels, role)
    for own in training.inputs:
        if given in own.columns:
            return own.columns[given]
    if training.origin is not None and (frame := training.origin.frame) is not None:
        return aligned_column(frame.column(given), inputs.labels, role)
    names = list(map(str, inputs.encoding.column_names))
    if given not in names:
        raise InputError(
            f"this model was fitted on arrays, which have no column {given!r}. Give {role} as a "
            "value for each row."
        )
    return Numbers(inputs.design.column(names.index(given)))


def aligned_column(values: Any, labels: RowLabels, role: str) -> Column:
    """On the rows in use."""
    from glmfast.design.columns import read_column

    if not hasattr(values, "__len__") or isinstance(values, dict | set):
        raise InputError(f"{role} must be a column's name or a value for each row, not {values!r}.")
    column = read_column(values, role)
    if len(column) not in (labels.n_given, labels.n_used):
        raise InputError(
            f"the lengths differ: the data have {labels.n_given:,} rows, but {role} has "
            f"{len(column):,}."
        )
    is_whole = len(column) == labels.n_given
    if labels.index is not None and (index := index_of(values)) is not None:
        compare_indexes("the data", labels.index if is_whole else labels.kept_index(), role, index)
    return column.take(labels.kept) if is_whole and labels.kept is not None else column


def row_weights(parts: Parts, given: Any) -> Floats:
    """How much each row counts in an average of means."""
    assert parts.training is not None
    training = parts.training.as_given
    if given is None:
        return parts.distribution.averaging_weights(training.rows)
    from glmfast.formulas.encoding import as_floats

    name, labels = given if isinstance(given, str) else "weights", training.labels
    values = as_floats(training_column(training, given, "weights"), name, labels)
    rule = "a weight to average by cannot be negative, infinite or missing"
    labels.refuse(Variable(name, values), ~((values >= 0) & (values < np.inf)), rule, "Correct it.")
    if not values.any():
        raise InputError(f"every value of {name!r} is zero, so there is nothing to average.")
    return values
