"""The terms of a formula as functions of one numeric variable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.columns import Column, Factor, Numbers
from glmfast.design.inputs import RowLabels
from glmfast.errors import InputError
from glmfast.formulas.expressions import Numeric, Value
from glmfast.formulas.piecewise import SplineColumns
from glmfast.inference import smoothness
from glmfast.solver.rank import generic_weights

if TYPE_CHECKING:
    from glmfast.formulas.predictors import Predictor

_INTERVALS = 64  # of equal width, and as many again of equal counts
_OTHER_ROWS = 16  # in which a term that also reads other variables is searched


@dataclass(frozen=True, eq=False)
class TermCurve:
    """The product of a term's atoms that read the variable; the other atoms only scale it.

    An atom's columns or levels are mixed into one number, which jumps if any of them does.
    """

    name: str
    atoms: Mapping[Predictor, Value]  # with their values in the training rows
    columns: Mapping[str, Column]

    def __call__(self, values: Floats, rows: Indices) -> Floats:
        columns = {name: self.columns[name].take(rows) for name in self._other_names}
        columns[self.name] = Numbers(values)
        with np.errstate(all="ignore"):
            heights = np.prod([self._mixed(atom, columns) for atom in self.atoms], axis=0)
        return np.where(np.isfinite(heights), heights, np.nan)

    def has_jump(self, observed: Floats, used: Indices) -> bool:
        """Within the range of the rows in use, whether or not a row lies near the jump."""
        low, high = observed[used].min(), observed[used].max()
        sample = np.sort(observed[spaced(used, 16 * _INTERVALS)])
        knots = np.r_[np.linspace(low, high, _INTERVALS + 1), sample[::16]]
        knots = np.unique(np.r_[knots, observed[self.extreme_rows]].clip(low, high))
        rows = self._varied_rows(used) if self._other_names else used[:1]
        found = smoothness.has_jump(self, knots, rows)
        if found is not None:
            return found
        # Undefined between the data, as a table of values is, unless other rows or columns
        # are the cause.
        alone = not self._other_names and all(atom.row_by_row for atom in self.atoms)
        return (alone and low < high) or any(value.is_discrete for value in self.atoms.values())

    @cached_property
    def extreme_rows(self) -> Indices:
        """Where each atom is least and greatest: a rare step or a root shows there."""
        ranked = [
            value.columns[0].values if isinstance(value, Numeric) else value.factor.codes
            for value in self.atoms.values()
        ]
        return np.array([row for values in ranked for row in (values.argmin(), values.argmax())])

    @cached_property
    def _other_names(self) -> set[str]:
        return {name for atom in self.atoms for name in atom.expression.columns} - {self.name}

    def _varied_rows(self, used: Indices) -> Indices:
        rows = [spaced(used, _OTHER_ROWS), self.extreme_rows]
        for name in self._other_names:
            if isinstance(column := self.columns[name], Factor):
                levels = column.used_levels[:_OTHER_ROWS]
                rows.append(np.array([column.first_row_of(level) for level in levels]))
        return np.unique(np.concatenate(rows))

    def _mixed(self, atom: Predictor, columns: Mapping[str, Column]) -> Floats:
        labels = RowLabels(len(columns[self.name]))
        try:
            value = atom.evaluate(columns, labels)
            if not isinstance(value, Numeric):
                return generic_weights(len(atom.levels or ()))[atom.codes(value.factor, labels)]
        except InputError:
            return _where_defined(atom, columns, labels.n_used)
        if isinstance(value.columns, SplineColumns):
            return value.columns.stored.times(value.columns.mixing @ self._weights[atom])
        weighted = zip(self._weights[atom], value.columns, strict=True)
        return np.sum([weight * column.values for weight, column in weighted], axis=0)

    @cached_property
    def _weights(self) -> dict[Predictor, Floats]:
        """They bring an atom's several columns to one size."""
        weights = {}
        for atom, value in self.atoms.items():
            if isinstance(value, Numeric):
                if isinstance(value.columns, SplineColumns):
                    sizes = [np.abs(column).max() or 1.0 for column in value.columns.mixing.T]
                else:
                    sizes = [np.abs(1.0 * spaced(c.values, 1024)).max() or 1 for c in value.columns]
                weights[atom] = generic_weights(len(sizes)) / sizes if sizes[1:] else np.ones(1)
        return weights


def spaced(rows: Indices, count: int) -> Indices:
    """At most so many of them, evenly spread."""
    return rows[:: -(-len(rows) // count)]


def _where_defined(atom: Predictor, columns: Mapping[str, Column], n_rows: int) -> Floats:
    """An atom that some of the rows do not suit, as in log(total - part)."""
    if atom.row_by_row and atom.levels is None:
        try:
            return np.asarray(atom.expression.run(columns, {}), np.float64).reshape(n_rows)
        except Exception:  # the user's own function may refuse such values in any way
            pass
    return np.full(n_rows, np.nan)
