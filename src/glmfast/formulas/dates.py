"""Dates mean the same to a formula's code as Python objects and as NumPy's datetime64.

A pandas column may hold either, and Parquet gives the second. pandas has no `.dt` for the first,
and finds no date of one kind equal to that of the other. Columns stay as they are, for the
caller's functions, and values are converted only where that difference shows.
"""

from __future__ import annotations

import ast
import datetime
from typing import Any

import numpy as np
import pandas as pd

CONVERTER = "__datetime64__"
_NOT_BY_VALUE = (ast.In, ast.NotIn, ast.Is, ast.IsNot)


def convert_operands(tree: ast.AST) -> None:
    """Those of comparisons, `isin` and `.dt`."""

    def converted(operand: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(CONVERTER, ast.Load()), [operand], [])

    for node in list(ast.walk(tree)):
        match node:
            case ast.Attribute(owner, "dt"):
                node.value = converted(owner)
            case ast.Compare(left, [sign], [right]) if not isinstance(sign, _NOT_BY_VALUE):
                node.left, node.comparators = converted(left), [converted(right)]
            case ast.Call(ast.Attribute(owner, "isin") as method, [values], []):
                method.value, node.args = converted(owner), [converted(values)]


def as_datetime64(value: Any) -> Any:
    """Anything that is not dates or durations as objects stays as it is."""
    if type(value) is datetime.date:
        return np.datetime64(value, "s")
    if isinstance(value, list | tuple | set | frozenset) and are_dates(list(value)):
        return type(value)(map(as_datetime64, value))
    if not isinstance(value, pd.Series | pd.Index | np.ndarray) or value.dtype != object:
        return value
    if isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "timedelta":
        inferred = value.infer_objects()  # which in pandas 2 gives up beyond 292 years
        if inferred.dtype != object:
            return inferred
        return pd.Series(np.array(value.where(value.notna(), None), "m8[us]"), value.index)
    return value.astype("datetime64[s]") if are_dates(value) else value


def are_dates(values: Any) -> bool:
    """Whether all are `datetime.date` objects, without a time of day."""
    return bool(pd.api.types.infer_dtype(values) == "date") and not any(
        issubclass(kind, datetime.datetime) for kind in set(map(type, values))
    )
