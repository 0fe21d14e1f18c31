"""The recipe of a formula model: how to turn any rows into its design and its offset."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmfast._types import Floats, Mask
from glmfast.design.arrays import read_shift, require_shift
from glmfast.design.columns import Column, Factor, Level, Numbers, check_together
from glmfast.design.frames import Frame
from glmfast.design.inputs import GroupedRows, NewRows, RowLabels, Term, Variable
from glmfast.design.matrix import Design
from glmfast.design.text import refuse_disguised
from glmfast.errors import InputError, Note, warn_of
from glmfast.formulas.expressions import Numeric, Value
from glmfast.formulas.groupings import GroupingFactor
from glmfast.formulas.layout import Layout
from glmfast.formulas.predictors import Predictor
from glmfast.formulas.random_terms import RandomEncoding
from glmfast.formulas.surprises import unfilled_note


@dataclass(frozen=True, eq=False)
class FormulaEncoding:
    """`shifts` has the column of a given "offset" or "exposure", or None if it was an array.
    `weights` has the same for the two kinds of weights."""

    formula: str
    layout: Layout
    offsets: tuple[Predictor, ...] = ()
    shifts: Mapping[str, str | None] = field(default_factory=dict)
    groupings: tuple[GroupingFactor, ...] = ()
    random: tuple[RandomEncoding, ...] = ()
    reads_groups: bool = True  # of the random terms. If not, every level is unseen.
    # What it takes to read the response and the weights of new rows, as a score of them does.
    weights: Mapping[str, str | None] = field(default_factory=dict)
    outcomes: tuple[Level, ...] | None = None  # of a response of two levels; the event is last

    labelled = True

    @property
    def column_names(self) -> Sequence[str]:
        return self.layout.column_names

    @property
    def terms(self) -> Sequence[Term]:
        return self.layout.terms

    @property
    def constant(self) -> int | None:
        return 0 if () in self.layout.products and not self.layout.absorbs_intercept else None

    @property
    def predictors(self) -> list[Predictor]:
        return [*self.layout.predictors.values(), *self.offsets]

    def for_prediction(self, random: str) -> FormulaEncoding:
        """One that reads no more columns than this use of the random effects needs."""
        if random == "zero":
            return replace(self, random=())
        return replace(self, reads_groups=random == "estimated")

    def columns_needed(self, offset: Any, exposure: Any) -> list[str]:
        """To predict, with an offset and an exposure as `encode` takes them."""
        given = {"offset": offset, "exposure": exposure}
        shifts = [self.shifts.get(role) if v is None else v for role, v in given.items()]
        named = [name for name in shifts if isinstance(name, str)]
        return list(dict.fromkeys(self._columns_read + named))

    @property
    def _columns_read(self) -> list[str]:
        predictors = [*self.predictors, *(p for own in self.random for p in own.predictors)]
        groupings = [*self.groupings, *(own.grouping for own in self.random if self.reads_groups)]
        names = [name for predictor in predictors for name in predictor.expression.columns]
        return names + [name for grouping in groupings for name in grouping.columns]

    def encode(self, new: Any, offset: Any, exposure: Any, unseen: str = "raise") -> NewRows:
        frame = new if isinstance(new, Frame) else Frame(new)
        index = pd.RangeIndex(frame.n_rows) if frame.index is None else frame.index
        given = frame.labels()
        shift = None
        for role, vector in (("offset", offset), ("exposure", exposure)):
            vector = self.shifts.get(role) if vector is None else vector
            if isinstance(vector, str):
                vector = as_floats(frame.column(vector), vector, given)
            if vector is not None:
                shift = read_shift(role, vector, given) + (0 if shift is None else shift)
            elif role in self.shifts:
                raise require_shift(role)

        for name in (n for own in self.random for n in own.grouping.columns if self.reads_groups):
            if name not in frame:
                raise InputError(
                    f"the new rows have no column {name!r}. To predict without their groups, pass "
                    "random='zero' or random='average'."
                )
        columns = {name: frame.column(name) for name in dict.fromkeys(self._columns_read)}
        check_together(columns.values())
        gaps = any_missing([c.missing() for c in columns.values()])
        if shift is not None:
            gaps = any_missing([gaps, np.isnan(shift)])
        labels = replace(given, kept=None if gaps is None else np.flatnonzero(~gaps), index=index)
        if labels.kept is not None:
            warn_of(list(self._unfilled(columns)))
            columns = {name: column.take(labels.kept) for name, column in columns.items()}
            shift = None if shift is None else shift[labels.kept]
        if not labels.n_used:
            return NewRows(Design(0, (np.empty((0, len(self.column_names))),)), labels, None)
        for predictor in self.offsets:
            text = predictor.expression.text
            own = single_column(predictor.evaluate(columns, labels), text, labels)
            shift = own if shift is None else shift + own
        groups = tuple(own.codes(columns, labels, unseen == "raise") for own in self.groupings)
        is_unseen: list[Mask | None] = [codes < 0 for codes in groups]

        def design_of(layout: Layout) -> Design:
            values = {a: p.evaluate(columns, labels) for a, p in layout.predictors.items()}
            for atom, predictor in layout.predictors.items() if unseen != "raise" else ():
                values[atom], replaced = predictor.without_unseen(values[atom])
                is_unseen.append(replaced)
            return layout.design(values, labels)

        design, random = design_of(self.layout), []
        for part in self.random:
            matrix = part.matrix([design_of(bracket.encoding.layout) for bracket in part.brackets])
            codes = np.full(labels.n_used, -1, np.int32)
            if self.reads_groups:
                codes = part.grouping.codes(columns, labels, refuse_unseen=False)
            random.append(GroupedRows(codes, matrix))
        if unseen == "nan" and (gaps := any_missing(is_unseen)) is not None:
            shift = np.where(gaps, np.nan, 0.0 if shift is None else shift)
        return NewRows(design, labels, shift, groups, tuple(random))

    def _unfilled(self, columns: Mapping[str, Column]) -> Iterator[Note]:
        for expression in (predictor.expression for predictor in self.predictors):
            if names := incomplete(expression.filled_columns, columns.__getitem__):
                yield unfilled_note(expression.text, names, "gets NaN")


def incomplete(names: Iterable[str], column: Callable[[str], Column]) -> list[str]:
    """The names of those columns that have a missing value."""
    return [name for name in names if any_missing([column(name).missing()]) is not None]


def any_missing(masks: Iterable[Mask | None]) -> Mask | None:
    """The rows that any mask marks, or None if there are none."""
    marked = [mask for mask in masks if mask is not None and mask.any()]
    return np.logical_or.reduce(marked) if marked else None


def as_floats(column: Column, name: str, labels: RowLabels) -> Floats:
    """A copy of a column that must hold numbers, with NaN where one is missing."""
    if isinstance(column, Numbers):
        return column.as_floats()
    found = "text or categories"
    if isinstance(column, Factor):
        refuse_disguised(column, name, labels, may_be_factor=False)
    else:
        found = column.kind
    raise InputError(f"{name!r} must hold numbers, but it holds {found}. Convert it first.")


def as_variable(column: Column, name: str, labels: RowLabels) -> Variable:
    """The same, with what one read on all threads can measure."""
    if isinstance(column, Numbers) and column.gaps is None:
        return Variable.copied(name, column.values)
    return Variable(name, as_floats(column, name, labels))


def single_column(value: Value, text: str, labels: RowLabels) -> Floats:
    if isinstance(value, Numeric) and len(value.columns) > 1:
        raise InputError(f"{text!r} must be one column, but it has {len(value.columns)}.")
    return as_floats(value.columns[0] if isinstance(value, Numeric) else value.factor, text, labels)
