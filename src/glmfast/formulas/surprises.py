"""Code that Python reads otherwise than a statistician would. It keeps its meaning, and warns."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any

from glmfast.design.text import quoted
from glmfast.errors import DataWarning, Note, listing
from glmfast.formulas.code import Code, called_name, calls_in, dotted

WATCHER = "__operand__"
# For each operator, by its place among them: whether each operand that was reached is boolean.
Operands = dict[int, list[bool]]
_Operator = ast.BinOp | ast.UnaryOp | ast.Call

_WATCHED = (ast.Add, ast.Sub, ast.BitXor, ast.BitAnd, ast.BitOr, ast.USub, ast.Invert)
_FOR_MISSING_VALUES = {
    *("bfill", "combine_first", "ffill", "fillna", "interpolate", "isna", "isnull", "notna"),
    *("notnull", "fmax", "fmin", "isfinite", "isnan", "nan_to_num", "nanmax", "nanmean"),
    *("nanmin", "nansum"),
}


def watch_operands(tree: ast.AST) -> None:
    """Pass the operands through the watcher: what + does depends on their types, not the text."""

    def watched(place: int, side: int, operand: ast.expr) -> ast.expr:
        arguments = [ast.Constant(place), ast.Constant(side), operand]
        return ast.Call(ast.Name(WATCHER, ast.Load()), arguments, [])

    for place, node in enumerate(_operators(tree)):
        if isinstance(node, ast.UnaryOp):
            node.operand = watched(place, 0, node.operand)
        elif isinstance(node, ast.Call):
            node.args = [watched(place, side, operand) for side, operand in enumerate(node.args)]
        else:
            node.left, node.right = watched(place, 0, node.left), watched(place, 1, node.right)


def record_operand(operands: Operands, place: int, side: int, value: Any) -> Any:
    is_boolean = getattr(getattr(value, "dtype", None), "kind", None) == "b"
    operands[place] = [*operands.get(place, [])[:side], is_boolean]
    return value


def operator_notes(text: str, code: Code, operands: Operands) -> tuple[Note, ...]:
    return tuple(Note(f"In {text!r}, {found}", DataWarning) for found in _surprises(code, operands))


def order_notes(text: str, columns: Mapping[str, Any]) -> tuple[Note, ...]:
    return tuple(
        Note(
            f"{text!r} takes the levels of {name!r} in rising order, since Parquet has lost the "
            "one that they had in pandas. To be sure of the result, use isin([...]).",
            DataWarning,
        )
        for name, column in columns.items()
        if getattr(column, "order_is_guessed", False)
    )


def hint_for_failure(code: Code, operands: Operands, texts: Collection[str]) -> str:
    """`texts` are the columns that hold levels."""
    hints = _surprises(code, operands)
    for node in ast.walk(code.tree):
        if isinstance(node, ast.Attribute) and node.attr == "dt":
            hints += [
                f"{name!r} holds text, as the name of a partition's folder does, and no dates. "
                f"Convert the column, or cut the text, as in {name}.str.slice(0, 4) for the year."
                for name in code.columns_in(node)
                if name in texts
            ]
        chained = isinstance(node, ast.Compare) and len(node.ops) > 1
        if chained or isinstance(node, ast.BoolOp):
            hints.append("comparisons are joined by & and |, each in brackets: (a > 0) & (a < 9).")
    return f" Note that {hints[0]}" if hints else ""


def filled_columns(code: Code, own: Mapping[str, Any]) -> list[str]:
    """Those whose missing values the code, or a function of the caller's in it, looks for."""
    names = []
    for call in calls_in(code.tree):
        body = getattr(own.get(dotted(call.func) or ""), "__code__", None)
        used = {called_name(call), *getattr(body, "co_names", ())}
        replaces_nan = "replace" in used and "np.nan" in map(dotted, call.args[:1])
        if replaces_nan or used & _FOR_MISSING_VALUES:
            names += code.columns_in(call)
    return list(dict.fromkeys(names))


def unfilled_note(text: str, names: list[str], fate: str) -> Note:
    return Note(
        f"{text!r} never sees a missing value: a row without {listing(list(map(quoted, names)))} "
        f"{fate} before any term is computed. To keep such rows, fill the column in the data, "
        f"as in data.fillna({{{names[0]!r}: 0}}).",
        DataWarning,
    )


def _operators(tree: ast.AST) -> list[_Operator]:
    return [
        node
        for node in ast.walk(tree)
        if (isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, _WATCHED))
        or (isinstance(node, ast.Call) and dotted(node.func) == "np.add" and len(node.args) == 2)
    ]


def _surprises(code: Code, operands: Operands) -> list[str]:
    """One for each kind of operator: the first that Python computes."""
    if not operands:
        return []
    operators, found = _operators(code.tree), {}
    for place, booleans in operands.items():
        node = operators[place]
        if isinstance(node, ast.Call):
            node = ast.BinOp(node.args[0], ast.Add(), node.args[1])
        if type(node.op) not in found and (surprise := _surprise(code, node, booleans)):
            found[type(node.op)] = surprise
    return list(found.values())


def _surprise(code: Code, node: ast.BinOp | ast.UnaryOp, booleans: list[bool]) -> str | None:
    def counted(first: ast.expr) -> str:
        return code.spelled(ast.BinOp(ast.Constant(1), ast.Mult(), first))

    match node, booleans:
        case ast.BinOp(op=ast.BitXor()), [_, _] if not all(booleans):
            return (
                "^ is Python's exclusive or, not a power. For a power write **, as in I(x**2); "
                "for the exclusive or, np.bitwise_xor."
            )
        case ast.BinOp(first, ast.Add(), second), [True, True]:
            count = f"{counted(first)} + {counted(second)}"
            return f"a sum of booleans is a logical or. To count, write {count}; for the or, use |."
        case ast.BinOp(first, ast.Sub(), second), [True, True]:
            return f"booleans cannot be subtracted. Write {counted(first)} - {counted(second)}."
        case ast.UnaryOp(ast.USub(), first), [True]:
            return (
                f"minus a boolean is a logical not. For -1 and 0, write -{counted(first)}; for "
                "the not, use ~."
            )
        case ast.UnaryOp(ast.Invert(), first), [False] if code.columns_in(first):
            return (
                "~ of a number flips its bits, so 0 and 1 become -1 and -2. For a logical not, "
                f"write {code.spelled(ast.Compare(first, [ast.Eq()], [ast.Constant(0)]))}."
            )
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()), [True, False] | [False, True]:
            if isinstance(_parent(code, node), ast.Compare):
                return (
                    "& and | are computed before a comparison. Put each comparison in brackets, "
                    "as in (a > 0) & b."
                )
    return None


def _parent(code: Code, node: ast.AST) -> ast.AST:
    return next(other for other in ast.walk(code.tree) if node in ast.iter_child_nodes(other))
