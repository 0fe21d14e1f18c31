"""What the training rows teach about one atom: its levels, and the columns that code it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.design.columns import Column, Factor, Level, look_up, narrowed, plain_level
from glmfast.design.inputs import RowLabels
from glmfast.design.text import first_text
from glmfast.errors import InputError, did_you_mean, listing
from glmfast.formulas import row_dependence, smooths, untyped
from glmfast.formulas.column_types import places_among
from glmfast.formulas.contrasts import Coding, codings
from glmfast.formulas.expressions import Expression, Numeric, Value
from glmfast.formulas.factors import Categorical
from glmfast.formulas.piecewise import SplineColumns


@dataclass(frozen=True, eq=False)
class Predictor:
    """`reduced` leaves out what the intercept spans, and is None where it spans nothing."""

    expression: Expression
    levels: tuple[Level, ...] | None  # None for numbers
    full: Coding
    reduced: Coding | None
    row_by_row: bool = True  # false where a row's value depends on the other rows
    other: Level | None = None  # of lump(...): the level that takes in those that it lacks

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
            if isinstance(value.columns, SplineColumns):
                return value.columns.weighted_sums(shares)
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
        value = self.expression.evaluate(
            untyped.as_first_read(columns, self.expression, self.levels), labels
        )
        if self.levels is None:
            if isinstance(value, Categorical):
                raise InputError(
                    f"{text!r} held numbers when the model was fitted, but now it holds text or "
                    f"categories, such as {first_text(value.factor, labels)}. Convert it."
                )
        elif isinstance(value, Numeric) and value.fields is None:
            return Categorical(value.columns[0].as_factor())
        width = None if isinstance(value, Categorical) else len(value.columns)
        if width != (len(self.full.names) if self.levels is None else None):
            raise InputError(f"{text!r} gives other columns than when the model was fitted.")
        return value

    def without_unseen(self, value: Value) -> tuple[Value, Mask]:
        """With the baseline in the place of levels that it has not learnt; and those rows."""
        if isinstance(value, Numeric) and isinstance(value.columns, smooths.SmoothColumns):
            columns, unseen = smooths.without_unseen(value.columns)
            return replace(value, columns=columns), unseen
        if isinstance(value, Numeric) or self.levels is None:
            return value, np.zeros(0, bool)
        codes = look_up(self._places(value.factor), value.factor.codes)
        baseline = self.levels.index(self.levels_from_baseline[0])
        factor = Factor(np.where(codes < 0, baseline, codes), self.levels, True)
        return Categorical(factor), codes < 0

    def codes(self, factor: Factor, labels: RowLabels, picks: Indices | None = None) -> Codes:
        """Each row's place among the levels, or among the picked ones with -1 for the others."""
        assert self.levels is not None
        table = self._places(factor)
        if table.min() < 0 and (unseen := (table < 0) & factor.is_used).any():
            raise _unseen(self.expression, self.levels, factor, unseen, labels)
        if picks is not None:
            columns = np.full(len(self.levels), -1, np.int32)
            columns[picks] = np.arange(len(picks))
            table = columns[table]
        table, codes = narrowed(table), factor.codes
        if len(codes) > 10_000 and codes.dtype == table.dtype and np.all(np.diff(table) == 1):
            return factor.shifted(int(table[0]))  # as when the first level is the baseline
        return look_up(table, codes)

    def _places(self, factor: Factor) -> Codes:
        assert self.levels is not None
        table = places_among(self.levels, factor.levels)
        if self.other is not None:
            # A column that has turned from numbers to text must not pass for rare levels.
            kinds = {isinstance(level, str) for level in self.levels if level != self.other}
            is_alike = [not kinds or isinstance(level, str) in kinds for level in factor.levels]
            table[(table < 0) & np.array(is_alike)] = self.levels.index(self.other)
        return table


def learn(expression: Expression, value: Value, row_by_row: bool = True) -> Predictor:
    """Levels without rows are dropped. From here on, the expression knows its columns' types."""
    text = expression.text
    if value.findings is not None:
        expression.types.update(value.findings.types)
    if isinstance(value, Numeric):
        names = (text,) if value.fields is None else tuple(f"{text}[{f}]" for f in value.fields)
        picks = np.arange(len(names))
        reduced = Coding(names[1:], picks[1:]) if value.spans_intercept else None
        return Predictor(expression, None, Coding(names, picks), reduced, row_by_row)
    levels, contrasts, other = value.settled(_used_levels(value, text))
    full, reduced = codings(contrasts, levels, text, value.spans_intercept)
    return Predictor(expression, levels, full, reduced, row_by_row, other)


def levels_of(value: Categorical, text: str) -> tuple[Level, ...]:
    """Of a response."""
    value.refuse_sizing(text)
    return _used_levels(value, text)


def _used_levels(value: Categorical, text: str) -> tuple[Level, ...]:
    """Those that have rows, in the order that was asked for."""
    used = value.factor.used_levels
    if value.levels is None:
        return used
    wanted = dict.fromkeys(plain_level(level) for level in value.levels)
    if others := [repr(level) for level in used if level not in wanted]:
        raise InputError(f"{text!r} has rows of levels that it does not list: {listing(others)}.")
    return tuple(filter(set(used).__contains__, wanted))


def is_row_by_row(expression: Expression, value: Value, columns: Mapping[str, Column]) -> bool:
    """Whether a row's value is the same among any other rows, as it is not in x - x.mean()."""
    if expression.plain_column is not None:
        return True
    verdict = row_dependence.read_from_code(expression)
    return row_dependence.passes_trials(expression, value, columns) if verdict is None else verdict


def _unseen(
    expression: Expression, levels: Sequence[Level], factor: Factor, unseen: Any, labels: RowLabels
) -> InputError:
    wrong = unseen[factor.codes]
    row = int(np.argmax(wrong))
    level = factor.levels[factor.codes[row]]
    return InputError(
        f"{expression.plain_column or expression.text!r} has the level {level!r} in row "
        f"{labels.position(row)}, which the model was not fitted on; {np.count_nonzero(wrong):,} "
        f"of the rows have such a level. {did_you_mean(level, levels)} With unseen='nan' or "
        "unseen='baseline', predict goes on all the same."
    )
