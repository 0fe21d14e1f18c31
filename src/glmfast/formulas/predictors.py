"""What the training rows teach about one atom: its levels, and the columns that code it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from scipy import sparse

from glmfast._types import Codes, Floats, Indices
from glmfast.design.columns import Column, Factor, Level, look_up, plain_level
from glmfast.design.inputs import RowLabels
from glmfast.errors import InputError, did_you_mean, listing
from glmfast.formulas.expressions import Expression, Numeric, Value
from glmfast.formulas.vocabulary import Categorical


@dataclass(frozen=True, eq=False)
class Coding:
    """Named columns: some of the levels or of the numeric columns, or else mixtures of levels."""

    names: tuple[str, ...]
    picks: Indices | None
    mixing: sparse.csc_array | None = None  # a row per level

    def apply(self, matrix: Floats) -> Floats:
        """To a matrix with a column for each level or numeric column."""
        return matrix[:, self.picks] if self.mixing is None else matrix @ self.mixing


@dataclass(frozen=True, eq=False)
class Predictor:
    """`reduced` leaves out what the intercept spans, and is None where it spans nothing."""

    expression: Expression
    levels: tuple[Level, ...] | None  # None for numbers
    full: Coding
    reduced: Coding | None
    row_by_row: bool = True  # false where a row's value depends on the other rows

    @property
    def sums_to_zero(self) -> bool:
        """Whether its reduced columns are zero at the mean over the levels."""
        if self.levels is None or self.reduced is None:
            return True
        return bool(np.allclose(self.reduced.apply(np.ones((1, len(self.levels)))), 0))

    @property
    def levels_from_baseline(self) -> tuple[Level, ...]:
        assert self.levels is not None
        picks = None if self.reduced is None else self.reduced.picks
        first = 0 if picks is None else min(set(range(len(self.levels))) - set(picks), default=0)
        return (self.levels[first], *self.levels[:first], *self.levels[first + 1 :])

    def as_matrix(self, value: Value, labels: RowLabels) -> Floats:
        """The numeric columns, or an indicator of each level. For a few rows."""
        if isinstance(value, Numeric):
            return np.column_stack([column.values for column in value.columns]).astype(np.float64)
        return 1.0 * np.equal.outer(self.codes(value.factor, labels), range(len(self.levels or ())))

    def mean(self, value: Value, labels: RowLabels, shares: Floats) -> Floats:
        """The weighted mean of the rows of `as_matrix`, for any number of rows."""
        if isinstance(value, Numeric):
            return np.array([np.sum(shares * column.values) for column in value.columns])
        codes = self.codes(value.factor, labels)
        return np.bincount(codes, shares, len(self.levels or ())).astype(np.float64)

    def evaluate(self, columns: Mapping[str, Column], labels: RowLabels) -> Value:
        """On new rows, which must be of the kind that it was learnt from."""
        text = self.expression.text
        if not self.row_by_row:
            raise InputError(
                f"{text!r} depends on all rows at once, so it would mean something else for new "
                "rows. Fit again with center(), scale() or fixed numbers in its place."
            )
        value = self.expression.evaluate(columns, labels)
        if self.levels is None:
            if isinstance(value, Categorical):
                first = value.factor.levels[value.factor.codes[0]]
                raise InputError(
                    f"{text!r} held numbers when the model was fitted, but now it holds text or "
                    f"categories, such as {first!r} in row {labels.position(0)}. Convert it."
                )
        elif isinstance(value, Numeric) and value.fields is None:
            return Categorical(value.columns[0].as_factor())
        width = None if isinstance(value, Categorical) else len(value.columns)
        if width != (len(self.full.names) if self.levels is None else None):
            raise InputError(f"{text!r} gives other columns than when the model was fitted.")
        return value

    def codes(self, factor: Factor, labels: RowLabels, picks: Indices | None = None) -> Codes:
        """Each row's place among the levels, or among the picked ones with -1 for the others."""
        assert self.levels is not None
        places = {level: place for place, level in enumerate(self.levels)}
        table = np.array([places.get(level, -1) for level in factor.levels], np.int32)
        if table.min() < 0 and (unseen := (table < 0) & (factor.counts > 0)).any():
            raise _unseen(self.expression, self.levels, factor, unseen, labels)
        if picks is not None:
            columns = np.full(len(self.levels), -1, np.int32)
            columns[picks] = np.arange(len(picks))
            table = columns[table]
        return look_up(table, factor.codes)


def learn(expression: Expression, value: Value, row_by_row: bool = True) -> Predictor:
    """Levels without rows are dropped."""
    text = expression.text
    if isinstance(value, Numeric):
        names = (text,) if value.fields is None else tuple(f"{text}[{f}]" for f in value.fields)
        picks = np.arange(len(names))
        reduced = Coding(names[1:], picks[1:]) if value.spans_intercept else None
        return Predictor(expression, None, Coding(names, picks), reduced, row_by_row)
    levels = levels_of(value, text)
    try:
        contrasts = _contrasts(value.contrasts)
        full = _coding(contrasts, levels, text, reduced=False)
        reduced = _coding(contrasts, levels, text, reduced=True) if value.spans_intercept else None
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"the contrasts of {text!r} do not fit the levels that have rows, which are "
            f"{listing([repr(level) for level in levels])}: {error}"
        ) from error
    return Predictor(expression, levels, full, reduced, row_by_row)


def levels_of(value: Categorical, text: str) -> tuple[Level, ...]:
    """Those that have rows, in the order that was asked for."""
    used = value.factor.used_levels
    if value.levels is None:
        return used
    wanted = dict.fromkeys(plain_level(level) for level in value.levels)
    if others := [repr(level) for level in used if level not in wanted]:
        raise InputError(f"{text!r} has rows of levels that it does not list: {listing(others)}.")
    return tuple(filter(set(used).__contains__, wanted))


def is_row_by_row(expression: Expression, value: Value, columns: Mapping[str, Column]) -> bool:
    """Whether the extreme rows get the same values alone, as they do not in x - x.mean()."""
    if expression.plain_column is not None:
        return True
    ranked = value.columns[0].values if isinstance(value, Numeric) else value.factor.codes
    extremes = [int(ranked.argmin()), int(ranked.argmax())]
    tolerance = 1e-9 * max(abs(float(ranked[row])) for row in extremes)
    for row in extremes:
        alone = {name: columns[name].take(np.array([row])) for name in expression.columns}
        try:
            with warnings.catch_warnings(action="ignore"):
                again = expression.evaluate(alone, RowLabels(1))
        except InputError:
            return False
        if isinstance(value, Numeric) and isinstance(again, Numeric):
            same = abs(float(again.columns[0].values[0]) - float(ranked[row])) <= tolerance
        elif isinstance(value, Categorical) and isinstance(again, Categorical):
            same = again.factor.used_levels == (value.factor.levels[ranked[row]],)
        else:
            same = False
        if not same:
            return False
    return True


def _contrasts(given: Any) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    if isinstance(given, type) and issubclass(given, Contrasts):
        return given()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def _coding(contrasts: Contrasts, levels: Sequence[Level], text: str, reduced: bool) -> Coding:
    levels = list(levels)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    template = contrasts.get_factor_format(levels, reduced_rank=reduced)
    names = tuple(template.format(name=text, field=field) for field in fields)
    if not names or isinstance(contrasts, TreatmentContrasts):
        places = {level: place for place, level in enumerate(levels)}
        return Coding(names, np.array([places[plain_level(field)] for field in fields], np.int64))
    matrix = sparse.csc_array(
        contrasts.get_coding_matrix(levels, reduced, sparse=True), dtype=float
    )
    if matrix.shape != (len(levels), len(names)) or not np.isfinite(matrix.data).all():
        raise ValueError(f"they need {len(levels)} finite rows, and their shape is {matrix.shape}.")
    indicators = np.all(matrix.data == 1) and np.all(np.diff(matrix.indptr) == 1)
    if indicators and len(set(matrix.indices)) == len(names):
        return Coding(names, matrix.indices.astype(np.int64))
    return Coding(names, None, matrix)


def _unseen(
    expression: Expression, levels: Sequence[Level], factor: Factor, unseen: Any, labels: RowLabels
) -> InputError:
    wrong = unseen[factor.codes]
    row = int(np.argmax(wrong))
    level = factor.levels[factor.codes[row]]
    return InputError(
        f"{expression.plain_column or expression.text!r} has the level {level!r} in row "
        f"{labels.position(row)}, which the model was not fitted on; {np.count_nonzero(wrong):,} "
        f"of the rows have such a level. {did_you_mean(level, levels)}"
    )
