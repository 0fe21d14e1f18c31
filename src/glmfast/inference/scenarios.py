"""The design of a fit with some of its variables set to other values."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.arrays import ArrayEncoding
from glmfast.design.inputs import Encoding, RowLabels
from glmfast.design.matrix import Design
from glmfast.errors import InputError, did_you_mean
from glmfast.results.training import Training

if TYPE_CHECKING:
    from glmfast.design.columns import Column, Level
    from glmfast.formulas.encoding import FormulaEncoding
    from glmfast.formulas.expressions import Value
    from glmfast.formulas.predictors import Predictor
    from glmfast.inference.curves import TermCurve

# A number that enters in steps is treated level by level if it has at most this many.
_MOST_STEPS = 20
# So many rows tell whether an offset is a copy of a variable.
_FIRST_ROWS = 64
# For each variable that is set: one value, or one per row.
Assignments = Mapping[str, Any]


@dataclass(frozen=True)
class Scenario:
    design: Design
    offset: Floats | float

    def linear_predictors(self, coefficients: Floats) -> Floats:
        """A row for each column of coefficients."""
        return self.design.times(coefficients).T + self.offset


class Variables:
    """The columns of a matrix. `shares` is each row's part in an average, and sums to one."""

    def __init__(
        self, encoding: Encoding, design: Design, offset: Floats | float, shares: Floats
    ) -> None:
        self.encoding, self.design, self.offset, self.shares = encoding, design, offset, shares

    def with_shares(self, shares: Floats) -> Self:
        other = copy.copy(self)
        other.shares = shares
        return other

    def take(self, rows: Indices, shares: Floats) -> Self:
        other = self.with_shares(shares)
        other.design = self.design.take(rows)
        other.offset = self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset
        return other

    @property
    def works_row_by_row(self) -> bool:
        """Whether its terms mean the same on some of the rows."""
        return True

    @cached_property
    def names(self) -> Sequence[str]:
        return list(self._linear)

    def reads(self, name: str) -> bool:
        return name in self._linear

    def linear_column(self, name: str) -> int | None:
        """The coefficient, if the variable enters as that one column and nowhere else."""
        return self._linear.get(name)

    def level_effects(self, name: str, levels: Sequence[Level]) -> tuple[Floats, list[int]] | None:
        """If the variable is a factor in one term of its own: what each level adds to η, as a row
        of coefficients, and that term's columns."""
        return None

    def levels(self, name: str, baseline_first: bool = False) -> Sequence[Level] | None:
        """Of a variable that is discrete by its type, or by that of an atom."""
        return None

    def coder(self, name: str) -> Predictor | None:
        """The factor whose levels stand for a variable's."""
        return None

    def numbers(self, name: str) -> Floats:
        return self.design.column(self._linear[name])

    def places(self, name: str, levels: Sequence[Any]) -> Any:
        """Of each row among a variable's levels."""
        return np.searchsorted(levels, self.numbers(name))

    def mean(self, values: Floats | float) -> float:
        return float(np.sum(self.shares * values))

    def has_copy_in_offset(self, name: str) -> bool:
        """Whether the offset is the variable or its logarithm, and yet is not tied to it."""
        if not np.ndim(self.offset) or (values := self._first_untied(name)) is None:
            return False
        offset = np.asarray(self.offset)[:_FIRST_ROWS]
        with np.errstate(all="ignore"):
            gaps = np.abs(np.array([values, np.log(values)]) - offset).max(axis=1)
        return bool((gaps < 1e-9 * (offset.max() - offset.min())).any())

    def observed(self, assignments: Assignments) -> Scenario:
        """The training rows, with the variables that are not set as they were."""
        design, order = self.design, np.arange(self.design.n_columns)
        for name, values in assignments.items():
            order[self._linear[name]] = design.n_columns
            design = design.with_columns(np.full(design.n_rows, as_floats(name, values)))
        return Scenario(design.select(order) if assignments else design, self.offset)

    def typical(self, assignments: Assignments, n_rows: int, balanced: bool = False) -> Scenario:
        """Rows with the variables that are not set at their means."""
        matrix = np.tile(self.design.transposed_times(self.shares), (n_rows, 1))
        for name, values in assignments.items():
            matrix[:, self._linear[name]] = as_floats(name, values)
        return Scenario(Design(n_rows, (matrix,)), self.mean(self.offset))

    @cached_property
    def _linear(self) -> dict[str, int]:
        return {term.name: term.columns[0] for term in self.encoding.terms if term.factors}

    def _first_untied(self, name: str) -> Floats | None:
        """The variable in the first rows, unless an offset reads it."""
        return self._first_rows[:, self._linear[name]]

    @cached_property
    def _first_rows(self) -> Floats:
        return self.design.take(slice(_FIRST_ROWS)).to_dense()


class FormulaVariables(Variables):
    """The columns of the frame that a formula reads.

    `in_terms` names those that are in a term of any of the model's formulas.
    """

    encoding: FormulaEncoding

    def __init__(
        self,
        encoding: Encoding,
        design: Design,
        offset: Floats | float,
        shares: Floats,
        columns: Mapping[str, Column],
        in_terms: Collection[str],
    ) -> None:
        super().__init__(encoding, design, offset, shares)
        self._columns, self._in_terms, self._labels = columns, in_terms, RowLabels(design.n_rows)
        self._values: dict[Predictor, Value] = {}
        self._example_rows: dict[Predictor, Indices] = {}
        self._whole: FormulaVariables | None = None  # if these are only some of its rows

    def take(self, rows: Indices, shares: Floats) -> Self:
        other = super().take(rows, shares)
        other._columns = {
            name: own.take(rows) for name, own in self._columns.items() if self.reads(name)
        }
        other._labels, other._values = RowLabels(len(rows)), {}
        other._whole = self
        return other

    @property
    def works_row_by_row(self) -> bool:
        return all(predictor.row_by_row for predictor in self.encoding.predictors)

    @cached_property
    def names(self) -> Sequence[str]:
        return _names_in_terms(self.encoding)

    def reads(self, name: str) -> bool:
        return bool(self._users(name)) or name in self.encoding.shifts.values()

    def is_exposure(self, name: str) -> bool:
        return self.encoding.shifts.get("exposure") == name

    def levels(self, name: str, baseline_first: bool = False) -> Sequence[Level] | None:
        from glmfast.design.columns import Factor

        column = self._columns[name]
        if (predictor := self.coder(name)) is not None:
            return predictor.levels_from_baseline if baseline_first else predictor.levels
        if isinstance(column, Factor):
            return column.used_levels
        return None if self._stays_numeric(name) else self.few_values(name)

    def level_effects(self, name: str, levels: Sequence[Level]) -> tuple[Floats, list[int]] | None:
        layout, (predictor, *others) = self.encoding.layout, self._users(name)
        atom = predictor.expression.atom
        terms = [term for term in layout.terms if atom.text in term.factors]
        if others or len(terms) != 1 or len(terms[0].factors) > 1 or predictor.levels is None:
            return None
        if predictor is not self.coder(name) or name in self.encoding.shifts.values():
            return None
        places = {level: place for place, level in enumerate(predictor.levels)}
        if not all(level in places for level in levels):
            return None
        return layout.level_effects(atom)[[places[level] for level in levels]], [*terms[0].columns]

    def few_values(self, name: str, most: int = _MOST_STEPS) -> Sequence[Level] | None:
        """The distinct numbers, if they are few enough to be taken as levels."""
        if not self.holds_numbers(name):
            return None
        column = self._columns[name]
        if len(column.take(np.arange(min(len(column), 1000))).as_factor().levels) > most:
            return None
        levels = column.as_factor().levels
        return levels if len(levels) <= most else None

    def places(self, name: str, levels: Sequence[Any]) -> Any:
        from glmfast.formulas.column_types import places_among

        if (coder := self.coder(name)) is not None:
            value: Any = self._value(coder)
            return coder.codes(value.factor, self._labels)
        factor = self._columns[name].as_factor()
        return places_among(levels, factor.levels)[factor.codes]

    def holds_numbers(self, name: str) -> bool:
        from glmfast.design.columns import Numbers

        return isinstance(self._columns[name], Numbers)

    def curves(self, name: str, assignments: Assignments, typical: bool = False) -> list[TermCurve]:
        """The terms and offsets that are not plainly linear in a numeric variable, as functions of
        it. The other variables are as in `observed`, or in one row of `typical`."""
        from glmfast.inference.curves import TermCurve

        layout, users = self.encoding.layout, self._users(name)
        terms = [[layout.predictors[atom] for atom in product] for product in layout.products]
        terms += [[offset] for offset in self.encoding.offsets]
        parts = dict.fromkeys(tuple(p for p in term if p in users) for term in terms)
        columns = self._typical_columns(assignments, 1) if typical else self._with(assignments)
        return [
            TermCurve(name, {predictor: self._value(predictor) for predictor in part}, columns)
            for part in parts
            if any(predictor.expression.atom.is_code for predictor in part)
        ]

    def numbers(self, name: str) -> Floats:
        from glmfast.formulas.encoding import as_floats

        return as_floats(self._columns[name], name, self._labels)

    def observed(self, assignments: Assignments) -> Scenario:
        if not any(map(self.reads, assignments)):
            return super().observed({})
        columns = self._with(assignments)
        values = {
            atom: predictor.evaluate(columns, self._labels)
            if _touched(predictor, assignments)
            else self._value(predictor)
            for atom, predictor in self.encoding.layout.predictors.items()
        }
        old, new = self._offsets(assignments, columns, self._labels)
        return Scenario(self.encoding.layout.design(values, self._labels), self.offset - old + new)

    def typical(self, assignments: Assignments, n_rows: int, balanced: bool = False) -> Scenario:
        """A factor that is not set is mixed in the proportions of its levels, or evenly."""
        columns, labels = self._typical_columns(assignments, n_rows), RowLabels(n_rows)
        weights = {}
        for atom, predictor in self.encoding.layout.predictors.items():
            numeric = all(map(self._stays_numeric, predictor.expression.columns))
            if balanced:
                weights[atom] = self._balanced(predictor, assignments, columns, labels)
            elif numeric or _touched(predictor, assignments):
                weights[atom] = predictor.as_matrix(predictor.evaluate(columns, labels), labels)
            else:
                mean = predictor.mean(self._value(predictor), self._labels, self.shares)
                weights[atom] = np.tile(mean, (n_rows, 1))
        # A number has one value in a row, so an offset takes it at its mean if a term does.
        at_means = [
            name for name in columns if name in self._in_terms and self._stays_numeric(name)
        ]
        old, new = self._offsets({*assignments, *at_means}, columns, labels)
        matrix = self.encoding.layout.dense_rows(weights, n_rows)
        return Scenario(Design(n_rows, (matrix,)), self.mean(self.offset - old) + new)

    def _balanced(
        self,
        predictor: Predictor,
        assignments: Assignments,
        columns: Mapping[str, Column],
        labels: RowLabels,
    ) -> Floats:
        """Its mean over all levels of what it reads and is not set. Other numbers are at their
        means."""
        from glmfast.design.columns import Numbers

        free = [name for name in predictor.expression.columns if name not in assignments]
        if len(free) == 1 and predictor is self.coder(free[0]) and predictor.levels:
            return np.full((labels.n_used, len(predictor.levels)), 1 / len(predictor.levels))
        axes, columns = {}, dict(columns)
        for name in free:
            is_number = self.holds_numbers(name) and self.coder(name) is None
            levels = self.few_values(name, 2) if is_number else self.levels(name)
            if levels is not None:
                axes[name] = levels
            elif is_number:
                columns[name] = Numbers(np.full(labels.n_used, self.mean(self.numbers(name))))
        total, count = np.zeros(()), 0
        for point in itertools.product(*axes.values()):
            own = columns | self._set(dict(zip(axes, point, strict=True)), labels.n_used)
            total, count = (
                total + predictor.as_matrix(predictor.evaluate(own, labels), labels),
                count + 1,
            )
        return total / count

    def coder(self, name: str) -> Predictor | None:
        """Bands and merged levels stand for it only if nothing else reads it."""
        users = self._users(name)
        for predictor in (own for own in users if own.levels is not None):
            expression = predictor.expression
            is_exact = expression.plain_column == name and predictor.other is None
            is_only = len(users) == 1 and name not in self.encoding.shifts.values()
            if is_exact or (is_only and expression.variable == name):
                return predictor
        return None

    def _examples(self, name: str, levels: Sequence[Any]) -> Indices | None:
        """A row of each level, if they are bands or merged ones, which are no values themselves."""
        predictor = self.coder(name)
        if predictor is None or not (
            predictor.other is not None or predictor.expression.banded_column
        ):
            return None
        places = {level: place for place, level in enumerate(predictor.levels or ())}
        if not all(level in places for level in levels):
            if unknown := [k for k in levels if isinstance(k, str) and self.holds_numbers(name)]:
                hint = did_you_mean(unknown[0], places)
                raise InputError(f"{name!r} has no level {unknown[0]!r}. {hint}")
            if predictor.expression.banded_column:
                self._refuse_bandless(predictor, name, levels)
            return None
        if predictor not in self._example_rows:
            value: Any = self._value(predictor)
            rows = self._example_rows[predictor] = np.zeros(len(places), np.int64)
            rows[predictor.codes(value.factor, self._labels)] = np.arange(self.design.n_rows)
        return self._example_rows[predictor][[places[level] for level in levels]]

    def _refuse_bandless(self, predictor: Predictor, name: str, values: Sequence[Any]) -> None:
        from glmfast.design.columns import Numbers

        bands = predictor.evaluate({name: Numbers(as_floats(name, values))}, RowLabels(len(values)))
        if (unseen := predictor.without_unseen(bands)[1]).any():
            raise InputError(
                f"{name!r} cannot be set to {values[int(unseen.argmax())]!r}, as no band of "
                f"{predictor.expression.text!r} that has rows holds it."
            )

    @cached_property
    def _linear(self) -> dict[str, int]:
        layout = self.encoding.layout
        plain = [a.text for a, p in layout.predictors.items() if not a.is_code and p.levels is None]
        return {
            name: holders[0].columns[0]
            for name in plain
            if len(holders := [term for term in layout.terms if name in term.factors]) == 1
            and len(holders[0].factors) == len(self._users(name)) == 1
            and name not in self.encoding.shifts.values()
        }

    def _first_untied(self, name: str) -> Floats | None:
        shifts = self.encoding.shifts.values()
        tied = name in shifts or any(_touched(p, [name]) for p in self.encoding.offsets)
        values = getattr(self._columns[name], "values", None)
        if tied or None not in shifts or values is None:
            return None
        return values[:_FIRST_ROWS].astype(np.float64)

    def _stays_numeric(self, name: str) -> bool:
        """Whether it holds numbers, and enters through no comparison and no factor."""
        values = getattr(self._columns[name], "values", None)
        if values is None or values.dtype.kind == "b":
            return False
        return not any(self._value(predictor).is_discrete for predictor in self._users(name))

    def _users(self, name: str) -> list[Predictor]:
        return [p for p in self.encoding.predictors if name in p.expression.columns]

    def _value(self, predictor: Predictor) -> Value:
        if predictor not in self._values:
            self._values[predictor] = predictor.expression.evaluate(self._columns, self._labels)
        return self._values[predictor]

    def _with(self, assignments: Assignments) -> dict[str, Column]:
        return {**self._columns, **self._set(assignments, self.design.n_rows)}

    def _typical_columns(self, assignments: Assignments, n_rows: int) -> dict[str, Column]:
        names = [name for name in self._columns if self.reads(name) and name not in assignments]
        return {name: self._usual(name, n_rows) for name in names} | self._set(assignments, n_rows)

    def _set(self, assignments: Assignments, n_rows: int) -> dict[str, Column]:
        from dataclasses import replace

        from glmfast.design.columns import Factor, Numbers, read_column

        if self._whole is not None:
            return self._whole._set(assignments, n_rows)
        columns: dict[str, Column] = {}
        for name, values in assignments.items():
            if not self.reads(name):
                continue
            given = values if np.ndim(values) else [values]
            old = self._columns[name]
            is_continuous = isinstance(old, Numbers) and self.levels(name) is None
            if is_continuous:
                column: Column = Numbers(as_floats(name, given))
            elif (examples := self._examples(name, given)) is not None:
                column = old.take(examples)
            elif not isinstance(old, Factor):
                column = read_column(list(given), name)
            else:
                places = {level: code for code, level in enumerate(old.levels)}
                used = set(old.used_levels)
                for level in given:
                    if level not in used:
                        hint = did_you_mean(level, old.used_levels)
                        raise InputError(f"{name!r} has no level {level!r}. {hint}")
                column = replace(old, codes=np.array([places[level] for level in given]))
            columns[name] = column.take(np.zeros(n_rows, np.int64)) if len(given) == 1 else column
        return columns

    def _usual(self, name: str, n_rows: int) -> Column:
        """The mean, or else the most common value."""
        from glmfast.design.columns import Numbers

        column = self._columns[name]
        is_banded = any(own.expression.banded_column for own in self._users(name))
        if isinstance(column, Numbers) and (is_banded or self.levels(name) is None):
            return Numbers(np.full(n_rows, self.mean(column.values)))
        codes = column.as_factor().codes
        row = np.argmax(codes == np.bincount(codes, self.shares).argmax())
        return column.take(np.full(n_rows, row))

    def _offsets(
        self, changed: Collection[str], columns: Mapping[str, Column], labels: RowLabels
    ) -> tuple[Any, Any]:
        """The offsets and log exposure that read a changed column: as they were, and become."""
        from glmfast.formulas.encoding import single_column

        touched = [p for p in self.encoding.offsets if _touched(p, changed)]
        old = sum(single_column(self._value(p), "offset", self._labels) for p in touched)
        new = sum(single_column(p.evaluate(columns, labels), "offset", labels) for p in touched)
        for role, name in self.encoding.shifts.items():
            if name is not None and name in changed:
                old = old + _shift(role, name, self._columns[name], self._labels)
                new = new + _shift(role, name, columns[name], labels)
        return old, new


def variables_of(training: Training, counts: Floats) -> list[Variables]:
    """Of each of a model's formulas. `counts` says how much each row counts in an average."""
    inputs, shares = training.inputs, counts / counts.sum()
    formulas = [
        (own.encoding, rows.design, 0.0 if rows.offset is None else rows.offset, shares)
        for own, rows in zip(inputs, training.by_formula, strict=True)
    ]
    if isinstance(inputs[0].encoding, ArrayEncoding):
        return [Variables(*own) for own in formulas]
    columns = {name: column for own in inputs for name, column in own.columns.items()}
    in_terms = {name for own in inputs for name in _names_in_terms(own.encoding)}
    return [FormulaVariables(*own, columns, in_terms) for own in formulas]


def variables_in(bracket: FormulaEncoding, training: Training, counts: Floats) -> Variables:
    """Of a random term."""
    columns, labels = training.inputs[0].columns, RowLabels(len(counts))
    values = {
        atom: own.evaluate(columns, labels) for atom, own in bracket.layout.predictors.items()
    }
    design = bracket.layout.design(values, labels)
    return FormulaVariables(bracket, design, 0.0, counts / counts.sum(), columns, ())


def as_floats(name: str, values: Any) -> Floats:
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "biuf" or not np.isfinite(numbers).all():
        raise InputError(f"{name!r} can be set to finite numbers only, not to {values!r}.")
    return numbers.astype(np.float64)


def _names_in_terms(encoding: Any) -> list[str]:
    predictors = encoding.layout.predictors.values()
    return list(dict.fromkeys(name for p in predictors for name in p.expression.columns))


def _shift(role: str, name: str, column: Column, labels: RowLabels) -> Floats:
    """What a column adds to the linear predictor as the "offset" or as the "exposure"."""
    from glmfast.formulas.encoding import as_floats

    values = as_floats(column, name, labels)
    if role == "offset":
        return values
    if values.min() <= 0:
        raise InputError(
            f"{name!r} is the exposure, so it cannot be set to {values.min():g}. Choose values "
            "above zero."
        )
    return np.log(values)


def _touched(predictor: Predictor, names: Collection[str]) -> bool:
    return any(name in names for name in predictor.expression.columns)
