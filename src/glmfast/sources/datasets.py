"""A pyarrow dataset, with whatever format, filesystem and filter it carries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pyarrow import compute, dataset

from glmfast.design.frames import Frame, as_index
from glmfast.design.metadata import PandasMetadata
from glmfast.errors import InputError
from glmfast.sources.base import Place, Places, part_rows, reading
from glmfast.sources.tables import TableSource, stored_names

_NAME = "the dataset"
_LAST_MICROSECOND = 2**63 // 1000  # that a count of nanoseconds can reach


class DatasetSource(TableSource):
    def __init__(self, given: Any) -> None:
        self._dataset = given

    def names(self) -> list[str]:
        schema = self._dataset.schema
        return PandasMetadata.of(schema).marked(schema.names)

    def frames(self, names: Sequence[str], indexed: bool = False) -> Iterator[tuple[Frame, Place]]:
        schema, places = self._dataset.schema, Places()
        metadata, start, checked = PandasMetadata.of(schema), 0, None
        index = [name for name in metadata.index_fields if indexed and name in schema.names]
        stored = stored_names(schema.names, [*names, *index], _NAME)
        with reading(_NAME):
            span = metadata.index_range if indexed else None
            if span is not None and len(span) != self._dataset.count_rows():
                span = None  # it is that of one file, or of the rows before a filter
            scanner = self._dataset.scanner(
                columns=stored,
                batch_size=part_rows(len(names)),
                batch_readahead=2,
                fragment_readahead=1,
            )
            for batch, fragment in scanner.scan_batches():
                name = repr(fragment.path) if hasattr(fragment, "path") else _NAME
                if name != checked:
                    _check_fragment(fragment, stored, checked := name)
                frame = Frame({key: metadata.restored(key, batch[key]) for key in stored})
                if index:
                    frame.index = as_index(frame, index, list(map(metadata.index_label, index)))
                elif span is not None:
                    frame.index = span[start : start + len(batch)]
                start += len(batch)
                yield frame, places.next(name, len(batch))


def _check_fragment(fragment: Any, stored: Sequence[str], place: str) -> None:
    """pyarrow fills a column that a file lacks with nulls, and wraps int96 dates around."""
    schema = fragment.physical_schema
    keys = dataset.get_partition_keys(fragment.partition_expression)
    stored_names(list({*schema.names, *keys}), stored, place)
    dates = [f.name for f in schema if f.name in stored and getattr(f.type, "unit", "") == "ns"]
    if not dates or not isinstance(fragment, dataset.ParquetFileFragment):
        return
    wide = dataset.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    again = wide.make_fragment(fragment.path, fragment.filesystem)
    for name in dates:
        if again.physical_schema.field(name).type.unit != "us":  # it is not int96
            continue
        microseconds = again.to_table(columns=[name])[name].cast("int64")
        if (compute.max(compute.abs(microseconds)).as_py() or 0) > _LAST_MICROSECOND:
            raise InputError(
                f"in {place}, {name!r} has int96 dates outside the years 1677 to 2262, which the "
                "dataset misreads. Pass the path instead, or open the dataset with "
                "format=ParquetFileFormat(coerce_int96_timestamp_unit='us')."
            )
