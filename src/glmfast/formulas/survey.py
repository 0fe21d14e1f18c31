"""A formula on a source: the first scan learns the recipe, and later ones apply it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from glmfast.design.columns import Column, Factor, Level, Numbers, Other
from glmfast.design.frames import Frame
from glmfast.design.inputs import Inputs, RowLabels, Variable, refuse_identifiers
from glmfast.design.text import refuse_disguised
from glmfast.errors import InputError, Note
from glmfast.formulas import learning
from glmfast.formulas.encoding import FormulaEncoding, incomplete
from glmfast.formulas.expressions import Expression, Numeric, Value
from glmfast.formulas.factors import Categorical
from glmfast.formulas.merging import finest_unit, merged_value
from glmfast.formulas.parsing import Atom
from glmfast.formulas.predictors import is_row_by_row
from glmfast.formulas.reading import (
    Specification,
    assemble,
    complete_rows,
    learn_encoding,
    rows_with_weight,
    with_level_sizes,
)
from glmfast.formulas.responses import read_response, response_levels
from glmfast.formulas.smooth_learning import UnfitSmooth
from glmfast.sources.base import Place, Source
from glmfast.sources.checked import CheckedSource
from glmfast.sources.sampling import sampled_rows


@dataclass(frozen=True)
class Recipe:
    """Turns any part of the source into inputs."""

    specification: Specification
    expressions: Mapping[Atom, Expression]
    encoding: FormulaEncoding
    units: Mapping[str, str]

    def __call__(self, part: Mapping[str, Column], place: Place) -> Inputs | None:
        columns, vectors, labels = _complete_rows(self.specification, self.units, part, place)
        if not labels.n_used:
            return None
        values = {atom: e.evaluate(columns, labels) for atom, e in self.expressions.items()}
        formula = self.specification.formula
        response = read_response(formula, self.encoding.outcomes, values, labels)
        return assemble(formula, self.encoding, response, columns, values, vectors, labels)


@dataclass(frozen=True)
class Survey:
    """What some parts hold. A value keeps no rows, or for a factor one of each level."""

    n_given: int
    n_used: int
    kinds: Mapping[str, tuple[str, str]]  # of each column, and where that was seen
    limit: int
    with_gaps: frozenset[str]  # the columns whose missing values a term looks for in vain
    units: frozenset[tuple[str, str]]  # those that each column of dates or durations comes in
    values: dict[Atom, Value] = field(default_factory=dict)
    moments: dict[tuple[Atom, int], learning.Moments] = field(default_factory=dict)

    def plus(self, other: Survey) -> Survey:
        for name in self.kinds.keys() & other.kinds.keys():
            (kind, place), (other_kind, other_place) = self.kinds[name], other.kinds[name]
            if kind != other_kind:
                raise InputError(
                    f"the column {name!r} holds {kind} in {place}, but {other_kind} in "
                    f"{other_place}. Give it one type."
                )
        values, moments = {**other.values, **self.values}, {**other.moments, **self.moments}
        for atom in self.values.keys() & other.values.keys():
            values[atom] = merged_value(
                atom.text, self.values[atom], other.values[atom], self.limit
            )
        for key in self.moments.keys() & other.moments.keys():
            moments[key] = self.moments[key].plus(other.moments[key])
        counts = self.n_given + other.n_given, self.n_used + other.n_used
        with_gaps, units = self.with_gaps | other.with_gaps, self.units | other.units
        kinds = {**other.kinds, **self.kinds}
        return Survey(*counts, kinds, self.limit, with_gaps, units, values, moments)

    def common_units(self) -> dict[str, str]:
        """For the columns whose parts differ in their unit of time."""
        found: dict[str, list[str]] = {}
        for name, unit in self.units:
            found.setdefault(name, []).append(unit)
        return {name: finest_unit(units) for name, units in found.items() if len(units) > 1}


def learn_recipe(
    specification: Specification, source: CheckedSource
) -> tuple[Recipe, Survey, Source, list[Note]]:
    """The recipe, what the source holds, a sample of its parts, and the notes."""
    expressions = specification.unlearnt()
    look = partial(_look, specification, {})
    survey, sample = source.scan_and_keep(partial(look, expressions, sampling=True), Survey.plus)
    if survey is None or not survey.n_given:
        raise InputError("the data have no rows.")
    if not survey.n_used:
        raise InputError(f"no rows are left: each of the {survey.n_given:,} has a missing value.")
    if units := survey.common_units():  # what was learnt from counts of two units is void
        look = partial(_look, specification, units)
        survey = source.scan(partial(look, expressions), Survey.plus)
    values, latest = dict(survey.values), survey
    while len(values) < len(expressions):
        for (atom, call), moments in latest.moments.items():
            try:
                expressions[atom].states[call] = moments.state()
            except UnfitSmooth as error:
                raise InputError(f"{atom.text!r} {error}") from None
        waiting = {atom: e for atom, e in expressions.items() if atom not in values}
        # The sample shows what columns a transform gives. Only levels and moments need all rows.
        glimpse = sample.scan((), partial(look, waiting), Survey.plus)
        values |= {atom: v for atom, v in glimpse.values.items() if isinstance(v, Numeric)}
        if waiting := {atom: e for atom, e in waiting.items() if atom not in values}:
            latest = source.scan(partial(look, waiting), Survey.plus)
            values |= latest.values
    for atom, value in values.items():
        if isinstance(value, Categorical) and not value.factor.declared:
            refuse_disguised(value.factor, atom.text, partial(_locate, source, expressions[atom]))
    formula = specification.formula
    row_by_row = dict.fromkeys((*specification.predictor_atoms, *formula.offsets), True)
    encoding, notes = learn_encoding(
        specification, expressions, values, row_by_row, survey.with_gaps
    )
    refuse_identifiers(encoding.terms, survey.n_used, specification.max_coefficients)
    outcomes, response_notes = response_levels(formula, values)
    return (
        Recipe(specification, expressions, replace(encoding, outcomes=outcomes), units),
        survey,
        sample,
        response_notes + notes,
    )


def _complete_rows(
    specification: Specification, units: Mapping[str, str], part: Mapping[str, Any], place: Place
) -> tuple[dict[str, Column], dict[str, Variable], RowLabels]:
    converted = {name: _in_unit(part[name], name, unit) for name, unit in units.items()}
    return complete_rows(specification, Frame({**part, **converted}, place.first_row))


def _in_unit(column: Column, name: str, unit: str) -> Column:
    if not isinstance(column, Other) or _unit(column) is None:
        return column
    try:
        return replace(column, series=column.series.dt.as_unit(unit))
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{name!r} does not fit into the unit {unit!r}, which it has in another part: {error}. "
            "Give it one unit."
        ) from error


def _unit(column: Column) -> str | None:
    return getattr(column.series.array, "unit", None) if isinstance(column, Other) else None


def _look(
    specification: Specification,
    units: Mapping[str, str],
    expressions: Mapping[Atom, Expression],
    part: Mapping[str, Column] | None,
    place: Place,
    sampling: bool = False,
) -> Any:
    if part is None:
        return None
    columns, vectors, labels = _complete_rows(specification, units, part, place)
    kinds = {name: (_kind(column), place.name) for name, column in columns.items() if len(column)}
    filled = {name for expression in expressions.values() for name in expression.filled_columns}
    survey = Survey(
        labels.n_given,
        labels.n_used,
        kinds,
        specification.max_coefficients,
        frozenset(incomplete(filled, part.__getitem__)),
        frozenset((name, unit) for name, column in columns.items() if (unit := _unit(column))),
    )
    for atom, expression in expressions.items() if labels.n_used else ():
        if not learning.is_learnt(expression):
            counted = None
            if expression.smooth_calls:
                counted = rows_with_weight(specification, columns, vectors, labels)
            try:
                seen = learning.observe(expression, columns, counted)
            except UnfitSmooth as error:
                raise InputError(f"{atom.text!r} {error}") from None
            except InputError:
                raise
            except Exception:
                replace(expression, states={}).evaluate(columns, labels)  # names the row
                raise
            survey.moments.update({(atom, call): moments for call, moments in seen.items()})
            continue
        value = expression.evaluate(columns, labels)
        if not is_row_by_row(expression, value, columns):
            raise InputError(
                f"{atom.text!r} depends on all rows at once, so it cannot be computed a part at a "
                "time. Use center(), scale() or fixed numbers in its place."
            )
        if isinstance(value, Categorical) and len(value.factor.levels) > survey.limit:
            refuse_disguised(value.factor, atom.text, labels)
        sized = with_level_sizes({atom: value}, specification, columns, vectors, labels)
        survey.values[atom] = _without_rows(sized[atom])
    if not sampling:
        return survey
    rows = sampled_rows(labels.n_used, len(columns), place)
    sample = {name: column.take(rows) for name, column in columns.items()}
    return survey, sample if len(rows) else None


def _kind(column: Column) -> str:
    if isinstance(column, Factor):
        return "text" if all(isinstance(level, str) for level in column.levels) else "categories"
    return "numbers" if isinstance(column, Numbers) else column.kind


def _without_rows(value: Value) -> Value:
    if isinstance(value, Numeric):
        empty = np.empty(0, bool if value.is_discrete else np.float64)
        return replace(value, columns=(Numbers(empty),) * len(value.columns))
    return replace(value, factor=replace(value.factor, codes=np.flatnonzero(value.factor.is_used)))


def _locate(source: CheckedSource, expression: Expression, level: Level) -> str:
    """Where a level first occurs. This is for a message, so a further scan does no harm."""
    name = expression.plain_column
    found = name and source.scan(partial(_find, name, level), lambda first, _: first)
    return found or "some row"


def _find(name: str, level: Level, part: Mapping[str, Any], place: Place) -> str | None:
    factor = part[name]
    if not isinstance(factor, Factor) or level not in factor.used_levels:
        return None
    return f"row {place.first_row + factor.first_row_of(level)} of {place.name}"
