"""Parquet files, named by paths, URIs or globs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pyarrow import parquet

from glmfast.design.frames import Frame, as_index
from glmfast.design.metadata import PandasMetadata
from glmfast.design.storage import Coded, is_arrow_text, unpack
from glmfast.errors import InputError
from glmfast.sources.base import Place, Places, part_rows, reading
from glmfast.sources.files import File, find_files
from glmfast.sources.partitions import partition_columns
from glmfast.sources.tables import TableSource, read_columns, stored_names


class ParquetSource(TableSource):
    """Each file is read by itself, a batch when one is asked for.

    A dataset's scanner is no faster, and fills memory by reading ahead of a slow pass.
    """

    has_fixed_order = True

    def __init__(self, locations: Sequence[str]) -> None:
        self._locations = locations

    def names(self) -> list[str]:
        file, partitions = self._files()[0]
        schema = _schema(file)
        return PandasMetadata.of(schema).marked(_with_partitions(schema, partitions))

    def frames(self, names: Sequence[str], indexed: bool = False) -> Iterator[tuple[Frame, Place]]:
        return self._frames(names, indexed, set())

    def parts_after(
        self, names: Sequence[str], known: Sequence[Place]
    ) -> Iterator[tuple[Any, Place]]:
        """Only the last file among the known parts is opened, as it may have more."""
        last = known[-1] if known else Place("", -1)
        for frame, place in self._frames(names, False, {p.name for p in known} - {last.name}):
            if place.name != last.name or place.first_row > last.first_row:
                yield read_columns(frame, names, place.name), place

    def _frames(
        self, names: Sequence[str], indexed: bool, skipped: set[str]
    ) -> Iterator[tuple[Frame, Place]]:
        places = Places()
        for file, partitions in self._files():
            if repr(file.path) not in skipped:
                for frame in _frames(file, partitions, names, indexed):
                    yield frame, places.next(repr(file.path), frame.n_rows, file.stamp)

    def _files(self) -> list[tuple[File, dict[str, Coded]]]:
        files = find_files(self._locations)
        metadata = PandasMetadata.of(_schema(files[0]))
        return list(zip(files, partition_columns(files, metadata), strict=True))


def _frames(
    file: File, partitions: Mapping[str, Coded], names: Sequence[str], indexed: bool
) -> Iterator[Frame]:
    with _opened(file) as handle:
        bare = parquet.ParquetFile(handle)
        schema, footer = bare.schema_arrow, bare.metadata
        metadata, available = PandasMetadata.of(schema), _with_partitions(schema, partitions)
        index = [name for name in metadata.index_fields if indexed and name in available]
        stored = stored_names(available, [*names, *index], repr(file.path))
        own = [name for name in stored if name in schema.names]
        text = _readable_as_codes(footer, [n for n in own if is_arrow_text(schema.field(n).type)])
        reader = parquet.ParquetFile(
            handle,
            metadata=footer,
            read_dictionary=text,
            buffer_size=1 << 20,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # nanoseconds end in the year 2262
        )
        span, start = metadata.index_range, 0
        for batch in reader.iter_batches(part_rows(len(names)), columns=own):
            columns = {name: _as_written(name, batch[name], metadata, text) for name in own}
            for name in set(stored).difference(own):
                columns[name] = replace(
                    partitions[name], codes=partitions[name].codes.repeat(len(batch))
                )
            frame = Frame(columns)
            if index:
                frame.index = as_index(frame, index, list(map(metadata.index_label, index)))
            elif span is not None and len(span) == footer.num_rows:  # else that of a larger table
                frame.index = span[start : start + len(batch)]
            start += len(batch)
            yield frame


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    with reading(repr(file.path)), file.filesystem.open_input_file(file.path) as handle:
        if handle.read_at(4, 0) not in (b"PAR1", b"PARE"):
            raise InputError(
                f"{file.path!r} is not a Parquet file. Leave it out with a glob such as "
                "'folder/*.parquet', or read it into a table first."
            )
        yield handle


def _schema(file: File) -> Any:
    with _opened(file) as handle:
        return parquet.read_schema(handle)


def _with_partitions(schema: Any, partitions: Mapping[str, Coded]) -> list[str]:
    """polars also keeps a partition's column in its files, where it has its exact type."""
    return [*schema.names, *(name for name in partitions if name not in schema.names)]


def _readable_as_codes(footer: Any, text: Sequence[str]) -> list[str]:
    """Text is quickest to read as codes, but pyarrow cannot make those from a delta encoding."""
    positions = {footer.schema.column(k).path: k for k in range(footer.num_columns)}
    groups = [footer.row_group(k) for k in range(footer.num_row_groups)]
    return [
        name
        for name in text
        if not any("DELTA" in str(group.column(positions[name]).encodings) for group in groups)
    ]


def _as_written(name: str, values: Any, metadata: PandasMetadata, text: Sequence[str]) -> Any:
    if name in text and not metadata.is_categorical(name):
        return replace(unpack(values, name), declared=False)
    return metadata.restored(name, values)
