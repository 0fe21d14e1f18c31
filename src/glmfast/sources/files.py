"""Finds the files behind a path, a URI or a glob, on any filesystem that pyarrow knows."""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import quote

from pyarrow import fs

from glmfast.errors import InputError
from glmfast.sources.base import reading
from glmfast.sources.opening import WILDCARD, is_uri, missing_path

# Each of these keeps files that are no longer part of the table, and says so only in its log.
_TABLE_FORMATS = {
    "_delta_log": ("a Delta", "deltalake.DeltaTable(path).to_pyarrow_dataset()"),
    ".hoodie": ("a Hudi", "a function that returns the batches of a Hudi reader"),
    "metadata": ("an Iceberg", "polars.scan_iceberg(table)"),
}
# The digits of a random name or of a partition's value do not count files.
_UNCOUNTED_OR_NUMBER = re.compile(r"=[^/]*/|[0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|(\d+)")


@dataclass(frozen=True)
class File:
    filesystem: Any
    path: str
    folders: tuple[str, ...]  # those above it whose names may hold values of its rows
    stamp: int | None  # changes with its path, size or time


def find_files(locations: Sequence[str]) -> list[File]:
    """In the order of the locations, and within each with part.2 before part.10."""
    files = []
    for location in locations:
        with reading(repr(location)):
            found = list(_files_at(location))
        if not found:
            raise InputError(f"there is no Parquet file in {location!r}.")
        files += sorted(found, key=lambda file: _counting_order(file.path))
    path, count = Counter(file.path for file in files).most_common(1)[0]
    if count > 1:
        raise InputError(f"the file {path!r} is among the data {count} times. Name it once.")
    return files


def _files_at(location: str) -> Iterator[File]:
    if is_uri(location):
        # A question mark in a local path is a wildcard, not the start of a query.
        spelled = quote(location, "/:%") if location.startswith("file:") else location
        filesystem, path = fs.FileSystem.from_uri(spelled)
    else:
        filesystem, path = fs.LocalFileSystem(), location
    info = filesystem.get_file_info(path.rstrip("/") or path)
    if info.is_file:
        yield _file(filesystem, info)
    elif _is_folder(info):
        found = list(_files_below(filesystem, info.path))
        _refuse_table_formats(filesystem, found)
        yield from (_file(filesystem, each, info.path) for each in found)
    elif WILDCARD.search(path):
        first, *segments = path.rstrip("/").split("/")
        found = list(_matches(filesystem, first, segments))
        if not found:
            raise InputError(f"no file matches {location!r}.")
        _refuse_table_formats(filesystem, found)
        yield from (_file(filesystem, each) for each in {e.path: e for e in found}.values())
    else:
        raise missing_path(location)


def _file(filesystem: Any, info: Any, root: str = "") -> File:
    folders = tuple(info.path.removeprefix(root).split("/")[:-1])
    stamp = info.mtime_ns and info.mtime_ns + info.size + zlib.crc32(info.path.encode())
    return File(filesystem, info.path, folders, stamp or None)


def _is_folder(info: Any) -> bool:
    return bool(info.type == fs.FileType.Directory)


def _listing(filesystem: Any, folder: str, recursive: bool = False) -> list[Any]:
    return list(filesystem.get_file_info(fs.FileSelector(folder or "/", recursive=recursive)))


def _is_hidden(name: str) -> bool:
    """As _SUCCESS, _temporary and .part.crc are, but not the partition _year=2024."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _files_below(filesystem: Any, folder: str) -> Iterator[Any]:
    for info in _listing(filesystem, folder, recursive=True):
        if info.is_file and not any(map(_is_hidden, info.path.removeprefix(folder).split("/"))):
            yield info


def _matches(filesystem: Any, path: str, patterns: Sequence[str]) -> Iterator[Any]:
    """The files that the patterns lead to from a path. ** stands for any number of folders."""
    info = filesystem.get_file_info(path or "/")
    if not patterns:
        yield from _files_below(filesystem, path) if _is_folder(info) else [info] * info.is_file
    elif _is_folder(info):
        pattern, *rest = patterns
        literal = f"{path}/{pattern}"
        if not WILDCARD.search(pattern) or _is_folder(filesystem.get_file_info(literal)):
            yield from _matches(filesystem, literal, rest)
            return
        if pattern == "**":
            yield from _matches(filesystem, path, rest)
            rest = ["**", *rest]
        for child in _listing(filesystem, path):
            if not _is_hidden(child.base_name) and fnmatchcase(child.base_name, pattern):
                yield from _matches(filesystem, child.path, rest)


def _refuse_table_formats(filesystem: Any, found: Sequence[Any]) -> None:
    """The log lies in some folder above the files."""
    folders = {tuple(info.path.split("/")[:-1]) for info in found}
    roots = {folder[:depth] for folder in folders for depth in range(1, len(folder) + 1)}
    for root in sorted("/".join(root) for root in roots if "=" not in root[-1]):
        try:
            logs = filesystem.get_file_info([f"{root}/{name}" for name in _TABLE_FORMATS])
        except OSError:  # the right to read a table need not reach the folders above it
            continue
        for log in filter(_is_folder, logs):
            if log.base_name != "metadata" or _is_iceberg_log(filesystem, log.path):
                title, remedy = _TABLE_FORMATS[log.base_name]
                raise InputError(
                    f"{root!r} is {title} table, whose folder also holds rows that were deleted or "
                    f"replaced. Read it through its log: pass {remedy}."
                )


def _is_iceberg_log(filesystem: Any, folder: str) -> bool:
    return any(".metadata.json" in info.base_name for info in _listing(filesystem, folder))


def _counting_order(path: str) -> str:
    return _UNCOUNTED_OR_NUMBER.sub(lambda run: run[0].zfill(20) if run[1] else run[0], path)
