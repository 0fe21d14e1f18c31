"""New rows for a model in format 1, which does not say what its columns held.

The release that wrote it read some columns otherwise. Bytes were their repr. A partition of
booleans or fractions was text, and one of codes such as 01 was integers, as was a categorical of
integers in Parquet. The model's levels, or the constants in its code, show which it saw.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmfast.design.columns import Column, Factor, Level, Numbers, sorted_levels
from glmfast.formulas.code import arguments_of, called_name, dotted
from glmfast.formulas.column_types import UNKNOWN
from glmfast.formulas.expressions import Expression
from glmfast.formulas.vocabulary import constant_of

_MATCHING = ("isin", "startswith")
_BYTES = ("b'", 'b"')
_BOOLEANS = {"false": False, "False": False, "true": True, "True": True}
_DIGITS = re.compile(r"[0-9]{1,18}")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")


def as_first_read(
    columns: Mapping[str, Column], expression: Expression, levels: Sequence[Level] | None
) -> Mapping[str, Column]:
    """They stay as they are for a model that knows its types."""
    if UNKNOWN not in expression.types.values():
        return columns
    return {name: _column(columns[name], name, expression, levels) for name in expression.columns}


def _column(
    column: Column, name: str, expression: Expression, levels: Sequence[Level] | None
) -> Column:
    is_coded = levels is not None and name == expression.plain_column
    known = levels if levels is not None and is_coded else _compared_with(name, expression)
    texts = [value for value in known if isinstance(value, str)]
    if isinstance(column, Numbers):
        return _as_text(column, texts)
    if not isinstance(column, Factor):
        return column
    if any(text.startswith(_BYTES) for text in texts):
        return replace(column, levels=tuple(_as_bytes(level, texts) for level in column.levels))
    # An order may be that of the categorical, which is not the numbers' own.
    if column.ordered and column.levels != tuple(sorted_levels(column.levels)):
        return column
    if not column.declared or not all(map(_is_number, column.levels)):
        return column
    if any(map(_is_number, texts)) or not (is_coded or _takes_numbers(expression)):
        return column
    numbers = [int(level) if isinstance(level, str) else level for level in column.levels]
    return Numbers(np.array(numbers)[column.codes])


def _compared_with(name: str, expression: Expression) -> Iterator[Any]:
    """The constants that the code holds against the column as it is."""
    if not expression.atom.is_code:
        return
    code = expression.code
    for node in ast.walk(code.tree):
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and called_name(node) in _MATCHING:
            operands = arguments_of(node)
        else:
            continue
        if {code.columns[name], f"{code.columns[name]}.str"}.isdisjoint(map(dotted, operands)):
            continue
        for value in (constant_of(operand, expression.own) for operand in operands):
            yield from value if isinstance(value, list | tuple | np.ndarray) else [value]


def _takes_numbers(expression: Expression) -> bool:
    """Not if it may need a categorical, as a conversion to text or a caller's function may."""
    if not expression.atom.is_code:
        return True
    needs_levels = expression.code.attributes & {"str", "astype"}
    return not needs_levels and not any(map(callable, expression.own.values()))


def _as_text(column: Numbers, texts: Sequence[str]) -> Column:
    spellings: dict[Level, str]
    if column.values.dtype.kind == "b":
        spellings = {_BOOLEANS[text]: text for text in texts if text in _BOOLEANS}
    elif column.values.dtype.kind == "f" and any(map(_FRACTION.fullmatch, texts)):
        spellings = {float(t): t for t in texts if _FRACTION.fullmatch(t) or _DIGITS.fullmatch(t)}
    else:
        return column
    if not spellings:
        return column
    factor = column.as_factor()
    levels = tuple(spellings.get(level, str(level)) for level in factor.levels)
    return Factor(factor.codes, levels, declared=False)


def _as_bytes(level: Level, texts: Sequence[str]) -> Level:
    if not isinstance(level, str) or level in texts or level.startswith(_BYTES):
        return level
    return repr(level.encode(errors="replace"))


def _is_number(level: Level) -> bool:
    return not isinstance(level, str) or bool(_DIGITS.fullmatch(level))
