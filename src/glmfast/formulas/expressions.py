"""Evaluates one atom of a formula on some rows."""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmfast.caching import cached_property
from glmfast.design.columns import Column, Factor, Numbers, Other, read_column
from glmfast.design.frames import Frame, unknown_column
from glmfast.design.inputs import RowLabels
from glmfast.design.text import quoted, refuse_disguised
from glmfast.errors import InputError
from glmfast.formulas.parsing import Atom, Unquoted
from glmfast.formulas.vocabulary import KNOWN, RESERVED, Categorical, first_unsafe

_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift, ast.Subscript)
_HINTS = {
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "factor": "For a factor, write C(x).",
}


@dataclass(frozen=True)
class Numeric:
    """One column, or several with a name for each."""

    columns: tuple[Numbers, ...]
    fields: tuple[str, ...] | None = None
    spans_intercept: bool = False

    @property
    def is_discrete(self) -> bool:
        return any(column.values.dtype.kind == "b" for column in self.columns)


Value = Numeric | Categorical


@dataclass(frozen=True, eq=False)
class Expression:
    """An atom with its names looked up.

    Attributes
    ----------
    columns
        The columns that it reads.
    own
        The caller's functions and constants that it uses.
    states
        What each transform has learnt, such as a centre or knots. The first evaluation fills them.
    """

    atom: Atom
    columns: tuple[str, ...]
    own: Mapping[str, Any] = field(default_factory=dict)
    states: dict[int, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def bind(cls, atom: Atom, frame: Frame, scope: Mapping[str, Any]) -> Expression:
        """Columns come first, then the caller's names, then the known transforms."""
        if not atom.is_code:
            if atom.text not in frame:
                raise unknown_column(atom.text, frame.names)
            return cls(atom, (atom.text,))
        code = _Code(atom.text, frame.__contains__)
        own = {}
        for name, called in code.free_names.items():
            value = scope.get(name)
            if name in scope and name not in RESERVED and (callable(value) or not called):
                if name in code.operands and _is_column_like(value, frame.n_rows):
                    raise InputError(
                        f"{name!r} in {atom.text!r} has a value per row, but is not a column of "
                        "the data. Add it, so that its rows stay aligned with theirs."
                    )
                if value is not KNOWN.get(name, cls):
                    mutable = isinstance(value, list | dict | np.ndarray)
                    own[name] = copy.deepcopy(value) if mutable else value
            elif called and name not in KNOWN and not hasattr(builtins, name):
                hint = _HINTS.get(name, "Define it, or pass it in functions=.")
                raise InputError(f"{atom.text!r} calls {name!r}, which is unknown. {hint}")
            elif name in code.operands and not (called or name in KNOWN):
                raise unknown_column(name, frame.names)
        for name in code.columns:
            if name not in frame:
                raise unknown_column(name, frame.names)
        return cls(atom, tuple(code.columns), own)

    @property
    def text(self) -> str:
        return self.atom.text

    @property
    def plain_column(self) -> str | None:
        """The column, if this is one as it is or inside C(...)."""
        return self._code.factor_of if self.atom.is_code else self.text

    def evaluate(self, columns: Mapping[str, Column], labels: RowLabels) -> Value:
        """On rows without a missing value. A transform must not make one."""
        if not self.atom.is_code:
            value = self._as_value(columns[self.text])
        else:
            try:
                result = self.run(columns)
            except Exception as error:
                for name in self.columns:
                    if isinstance(column := columns[name], Factor) and name != self.plain_column:
                        refuse_disguised(column, name, labels)
                raise InputError(
                    f"{self.text!r} cannot be evaluated: {type(error).__name__}: {error}"
                ) from error
            value = self._read_result(result, labels.n_used)
        self._refuse_gaps(value, columns, labels)
        return value

    def unsafe_part(self) -> str | None:
        """What a saved model could not be trusted with, if anything."""
        if not self.atom.is_code:
            return None
        node = first_unsafe(self._code.tree, self._code.columns.values(), self.own)
        return None if node is None else self._code.spelled(node)

    @cached_property
    def _code(self) -> _Code:
        return _Code(self.text, self.columns.__contains__)

    @cached_property
    def stateful_calls(self) -> dict[int, list[int]]:
        """The calls of transforms that learn, by their place in the tree; and those inside each."""
        if not self.atom.is_code:
            return {}
        calls, names, found = _calls(self._code.tree), {**KNOWN, **self.own}, {}
        for position, call in enumerate(calls):
            first, *attributes = (_dotted(call.func) or "").split(".")
            function = names.get(first)
            for attribute in attributes:
                function = getattr(function, attribute, None)
            if getattr(function, "__is_stateful_transform__", False):
                found[call] = position
        return {found[call]: [found[c] for c in _calls(call)[1:] if c in found] for call in found}

    @cached_property
    def _compiled(self) -> Any:
        """With each stateful transform handed its state."""
        calls = _calls(tree := copy.deepcopy(self._code.tree))
        for position in self.stateful_calls:
            self.states.setdefault(position, {})
            state = ast.parse(f"__states__[{position}]", mode="eval").body
            calls[position].keywords.append(ast.keyword("_state", state))
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def run(self, columns: Mapping[str, Column]) -> Any:
        """What the code returns, unchecked."""
        code = self._code
        # Whole numbers overflow in silence, and True + True is True, so arithmetic gets floats.
        exact = code.needs_integers or any(
            callable(v) and not hasattr(v, "__is_stateful_transform__") for v in self.own.values()
        )
        names = {**KNOWN, **self.own, "__states__": self.states}
        for name, placeholder in code.columns.items():
            as_it_is = name == code.factor_of and code.uses[name] == 1
            names[placeholder] = columns[name] if as_it_is else _as_series(columns[name], exact)
        with np.errstate(all="ignore"):
            return eval(self._compiled, names)

    def _read_result(self, result: Any, n_rows: int) -> Value:
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = result if metadata is None else result.__wrapped__
        if isinstance(result, Categorical):
            parts: Any = {None: result.factor}
        elif isinstance(result, dict | pd.DataFrame):
            parts = dict(result.items())
        elif isinstance(result, np.ndarray) and result.ndim == 2:
            fields = getattr(metadata, "column_names", None) or range(result.shape[1])
            parts = dict(zip(fields, np.asfortranarray(result).T, strict=True))
        elif np.ndim(result) == 0 and self.text.startswith("offset("):
            parts = {None: np.full(n_rows, result)}
        else:
            parts = {None: result}
        for part in parts.values():
            if isinstance(part, str) or not hasattr(part, "__len__") or len(part) != n_rows:
                raise InputError(
                    f"{self.text!r} must give a value for each of the {n_rows:,} rows."
                )
        if isinstance(result, Categorical):
            return result
        columns = [read_column(part, self.text) for part in parts.values()]
        if None in parts:
            return self._as_value(columns[0])
        numbers = tuple(column for column in columns if isinstance(column, Numbers))
        if not columns or len(numbers) < len(columns):
            raise InputError(f"{self.text!r} gives several columns, so they must all be numbers.")
        spans_intercept = getattr(metadata, "spans_intercept", False)
        return Numeric(numbers, tuple(map(str, parts)), spans_intercept)

    def _as_value(self, column: Column) -> Value:
        if isinstance(column, Other):
            name = self.atom.spelling
            hint = (
                f"Derive a number from it, such as I({name}.dt.year) or the days since a start, or "
                f"write C({name}) for a level per date."
                if column.kind.startswith("dates")
                else "Convert it first."
            )
            raise InputError(f"{self.text!r} holds {column.kind}, which a model cannot use. {hint}")
        return Categorical(column) if isinstance(column, Factor) else Numeric((column,))

    def _refuse_gaps(self, value: Value, columns: Mapping[str, Column], labels: RowLabels) -> None:
        parts: tuple[Any, ...] = value.columns if isinstance(value, Numeric) else (value.factor,)
        for part in parts:
            wrong = part.missing()
            if isinstance(part, Numbers) and not part.finite:
                wrong = ~np.isfinite(part.values)
            if wrong is None or not wrong.any():
                continue
            row, count = int(np.argmax(wrong)), np.count_nonzero(wrong)
            found = "no level" if isinstance(part, Factor) else "NaN"
            if isinstance(part, Numbers) and np.isinf(part.values[row]):
                found = f"{part.values[row]}"
            inputs = [f"{quoted(name)} is {_shown(columns[name], row)}" for name in self.columns]
            where = f", where {' and '.join(inputs)}" if self.atom.is_code and inputs else ""
            raise InputError(
                f"{self.text!r} is missing or infinite in {count:,} of the rows; the first is "
                f"{found}, in row {labels.position(row)}{where}. Remove or correct those rows"
                f"{', or change the transform' * self.atom.is_code}."
            )

    def __getstate__(self) -> dict[str, Any]:
        own = {k: _Module(v) if isinstance(v, ModuleType) else v for k, v in self.own.items()}
        return {"atom": self.atom, "columns": self.columns, "own": own, "states": self.states}


class _Module:
    """Pickles as the module of that name."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


class _Code(ast.NodeTransformer):
    """The syntax tree of an atom, with a plain placeholder for each column.

    Attributes
    ----------
    columns
        The placeholder of each column.
    free_names
        The other names, and whether each is called.
    operands
        Those of them that stand where a column could.
    """

    def __init__(self, text: str, is_column: Callable[[str], bool]) -> None:
        self._unquoted, self._is_column = Unquoted(text), is_column
        self.columns: dict[str, str] = {}
        self.uses: dict[str, int] = {}
        self.free_names: dict[str, bool] = {}
        self.operands: set[str] = set()
        self._in_option = False
        try:
            tree = ast.parse(self._unquoted.text, mode="eval")
            nodes = list(ast.walk(tree))
            self._local = {node.arg for node in nodes if isinstance(node, ast.arg)}
            self._local |= {
                n.id
                for n in nodes
                if isinstance(getattr(n, "ctx", 0), ast.Store) and isinstance(n, ast.Name)
            }
            self.tree = self.visit(tree)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise InputError(f"{text[:200]!r} cannot be read as an expression: {error}") from None
        for name in filter(is_column, self._local):
            raise InputError(f"{text!r} uses the column name {name!r} for a variable of its own.")
        body = self.tree.body
        is_factor = isinstance(body, ast.Call) and _dotted(body.func) == "C" and bool(body.args)
        self.needs_integers = is_factor or any(isinstance(node, _BITWISE) for node in nodes)
        by_placeholder = {placeholder: name for name, placeholder in self.columns.items()}
        self.factor_of = by_placeholder.get(_dotted(body.args[0]) or "") if is_factor else None

    def spelled(self, node: ast.AST) -> str:
        text = ast.unparse(node)
        for name, placeholder in self.columns.items():
            text = text.replace(placeholder, quoted(name))
        return text

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local:
            return node
        if node.id in self._unquoted.names or self._is_column(node.id):
            return self._column(self._unquoted.names.get(node.id, node.id))
        self.free_names.setdefault(node.id, False)
        if not self._in_option:
            self.operands.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name is not None and self._is_column(name):  # such as Sepal.Length
            return self._column(name)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            self.free_names.setdefault(node.value.id, False)
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.Call(ast.Name(name)) if name not in self._local:
                self.free_names[name] = True
            case _:
                node.func = self.visit(node.func)
        outer, is_factor = self._in_option, _dotted(node.func) == "C"
        for position, argument in enumerate(node.args):
            self._in_option = outer or (is_factor and position > 0)
            node.args[position] = self.visit(argument)
        self._in_option = True
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._in_option = outer
        return node

    def _column(self, name: str) -> ast.Name:
        self.uses[name] = self.uses.get(name, 0) + 1
        return ast.Name(self.columns.setdefault(name, f"__column{len(self.columns)}__"), ast.Load())


def _calls(tree: ast.AST) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        base = _dotted(node.value)
        return base and f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _is_column_like(value: Any, n_rows: int) -> bool:
    sized = isinstance(value, list) or len(getattr(value, "shape", ())) > 0
    return sized and len(value) == n_rows


def _as_series(column: Column, exact: bool) -> pd.Series:
    if isinstance(column, Factor):
        return column.as_series()
    if isinstance(column, Other):
        return column.series.copy()
    values: NDArray[Any] = column.values
    if values.dtype.kind == "f" or not exact:
        values = values.astype(np.float64)
    else:
        small = values.dtype.kind != "b" and values.itemsize < 8
        values = values.astype(np.int64 if small else values.dtype)
    return pd.Series(values, copy=False)  # of a copy, which a function is free to change


def _shown(column: Column, row: int) -> str:
    if isinstance(column, Factor):
        return repr(column.levels[column.codes[row]])
    return f"{column.values[row]:.15g}" if isinstance(column, Numbers) else str(column.series[row])
