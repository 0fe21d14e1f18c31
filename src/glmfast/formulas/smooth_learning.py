"""What a smooth learns from the rows: first its knots and levels, then its centre.

Each stage is a summary that adds over parts of the data, and gives a plain state.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.design.columns import Factor, Level, sorted_levels
from glmfast.errors import InputError
from glmfast.formulas.smooth_bases import MarginalBasis

# Of one smooth: its coefficients, with those of all levels of `by`; the same for a surface.
MOST_COEFFICIENTS, MOST_OF_SURFACE = 1000, 250
MOST_KNOTS = 300
# As in mgcv, a bend with less than this share of the roughest one's penalty has none. Only a very
# skewed variable has such bends, and its likelihood would otherwise flatten them all.
_FAINTEST = float(np.finfo(float).eps) ** 0.66
# Of the distinct values in a source, which is read in parts.
_MOST_KEPT = 50_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)

State = dict[str, Any]


class UnfitSmooth(InputError):
    """The message goes on from the term's name."""


class SmoothRequest(NamedTuple):
    """The arguments of a call, checked."""

    variables: list[Floats]
    by: Factor | Floats | None
    options: Mapping[str, Any]  # "k" for each variable, "bs", "shape", "penalty" and "knots"

    def of_rows(self, counted: Mask) -> SmoothRequest:
        """A factor only gives its levels, and keeps those of the other rows too."""
        by = self.by[counted] if isinstance(self.by, np.ndarray) else self.by
        return SmoothRequest([own[counted] for own in self.variables], by, self.options)


@dataclass(frozen=True)
class DistinctValues:
    options: Mapping[str, Any]
    values: list[Floats]  # of each variable, rising
    levels: tuple[Level, ...] | None
    by_range: tuple[float, float]

    @classmethod
    def of(cls, request: SmoothRequest) -> DistinctValues:
        by = request.by
        levels = by.used_levels if isinstance(by, Factor) else None
        ends = (by.min(), by.max()) if isinstance(by, np.ndarray) else (1.0, 1.0)
        return cls(request.options, list(map(_distinct, request.variables)), levels, ends)

    def thinned(self) -> DistinctValues:
        """To the ends, and the values with the lowest hashes. That is a random sample which does
        not depend on how the rows are split or ordered."""

        def kept(values: Floats) -> Floats:
            if len(values) <= _MOST_KEPT + 2:
                return values
            hashes = (values + 0.0).view(np.uint64)
            for _ in range(2):
                hashes = (hashes ^ (hashes >> np.uint64(31))) * _MIXER
            chosen = np.argpartition(hashes, _MOST_KEPT)[:_MOST_KEPT]
            return values[np.unique([0, len(values) - 1, *chosen.tolist()])]

        return replace(self, values=list(map(kept, self.values)))

    def plus(self, other: DistinctValues) -> DistinctValues:
        values = [
            _distinct(np.concatenate(own)) for own in zip(self.values, other.values, strict=True)
        ]
        levels, ends = self.levels, [*self.by_range, *other.by_range]
        if levels is not None and other.levels is not None and other.levels != levels:
            levels = tuple(sorted_levels({*levels, *other.levels}))
        return DistinctValues(self.options, values, levels, (min(ends), max(ends))).thinned()

    def state(self) -> State:
        options, is_surface = self.options, len(self.values) > 1
        kinds, knots = zip(*map(self._knots, self.values, options["k"]), strict=True)
        bases = list(map(MarginalBasis.of, kinds, knots))
        width = int(np.prod(list(map(len, bases)))) * len(self.levels or [None])
        if width > (most := MOST_OF_SURFACE if is_surface else MOST_COEFFICIENTS):
            raise UnfitSmooth(
                f"has {width:,} basis functions, and the limit is {most:,}. Use a smaller k"
                + (", or merge levels of by." if self.levels else ".")
            )
        return {
            "kinds": list(kinds),
            "margins": [own.tolist() for own in knots],
            "curves": [basis.natural[0] for basis in bases],
            "roughness": _roughness(bases, self.values),
            "levels": None if self.levels is None else list(self.levels),
            "is_centred": self.by_range[0] == self.by_range[1],
            "asked": list(options["k"]),
            "shape": options["shape"],
            "penalty": options["penalty"],
        }

    def _knots(self, values: Floats, size: int) -> tuple[str, Floats]:
        """With the kind of basis that they serve. A cubic spline's are quantiles."""
        kind, given = self.options["bs"], self.options["knots"]
        if len(values) < 2:
            raise UnfitSmooth(
                f"has a variable that is {values[0]:g} in every row, so there is no curve to fit."
            )
        if given is not None and len(given) > 2:
            return kind, np.array(given)
        ends = values[[0, -1]] if given is None else np.array(given)
        if values[0] < ends[0] or values[-1] > ends[1]:
            raise UnfitSmooth(
                f"has values from {values[0]:g} to {values[-1]:g}, but its knots end at "
                f"{ends[0]:g} and {ends[1]:g}. Widen them."
            )
        if kind == "ps" and len(values) > 3:
            ends = ends + (given is None) * np.ptp(ends) * np.array([-1e-3, 1e-3])
            return kind, np.linspace(ends[0], ends[1], min(size, len(values)) - 2)
        values = values if given is None else _distinct(np.append(values, ends))
        if kind == "cc" and len(values) < 3:
            raise UnfitSmooth(
                "has two distinct values, which a cyclic curve takes as the same. Give its period "
                "as knots=[start, end]."
            )
        places = np.linspace(0, len(values) - 1, min(size, len(values)))
        below = np.minimum(places.astype(np.int64), len(values) - 2)
        knots = values[below] + (places - below) * (values[below + 1] - values[below])
        knots[-1] = values[-1]
        return "cr" if kind == "ps" else kind, knots


@dataclass(frozen=True)
class BasisSums:
    known: State
    n_rows: int
    sums: Floats  # of the basis functions
    counts: Floats  # of the rows in even cells between the end knots

    def plus(self, other: BasisSums) -> BasisSums:
        return BasisSums(
            self.known,
            self.n_rows + other.n_rows,
            self.sums + other.sums,
            self.counts + other.counts,
        )

    def state(self) -> State:
        return self.known | {
            "means": self.sums / self.n_rows,
            "density": self.counts / self.counts.sum(),
        }


def _distinct(values: Floats) -> Floats:
    ordered = np.sort(values)
    repeats = ordered[1:] == ordered[:-1]
    return ordered[np.append(True, ~repeats)] if repeats.any() else ordered


def _roughness(bases: list[MarginalBasis], values: list[Floats]) -> Floats:
    """For each variable, a weight for each product of the curves. Their unit is mgcv's, so that a
    smoothing parameter means the same."""
    unit, weights = 1.0, []
    for basis, own in zip(bases, values, strict=True):
        some = np.append(own[:: len(own) * len(basis) // 100_000 + 1], own[-1])
        unit *= np.abs(basis.at(some)).sum(axis=1).max() ** 2
        sizes = basis.natural[1]
        weights.append(
            np.where(sizes > _FAINTEST * sizes.max(), sizes, 0)
            / (np.linalg.norm(basis.root.T @ basis.root, 1) or 1.0)
        )
    ones = [np.ones(len(basis)) for basis in bases]
    return unit * np.array(
        [reduce(np.kron, [*ones[:k], own, *ones[k + 1 :]]) for k, own in enumerate(weights)]
    )
