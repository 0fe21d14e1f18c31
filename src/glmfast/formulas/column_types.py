"""What a column held in training, and how other rows are given that type.

Code such as `dose >= 'mid'`, `k == 1` or `day.astype(int)` means something else for another order
of the levels, for text, or for another unit of time, and pandas would not complain.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from glmfast._types import Codes
from glmfast.design.columns import Column, Factor, Level, Numbers, Other, look_up
from glmfast.design.inputs import RowLabels
from glmfast.design.text import first_text
from glmfast.errors import DataWarning, InputError, did_you_mean, listing, warn
from glmfast.formulas.dates import are_dates, as_datetime64

_UNICODE_FORMS: tuple[Literal["NFC", "NFD"], ...] = ("NFC", "NFD")
_NUMBER_TYPES = {"b": "bool", "f": "float64"}


class Mismatch(InputError):
    """A column holds another kind of value than it did in training."""


@dataclass(frozen=True)
class Use:
    """What an expression can see of its columns, besides their values."""

    exact: bool  # whether numbers are booleans, whole numbers or floats
    order: bool  # the order of an ordered categorical
    codes: bool  # the place of a level in any categorical


@dataclass(frozen=True)
class NumberType:
    dtype: str  # bool, int64, uint64 or float64

    def conform(self, column: Column, name: str, use: Use, labels: RowLabels) -> Column:
        if isinstance(column, Factor) and not _has_text(column.used_levels):
            numbers = [0 if isinstance(level, str) else level for level in column.levels]
            column = Numbers(np.array(numbers)[column.codes])
        if not isinstance(column, Numbers):
            raise _mismatch(name, "numbers", column, labels, "pandas.to_numeric")
        if not use.exact or type_of(column) == self:
            return column
        with np.errstate(invalid="ignore"):
            converted = column.values.astype(self.dtype)
        if self.dtype == "float64" or np.array_equal(converted, column.values):
            return Numbers(converted)
        if self.dtype == "bool" and column.values.dtype.kind != "f":
            raise _mismatch(name, "booleans", column, labels, "a comparison")
        return column  # fractions stay, as they must for a slope or a prediction at the mean


@dataclass(frozen=True)
class TextType:
    form: Literal["NFC", "NFD"] | None  # None if the text had no accents, or had both forms

    def conform(self, column: Column, name: str, use: Use, labels: RowLabels) -> Column:
        if not isinstance(column, Factor) or not _has_text(column.levels):
            raise _mismatch(name, "text", column, labels, "astype(str)")
        if self.form is None:
            return replace(column, declared=False, ordered=False) if column.declared else column
        spelled = [unicodedata.normalize(self.form, str(level)) for level in column.levels]
        levels = tuple(dict.fromkeys(spelled))
        return Factor(look_up(places_among(levels, spelled), column.codes), levels, False)


@dataclass(frozen=True)
class CategoricalType:
    levels: tuple[Level, ...]
    ordered: bool

    def conform(self, column: Column, name: str, use: Use, labels: RowLabels) -> Column:
        if type_of(factor := column.as_factor()) == self:
            return factor
        places = places_among(self.levels, factor.levels)
        unseen = np.flatnonzero((places < 0) & factor.is_used)
        further = tuple(factor.levels[code] for code in unseen.tolist())
        if further and _has_text(further) != _has_text(self.levels):
            held = f"the categories {listing([repr(level) for level in self.levels])}"
            raise _mismatch(name, held, column, labels, "astype")
        if further and (use.codes or (use.order and self.ordered)):
            raise InputError(
                f"{name!r} has the level {further[0]!r} in row "
                f"{labels.position(factor.first_row_of(further[0]))}, which has no place in the "
                f"order that the model was fitted on. {did_you_mean(further[0], self.levels)}"
            )
        places[unseen] = len(self.levels) + np.arange(len(further))
        return Factor(look_up(places, factor.codes), self.levels + further, True, self.ordered)


@dataclass(frozen=True)
class DateType:
    unit: str
    zone: str | None

    def conform(self, column: Column, name: str, use: Use, labels: RowLabels) -> Column:
        try:
            dates = _as_dates(column).dt.as_unit(self.unit)
            if None not in (self.zone, dates.dt.tz) and str(dates.dt.tz) != self.zone:
                dates = dates.dt.tz_convert(self.zone)
        except (ValueError, TypeError, LookupError, OverflowError, OSError) as error:
            held = f"dates in the unit {self.unit!r}"
            raise _mismatch(name, held, column, labels, "pandas.to_datetime") from error
        if (self.zone is None) != (dates.dt.tz is None):
            warn(
                f"{name!r} had the time zone {self.zone} when the model was fitted, and now has "
                f"{dates.dt.tz}, so its hours may be shifted. Convert it with dt.tz_localize.",
                DataWarning,
            )
        return Other(dates, "dates or durations")


@dataclass(frozen=True)
class DurationType:
    unit: str

    def conform(self, column: Column, name: str, use: Use, labels: RowLabels) -> Column:
        held = f"durations in the unit {self.unit!r}"
        if not isinstance(column, Other) or column.series.dtype.kind != "m":
            raise _mismatch(name, held, column, labels, "pandas.to_timedelta")
        try:
            return Other(column.series.dt.as_unit(self.unit), column.kind)
        except (ValueError, OverflowError) as error:
            raise _mismatch(name, held, column, labels, "dt.as_unit") from error


@dataclass(frozen=True)
class OtherType:
    dtype: str  # such as "period[M]", "object", or "date" for objects of that class

    def conform(self, column: Column, name: str, use: Use, labels: RowLabels) -> Column:
        if self == UNKNOWN:
            return column
        if self.dtype == "date":
            return _as_date_objects(column, name, labels)
        if not isinstance(column, Other) or self.dtype not in ("object", str(column.series.dtype)):
            raise _mismatch(name, f"values of the type {self.dtype}", column, labels, "astype")
        return column


ColumnType = NumberType | TextType | CategoricalType | DateType | DurationType | OtherType
UNKNOWN = OtherType("unknown")  # of every column in a file of format 1


def type_of(column: Column) -> ColumnType:
    if isinstance(column, Numbers):
        dtype = column.values.dtype
        whole = "uint64" if dtype == np.uint64 else "int64"
        return NumberType(_NUMBER_TYPES.get(dtype.kind, whole))
    if isinstance(column, Factor):
        if column.declared:
            return CategoricalType(column.levels, column.ordered)
        # The form alone is kept, as the text itself may be a value from each row.
        text = "\n".join(map(str, column.levels))
        forms = [form for form in _UNICODE_FORMS if unicodedata.is_normalized(form, text)]
        return TextType(forms[0] if len(forms) == 1 else None)
    series = column.series
    if series.dtype.kind == "M":
        return DateType(series.dt.unit, None if series.dt.tz is None else str(series.dt.tz))
    if series.dtype.kind == "m":
        return DurationType(series.dt.unit)
    return OtherType("date" if series.dtype == object and are_dates(series) else str(series.dtype))


def places_among(known: Sequence[Level], levels: Sequence[Level]) -> Codes:
    """Where each level stands among the known ones, or -1. An accent may be typed either way."""
    places = {level: place for place, level in enumerate(known)}
    found = [places.get(level, -1) for level in levels]
    if -1 in found:
        composed = {_composed(level): place for level, place in places.items()}
        found = [places.get(level, composed.get(_composed(level), -1)) for level in levels]
    return np.array(found, np.int32)


def _composed(level: Level) -> Level:
    return unicodedata.normalize("NFC", level) if isinstance(level, str) else level


def _has_text(levels: Sequence[Level]) -> bool:
    return any(isinstance(level, str) for level in levels)


def _as_dates(column: Column) -> pd.Series:
    """Text is read only in ISO's order, since 01/02/2024 is two different days."""
    if isinstance(column, Factor) and _has_text(column.levels):
        try:
            dates = pd.to_datetime(list(column.levels), format="ISO8601")
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 has only nanoseconds, which end in 2262
            dates = pd.DatetimeIndex(np.array(column.levels, "datetime64[us]"))
        return pd.Series(dates[column.codes])
    if not isinstance(column, Other):
        raise TypeError("a number is no date")
    series = as_datetime64(column.series)
    return series if series.dtype.kind == "M" else pd.to_datetime(series)


def _as_date_objects(column: Column, name: str, labels: RowLabels) -> Column:
    """Those with a time of day stay as they are."""
    if isinstance(column, Other) and column.series.dtype == object:
        return column
    try:
        dates = _as_dates(column)
    except (ValueError, TypeError, OverflowError) as error:
        raise _mismatch(name, "dates", column, labels, "pandas.to_datetime") from error
    whole_days = dates.equals(dates.dt.normalize())
    return Other(dates.dt.date if whole_days else dates, "dates or durations")


def _mismatch(name: str, held: str, column: Column, labels: RowLabels, remedy: str) -> Mismatch:
    if isinstance(column, Factor):
        holds, first = "text or categories", first_text(column, labels)
    elif isinstance(column, Numbers):
        holds, first = "numbers", f"{column.values[0]:.15g} in row {labels.position(0)}"
    else:
        holds = f"values of the type {column.series.dtype}"
        first = f"{column.series.iloc[0]} in row {labels.position(0)}"
    return Mismatch(
        f"{name!r} held {held} when the model was fitted, but now it holds {holds}, such as "
        f"{first}. Convert it with {remedy}."
    )
