"""The left side of a formula as numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.columns import Level
from glmfast.design.frames import Frame
from glmfast.design.inputs import RowLabels, Variable
from glmfast.design.text import similar_levels
from glmfast.errors import DataWarning, InputError, Note, did_you_mean, listing
from glmfast.formulas.column_types import places_among
from glmfast.formulas.encoding import any_missing, as_floats, as_variable, single_column
from glmfast.formulas.expressions import Expression, Numeric, Value
from glmfast.formulas.factors import Categorical
from glmfast.formulas.parsing import Atom, Formula, parse
from glmfast.formulas.predictors import levels_of
from glmfast.formulas.row_dependence import read_from_code

_MOST_CLASSES = 200


def response_levels(
    formula: Formula, values: Mapping[Atom, Value]
) -> tuple[tuple[Level, ...] | None, list[Note]]:
    """The two levels of a response that is a factor, and a note of which is modelled."""
    name, value = formula.response[0].text, values[formula.response[0]]
    if len(formula.response) > 1:
        return None, []
    if isinstance(value, Numeric):
        boolean = value.fields is None and value.columns[0].values.dtype.kind == "b"
        return None, [Note(f"The model is of the chance that {name!r} is True.")] * boolean
    levels = levels_of(value, name)
    if len(levels) != 2:
        raise InputError(
            f"a response of text or categories needs two levels, but {name!r} has {len(levels):,}: "
            f"{listing([repr(level) for level in levels])}. Use gf.multinomial, or compare with "
            f"one as in I({formula.response[0].spelling} == {levels[0]!r})."
        )
    if not value.factor.declared:  # so that "Yes" still comes after "no"
        levels = tuple(sorted(levels, key=lambda level: str(level).strip().casefold()))
    text = f"The model is of the chance that {name!r} is {levels[1]!r} rather than {levels[0]!r}."
    return levels, [Note(text), *similar_levels(levels, name)]


def read_response(
    formula: Formula,
    outcomes: tuple[Level, ...] | None,
    values: Mapping[Atom, Value],
    labels: RowLabels,
) -> Variable:
    name, value = formula.response_name, values[formula.response[0]]
    if len(formula.response) > 1:
        parts = [single_column(values[atom], atom.text, labels) for atom in formula.response]
    elif isinstance(value, Numeric) and len(value.columns) == 1:
        return as_variable(value.columns[0], name, labels)
    elif isinstance(value, Numeric):
        parts = [as_floats(column, name, labels) for column in value.columns]
    else:
        assert outcomes is not None
        modelled = np.array([level == outcomes[1] for level in value.factor.levels], np.float64)
        parts = [modelled.take(value.factor.codes)]
    if len(parts) > 2:
        raise InputError(
            f"a model takes one response, or successes and failures, but {name!r} has "
            f"{len(parts)} columns. For counts of several classes, use gf.multinomial."
        )
    return Variable(name, parts[0] if len(parts) == 1 else np.column_stack(parts))


@dataclass(frozen=True)
class ResponseRecipe:
    """Reads the response of new rows as that of the fitted ones was read."""

    formula: str
    scope: Mapping[str, Any]
    is_trusted: bool  # and not from a file
    outcomes: tuple[Level, ...] | None
    classes: Sequence[Any] | None

    def columns(self, frame: Frame) -> list[str]:
        return [name for own in self._bound(frame)[1] for name in own.columns]

    def read(self, frame: Frame, labels: RowLabels) -> Floats:
        """For the rows in use, with NaN where it is missing."""
        formula, expressions = self._bound(frame)
        columns = {name: frame.column(name) for own in expressions for name in own.columns}
        gaps = any_missing(column.missing() for column in columns.values())
        used = np.flatnonzero(~labels.dropped())
        places = np.arange(len(used)) if gaps is None else np.flatnonzero(~gaps[used])
        if not len(places):
            return np.full(len(used), np.nan)
        labels = labels.take(places)
        columns = {name: column.take(used[places]) for name, column in columns.items()}
        values = {own.atom: own.evaluate(columns, labels) for own in expressions}
        first = values[formula.response[0]]
        if (
            len(values) == 1
            and (self.classes or self.outcomes)
            and not getattr(first, "fields", None)
        ):
            found = self._places(first, formula.response_name, labels)
        elif self.classes is not None:
            found = read_classes(formula, {own.atom: own for own in expressions}, values, labels)[
                0
            ].values
        elif isinstance(first, Categorical):
            found = single_column(first, formula.response_name, labels)  # which says what is wrong
        else:
            found = read_response(formula, None, values, labels).values
        whole = np.full((len(used), *found.shape[1:]), np.nan)
        whole[places] = found
        return whole

    def _places(self, value: Value, name: str, labels: RowLabels) -> Floats:
        factor = value.columns[0].as_factor() if isinstance(value, Numeric) else value.factor
        known = self.classes or self.outcomes or ()
        places = places_among(known, factor.levels)[factor.codes]
        if (wrong := places < 0).any():
            level = factor.levels[factor.codes[np.argmax(wrong)]]
            raise InputError(
                f"{name!r} has a value that the model was not fitted on in {labels.some(wrong)}: "
                f"{level!r}. {did_you_mean(level, known)}"
            )
        return places.astype(np.float64)

    def _bound(self, frame: Frame) -> tuple[Formula, list[Expression]]:
        formula = parse(self.formula, lambda _: [])
        expressions = [Expression.bind(atom, frame, self.scope) for atom in formula.response]
        for own in expressions:
            if not self.is_trusted and (part := own.unsafe_part()) is not None:
                raise InputError(
                    f"the response uses {part!r}, which a model without its rows may not run. Fit "
                    "it with a column for the response."
                )
            if own.stateful_calls or (own.atom.is_code and read_from_code(own) is False):
                raise InputError(
                    f"{own.text!r} depends on all rows at once, so it would mean something else "
                    "for new rows. Make a column of it, and fit again."
                )
        return formula, expressions


def read_classes(
    formula: Formula,
    expressions: Mapping[Atom, Expression],
    values: Mapping[Atom, Value],
    labels: RowLabels,
) -> tuple[Variable, tuple[Any, ...], bool, list[Note]]:
    """Each row's place among the classes, or a count for each class; the classes; whether they
    have an order; and the notes."""
    notes = []
    first, name = formula.response[0], formula.response_name
    value, ordered = values[first], False
    classes: tuple[Any, ...]
    if len(formula.response) > 1:
        classes = tuple(atom.text for atom in formula.response)
        response = np.column_stack(
            [single_column(values[a], a.text, labels) for a in formula.response]
        )
    elif isinstance(value, Numeric) and len(value.columns) > 1:
        sources = expressions[first].columns
        classes = tuple(sources if len(sources) == len(value.columns) else value.fields or ())
        response = np.column_stack([as_floats(column, name, labels) for column in value.columns])
    else:
        ordered = isinstance(value, Numeric) or value.factor.ordered or value.levels is not None
        value = Categorical(value.columns[0].as_factor()) if isinstance(value, Numeric) else value
        classes = levels_of(value, name)
        if len(classes) > _MOST_CLASSES:
            raise InputError(
                f"{name!r} has {len(classes):,} different values, and the limit for classes is "
                f"{_MOST_CLASSES}. For measurements or counts, use gf.glm."
            )
        notes += similar_levels(classes, name)
        if empty := [repr(level) for level in value.factor.levels if level not in classes]:
            notes.append(
                Note(
                    f"{name!r} has no rows of {listing(empty)}, so the model leaves that out.",
                    DataWarning,
                )
            )
        places = np.array(
            [classes.index(k) if k in classes else -1.0 for k in value.factor.levels], float
        )
        response = places[value.factor.codes]
    return Variable(name, response), classes, ordered, notes
