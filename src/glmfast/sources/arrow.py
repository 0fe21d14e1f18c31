"""Parquet files and pyarrow datasets."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from glmfast.design.columns import Factor, read_column
from glmfast.design.frames import Frame
from glmfast.errors import InputError
from glmfast.sources.base import Place, Places, Source, part_rows
from glmfast.sources.iterators import read_columns, reading, stored_names

try:
    import pyarrow as pa
    from pyarrow import dataset as datasets
    from pyarrow import parquet
except ImportError as error:
    raise ImportError("Parquet needs pyarrow: pip install 'glmfast[parquet]'") from error


class ParquetSource(Source):
    """A file, or a folder of them. Each is read by itself, which keeps memory low and level."""

    def __init__(self, path: str) -> None:
        if not os.path.exists(path):
            raise InputError(f"there is no file or folder {path!r}.")
        self._path = os.path.abspath(path)

    def names(self) -> list[str]:
        for path, keys in self._files():
            with reading(repr(path)):
                return [*_without_index(parquet.read_schema(path)), *keys]
        raise InputError(f"the folder {self._path!r} holds no Parquet file.")

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        places = Places()
        for path, keys in self._files():
            name = repr(path)
            with reading(name):
                schema, status = parquet.read_schema(path), os.stat(path)
                stamp = status.st_mtime_ns + status.st_size
                available = list(dict.fromkeys([*schema.names, *keys]))
                stored = dict(zip(names, stored_names(available, names, name), strict=True))
                own = [column for column in stored.values() if column in schema.names]
                # Text is stored as codes, and is read as such.
                text = [column for column in own if _is_text(schema.field(column).type)]
                with parquet.ParquetFile(
                    path, read_dictionary=text, buffer_size=1 << 20, pre_buffer=False
                ) as file:
                    for batch in file.iter_batches(part_rows(len(names)), columns=own):
                        frame = Frame(batch.replace_schema_metadata(schema.metadata))
                        columns = {
                            wanted: _as_written(frame.column(column), column in text)
                            if column in own
                            else read_column(pa.repeat(keys[column], len(batch)), column)
                            for wanted, column in stored.items()
                        }
                        yield columns, places.next(name, len(batch), stamp)

    def _files(self) -> list[tuple[str, dict[str, Any]]]:
        """Each with the values that its folders' names give, as in year=2024."""
        with reading(repr(self._path)):
            found = datasets.dataset(self._path, format="parquet", partitioning="hive")
            files = [
                (f.path, datasets.get_partition_keys(f.partition_expression))
                for f in found.get_fragments()
            ]
        return sorted(files, key=lambda file: file[0])


class DatasetSource(Source):
    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def names(self) -> list[str]:
        return _without_index(self._dataset.schema)

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        stored, places = stored_names(self._dataset.schema.names, names, "the dataset"), Places()
        with reading("the dataset"):
            scanner = self._dataset.scanner(
                columns=stored,
                batch_size=part_rows(len(names)),
                batch_readahead=2,
                fragment_readahead=1,
            )
            for batch, fragment in scanner.scan_batches():
                name = repr(fragment.path) if hasattr(fragment, "path") else "the dataset"
                # pyarrow would fill a column that a file lacks with nulls, and its rows be dropped.
                keys = datasets.get_partition_keys(fragment.partition_expression)
                stored_names(list({*fragment.physical_schema.names, *keys}), names, name)
                frame = Frame(batch.replace_schema_metadata(self._dataset.schema.metadata))
                yield read_columns(frame, names, name), places.next(name, len(batch))


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _as_written(column: Any, is_text: bool) -> Any:
    return replace(column, declared=False) if is_text and isinstance(column, Factor) else column


def _without_index(schema: Any) -> list[str]:
    return [name for name in schema.names if not name.startswith("__index_level_")]
