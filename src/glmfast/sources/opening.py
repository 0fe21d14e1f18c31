"""Recognises a source, without importing a library that the user has not."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from typing import Any

from glmfast.errors import InputError
from glmfast.sources.base import Source


def open_source(data: Any) -> Source | None:
    """None for data in memory."""
    if isinstance(data, str | os.PathLike):
        path = os.path.expanduser(os.fsdecode(data))
        if not _is_parquet(path):
            return None
        from glmfast.sources.arrow import ParquetSource

        return ParquetSource(path)
    if _is_instance(data, "pyarrow.dataset", "Dataset"):
        from glmfast.sources.arrow import DatasetSource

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


def is_dask(data: Any) -> bool:
    return is_dask_array(data) or _is_instance(data, "dask.dataframe", "DataFrame")


def is_dask_array(data: Any) -> bool:
    return _is_instance(data, "dask.array", "Array")


def _is_instance(data: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _is_parquet(path: str) -> bool:
    if os.path.isdir(path) or path.lower().endswith((".parquet", ".parq", ".pq")):
        return True
    try:
        with open(path, "rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False
