"""Undoes each library's way of storing a column. What the values mean is decided elsewhere."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmfast._types import Mask
from glmfast.design.numbers import library_of
from glmfast.errors import InputError

# From here on, a float no longer tells neighbouring whole numbers apart.
LONG = 2**53


@dataclass(frozen=True)
class Plain:
    """An array of numbers, with anything in the rows that `gaps` marks."""

    values: NDArray[Any]
    gaps: Mask | None = None


@dataclass(frozen=True)
class Coded:
    """Row i holds `values[codes[i]]`, a Python object, or is missing where the code is -1."""

    codes: NDArray[Any]
    values: list[Any]
    declared: bool = False  # a factor by its type
    arranged: bool = False  # the user chose the sequence of its levels
    ordered: bool = False
    exact: list[str] | None = None  # the text of each value, if Python's objects round them
    order_is_guessed: bool = False  # the file has lost it

    def __len__(self) -> int:
        return len(self.codes)


Unpacked: TypeAlias = Plain | Coded | pd.Series  # the last for dates, durations and containers


def unpack(values: Any, name: str) -> Unpacked:
    """Numbers without gaps stay in place."""
    if isinstance(values, Coded):
        return values
    if library_of(values) == "polars" and len(values.shape) == 1:
        return _from_polars(values)
    if library_of(values) == "pyarrow" and hasattr(values, "type"):
        return _from_arrow(values)
    if len(shape := getattr(values, "shape", (0,))) != 1:
        raise InputError(f"{name!r} must be one column, but its shape is {shape}.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        masked = isinstance(values, np.ma.MaskedArray)
        return Plain(np.asarray(values), np.ma.getmaskarray(values) if masked else None)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind not in "Mm":
        values = values.tolist()
    if isinstance(values, list | tuple):
        values = pd.Series(
            values, dtype=np.dtype(object)
        )  # pandas would make floats of integers with a gap
    elif isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    try:
        series = values if isinstance(values, pd.Series) else pd.Series(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} cannot be read as a column: {error}.") from error
    return _from_pandas(series)


def unpack_categorical(values: Any, ordered: bool) -> Unpacked:
    """An Arrow column that was a pandas categorical."""
    import pyarrow as pa

    if pa.types.is_dictionary(values.type):
        return replace(_from_dictionary(values), declared=True, arranged=True, ordered=ordered)
    # Parquet keeps the categories of text alone, so others are found again, and sorted.
    coded = _from_pandas(as_pandas(values).astype(pd.CategoricalDtype(ordered=ordered)))
    assert isinstance(coded, Coded)
    return replace(coded, order_is_guessed=ordered)


def as_pandas(values: Any) -> pd.Series:
    """A column of any library, with no integer rounded to a float."""
    if isinstance(values, Coded):
        listed = [*values.values, None] if (values.codes < 0).any() else values.values
        return as_pandas(listed).iloc[values.codes]
    if library_of(values) == "pyarrow":
        if _has_nanosecond_times(values.type):
            return as_pandas(_from_arrow(values))
        return values.to_pandas(integer_object_nulls=True)
    if library_of(values) == "polars":
        plain = str(values.dtype).endswith(("32", "64")) and not values.null_count()
        values = values.to_numpy() if plain else values.to_list()
    if isinstance(values, list | tuple):
        objects = pd.Series(values, dtype=np.dtype(object))
        return objects if objects.hasnans else objects.infer_objects()
    return pd.Series(values)


def _from_pandas(series: pd.Series) -> Unpacked:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories, ordered = dtype.categories.tolist(), bool(dtype.ordered)
        return Coded(series.array.codes, categories, declared=True, arranged=True, ordered=ordered)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series.array.__arrow_array__())
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype | pd.SparseDtype):
            return Plain(np.asarray(series))
        return Plain(series.to_numpy(dtype.numpy_dtype, na_value=0), series.isna().to_numpy())
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype):
        return series
    is_object = pd.api.types.is_object_dtype(dtype)
    try:  # for a Series of objects, pandas 2 would swap the process's warning filters
        codes, distinct = pd.factorize(series.to_numpy() if is_object else series)
    except TypeError:
        return series
    return Coded(codes, distinct.tolist())


def _from_arrow(values: Any) -> Unpacked:
    import pyarrow as pa
    from pyarrow import compute, types

    kind = values.type
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    if _has_nanosecond_times(kind):
        return _times_of_day(_from_arrow(values.cast(pa.time64("ns")).cast(pa.int64())))
    if types.is_dictionary(kind):
        coded = _from_dictionary(values)
        return replace(coded, declared=True, arranged=kind.ordered, ordered=kind.ordered)
    if is_arrow_text(kind):
        return _from_dictionary(values.dictionary_encode())
    if types.is_run_end_encoded(kind):
        return _from_arrow(compute.run_end_decode(values))
    if types.is_floating(kind):
        return Plain(values.to_numpy())
    if types.is_integer(kind) or types.is_boolean(kind):
        if not values.null_count:
            return Plain(values.to_numpy())
        filled = values.fill_null(pa.scalar(0).cast(kind))
        return Plain(filled.to_numpy(), values.is_null().to_numpy())
    if types.is_decimal(kind):
        # By way of text, since the direct cast does not give the nearest float.
        floats = values.cast(pa.string()).cast(pa.float64()).to_numpy()
        if not (np.abs(floats) >= LONG).any():
            return Plain(floats)
    if _is_from_pandas(kind) or (types.is_temporal(kind) and not types.is_interval(kind)):
        return _from_pandas(values.to_pandas(date_as_object=False))
    return _from_pandas(pd.Series(values.to_pylist(), dtype=np.dtype(object)))


def _has_nanosecond_times(kind: Any) -> bool:
    return str(kind).removeprefix("dictionary<values=").startswith("time64[ns]")


def _times_of_day(nanoseconds: Unpacked) -> Coded:
    """Python's times end at the microsecond, so only their text tells closer ones apart."""
    assert isinstance(nanoseconds, Plain)
    codes, distinct = pd.factorize(nanoseconds.values)
    if nanoseconds.gaps is not None:
        codes[nanoseconds.gaps] = -1
    times: list[datetime.time] = pd.DatetimeIndex(distinct.view("M8[ns]")).time.tolist()
    texts = [
        f"{time.isoformat('microseconds')}{rest:03}" if rest else str(time)
        for time, rest in zip(times, (distinct % 1000).tolist(), strict=True)
    ]
    return Coded(codes, times, exact=texts)


def is_arrow_text(kind: Any) -> bool:
    """Some writers store text as bytes."""
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


def _is_from_pandas(kind: Any) -> bool:
    """Periods and intervals, which Arrow's own conversions leave as bare numbers."""
    return str(kind).startswith("extension<pandas.")


def _from_dictionary(values: Any) -> Coded:
    """Where the chunks have dictionaries of their own, a value may be listed more than once."""
    if not len(values):
        return Coded(np.empty(0, np.int32), [])
    pieces, distinct, previous, start = [], list[Any](), None, 0
    for chunk in getattr(values, "chunks", [values]):
        if previous is None or not chunk.dictionary.equals(previous):
            previous, start = chunk.dictionary, len(distinct)
            is_pandas = _is_from_pandas(previous.type)
            distinct += previous.to_pandas().tolist() if is_pandas else previous.to_pylist()
        indices = chunk.indices
        if start or str(indices.type) not in ("int8", "int16", "int32"):
            indices = indices.cast("int32")  # the chunks together can outgrow their own type
        codes = (indices.fill_null(-1 - start) if indices.null_count else indices).to_numpy()
        pieces.append(codes + start if start else codes)
    return Coded(pieces[0] if len(pieces) == 1 else np.concatenate(pieces), distinct)


def _from_polars(series: Any) -> Unpacked:
    import polars as pl

    dtype = series.dtype
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return Coded(codes, list(dtype.categories), declared=True, arranged=True, ordered=True)
    if dtype in (pl.String, pl.Categorical):
        texts = series.drop_nulls().unique().cast(pl.String).sort()
        codes = series.cast(pl.Enum(texts)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return Coded(codes, texts.to_list(), declared=dtype == pl.Categorical)
    if dtype.is_float():
        return Plain((series if dtype == pl.Float32 else series.cast(pl.Float64)).to_numpy())
    if dtype.is_decimal() or dtype in (pl.Int128, pl.UInt128):
        floats = series.cast(pl.String).cast(pl.Float64).to_numpy()
        if not (np.abs(floats) >= LONG).any():
            return Plain(floats)
    elif dtype.is_integer() or dtype == pl.Boolean:
        if not series.null_count():
            return Plain(series.to_numpy())
        return Plain(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype == pl.Time:
        return _times_of_day(_from_polars(series.to_physical()))
    if dtype in (pl.Date, pl.Duration, pl.Datetime):
        times, zone = pd.Series(series.to_numpy()), getattr(dtype, "time_zone", None)
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
    return _from_pandas(pd.Series(series.to_list(), dtype=np.dtype(object)))
