"""Recognises a source, without importing a library that the user has not."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from glmfast.design.paths import has_other_format, not_a_table
from glmfast.errors import InputError
from glmfast.sources.base import Source, reading

WILDCARD = re.compile(r"[*?[]")
_URI = re.compile(r"[A-Za-z][\w+.-]+://|file:/")


def open_source(data: Any) -> Source | None:
    """None for data in memory."""
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return _parquet_source([os.fsdecode(path) for path in paths])
    if _is_instance(data, "pyarrow.dataset", "Dataset"):
        from glmfast.sources.datasets import DatasetSource

        return DatasetSource(data)
    if _is_instance(data, "dask.dataframe", "DataFrame"):
        from glmfast.sources.distributed import DaskFrameSource

        return DaskFrameSource(data)
    if _is_instance(data, "polars", "LazyFrame") or callable(data):
        from glmfast.sources.iterators import FunctionSource, LazyFrameSource

        return FunctionSource(data) if callable(data) else LazyFrameSource(data)
    if isinstance(data, Iterator) or _is_instance(data, "pyarrow", "RecordBatchReader"):
        raise InputError(
            "the data are an iterator, which can be read only once, and a fit scans them several "
            "times. Pass a function that returns a new one, such as "
            "lambda: pandas.read_csv(path, chunksize=100_000)."
        )
    return None


def is_uri(location: str) -> bool:
    return bool(_URI.match(location))


def missing_path(location: str) -> InputError:
    return InputError(f"there is no file or folder {location!r}.")


def is_dask(data: Any) -> bool:
    return is_dask_array(data) or _is_instance(data, "dask.dataframe", "DataFrame")


def is_dask_array(data: Any) -> bool:
    return _is_instance(data, "dask.array", "Array")


def _is_instance(data: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _parquet_source(paths: list[str]) -> Source:
    locations = [_location(path) for path in paths]
    if find_spec("pyarrow") is None:
        raise ImportError("Parquet needs pyarrow: pip install 'glmfast[parquet]'")
    from glmfast.sources.parquet import ParquetSource

    return ParquetSource(locations)


def _location(path: str) -> str:
    """A URI or an absolute path that may lead to Parquet files."""
    local = None if is_uri(path) else os.path.expanduser(path)
    if local is not None and os.path.exists(local):
        if not os.path.isdir(local) and not _is_parquet(local):
            raise not_a_table(path)
    elif has_other_format(path):
        raise not_a_table(path)
    elif local is not None and not WILDCARD.search(local):
        raise missing_path(path)
    return path if local is None else Path(os.path.abspath(local)).as_posix()


def _is_parquet(path: str) -> bool:
    if path.lower().endswith((".parquet", ".parq", ".pq")):
        return True
    if not os.path.isfile(path):  # a pipe would lose what is read from it
        return False
    with reading(repr(path)), open(path, "rb") as file:
        return file.read(4) == b"PAR1"
