"""The columns that a table keeps in the names of its folders, as in year=2024."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from glmfast.design.columns import sorted_levels
from glmfast.design.metadata import PandasMetadata
from glmfast.design.storage import Coded
from glmfast.sources.files import File

_MISSING = "__HIVE_DEFAULT_PARTITION__"
_FILE_OF_DASK = re.compile(r"/part\.\d+\.parquet$")
_BOOLEANS = {"true": True, "True": True, "false": False, "False": False}
# No writer pads a number with zeros, so 01 is a code.
_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]*)")
_REAL = re.compile(rf"{_WHOLE.pattern}(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?|-?inf|-?Infinity|nan|NaN")


def partition_columns(files: Sequence[File], metadata: PandasMetadata) -> list[dict[str, Coded]]:
    """For each file, its columns of one row. All files decide a column's type."""
    texts = [_texts(file, metadata) for file in files]
    columns: list[dict[str, Coded]] = [{} for _ in texts]
    for name in dict.fromkeys(name for own in texts for name in own):
        distinct = {own[name] for own in texts if name in own} - {_MISSING}
        empty, codes = _column(name, distinct, metadata)
        for own, found in zip(texts, columns, strict=True):
            if name in own:
                found[name] = replace(empty, codes=np.array([codes.get(own[name], -1)], np.int32))
    return columns


def _texts(file: File, metadata: PandasMetadata) -> dict[str, str]:
    if metadata.columns and _FILE_OF_DASK.search(file.path):
        # Dask escapes nothing, so a value with a slash in it goes on in the folders below.
        _, *pieces = re.split(r"/([^/=]+)=", "/".join(["", *file.folders]))
        return dict(zip(pieces[::2], pieces[1::2], strict=True))
    pairs = (folder.split("=", 1) for folder in file.folders if "=" in folder)
    return {unquote(name): unquote(text) for name, text in pairs}


def _column(name: str, texts: set[str], metadata: PandasMetadata) -> tuple[Coded, dict[str, int]]:
    """A column without rows, and the code of each text in it."""
    typed = None if metadata.is_text(name) else _typed(texts)
    values = typed or {text: text for text in texts}
    distinct = sorted_levels({value for value in values.values() if value == value})
    places = {value: place for place, value in enumerate(distinct)}
    codes = {text: places.get(value, -1) for text, value in values.items()}
    # Codes are a factor on purpose, however many there are.
    is_code = not typed and bool(texts) and all(map(str.isdigit, texts))
    declared = is_code or metadata.is_categorical(name)
    # The folders do not say which of "low" and "high" comes first.
    ordered = bool(typed) and metadata.is_ordered(name)
    return Coded(
        np.empty(0, np.int32), distinct, declared, ordered=ordered, order_is_guessed=ordered
    ), codes


def _typed(texts: set[str]) -> dict[str, Any] | None:
    """The boolean or number that each text spells, if all do."""
    if texts <= _BOOLEANS.keys():
        return {text: _BOOLEANS[text] for text in texts}
    if all(map(_WHOLE.fullmatch, texts)):
        return {text: int(text) for text in texts}
    if all(map(_REAL.fullmatch, texts)):
        numbers = {text: float(text) for text in texts}
        if len(set(numbers.values())) == len(numbers):  # versions 1.1 and 1.10 are not numbers
            return numbers
    return None
