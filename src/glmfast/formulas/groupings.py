"""A factor whose levels get effects of their own, and no columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmfast._types import Codes
from glmfast.caching import cached_property
from glmfast.design.coded import RowLevels
from glmfast.design.columns import Column, Factor, Level, Numbers, Other, look_up
from glmfast.design.inputs import RowLabels
from glmfast.design.renumbering import crossed, renumbered
from glmfast.design.text import similar_levels
from glmfast.errors import DataWarning, InputError, Note, did_you_mean, warn
from glmfast.formulas.column_types import places_among
from glmfast.formulas.expressions import Expression, Numeric
from glmfast.formulas.parsing import Atom, Product
from glmfast.formulas.predictors import is_row_by_row

# Among more levels than this, looking for two that are spelled alike takes too long.
_MOST_COMPARED = 10_000


@dataclass(frozen=True, eq=False)
class GroupingFactor:
    """The cells of one or more atoms, each taken as a factor. Only cells with rows are levels."""

    expressions: tuple[Expression, ...]
    levels: tuple[tuple[Level, ...], ...]  # of each atom
    cells: Codes  # a row for each level, with its place among those of each atom

    @classmethod
    def learn(
        cls, expressions: Sequence[Expression], factors: Sequence[Factor]
    ) -> tuple[GroupingFactor, RowLevels]:
        """Of factors whose levels all have rows. With the level of each row."""
        codes, cells = factors[0].codes, np.arange(len(factors[0].levels))[:, np.newaxis]
        for factor in factors[1:]:
            codes, earlier, own = crossed(codes, factor.codes, len(factor.levels))
            cells = np.column_stack([cells[earlier], own])
        levels = tuple(factor.levels for factor in factors)
        learnt = cls(tuple(expressions), levels, cells.astype(np.int32))
        return learnt, RowLevels(codes, len(cells))

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def name(self) -> str:
        return ":".join(expression.text for expression in self.expressions)

    @property
    def columns(self) -> list[str]:
        return [name for expression in self.expressions for name in expression.columns]

    def index(self) -> pd.Index:
        names = [expression.text for expression in self.expressions]
        levels = [
            pd.Index(list(own), name=name) for own, name in zip(self.levels, names, strict=True)
        ]
        if len(levels) == 1:
            return levels[0]
        return pd.MultiIndex(levels, list(self.cells.T), names=names, verify_integrity=False)

    def notes(self) -> list[Note]:
        pairs = zip(self.expressions, self.levels, strict=True)
        few = [(e, levels) for e, levels in pairs if len(levels) <= _MOST_COMPARED]
        return [note for e, levels in few for note in similar_levels(levels, e.text)]

    def codes(self, columns: Mapping[str, Column], labels: RowLabels, refuse_unseen: bool) -> Codes:
        """Of new rows, with -1 for a level that the model has not seen."""
        factors = [_as_factor(expression, columns, labels) for expression in self.expressions]
        places = [look_up(self._places(k, own.levels), own.codes) for k, own in enumerate(factors)]
        codes = places[0]
        for k in () if refuse_unseen else np.flatnonzero([np.all(own < 0) for own in places]):
            self._warn_of_other_type(int(k), factors[k].levels[0])
        if len(places) > 1:
            codes = self._cell_index.get_indexer(pd.MultiIndex.from_arrays(places))
        if refuse_unseen and (unseen := codes < 0).any():
            row = int(np.argmax(unseen))
            level = tuple(factor.levels[factor.codes[row]] for factor in factors)
            hint = ""
            if len(level) == 1 and len(self) <= _MOST_COMPARED:
                hint = did_you_mean(level[0], self.levels[0]) + " "
            raise InputError(
                f"{self.name!r} has the level {level if len(level) > 1 else level[0]!r} in row "
                f"{labels.position(row)}, which the model was not fitted on; "
                f"{np.count_nonzero(unseen):,} of the rows have such a level. {hint}"
                "Pass unseen='nan' or unseen='baseline' to predict all the same."
            )
        return codes.astype(np.int32, copy=False)

    def _warn_of_other_type(self, atom: int, level: Level) -> None:
        if isinstance(level, str) != isinstance(known := self.levels[atom][0], str):
            warn(
                f"No row has a level of {self.expressions[atom].text!r} that the model has seen: "
                f"it was fitted on levels such as {known!r}, and these are such as {level!r}. "
                "Convert the column if they are the same groups.",
                DataWarning,
            )

    def _places(self, atom: int, levels: Sequence[Level]) -> Codes:
        known = self._lookups[atom]
        found = np.array([known.get(level, -1) for level in levels], np.int32)
        # Only text with an accent can still match, in its other spelling.
        if any(not str(levels[k]).isascii() for k in np.flatnonzero(found < 0).tolist()):
            return places_among(self.levels[atom], levels)
        return found

    @cached_property
    def _lookups(self) -> list[dict[Level, int]]:
        return [{level: place for place, level in enumerate(own)} for own in self.levels]

    @cached_property
    def _cell_index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(list(self.cells.T))

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def learn_groupings(
    products: Sequence[Product],
    expressions: Mapping[Atom, Expression],
    columns: Mapping[str, Column],
    labels: RowLabels,
) -> tuple[tuple[GroupingFactor, ...], tuple[RowLevels, ...]]:
    """With the level of each row."""
    atoms = dict.fromkeys(atom for product in products for atom in product)
    factors = {atom: _used_factor(expressions[atom], columns, labels) for atom in atoms}
    learnt = [
        GroupingFactor.learn([expressions[a] for a in product], [factors[a] for a in product])
        for product in products
    ]
    return tuple(grouping for grouping, _ in learnt), tuple(codes for _, codes in learnt)


def _used_factor(
    expression: Expression, columns: Mapping[str, Column], labels: RowLabels
) -> Factor:
    """With codes of its own, and without the levels that lack rows."""
    factor = _as_factor(expression, columns, labels, is_training=True)
    codes, used = renumbered(factor.codes)
    if len(used) == len(factor.levels):
        return replace(factor, codes=codes)
    return replace(factor, codes=codes, levels=tuple(factor.levels[k] for k in used.tolist()))


def _as_factor(
    expression: Expression,
    columns: Mapping[str, Column],
    labels: RowLabels,
    is_training: bool = False,
) -> Factor:
    if not expression.atom.is_code:
        column = columns[expression.text]
        if isinstance(column, Numbers) and not column.finite:
            expression.evaluate(columns, labels)  # which says where
        factor = column.as_factor()
        if isinstance(column, Other):  # a day is the same level as a date and as a timestamp
            days = tuple(str(level).removesuffix(" 00:00:00") for level in factor.levels)
            return replace(factor, levels=days)
        return factor
    value = expression.evaluate(columns, labels)
    if isinstance(value, Numeric) and value.fields is not None:
        raise InputError(f"{expression.text!r} gives several columns, so it cannot be a grouping.")
    if not isinstance(value, Numeric):
        value.refuse_sizing(expression.text)
    if is_training:
        if not is_row_by_row(expression, value, columns):
            raise InputError(
                f"{expression.text!r} depends on all rows at once, so its groups would be others "
                "for new rows. Make it a column first."
            )
        expression.types.update({} if value.findings is None else value.findings.types)
    return value.columns[0].as_factor() if isinstance(value, Numeric) else value.factor
