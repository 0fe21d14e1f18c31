"""One column of any frame, as numbers, as a factor's codes, or as something else."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmfast import _core
from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.design.numbers import as_numbers
from glmfast.design.renumbering import renumbered
from glmfast.design.storage import LONG, Coded, Plain, Unpacked, unpack
from glmfast.errors import InputError
from glmfast.runtime import threads_for

Level = str | int | float | bool
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_COMPLEX = (complex, np.complexfloating)


@dataclass(frozen=True, eq=False)
class Numbers:
    """Floats have NaN where a value is missing. Integers and booleans have `gaps`.

    `exact` tells apart numbers that are too long for a float, where they serve as ids.
    """

    values: NDArray[Any]
    gaps: Mask | None = None
    exact: Factor | None = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def finite(self) -> bool:
        if self.values.dtype.kind != "f":
            return True
        with np.errstate(all="ignore"):  # a sum reads once and writes nothing
            return math.isfinite(self.values.sum()) or bool(np.isfinite(self.values).all())

    def missing(self) -> Mask | None:
        return self.gaps if self.finite else np.isnan(self.values)

    def take(self, rows: Indices) -> Numbers:
        gaps = None if self.gaps is None else self.gaps[rows]
        return Numbers(
            self.values[rows], gaps, None if self.exact is None else self.exact.take(rows)
        )

    def as_floats(self) -> Floats:
        """A copy, with NaN where a value is missing."""
        values = self.values.astype(np.float64)
        if self.gaps is not None:
            values[self.gaps] = np.nan
        return values

    def as_factor(self) -> Factor:
        if self.exact is not None:
            return self.exact
        is_whole = self.values.dtype.kind in "iu"
        codes, levels = (
            renumbered(self.values) if is_whole else pd.factorize(self.values, sort=True)
        )
        if self.gaps is not None:
            codes[self.gaps] = -1
        return Factor(codes, tuple(levels.tolist()), declared=True)


@dataclass(frozen=True, eq=False)
class Factor:
    """Row i has `levels[codes[i]]`, or is missing where the code is -1."""

    codes: NDArray[Any]
    levels: tuple[Level, ...]
    declared: bool  # by its type, rather than just by being text
    ordered: bool = False
    order_is_guessed: bool = False  # the file has lost it

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def is_used(self) -> Mask:
        """For each level, whether it has a row. The first rows mostly settle that."""
        for codes in (self.codes[: 1 << 16], self.codes):
            used = _core.count_levels(codes, len(self.levels), threads_for(len(codes))) > 0
            if len(codes) == len(self) or used.all():
                break
        return used

    @property
    def used_levels(self) -> tuple[Level, ...]:
        return tuple(self.levels[code] for code in np.flatnonzero(self.is_used).tolist())

    def shifted(self, shift: int) -> NDArray[Any]:
        """A copy of the codes with a number added. Terms share it, and `own_copy` does too."""
        copies = vars(self).setdefault("_copies", {})
        if shift not in copies:
            copies[shift] = self.codes + shift
        return copies[shift]

    def own_copy(self) -> Callable[[], Factor]:
        """Gives the factor as it is now, whatever the caller then does to its codes."""
        shift = next(iter(vars(self).get("_copies", ())), 0)
        return partial(_unshifted, replace(self, codes=self.shifted(shift)), shift)

    def first_row_of(self, level: Level) -> int:
        return int(np.argmax(self.codes == self.levels.index(level)))

    def missing(self) -> Mask | None:
        return None if self._complete else self.codes < 0

    @cached_property
    def _complete(self) -> bool:
        return bool(self.codes.min(initial=0) >= 0)

    def take(self, rows: Indices) -> Factor:
        return replace(self, codes=self.codes[rows])

    def as_factor(self) -> Factor:
        return replace(self, declared=True)

    def as_series(self) -> pd.Series:
        if self.declared:
            return pd.Series(pd.Categorical.from_codes(self.codes, self.levels, self.ordered))
        return pd.Series(np.array([*self.levels, None], object)[self.codes])


def _unshifted(factor: Factor, shift: int) -> Factor:
    return replace(factor, codes=factor.codes - shift) if shift else factor


@dataclass(frozen=True, eq=False)
class Other:
    """Values that only a transform can make a predictor of."""

    series: pd.Series
    kind: str  # such as "dates"
    exact: Factor | None = None  # tells apart what `series` has rounded

    def __len__(self) -> int:
        return len(self.series)

    def missing(self) -> Mask | None:
        return self.series.isna().to_numpy()

    def take(self, rows: Indices) -> Other:
        exact = None if self.exact is None else self.exact.take(rows)
        return Other(self.series.iloc[rows].reset_index(drop=True), self.kind, exact)

    def as_factor(self) -> Factor:
        if self.exact is not None:
            return self.exact
        try:
            codes, levels = pd.factorize(self.series, sort=True)
        except TypeError as error:
            raise InputError(
                f"{self.series.name!r} holds {self.kind} that cannot be sorted into levels or "
                f"groups: {error}. Convert it to text."
            ) from error
        return Factor(codes, tuple(map(plain_level, levels)), declared=True)


Column = Numbers | Factor | Other


def check_together(columns: Iterable[Column]) -> None:
    """Settle `Numbers.finite` of many columns in one read on all threads, whatever their layout."""
    floats = [c for c in columns if isinstance(c, Numbers) and c.values.dtype.kind == "f"]
    if len(floats) > 3:
        design = Design(len(floats[0]), tuple(column.values for column in floats))
        for column, total in zip(
            floats, design.transposed_times(np.ones(design.n_rows)), strict=True
        ):
            if math.isfinite(total):
                vars(column)["finite"] = True


def plain_level(level: Any) -> Level:
    """A level as a value that a file can hold. Dates, intervals and the like go by their text."""
    if isinstance(level, np.number | np.bool_ | np.str_):
        level = level.item()
    if isinstance(level, bytes):
        with suppress(UnicodeDecodeError):
            return level.decode()
    return level if type(level) in (str, int, float, bool) else str(level)


def look_up(table: NDArray[Any], codes: NDArray[Any]) -> NDArray[Any]:
    """table[codes], for a table of integers of up to four bytes."""
    return _core.look_up(table, codes, threads_for(len(codes))) if len(codes) else table[:0]


def narrowed(table: Codes) -> NDArray[Any]:
    """Codes from -1 on, in as few bytes as hold them."""
    return table.astype(np.min_scalar_type(-1 - int(table.max(initial=0))))


def sorted_levels(levels: Any) -> list[Level]:
    """Numbers before text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def read_column(values: Any, name: str) -> Column:
    """The one way from any library's column. Numbers without gaps are read in place."""
    return values if isinstance(values, Column) else _interpreted(unpack(values, name), name)


def read_ids(values: Any, name: str) -> tuple[Codes, int]:
    """The codes that `as_factor` would give and their count, without the cost of sorting."""
    column = values if isinstance(values, Column) else unpack(values, name)
    if isinstance(column, Coded) and _is_distinct_text(column.values):
        return column.codes.astype(np.int32), len(column.values)
    if not isinstance(column, Column):
        column = _interpreted(column, name)
    if isinstance(column, Numbers) and column.exact is None and column.gaps is None:
        codes, levels = pd.factorize(column.values)
    else:
        factor = column.as_factor()
        codes, levels = factor.codes, factor.levels
    return codes.astype(np.int32), len(levels)


def _is_distinct_text(values: list[Any]) -> bool:
    return set(map(type, values)) == {str} and len(set(values)) == len(values)


def _interpreted(stored: Unpacked, name: str) -> Column:
    if isinstance(stored, Plain):
        return _with_gaps(as_numbers(stored.values, name), stored.gaps)
    if not isinstance(stored, Coded):
        kind = "lists or other containers" if stored.dtype == object else "dates or durations"
        return _other(stored, name, kind)
    if stored.declared:
        return _factor(stored, [_category(value) for value in stored.values])
    kinds = set(map(type, stored.values))
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        return _numbers(stored)
    for classes, kind in ((_DATES, "dates or durations"), (_COMPLEX, "complex numbers")):
        if any(issubclass(found, classes) for found in kinds):
            objects = pd.Series([*stored.values, None], dtype=np.dtype(object)).iloc[stored.codes]
            exact = _factor(stored, stored.exact).as_factor() if stored.exact else None
            return replace(_other(objects.infer_objects(), name, kind), exact=exact)
    if kinds == {str}:
        return _factor(stored, stored.values)
    return _factor(stored, [None if v is None else str(plain_level(v)) for v in stored.values])


def _other(series: pd.Series, name: str, kind: str) -> Other:
    return Other(series.reset_index(drop=True).rename(name), kind)


def _category(value: Any) -> Level | None:
    """Arrow may keep a gap among the categories."""
    return None if value is None or value != value else plain_level(value)


def _numbers(stored: Coded) -> Numbers:
    numbers = np.array(stored.values)
    if numbers.dtype.kind in "biu":
        return _with_gaps(numbers[stored.codes], stored.codes < 0)
    nearest = numbers if numbers.dtype.kind == "f" else list(map(_nearest_float, stored.values))
    floats, exact = np.append(nearest, np.nan).astype(np.float64), None
    long = np.flatnonzero(np.abs(floats) >= LONG).tolist()
    if not all(isinstance(stored.values[position], float) for position in long):
        exact = _factor(stored, list(map(_exact_level, stored.values, floats))).as_factor()
    return Numbers(floats[stored.codes], exact=exact)


def _nearest_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _exact_level(number: Any, nearest: float) -> Level | None:
    if not math.isfinite(nearest):
        return _category(nearest)
    return int(number) if number == int(number) else str(number)


def _with_gaps(values: NDArray[Any], gaps: Mask | None) -> Numbers:
    if gaps is None or not gaps.any():
        return Numbers(values)
    if values.dtype.kind == "f":
        return Numbers(np.where(gaps, np.nan, values))
    return Numbers(values, gaps)


def _factor(stored: Coded, names: list[Any]) -> Factor:
    """`names` has the level of each stored value, or None for a gap. Some may be the same."""
    distinct = [name for name in dict.fromkeys(names) if name is not None]
    levels, codes = distinct if stored.arranged else sorted_levels(distinct), stored.codes
    if levels != names:
        positions = {level: position for position, level in enumerate(levels)}
        codes = look_up(np.array([*(positions.get(n, -1) for n in names), -1], np.int32), codes)
    return Factor(codes, tuple(levels), stored.declared, stored.ordered, stored.order_is_guessed)
