"""A pandas, polars or Arrow frame, or a dict of columns, behind one lookup by name."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmfast.caching import cached_property
from glmfast.design.arrays import common_index
from glmfast.design.columns import Column, read_column
from glmfast.design.inputs import RowLabels
from glmfast.design.metadata import IndexName, PandasMetadata, is_index
from glmfast.design.numbers import library_of
from glmfast.design.paths import has_other_format, not_a_table
from glmfast.design.storage import as_pandas
from glmfast.errors import InputError, bare_name, nearest


class Frame:
    """Only the columns that are asked for are read.

    Attributes
    ----------
    names
        The columns' names, as text, without those that hold a stored index.
    names_with_index
        All that can be looked up.
    index
        The pandas index, or None.
    first_row
        Where these rows start in their file.
    """

    def __init__(self, data: Any, first_row: int = 0) -> None:
        self.first_row = first_row
        data = _as_table(data)
        self.index: Any = None
        self._metadata = PandasMetadata()
        if isinstance(data, pd.DataFrame):
            data = data.copy(deep=False)  # columns that the caller replaces later stay as they are
            keys, self.n_rows, self.index = list(data.columns), len(data), data.index
        elif isinstance(data, dict):
            keys, self.n_rows, self.index = list(data), _common_length(data), common_index(data)
        else:
            if library_of(data) == "pyarrow":
                self._metadata = PandasMetadata.of(data.schema)
            keys = self._metadata.marked(getattr(data, "column_names", None) or data.columns)
            self.n_rows = len(data)
        self._data, self._keys = data, keys
        self.names_with_index = [key if isinstance(key, IndexName) else str(key) for key in keys]
        self.names = [name for name in self.names_with_index if not is_index(name)]

    def labels(self) -> RowLabels:
        return RowLabels(self.n_rows, None, self.index, self.first_row)

    def __contains__(self, name: str) -> bool:
        return _normal(name) in self._positions

    def column(self, name: str) -> Column:
        return read_column(self.values(name), name)

    def values(self, name: str) -> Any:
        """A column as its own library has it."""
        if name not in self:
            raise unknown_column(name, self.names)
        positions = self._positions[_normal(name)]
        positions = [k for k in positions if self.names_with_index[k] == name] or positions
        if len(positions) > 1:
            raise InputError(f"the data have {len(positions)} columns named {name!r}. Rename them.")
        key = self._keys[positions[0]]
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, positions[0]]
        return self._metadata.restored(key, self._data[key])

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names_with_index):
            positions.setdefault(_normal(name), []).append(position)
        return positions


def as_index(frame: Frame, names: Sequence[str], labels: Sequence[Any]) -> pd.Index:
    """Some columns as an index, with a label for each."""
    levels = [pd.Index(as_pandas(frame.values(name)), copy=True) for name in names]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return index.set_names(labels)


def unknown_column(name: str, names: Collection[str]) -> InputError:
    match = nearest(name, names)
    if match is not None and bare_name(match) == bare_name(name):
        cause = (
            "starts with a byte-order mark: read the file with encoding='utf-8-sig'"
            if match.startswith(("\ufeff", "ï»¿"))
            else "differs in letter case or spaces"
        )
        hint = f"Did you mean {match!r}? It {cause}."
    elif joined := [other for other in names if name in other.replace("\t", ";").split(";")]:
        hint = f"There is a column {joined[0]!r}: was the file read with the wrong separator?"
    elif match is not None:
        hint = f"Did you mean {match!r}?"
    elif longer := [other for other in names if name in other.replace("-", " ").split()]:
        hint = f"Did you mean {longer[0]!r}? In a formula, write it in backquotes."
    else:
        listed = ", ".join(repr(other) for other in list(names)[:12])
        hint = f"The columns are {listed}{', ...' * (len(names) > 12)}."
        if "Unnamed: 1" in names:
            hint += " Does the file have lines above its header? Read it with skiprows=."
    return InputError(f"the data have no column {name!r}. {hint}")


def _normal(name: str) -> str:
    """Python reads the names in a formula in this form, and an accent can be typed in two ways."""
    return unicodedata.normalize("NFKC", name)


def _as_table(data: Any) -> Any:
    if isinstance(data, str | os.PathLike):
        path = os.fsdecode(data)
        if has_other_format(path):
            raise not_a_table(path)
        raise InputError(f"this needs a table in memory, not the path {path!r}. Read it first.")
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return {key: [value] for key, value in data.items()}
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return {key: [row.get(key) for row in data] for key in {k: 0 for r in data for k in r}}
    if isinstance(data, Mapping):
        single = {key for key, value in data.items() if _is_single(value)}
        length = max((len(data[key]) for key in data.keys() - single), default=1)
        return {key: _repeated(v, length) if key in single else v for key, v in data.items()}
    if library_of(data) in ("polars", "pyarrow") and hasattr(data, "shape"):
        if len(data.shape) == 2:
            return data
    else:
        import narwhals

        frame = narwhals.from_native(data, eager_only=True, pass_through=True)
        if isinstance(frame, narwhals.DataFrame):
            return frame.to_pandas()
    raise InputError(
        "the data must be a pandas, polars or Arrow table or a dict of columns, not a "
        f"{type(data).__name__}. Convert it, as a DuckDB relation does with .arrow() or .df()."
    )


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _repeated(value: Any, length: int) -> list[Any]:
    return [value[()] if isinstance(value, np.ndarray) else value] * length


def _common_length(columns: Mapping[Any, Any]) -> int:
    lengths = {len(values): name for name, values in columns.items()}
    if len(lengths) > 1:
        (first, one), (second, other), *_ = lengths.items()
        raise InputError(
            f"the columns' lengths differ: {one!r} has {first:,} values and {other!r} {second:,}."
        )
    return next(iter(lengths), 0)
