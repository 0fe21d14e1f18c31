"""One column of any frame, as numbers, as a factor's codes, or as something else."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmfast._types import Codes, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.design.numbers import as_numbers
from glmfast.errors import InputError

Level = str | int | float | bool
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)


@dataclass(frozen=True, eq=False)
class Numbers:
    """Floats have NaN where a value is missing. Integers and booleans have `gaps`."""

    values: NDArray[Any]
    gaps: Mask | None = None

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
        return Numbers(self.values[rows], None if self.gaps is None else self.gaps[rows])

    def as_factor(self) -> Factor:
        codes, levels = pd.factorize(self.values, sort=True)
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

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def counts(self) -> Indices:
        """The rows of each level."""
        codes = self.codes if self.missing() is None else self.codes[self.codes >= 0]
        return np.bincount(codes, minlength=len(self.levels))

    @property
    def used_levels(self) -> tuple[Level, ...]:
        return tuple(self.levels[code] for code in np.flatnonzero(self.counts).tolist())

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


@dataclass(frozen=True, eq=False)
class Other:
    """Values that only a transform can make a predictor of."""

    series: pd.Series
    kind: str  # such as "dates"

    def __len__(self) -> int:
        return len(self.series)

    def missing(self) -> Mask | None:
        return self.series.isna().to_numpy()

    def take(self, rows: Indices) -> Other:
        return Other(self.series.iloc[rows].reset_index(drop=True), self.kind)

    def as_factor(self) -> Factor:
        codes, levels = pd.factorize(self.series, sort=True)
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
    return level if type(level) in (str, int, float, bool) else str(level)


def look_up(table: Codes, codes: NDArray[Any]) -> Codes:
    """table[codes], in pieces: NumPy widens the codes first, which is quick only in cache."""
    found = np.empty(len(codes), np.int32)
    for start in range(0, len(codes), 1 << 15):
        piece = slice(start, start + (1 << 15))
        table.take(codes[piece], out=found[piece], mode="wrap")
    return found


def sorted_levels(levels: Any) -> list[Level]:
    """Numbers before text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def read_column(values: Any, name: str) -> Column:
    """Numbers without gaps are read in place."""
    if isinstance(values, Column):
        return values
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(values, name)
    if library == "pyarrow":
        return _from_arrow(values, name)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist() if np.any(values.mask) else values.data
    if isinstance(values, np.ndarray):
        if values.ndim != 1:
            raise InputError(f"{name!r} must be one column, but its shape is {values.shape}.")
        if values.dtype.kind in "biuf":
            return Numbers(as_numbers(values, name))
    elif isinstance(values, list | tuple):
        values = pd.Series(values, dtype=object)  # pandas would make floats of integers with a gap
    return _from_pandas(values if isinstance(values, pd.Series) else pd.Series(values), name)


def _from_pandas(series: pd.Series, name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = tuple(map(plain_level, dtype.categories.tolist()))
        return Factor(series.array.codes, levels, True, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series.array.__arrow_array__(), name)
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype | pd.SparseDtype):
            return Numbers(as_numbers(np.asarray(series), name))
        if dtype.kind == "f":
            return Numbers(series.to_numpy(dtype.numpy_dtype, na_value=np.nan))
        return _with_gaps(series.to_numpy(dtype.numpy_dtype, na_value=0), series.isna().to_numpy())
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype):
        return Other(series.reset_index(drop=True), "dates or durations")
    return _from_objects(series)


def _from_objects(series: pd.Series) -> Column:
    """By their distinct values, of which text has few."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        return Other(series.reset_index(drop=True), "lists or other containers")
    distinct = found.tolist()
    kinds = set(map(type, distinct))
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        numbers = np.array(distinct)
        if numbers.dtype.kind in "biu":
            return _with_gaps(numbers[codes], codes < 0)
        floats = np.array([*distinct, np.nan], np.float64)
        if len(large := floats[np.abs(floats) > 2**53]) > len(np.unique(large)):
            return Other(series.reset_index(drop=True), "numbers too long to tell apart as floats")
        return Numbers(floats[codes])
    if any(issubclass(kind, _DATES) for kind in kinds):
        return Other(series.reset_index(drop=True).infer_objects(), "dates or durations")
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        return Other(series.reset_index(drop=True), "complex numbers")
    return _in_sorted_order(codes, [str(value) for value in distinct], declared=False)


def _from_arrow(values: Any, name: str) -> Column:
    import pyarrow as pa

    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    kind = values.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == pa.string_view():
        codes, levels = _dictionary_parts(values.dictionary_encode())
        return _in_sorted_order(codes, levels, declared=False)
    if pa.types.is_dictionary(kind):
        codes, levels = _dictionary_parts(values)
        if kind.ordered:
            return Factor(codes, tuple(levels), True, ordered=True)
        return _in_sorted_order(codes, levels, declared=True)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        if not values.null_count:
            return Numbers(values.to_numpy())
        filled = values.fill_null(pa.scalar(0).cast(kind))
        return Numbers(filled.to_numpy(), values.is_null().to_numpy())
    if pa.types.is_floating(kind):
        return Numbers(as_numbers(values.to_numpy(), name))
    return _from_pandas(values.to_pandas(date_as_object=False), name)


def _dictionary_parts(values: Any) -> tuple[NDArray[Any], list[Level]]:
    if not len(values):
        return np.empty(0, np.int32), []
    joined = (
        values.chunk(0) if values.num_chunks == 1 else values.unify_dictionaries().combine_chunks()
    )
    indices = joined.indices.cast("int32")
    codes = (indices.fill_null(-1) if indices.null_count else indices).to_numpy()
    levels = joined.dictionary.to_pylist()
    if None in levels:  # Arrow may keep the gap in the dictionary instead
        gap = levels.index(None)
        codes = np.where(codes == gap, -1, codes - (codes > gap))
        del levels[gap]
    return codes, [plain_level(level) for level in levels]


def _from_polars(series: Any, name: str) -> Column:
    import polars as pl

    dtype = series.dtype
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return Factor(codes, tuple(dtype.categories), True, ordered=True)
    if dtype in (pl.String, pl.Categorical):
        levels = sorted(series.drop_nulls().unique().to_list())
        codes = series.cast(pl.Enum(levels)).to_physical().cast(pl.Int32).fill_null(-1)
        return Factor(codes.to_numpy(), tuple(levels), declared=dtype == pl.Categorical)
    if (dtype.is_integer() and dtype != pl.Int128) or dtype == pl.Boolean:
        if not series.null_count():
            return Numbers(series.to_numpy())
        return Numbers(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype.is_numeric():
        return Numbers((series if dtype == pl.Float32 else series.cast(pl.Float64)).to_numpy())
    if dtype in (pl.Date, pl.Duration) or (dtype == pl.Datetime and dtype.time_zone is None):
        return read_column(series.to_numpy(), name)
    return read_column(series.to_list(), name)


def _with_gaps(values: NDArray[Any], gaps: Mask) -> Numbers:
    return Numbers(values, gaps if gaps.any() else None)


def _in_sorted_order(codes: NDArray[Any], levels: list[Any], declared: bool) -> Factor:
    ordered = sorted_levels(set(levels))
    positions = {level: position for position, level in enumerate(ordered)}
    if ordered != levels:
        codes = look_up(np.array([*map(positions.get, levels), -1], np.int32), codes)
    return Factor(codes, tuple(ordered), declared)
