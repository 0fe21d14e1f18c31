"""The functions that every formula knows, and which of Python a saved formula may use."""

from __future__ import annotations

import ast
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from glmfast.design.columns import Factor, read_column


@dataclass(frozen=True)
class Categorical:
    """A factor, and how it is to be coded."""

    factor: Factor
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True

    is_discrete = True


def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorical:
    """formulaic's C, but it keeps codes where that would make dummies."""
    return Categorical(
        read_column(data, "the argument of C").as_factor(), contrasts, levels, spans_intercept
    )


def _side_by_side(*columns: Any) -> Any:
    return np.column_stack(np.broadcast_arrays(*columns))


# These mean the same whatever the caller has defined.
RESERVED = {
    "C": _categorical,
    "I": TRANSFORMS["I"],
    "offset": TRANSFORMS["I"],
    "cbind": _side_by_side,
}
_FROM_FORMULAIC = (
    "np log log2 log10 exp exp2 bs cc cr cs center scale standardize poly contr "
    "Treatment Sum Helmert Poly Diff"
)
KNOWN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
    **{name: getattr(np, name) for name in ("abs", "cos", "expm1", "log1p", "sin", "sqrt")},
    **{kind.__name__: kind for kind in (bool, float, int, str)},
    **RESERVED,
}

_NUMPY = {"array", "clip", "digitize", "e", "inf", "interp", "isin", "nan", "pi", "round", "where"}
_MEMBERS = {
    "np": _NUMPY | {name for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
# Of a column. None of these takes a function, or the name of one.
_METHODS = {
    *("abs", "astype", "between", "clip", "isin", "round"),
    *("str", "endswith", "len", "lower", "startswith", "strip", "upper"),
    *("dt", "day", "dayofweek", "dayofyear", "days", "hour", "month", "quarter", "weekday", "year"),
}
_HARMLESS = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Name, ast.Load, ast.Call),
    *(ast.keyword, ast.UnaryOp, ast.unaryop, ast.BinOp, ast.operator, ast.Compare, ast.cmpop),
)


def first_unsafe(tree: ast.AST, columns: Collection[str], own: Collection[str]) -> ast.AST | None:
    """The first piece of an expression that is more than arithmetic on columns and known names.

    `own` are the caller's names. They may be called, but nothing is looked up on them.
    """
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            base = node.value.id if isinstance(node.value, ast.Name) else None
            if base in _MEMBERS and base not in own:
                safe = node.attr in _MEMBERS[base]
            else:
                safe = node.attr in _METHODS and (base is None or base in columns)
        elif isinstance(node, ast.Name):
            safe = node.id in columns or node.id in own or node.id in KNOWN
        elif isinstance(node, ast.keyword):
            safe = node.arg is not None and node.arg != "out" and not node.arg.startswith("_")
        else:
            safe = isinstance(node, _HARMLESS) and not _may_grow_without_bound(node, columns)
        if not safe:
            return node
    return None


def _may_grow_without_bound(node: ast.AST, columns: Collection[str]) -> bool:
    """As 9**9**9 and [0] * 10**12 do: Python's own integers and lists have no fixed size."""
    if not isinstance(node, ast.BinOp):
        return False
    if isinstance(node.op, ast.Mult):
        return any(
            isinstance(side, ast.List | ast.Tuple)
            or isinstance(getattr(side, "value", None), str | bytes)
            for side in (node.left, node.right)
        )
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    if any(isinstance(part, ast.Name) and part.id in columns for part in ast.walk(node)):
        return False
    parts = [*ast.walk(node.left), *ast.walk(node.right)]
    large = any(type(n := getattr(p, "value", 0)) is int and n > 99 for p in ast.walk(node.right))
    return large or any(isinstance(part, ast.Pow | ast.LShift | ast.Mult) for part in parts)
