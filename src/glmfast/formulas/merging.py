"""What a column or a term holds in a whole source, from what it holds in two of its parts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmfast.design.columns import Column, Factor, Level, Numbers, Other, sorted_levels
from glmfast.design.inputs import refuse_too_wide
from glmfast.errors import InputError
from glmfast.formulas.column_types import (
    CategoricalType,
    ColumnType,
    NumberType,
    TextType,
    places_among,
)
from glmfast.formulas.expressions import Numeric, Value
from glmfast.formulas.factors import Findings

# Each can hold the values of those before it.
_NUMBER_TYPES = ("bool", "uint64", "int64", "float64")
_UNITS = ("s", "ms", "us", "ns")


def merged_value(text: str, first: Value, second: Value, limit: int) -> Value:
    findings = _merged_findings(first.findings, second.findings)
    if isinstance(first, Numeric) and isinstance(second, Numeric) and first.fields == second.fields:
        return replace(second if first.is_discrete else first, findings=findings)
    if isinstance(first, Numeric) or isinstance(second, Numeric):
        raise InputError(f"{text!r} gives other columns in one part of the data than in another.")
    factor = _merged_factor(text, first.factor, second.factor, None if first.lumping else limit)
    sizes = None if first.sizes is None else Counter(first.sizes) + Counter(second.sizes)
    return replace(first, factor=factor, findings=findings, sizes=sizes)


def joined_column(pieces: Sequence[Any]) -> Column:
    """All rows of a column, from those in each part."""
    if all(isinstance(own, Numbers) for own in pieces):
        has_gaps = any(own.gaps is not None for own in pieces)
        return Numbers(
            np.concatenate([own.as_floats() if has_gaps else own.values for own in pieces])
        )
    if all(isinstance(own, Other) for own in pieces):
        return Other(pd.concat([own.series for own in pieces], ignore_index=True), pieces[0].kind)
    factors = [own.as_factor() for own in pieces]
    levels: Sequence[Level] = ()
    for own in factors:
        levels = _agreed_order(levels, own.levels) or sorted_levels({*levels, *own.levels})
    codes = [np.append(places_among(levels, own.levels), -1)[own.codes] for own in factors]
    return Factor(
        np.concatenate(codes).astype(np.int32), tuple(levels), getattr(pieces[0], "declared", True)
    )


def finest_unit(units: Collection[str]) -> str:
    return max(units, key=_UNITS.index)


def _merged_factor(text: str, first: Factor, second: Factor, limit: int | None) -> Factor:
    used, declared = {*first.used_levels, *second.used_levels}, first.declared and second.declared
    if limit is not None:
        refuse_too_wide({text: len(used) - 1}, limit)
    # Text from rows that are left out may show why a column is not numbers.
    known = {*first.levels, *second.levels}
    agreed = _agreed_order(first.levels, second.levels)
    levels = agreed or sorted_levels(used if declared or len(known) > (limit or 0) else known)
    if {type(level) for level in (*first.levels, *second.levels)} == {int, float}:
        levels = _of_one_type(levels)
    codes = np.flatnonzero([level in used for level in levels])
    return Factor(codes, tuple(levels), declared, first.ordered and bool(agreed))


def _agreed_order(first: Sequence[Level], second: Sequence[Level]) -> Sequence[Level] | None:
    """The longer, if the other lies within it. Such an order is the user's."""
    shorter, longer = sorted((first, second), key=len)
    rest = iter(longer)
    return longer if all(level in rest for level in shorter) else None


def _of_one_type(numbers: Sequence[Any]) -> list[Level]:
    """Floats, as a gap makes of one part's integers, unless that would round an id."""
    if all(float(number) == number for number in numbers):
        return [float(number) for number in numbers]
    return [int(number) if number % 1 == 0 else number for number in numbers]


def _merged_findings(first: Findings | None, second: Findings | None) -> Findings | None:
    if first is None or second is None:
        return first or second
    types = {
        name: _merged_type(own, second.types.get(name, own)) for name, own in first.types.items()
    }
    return Findings(types, first.notes or second.notes)


def _merged_type(first: ColumnType, second: ColumnType) -> ColumnType:
    if first == second:
        return first
    if isinstance(first, NumberType) and isinstance(second, NumberType):
        return NumberType(max(first.dtype, second.dtype, key=_NUMBER_TYPES.index))
    if isinstance(first, CategoricalType) and isinstance(second, CategoricalType):
        agreed = _agreed_order(first.levels, second.levels)
        levels = tuple(agreed or sorted_levels({*first.levels, *second.levels}))
        # Numbers have an order of their own. Sorted text must not pass for the user's order.
        has_order = bool(agreed) or not any(isinstance(level, str) for level in levels)
        return CategoricalType(levels, first.ordered and has_order)
    return TextType(None) if isinstance(first, TextType | CategoricalType) else first
