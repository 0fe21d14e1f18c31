"""The functions that every formula knows, and which of Python a saved formula may use."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from glmfast.formulas.factors import categorical, cut, lump
from glmfast.formulas.smooths import SMOOTHS

# No float has more than 1,024 bits, so a longer whole number is of no use to a model.
_MOST_BITS = 4096


def _side_by_side(*columns: Any) -> Any:
    return np.column_stack(np.broadcast_arrays(*columns))


# These mean the same whatever the caller has defined.
RESERVED = {
    "C": categorical,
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
    "cut": cut,
    "lump": lump,
    **SMOOTHS,
    **RESERVED,
}

_NUMPY = {"array", "clip", "digitize", "e", "inf", "interp", "isin", "nan", "pi", "round", "where"}
# As NumPy's scalars print themselves, which is how an f-string puts one into a formula.
_SCALARS = {
    *("False_", "True_", "bool_", "float16", "float32", "float64", "str_"),
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
}
_MEMBERS = {
    "np": _NUMPY
    | _SCALARS
    | {name for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
# Of a column. None of these takes a function, or the name of one.
METHODS = {
    *("abs", "astype", "between", "clip", "isin", "round"),
    *("str", "endswith", "len", "lower", "startswith", "strip", "upper"),
    *("dt", "day", "dayofweek", "dayofyear", "days", "hour", "month", "quarter", "weekday", "year"),
}
_HARMLESS = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Name, ast.Load, ast.Call),
    *(ast.keyword, ast.UnaryOp, ast.unaryop, ast.BinOp, ast.operator, ast.Compare, ast.cmpop),
)


def is_stateful(function: Any) -> bool:
    """Whether it is a transform that remembers what it learnt from the training rows."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def first_unsafe(tree: ast.AST, columns: Collection[str], own: Mapping[str, Any]) -> ast.AST | None:
    """The first piece of an expression that is more than arithmetic on columns and known names.

    `own` are the caller's names. They may be called, but nothing is looked up on them.
    """
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            base = node.value.id if isinstance(node.value, ast.Name) else None
            if base in _MEMBERS and base not in own:
                safe = node.attr in _MEMBERS[base]
            else:
                safe = node.attr in METHODS and (base is None or base in columns)
        elif isinstance(node, ast.Name):
            safe = node.id in columns or node.id in own or node.id in KNOWN
        elif isinstance(node, ast.keyword):
            safe = node.arg is not None and node.arg != "out" and not node.arg.startswith("_")
        else:
            safe = isinstance(node, _HARMLESS)
        if not safe:
            return node
    # Inner operations first, so that each operand is known to be small before it is computed.
    operations = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp)]
    return next((node for node in reversed(operations) if _grows_too_large(node, own)), None)


def _grows_too_large(node: ast.BinOp, own: Mapping[str, Any]) -> bool:
    """As 9**9**9 and [0] * 10**12 do: Python's own integers and lists have no fixed size."""
    if not isinstance(node.op, ast.Mult | ast.Pow | ast.LShift | ast.Mod):
        return False
    if any(isinstance(side, ast.List | ast.Tuple) for side in (node.left, node.right)):
        return isinstance(node.op, ast.Mult)
    left, right = constant_of(node.left, own), constant_of(node.right, own)
    if any(isinstance(side, str | bytes | list | tuple) for side in (left, right)):
        return isinstance(node.op, ast.Mult | ast.Mod) and left is not None and right is not None
    if not isinstance(left, int) or not isinstance(right, int):
        return False
    if isinstance(node.op, ast.Pow):
        return abs(left) > 1 and left.bit_length() * right > _MOST_BITS
    further = right if isinstance(node.op, ast.LShift) else right.bit_length()
    return left.bit_length() + further > _MOST_BITS


def constant_of(node: ast.expr, own: Mapping[str, Any]) -> Any:
    """The value of safe code; None if it needs a column, a transform or a caller's function."""
    names = {name: value for name, value in KNOWN.items() if name not in own}
    names |= {name: value for name, value in own.items() if not callable(value)}
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and (part.id not in names or is_stateful(names[part.id])):
            return None
    try:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        with np.errstate(all="ignore"):
            return eval(code, names)
    except Exception:  # a prediction meets the same error, and reports it
        return None
