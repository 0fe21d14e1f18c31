"""Turns whatever holds numbers into arrays, without a copy where the core can read them as is."""

from __future__ import annotations

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Codes, Floats
from glmfast.errors import InputError

_KINDS = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records"}


def are_whole(values: NDArray[Any]) -> bool:
    """To within what a product such as a proportion times its trials may be off."""
    return bool(np.all(np.abs(values - np.rint(values)) < 1e-6))


def distinct_counts(counts: Floats) -> tuple[Floats, Codes]:
    """Values that include them all, and each one's place. A special function is then taken once
    for a count, rather than for a row."""
    largest = counts.max(initial=0)
    if largest < len(counts) and np.array_equal(places := counts.astype(np.int32), counts):
        return np.arange(largest + 1), places
    values, inverse = np.unique(counts, return_inverse=True)
    return values, inverse.astype(np.int32)


def is_pandas(data: Any, kind: str) -> bool:
    """isinstance(data, pandas.<kind>), without importing pandas to find out that it is not."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, getattr(pandas, kind))


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_sparse(data: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(data)


def index_of(data: Any) -> Any:
    return data.index if is_pandas(data, "Series") or is_pandas(data, "DataFrame") else None


def as_numbers(data: Any, name: str) -> NDArray[Any]:
    """An array of a dtype that the core reads, with NaN for what is missing."""
    if type(data) is not np.ndarray:
        data = _as_array(data, name)
    kind, size = data.dtype.kind, data.dtype.itemsize
    if kind in "biuf":
        readable = data.dtype.isnative and (kind != "f" or size in (4, 8))
        return (
            data
            if readable
            else data.astype(np.float32 if (kind, size) == ("f", 2) else np.float64)
        )
    if kind in _KINDS:
        example = f", such as {data.flat[0]} in row 0" if data.size else ""
        raise InputError(
            f"{name!r} must hold real numbers, but it holds {_KINDS[kind]}{example}. "
            "Convert it first."
        )
    return _from_objects(data, name)


def _as_array(data: Any, name: str) -> NDArray[Any]:
    if isinstance(data, np.ma.MaskedArray):
        values = as_numbers(np.asarray(data.data), name)
        return np.where(data.mask, np.nan, values) if np.any(data.mask) else values
    if is_pandas(data, "Series") and not isinstance(data.dtype, np.dtype):
        if data.dtype.name == "category" and data.dtype.categories.dtype.kind != "b":
            raise InputError(
                f"{name!r} is categorical, not numeric. Use a formula, with gf.glm, or turn it "
                "into indicator columns."
            )
        if data.dtype.kind in "biuf":
            return data.to_numpy(np.float64, na_value=np.nan)
    if is_sparse(data):  # such as the response that formulaic gives with a sparse matrix
        return data.toarray()
    if _numpy_cannot_read(data):
        from glmfast.design.columns import Numbers, read_column

        if isinstance(column := read_column(data, name), Numbers):
            return column.as_floats()
    try:
        return np.asarray(data)
    except ValueError as error:
        raise InputError(f"{name!r} cannot be read as an array of numbers: {error}") from error


def _numpy_cannot_read(data: Any) -> bool:
    """Whether it is a column of polars' or Arrow's of a type that NumPy lacks."""
    if library_of(data) not in ("polars", "pyarrow"):
        return False
    kind = str(getattr(data, "type", getattr(data, "dtype", ""))).lower()
    return kind.startswith(("decimal", "int128", "uint128", "run_end"))


def _from_objects(data: NDArray[Any], name: str) -> NDArray[Any]:
    if data.ndim == 0:
        raise InputError(f"{name!r} must be an array of numbers, but it is {data.item()!r}.")
    pandas = sys.modules.get("pandas")
    absent = (type(None), type(pandas.NA)) if pandas else (type(None),)
    items = data.ravel().tolist()
    foreign = {
        kind
        for kind in set(map(type, items))
        if not issubclass(kind, (Real, Decimal, np.bool_, *absent))
    }
    if foreign:
        wrong = [k for k, item in enumerate(items) if type(item) in foreign]
        # In an array of text every number is text too, and the one to show is the one that is not.
        first = next((k for k in wrong if not _spells_number(items[k])), wrong[0])
        row, *column = np.unravel_index(first, data.shape)
        place = f"row {row}" + "".join(f", column {position}" for position in column)
        raise InputError(
            f"{name!r} must hold real numbers, but {len(wrong):,} of its values are text or other "
            f"objects, such as {items[first]!r} in {place}. Convert them to numbers, or use "
            "a formula, with gf.glm."
        )
    numbers = [np.nan if isinstance(item, absent) else float(item) for item in items]
    return np.array(numbers, np.float64).reshape(data.shape)


def _spells_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True
