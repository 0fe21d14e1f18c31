"""Evaluates one atom of a formula on some rows."""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import partial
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
from glmfast.formulas import dates, sizes, surprises
from glmfast.formulas.code import Code, calls_in, dotted
from glmfast.formulas.column_types import ColumnType, Mismatch, Use, type_of
from glmfast.formulas.factors import OUTSIDE, Categorical, Findings, UnfitFactor
from glmfast.formulas.parsing import Atom
from glmfast.formulas.piecewise import SplineColumns
from glmfast.formulas.smooth_learning import UnfitSmooth
from glmfast.formulas.smooths import SMOOTHS, Smooth
from glmfast.formulas.splines import SPLINES
from glmfast.formulas.turns import turn_with_pandas
from glmfast.formulas.vocabulary import (
    KNOWN,
    RESERVED,
    first_unsafe,
    is_stateful,
)

_HINTS = {
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "factor": "For a factor, write C(x).",
}


@dataclass(frozen=True)
class Numeric:
    """One column, or several with a name for each."""

    columns: tuple[Numbers, ...] | SplineColumns
    fields: tuple[str, ...] | None = None
    spans_intercept: bool = False
    findings: Findings | None = None

    @property
    def is_discrete(self) -> bool:
        if isinstance(self.columns, SplineColumns):
            return False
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
    types
        What the columns held in training. Once they are known, all rows are given those types.
    """

    atom: Atom
    columns: tuple[str, ...]
    own: Mapping[str, Any] = field(default_factory=dict)
    states: dict[int, dict[str, Any]] = field(default_factory=dict)
    types: dict[str, ColumnType] = field(default_factory=dict)

    @classmethod
    def bind(cls, atom: Atom, frame: Frame, scope: Mapping[str, Any]) -> Expression:
        """Columns come first, then the caller's names, then the known transforms."""
        if not atom.is_code:
            if atom.text not in frame:
                raise unknown_column(atom.text, frame.names)
            return cls(atom, (atom.text,))
        code = Code(atom.text, frame.__contains__)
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
        """The column, if this is one as it is or inside C(...) or lump(...)."""
        return self.code.factor_of if self.atom.is_code else self.text

    @cached_property
    def banded_column(self) -> str | None:
        """The column, if this is cut(...) of one as it is."""
        match self.code.coded if self.atom.is_code else None:
            case ast.Call(_, [ast.Name(), *_]) as call if self.function_of(call) is KNOWN["cut"]:
                return self.columns[0] if len(self.columns) == 1 else None
        return None

    @property
    def variable(self) -> str:
        """What a report calls it."""
        return self.plain_column or self.banded_column or self.text

    def evaluate(self, columns: Mapping[str, Column], labels: RowLabels) -> Value:
        """On rows without a missing value. A transform must not make one."""
        if self.atom.is_code:
            with self.turn(columns):
                value = self._evaluate_code(columns, labels)
        else:
            value = self._as_value(columns[self.text])
        self._refuse_gaps(value, columns, labels)
        return value

    def turn(self, columns: Mapping[str, Column]) -> AbstractContextManager[Any]:
        """To run the code in. Threads may do arithmetic on numbers side by side."""
        code = self.code
        is_arithmetic = not code.has_methods and all(
            isinstance(columns[name], Numbers) or code.is_only_coded(name) for name in self.columns
        )
        return nullcontext() if is_arithmetic else turn_with_pandas()

    def _evaluate_code(self, columns: Mapping[str, Column], labels: RowLabels) -> Value:
        typed = {name: self._as_trained(name, columns[name], labels) for name in self.columns}
        operands: surprises.Operands = {}
        try:
            result = self.run(typed, operands)
        except sizes.TooLarge as error:
            raise InputError(f"{self.text!r} is too large: {error}") from None
        except (UnfitSmooth, UnfitFactor) as error:
            raise InputError(f"{self.text!r} {error}") from None
        except Exception as error:
            for name, column in typed.items():
                if isinstance(column, Factor) and name != self.plain_column:
                    refuse_disguised(column, name, labels)
            texts = [name for name, column in typed.items() if isinstance(column, Factor)]
            hint = surprises.hint_for_failure(self.code, operands, texts)
            raise InputError(
                f"{self.text!r} cannot be evaluated: {type(error).__name__}: {error}{hint}"
            ) from error
        value = self._read_result(result, labels.n_used)
        if self.types:
            return value
        self._refuse_outside(value, typed, labels)
        # Levels are matched by their names, so a column that is only coded needs no type.
        types = {
            name: type_of(column)
            for name, column in typed.items()
            if isinstance(column, Other) or not self.code.is_only_coded(name)
        }
        notes = surprises.operator_notes(self.text, self.code, operands)
        if self.code.compares_order:
            notes += surprises.order_notes(self.text, typed)
        return replace(value, findings=Findings(types, notes))

    def _as_trained(self, name: str, column: Column, labels: RowLabels) -> Column:
        if name not in self.types:
            return column
        try:
            return self.types[name].conform(column, name, self._use, labels)
        except Mismatch:
            if self.code.is_converted(name) or self.code.is_only_coded(name):
                return column
            raise

    def unsafe_part(self) -> str | None:
        """What a saved model could not be trusted with, if anything."""
        if not self.atom.is_code:
            return None
        node = first_unsafe(self.code.tree, self.code.columns.values(), self.own)
        return None if node is None else self.code.spelled(node)

    @cached_property
    def code(self) -> Code:
        coders = ("C",) if "lump" in self.own else ("C", "lump")
        return Code(self.text, self.columns.__contains__, coders)

    @cached_property
    def filled_columns(self) -> list[str]:
        """Those whose missing values it looks for, although it never gets their rows."""
        return surprises.filled_columns(self.code, self.own) if self.atom.is_code else []

    def function_of(self, call: ast.Call) -> Any:
        """What a call of a plain or a dotted name calls; None for the method of a column."""
        first, *attributes = (dotted(call.func) or "").split(".")
        function = self.own.get(first, KNOWN.get(first))
        for attribute in attributes:
            function = getattr(function, attribute, None)
        return function

    @cached_property
    def smooth_calls(self) -> list[ast.Call]:
        calls = calls_in(self.code.tree) if self.atom.is_code else []
        return [
            call for call in calls if any(self.function_of(call) is own for own in SMOOTHS.values())
        ]

    @property
    def smooth(self) -> Smooth | None:
        """Of a term s(...) or te(...), once that has learnt."""
        return Smooth(self.states[0]) if self.smooth_calls else None

    @property
    def smooth_variables(self) -> list[str]:
        """As they were written."""
        assert self.smooth is not None
        return list(map(self.code.spelled, self.smooth_calls[0].args[: len(self.smooth.bases)]))

    @cached_property
    def stateful_calls(self) -> dict[int, list[int]]:
        """The calls of transforms that learn, by their place in the tree; and those inside each."""
        if not self.atom.is_code:
            return {}
        found = {
            call: position
            for position, call in enumerate(calls_in(self.code.tree))
            if is_stateful(self.function_of(call))
        }
        return {found[call]: [found[c] for c in calls_in(call)[1:] if c in found] for call in found}

    @cached_property
    def _use(self) -> Use:
        code = self.code
        opaque = any(callable(value) and not is_stateful(value) for value in self.own.values())
        return Use(
            # Whole numbers overflow in silence, and True + True is True, so arithmetic gets floats.
            exact=opaque or code.needs_integers,
            order=opaque or code.compares_order,
            codes="codes" in code.attributes,
        )

    @cached_property
    def _compiled(self) -> Any:
        """With each stateful transform handed its state, and called within the limits."""
        calls = calls_in(tree := copy.deepcopy(self.code.tree))
        surprises.watch_operands(tree)
        dates.convert_operands(tree)
        for position in self.stateful_calls:
            self.states.setdefault(position, {})
            call, state = calls[position], ast.parse(f"__states__[{position}]", mode="eval").body
            call.keywords.append(ast.keyword("_state", state))
            is_whole = ast.Constant(call is tree.body)
            call.args = [call.func, is_whole, *call.args]
            call.func = ast.Name("__limited__", ast.Load())
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def run(self, columns: Mapping[str, Column], operands: surprises.Operands) -> Any:
        """What the code returns, unchecked. `operands` is told what its operators were given."""
        values = {
            name: columns[name]
            if self.code.is_only_coded(name)
            else _as_series(columns[name], self._use.exact, self._is_spline)
            for name in self.code.columns
        }
        return self.run_on(values, operands)

    def run_on(self, values: Mapping[str, Any], operands: surprises.Operands) -> Any:
        """The same, with these objects for the columns."""
        names = {**KNOWN, **self.own, "__states__": self.states, "__limited__": sizes.call_limited}
        names[surprises.WATCHER] = partial(surprises.record_operand, operands)
        names[dates.CONVERTER] = dates.as_datetime64
        names |= {placeholder: values[name] for name, placeholder in self.code.columns.items()}
        with np.errstate(all="ignore"):
            return eval(self._compiled, names)

    @cached_property
    def _is_spline(self) -> bool:
        """Whether it calls nothing but a spline, which may then keep the column in place."""
        calls = calls_in(self.code.tree)
        return len(calls) == 1 and any(
            self.function_of(calls[0]) is KNOWN[n] for n in (*SPLINES, *SMOOTHS)
        )

    @property
    def is_arithmetic(self) -> bool:
        """Whether its code does the same on arrays of floats as on pandas' columns of numbers."""
        return not (
            self.code.has_methods or self._use.exact or any(map(callable, self.own.values()))
        )

    def _read_result(self, result: Any, n_rows: int) -> Value:
        if isinstance(result, SplineColumns) and len(result.pieces.x) == n_rows:
            return Numeric(result, result.fields, result.spans_intercept)
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = result if metadata is None else result.__wrapped__
        if isinstance(result, Categorical):
            parts: Any = {None: result.factor}
        elif isinstance(result, dict | pd.DataFrame):
            parts = dict(result.items())
        elif isinstance(result, np.ndarray) and result.ndim == 2:
            names = getattr(metadata, "column_names", None) or range(result.shape[1])
            parts = dict(zip(names, np.asfortranarray(result).T, strict=True))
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
        parts: Any = value.columns if isinstance(value, Numeric) else (value.factor,)
        for part in () if isinstance(parts, SplineColumns) else parts:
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

    def _refuse_outside(
        self, value: Value, columns: Mapping[str, Column], labels: RowLabels
    ) -> None:
        """In new rows it is an unseen level."""
        if isinstance(value, Numeric) or value.factor.levels[-1:] != (OUTSIDE,):
            return
        if (wrong := value.factor.codes == len(value.factor.levels) - 1).any():
            row = int(np.argmax(wrong))
            inputs = [f"{quoted(name)} is {_shown(columns[name], row)}" for name in self.columns]
            raise InputError(
                f"{self.text!r} has no band for {labels.some(wrong)}, where "
                f"{' and '.join(inputs)}. Widen the edges; they may be -np.inf and np.inf."
            )

    def __getstate__(self) -> dict[str, Any]:
        own = {k: _Module(v) if isinstance(v, ModuleType) else v for k, v in self.own.items()}
        return {part.name: getattr(self, part.name) for part in fields(self)} | {"own": own}


class _Module:
    """Pickles as the module of that name."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def _is_column_like(value: Any, n_rows: int) -> bool:
    sized = isinstance(value, list) or len(getattr(value, "shape", ())) > 0
    return sized and len(value) == n_rows


def _as_series(column: Column, exact: bool, is_only_read: bool) -> pd.Series:
    if isinstance(column, Factor):
        return column.as_series()
    if isinstance(column, Other):
        return column.series.copy()
    values: NDArray[Any] = column.values
    if values.dtype.kind == "f" or not exact:
        values = values.astype(np.float64, copy=not is_only_read)
    else:
        small = values.dtype.kind != "b" and values.itemsize < 8
        values = values.astype(np.int64 if small else values.dtype)
    return pd.Series(values, copy=False)  # a function is free to change a copy


def _shown(column: Column, row: int) -> str:
    if isinstance(column, Factor):
        return repr(column.levels[column.codes[row]])
    return f"{column.values[row]:.15g}" if isinstance(column, Numbers) else str(column.series[row])
