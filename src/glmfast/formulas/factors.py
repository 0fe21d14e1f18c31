"""The functions of a formula that make a factor: C, cut and lump."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from glmfast import options
from glmfast._types import Floats
from glmfast.design.columns import Factor, Level, Numbers, plain_level, read_column
from glmfast.errors import InputError, Note, listing
from glmfast.formulas.column_types import ColumnType

# The level of cut(...) for the values that no band holds. Training rows may not have it.
OUTSIDE = "outside the edges"
_MOST_BANDS = 1000


class UnfitFactor(InputError):
    """The message does not yet name its term."""


@dataclass(frozen=True)
class Findings:
    """What code met in the training rows. It travels with the value, even from a Dask worker."""

    types: Mapping[str, ColumnType]
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class Categorical:
    """A factor, and how it is to be coded."""

    factor: Factor
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True
    findings: Findings | None = None
    starts_from_largest: bool = False
    lumping: tuple[float, Level] | None = None  # levels below that share merge into this one
    sizes: Mapping[Level, float] | None = None  # the exposure or weight of each level

    is_discrete = True

    @property
    def needs_sizes(self) -> bool:
        return self.starts_from_largest or self.lumping is not None

    def refuse_sizing(self, text: str) -> None:
        """Where the factor is not one of a term."""
        if self.needs_sizes:
            raise InputError(
                f"lump(...) and base='largest' are for the factors of terms, and cannot be used in "
                f"{text!r}. Make a column of the merged levels first."
            )

    def with_sizes(self, by_row: Floats | None) -> Categorical:
        levels = self.factor.levels
        sums = np.bincount(self.factor.codes, by_row, len(levels)).tolist()
        return replace(self, sizes=dict(zip(levels, sums, strict=True)))

    def settled(self, levels: Sequence[Level]) -> tuple[tuple[Level, ...], Any, Level | None]:
        """Of the levels that have rows: those that are kept, their contrasts, and the one that
        takes in all others."""
        if not self.needs_sizes:
            return tuple(levels), self.contrasts, None
        assert self.sizes is not None
        sizes, contrasts, other = {k: self.sizes.get(k, 0.0) for k in levels}, self.contrasts, None
        if self.lumping is not None:
            # A level with exactly that share stays, however its sum was rounded.
            least = self.lumping[0] * sum(sizes.values()) * (1 - 1e-12)
            if rare := [level for level in levels if sizes[level] < least]:
                other = self.lumping[1]
                sizes[other] = sum(map(sizes.pop, rare)) + sizes.get(other, 0.0)
        if self.starts_from_largest:
            most = max(sizes.values()) * (1 - 1e-12)
            contrasts = TreatmentContrasts(next(k for k in sizes if sizes[k] >= most))
        return tuple(sizes), contrasts, other


def categorical(
    data: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
    base: Any = None,
) -> Categorical:
    """formulaic's C, but it keeps codes where that would make dummies."""
    is_largest = isinstance(base, str) and base == "largest"
    if base is not None and contrasts is not None:
        raise UnfitFactor("has both contrasts and base=. Give one.")
    if base is not None and not is_largest:
        contrasts = TreatmentContrasts(base)
    return replace(
        _as_categorical(data, "C"),
        contrasts=contrasts,
        levels=levels,
        spans_intercept=spans_intercept,
        starts_from_largest=is_largest,
    )


def lump(data: Any, share: float, other: Level = "other") -> Categorical:
    """The factor stays as it is until `Categorical.settled`, which knows the levels' sizes."""
    try:
        share = options.number("its share", share, 0, 1)
    except InputError as error:
        raise UnfitFactor(f"cannot be used: {error} For 1%, write 0.01.") from None
    return replace(_as_categorical(data, "lump"), lumping=(share, plain_level(other)))


def cut(data: Any, edges: Any, *, right: bool = True, labels: Any = None) -> Categorical:
    column = None if isinstance(data, Categorical) else read_column(data, "the argument of cut")
    if not isinstance(column, Numbers):
        raise UnfitFactor("needs numbers, but has text, categories or dates.")
    edges, right = read_edges(edges), options.flag("right", right)
    names = band_names(edges, right) if labels is None else list(map(plain_level, labels))
    if not len(set(names)) == len(names) == len(edges) - 1:
        raise UnfitFactor(f"has {len(edges) - 1} bands, and needs a different label for each.")
    codes = band_codes(column.values, edges, right)
    return Categorical(Factor(codes, (*names, OUTSIDE), declared=True, ordered=True))


def read_edges(given: Any) -> Floats:
    edges = np.asarray(given)
    if edges.ndim != 1 or edges.dtype.kind not in "iuf" or not 1 < len(edges) <= _MOST_BANDS + 1:
        raise UnfitFactor(
            f"needs the edges of 1 to {_MOST_BANDS:,} bands as a list of numbers, such as "
            "[0, 25, 65, np.inf]."
        )
    if not np.all(edges[1:] > edges[:-1]):
        raise UnfitFactor(f"needs edges that rise, but has {listing(list(map(_edge, edges)))}.")
    return edges.astype(np.float64)


def band_codes(values: Any, edges: Floats, right: bool = True) -> Any:
    """One more than the last band's for a value beyond the edges, and -1 for NaN."""
    codes = np.searchsorted(edges[1:-1], values, "left" if right else "right").astype(np.int16)
    if len(values) and not edges[0] <= values.min() <= values.max() <= edges[-1]:
        codes[(values < edges[0]) | (values > edges[-1])] = len(edges) - 1
        codes[np.isnan(values)] = -1
    return codes


def band_names(edges: Floats, right: bool = True) -> list[Level]:
    """Both outermost edges belong to their bands."""
    names: list[Level] = []
    for low, high in pairwise(edges):
        has_low = np.isfinite(low) and (not right or low == edges[0])
        has_high = np.isfinite(high) and (right or high == edges[-1])
        opening, closing = "[" if has_low else "(", "]" if has_high else ")"
        names.append(f"{opening}{_edge(low)}, {_edge(high)}{closing}")
    return names


def _edge(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _as_categorical(data: Any, name: str) -> Categorical:
    if isinstance(data, Categorical):
        return data
    return Categorical(read_column(data, f"the argument of {name}").as_factor())
