"""The effects of levels that have no columns. They enter a prediction as an offset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Codes, Floats, Mask
from glmfast.design.inputs import NewRows
from glmfast.errors import RankWarning, warn
from glmfast.plain import from_plain, to_plain
from glmfast.records.checks import require
from glmfast.results.summary import Lines
from glmfast.solver.absorbing.dependencies import MODULUS
from glmfast.solver.rank import NullSpace

if TYPE_CHECKING:
    from glmfast.formulas.groupings import GroupingFactor


@dataclass(frozen=True, eq=False)
class AbsorbedFactor:
    """A value for each level."""

    effects: Floats  # infinite where all its rows are separated
    rows: Floats  # that were not left out
    is_reference: Mask
    null_vector: Codes  # as in `Dependencies`
    edges: Floats  # where infinite effects meet, their sum gives the sign
    aliased_shifts: Floats  # what it takes up of the aliased columns' generic direction


@dataclass(frozen=True, eq=False)
class AbsorbedEffects:
    groupings: Sequence[GroupingFactor]
    factors: Sequence[AbsorbedFactor]
    n_arbitrary: int  # the changes of the effects that no row sees, and that no reference rules out

    def described(self) -> Lines:
        return [
            (f"Absorbed: {grouping.name}", f"{np.count_nonzero(own.rows):,} levels")
            for grouping, own in zip(self.groupings, self.factors, strict=True)
        ]

    def added_to(self, rows: NewRows, aliased: NullSpace) -> NewRows:
        """An unseen level counts as the first that has a finite effect."""
        if not rows.labels.n_used:
            return rows
        total, edges, shifts = np.zeros((3, rows.labels.n_used))
        residues = np.zeros(len(total), np.int64)
        for codes, own in zip(rows.groups, self.factors, strict=True):
            codes = np.where(codes < 0, np.argmax(own.rows > 0), codes)
            with np.errstate(invalid="ignore"):
                total += own.effects[codes]
            edges += own.edges[codes]
            residues += own.null_vector[codes]
            shifts += own.aliased_shifts[codes] if len(aliased) else 0
        total = np.where(np.isnan(total) & (edges != 0), np.copysign(np.inf, edges), total)
        is_open = residues % MODULUS != 0
        if len(aliased):
            moves = rows.design.times(aliased.generic_direction())
            largest = sum(np.abs(own.aliased_shifts).max() for own in self.factors)
            is_open |= np.abs(moves - shifts) > 1e-7 * (largest + _sizes(rows, aliased))
        is_open = (is_open & np.isfinite(total)) | np.isnan(total)
        if rows.offset is not None:
            is_open &= ~np.isnan(rows.offset)
        if is_open.any():
            warn(
                f"The data do not determine the prediction for {rows.labels.some(is_open)}: no "
                "fitted rows connect its levels with each other, or with its values of the aliased "
                "columns.",
                RankWarning,
            )
        return rows.with_effects(total)

    def to_record(self) -> dict[str, Any]:
        tables = [np.array(list(vars(own).values()), np.float64) for own in self.factors]
        return {"factors": to_plain(tables), "n_arbitrary": self.n_arbitrary}

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], groupings: Sequence[GroupingFactor]
    ) -> AbsorbedEffects:
        tables, cause = from_plain(record["factors"]), "its effects do not fit its levels"
        require([table.shape for table in tables] == [(6, len(own)) for own in groupings], cause)
        require(all(np.all(np.abs(table[1:4]) <= MODULUS) for table in tables), cause)
        factors = [
            AbsorbedFactor(effects, rows, references != 0, vector.astype(np.int32), edges, shifts)
            for effects, rows, references, vector, edges, shifts in tables
        ]
        return cls(groupings, factors, record["n_arbitrary"])


def _sizes(rows: NewRows, aliased: NullSpace) -> Floats:
    """Of the terms that cancel."""
    squares = rows.design.quadratic_forms(np.diag(aliased.generic_direction() ** 2))
    return np.sqrt(np.abs(squares))
