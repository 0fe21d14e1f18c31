"""The design of a fit with some of its variables set to other values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.arrays import ArrayEncoding
from glmfast.design.inputs import Encoding, RowLabels
from glmfast.design.matrix import Design
from glmfast.errors import InputError, did_you_mean, known_name
from glmfast.solver.rows import Rows

if TYPE_CHECKING:
    from glmfast.design.columns import Column, Level
    from glmfast.formulas.encoding import FormulaEncoding
    from glmfast.formulas.expressions import Value
    from glmfast.formulas.predictors import Predictor

# A number that enters only in steps is treated level by level if it has at most this many.
_MOST_STEPS = 20
# For each variable that is set: one value, or one per row.
Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Scenario:
    design: Design
    offset: Floats | float

    def linear_predictor(self, coefficients: Floats) -> Floats:
        return self.design.times(coefficients) + self.offset


class Variables:
    """The columns of a matrix. `shares` is each row's part in an average, and sums to one."""

    def __init__(self, encoding: Any, rows: Rows, shares: Floats) -> None:
        self.encoding, self.rows, self.shares = encoding, rows, shares
        self.offset = 0.0 if rows.offset is None else rows.offset

    @cached_property
    def names(self) -> Sequence[str]:
        return list(self._linear)

    def require(self, name: Any) -> str:
        return known_name("variable", name, self.names)

    def linear_column(self, name: str) -> int | None:
        """The coefficient, if the variable enters as that one column and nowhere else."""
        return self._linear.get(name)

    def levels(self, name: str) -> Sequence[Level] | None:
        """Of a discrete variable, the baseline first."""
        return None

    def is_smooth(self, name: str) -> bool:
        return True

    def numbers(self, name: str) -> Floats:
        return self.rows.design.column(self._linear[name])

    def mean(self, values: Floats | float) -> float:
        return float(np.sum(self.shares * values))

    def observed(self, settings: Settings) -> Scenario:
        """The training rows, with the variables that are not set as they were."""
        design, order = self.rows.design, np.arange(self.rows.design.n_columns)
        for name, values in settings.items():
            order[self._linear[name]] = design.n_columns
            design = design.with_columns(np.full(design.n_rows, as_floats(name, values)))
        return Scenario(design.select(order) if settings else design, self.offset)

    def typical(self, settings: Settings, n_rows: int = 1) -> Scenario:
        """Rows with the variables that are not set at their means."""
        matrix = np.tile(self.rows.design.transposed_times(self.shares), (n_rows, 1))
        for name, values in settings.items():
            matrix[:, self._linear[name]] = as_floats(name, values)
        return Scenario(Design(n_rows, (matrix,)), self.mean(self.offset))

    @cached_property
    def _linear(self) -> dict[str, int]:
        return {term.name: term.columns[0] for term in self.encoding.terms if term.factors}


class FormulaVariables(Variables):
    """The columns of the frame that a formula's terms read."""

    encoding: FormulaEncoding

    def __init__(
        self, encoding: Any, rows: Rows, shares: Floats, columns: Mapping[str, Column]
    ) -> None:
        super().__init__(encoding, rows, shares)
        self._columns, self._labels = columns, RowLabels(len(rows))
        self._values: dict[Predictor, Value] = {}

    @cached_property
    def names(self) -> Sequence[str]:
        predictors = self.encoding.layout.predictors.values()
        return list(dict.fromkeys(name for p in predictors for name in p.expression.columns))

    def levels(self, name: str) -> Sequence[Level] | None:
        from glmfast.design.columns import Factor, Numbers

        column = self._columns[name]
        for predictor in self._users(name):
            if predictor.levels is not None and predictor.expression.plain_column == name:
                return predictor.levels_from_baseline
        if isinstance(column, Factor):
            return column.used_levels
        if isinstance(column, Numbers) and not self.is_smooth(name):
            levels = column.as_factor().levels
            return levels if len(levels) <= _MOST_STEPS else None
        return None

    def is_smooth(self, name: str) -> bool:
        """Whether it holds numbers, and enters through no comparison and no factor."""
        values = getattr(self._columns[name], "values", None)
        if values is None or values.dtype.kind == "b":
            return False
        return not any(self._value(predictor).is_discrete for predictor in self._users(name))

    def numbers(self, name: str) -> Floats:
        from glmfast.formulas.encoding import as_floats

        return as_floats(self._columns[name], name, self._labels)

    def observed(self, settings: Settings) -> Scenario:
        if not settings:
            return super().observed(settings)
        columns = {**self._columns, **self._set(settings, len(self.rows))}
        values = {
            atom: predictor.evaluate(columns, self._labels)
            if _touched(predictor, settings)
            else self._value(predictor)
            for atom, predictor in self.encoding.layout.predictors.items()
        }
        old, new = self._offsets(settings, columns, self._labels)
        return Scenario(self.encoding.layout.design(values, self._labels), self.offset - old + new)

    def typical(self, settings: Settings, n_rows: int = 1) -> Scenario:
        """A factor that is not set is mixed in the proportions of its levels."""
        used = {name for p in self.encoding.predictors for name in p.expression.columns}
        usual = {name: self._usual(name, n_rows) for name in used.difference(settings)}
        columns, labels = usual | self._set(settings, n_rows), RowLabels(n_rows)
        weights = {}
        for atom, predictor in self.encoding.layout.predictors.items():
            smooth = all(map(self.is_smooth, predictor.expression.columns))
            if smooth or _touched(predictor, settings):
                weights[atom] = predictor.as_matrix(predictor.evaluate(columns, labels), labels)
            else:
                mean = predictor.mean(self._value(predictor), self._labels, self.shares)
                weights[atom] = np.tile(mean, (n_rows, 1))
        old, new = self._offsets(settings, columns, labels)
        matrix = self.encoding.layout.dense_rows(weights, n_rows)
        return Scenario(Design(n_rows, (matrix,)), self.mean(self.offset - old) + new)

    @cached_property
    def _linear(self) -> dict[str, int]:
        layout = self.encoding.layout
        plain = [a.text for a, p in layout.predictors.items() if not a.is_code and p.levels is None]
        return {
            name: holders[0].columns[0]
            for name in plain
            if len(holders := [term for term in layout.terms if name in term.factors]) == 1
            and len(holders[0].factors) == len(self._users(name)) == 1
        }

    def _users(self, name: str) -> list[Predictor]:
        return [p for p in self.encoding.predictors if name in p.expression.columns]

    def _value(self, predictor: Predictor) -> Value:
        if predictor not in self._values:
            self._values[predictor] = predictor.expression.evaluate(self._columns, self._labels)
        return self._values[predictor]

    def _set(self, settings: Settings, n_rows: int) -> dict[str, Column]:
        from dataclasses import replace

        from glmfast.design.columns import Factor, Numbers, read_column

        columns: dict[str, Column] = {}
        for name, values in settings.items():
            given = values if np.ndim(values) else [values]
            old, levels = self._columns[name], self.levels(name)
            if levels is None and isinstance(old, Numbers):
                column: Column = Numbers(as_floats(name, given))
            else:
                column = read_column(list(given), name)
            if isinstance(old, Factor):
                places = {level: code for code, level in enumerate(old.levels)}
                for level in given:
                    if level not in old.used_levels:
                        hint = did_you_mean(level, old.used_levels)
                        raise InputError(f"{name!r} has no level {level!r}. {hint}")
                column = replace(old, codes=np.array([places[level] for level in given]))
            columns[name] = column.take(np.zeros(n_rows, np.int64)) if len(given) == 1 else column
        return columns

    def _usual(self, name: str, n_rows: int) -> Column:
        """The mean, or else the most common value."""
        from glmfast.design.columns import Numbers

        column = self._columns[name]
        if isinstance(column, Numbers) and self.levels(name) is None:
            return Numbers(np.full(n_rows, self.mean(column.values)))
        codes = column.as_factor().codes
        row = np.argmax(codes == np.bincount(codes, self.shares).argmax())
        return column.take(np.full(n_rows, row))

    def _offsets(
        self, settings: Settings, columns: Mapping[str, Column], labels: RowLabels
    ) -> tuple[Any, Any]:
        """The formula's offsets that the settings change: as they were, and as they become."""
        from glmfast.formulas.encoding import single_column

        touched = [p for p in self.encoding.offsets if _touched(p, settings)]
        old = sum(single_column(self._value(p), "offset", self._labels) for p in touched)
        new = sum(single_column(p.evaluate(columns, labels), "offset", labels) for p in touched)
        return old, new


def variables_of(
    encoding: Encoding, rows: Rows, columns: Mapping[str, Column], per_trial: bool = False
) -> Variables:
    """An average is over observations, or over the trials of a binomial response."""
    counts = rows.prior_weights if per_trial else rows.observation_counts
    if isinstance(encoding, ArrayEncoding):
        return Variables(encoding, rows, counts / counts.sum())
    return FormulaVariables(encoding, rows, counts / counts.sum(), columns)


def as_floats(name: str, values: Any) -> Floats:
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "biuf" or not np.isfinite(numbers).all():
        raise InputError(f"{name!r} can be set to finite numbers only, not to {values!r}.")
    return numbers.astype(np.float64)


def _touched(predictor: Predictor, settings: Settings) -> bool:
    return any(name in settings for name in predictor.expression.columns)
