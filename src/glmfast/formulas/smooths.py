"""The terms s(x) and te(x, z): their arguments, and their columns as the core evaluates them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Codes, Floats, Mask
from glmfast.caching import cached_property
from glmfast.design.coded import CodedColumns, bernstein
from glmfast.design.columns import Factor, Level, Numbers, look_up, read_column
from glmfast.design.inputs import RowLabels
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, InputError, Note
from glmfast.formulas.column_types import places_among
from glmfast.formulas.factors import Categorical
from glmfast.formulas.piecewise import SplineColumns
from glmfast.formulas.smooth_bases import MarginalBasis
from glmfast.formulas.smooth_learning import (
    MOST_KNOTS,
    BasisSums,
    DistinctValues,
    SmoothRequest,
    State,
    UnfitSmooth,
)

# Of the density, along each variable of a curve and of a surface.
_CELLS = {1: 48, 2: 16}
_UNEVEN = 10_000  # the widest piece over the narrowest
_HINTS = {"sp": " Write penalty= for it.", "fx": " Write penalty=0 for it."}


@dataclass(frozen=True, eq=False)
class SmoothColumns(SplineColumns):
    """`mixing` goes from the columns of all `parts`."""

    parts: tuple[CodedColumns, ...]
    request: SmoothRequest
    unseen: Mask | None  # the rows whose level of `by` it has not learnt, and takes as the first

    @cached_property
    def stored(self) -> Design:
        return Design(len(self.pieces.x), coded=self.parts)

    def refuse_unseen(self, text: str, labels: RowLabels) -> None:
        if self.unseen is not None and isinstance(by := self.request.by, Factor):
            level = by.levels[by.codes[np.argmax(self.unseen)]]
            raise InputError(
                f"{text!r} has no curve for the level {level!r}, which it was not fitted on; "
                f"{labels.some(self.unseen)} have such a level."
            )


@dataclass(frozen=True, eq=False)
class Smooth:
    """Its coefficients are of curves whose roughness is a weighted sum of their squares. With a
    factor for `by`, each level has them all."""

    state: State

    @cached_property
    def bases(self) -> list[MarginalBasis]:
        pairs = zip(self.state["kinds"], self.state["margins"], strict=True)
        return [MarginalBasis.of(kind, np.array(knots, np.float64)) for kind, knots in pairs]

    @property
    def levels(self) -> Sequence[Level] | None:
        return self.state["levels"]

    @property
    def is_centred(self) -> bool:
        return self.state["is_centred"]

    @property
    def roughness(self) -> Floats:
        """Of one level: a row for each variable."""
        return self.state["roughness"][:, int(self.is_centred) :]

    @property
    def penalties(self) -> Sequence[float] | None:
        """If they were given."""
        return self.state["penalty"]

    @property
    def density(self) -> Floats:
        return np.reshape(self.state["density"], [_CELLS[len(self.bases)]] * len(self.bases))

    @property
    def constraints(self) -> Floats:
        """Of one level: its shape holds where these rows times the coefficients are not
        negative."""
        sign = {"increasing": 1, "decreasing": -1}.get(self.state["shape"])
        if sign is None:
            return np.empty((0, self.roughness.shape[1]))
        n_parts = min(4000 // (len(self.bases[0]) * len(self.levels or [None])), 40)
        return sign * self.bases[0].slope_bounds(n_parts) @ self._curves

    def at(self, *points: Floats) -> Floats:
        """The columns of one level on a grid, whose last variable varies fastest."""
        rows: list[Any] = list(map(MarginalBasis.at, self.bases, points))
        return reduce(np.kron, rows) @ self._curves

    def notes(self, text: str) -> list[Note]:
        sizes = [len(own.knots) if own.line is None else len(own) for own in self.bases]
        notes = []
        if sizes != self.state["asked"]:
            found = sizes[0] if len(sizes) == 1 else tuple(sizes)
            notes.append(
                Note(
                    f"{text!r} has too few distinct values for its k, which was lowered to {found}."
                )
            )
        for knots in (basis.knots for basis in self.bases):
            if (gaps := np.diff(knots)).max() > _UNEVEN * gaps.min():
                far = knots[np.argmax(gaps) :][:2]
                message = (
                    f"{text!r} has a very skewed variable: one piece reaches from {far[0]:g} to "
                    f"{far[1]:g}, and another is {gaps.min():g} wide. No single smoothness suits "
                    "both, so the curve may be too straight where most rows lie. Smooth its "
                    "logarithm; or if the far value is a code for 'unknown', make it missing."
                )
                notes.append(Note(message, DataWarning))
        if (
            self.state["kinds"] == ["ps"]
            and (share := self.density.max() / self.density.sum()) > 0.9
        ):
            message = (
                f"{text!r} has a very skewed variable: {share:.0%} of the rows lie within 2% of "
                "its range, and a P-spline's knots are evenly spaced, so the curve cannot bend "
                "there. Smooth its logarithm; or if a far value is a code for 'unknown', make it "
                "missing."
            )
            notes.append(Note(message, DataWarning))
        return notes

    def columns(self, request: SmoothRequest) -> SmoothColumns:
        by, unseen, count = request.by, None, len(self.levels or [None])
        if isinstance(by, Factor) != (self.levels is not None):
            raise UnfitSmooth(
                f"was fitted with {'a factor' if self.levels else 'numbers'} for by, which now "
                "holds something else."
            )
        codes = None
        if isinstance(by, Factor):
            codes = look_up(places_among(self.levels or (), by.levels), by.codes)
            if (codes < 0).any():
                unseen, codes = codes < 0, np.maximum(codes, 0)
        parts, ways = self._parts(request.variables, codes, count, by if codes is None else None)
        mixing = np.vstack([np.kron(np.eye(count), own @ self._curves) for own in ways])
        numbers = [str(k + 1) for k in range(self._curves.shape[1])]
        fields = (
            numbers
            if self.levels is None
            else [f"{level}:{k}" for level in self.levels for k in numbers]
        )
        assert parts[0].pieces is not None
        return SmoothColumns(parts[0].pieces, mixing, tuple(fields), False, parts, request, unseen)

    def sums(self, request: SmoothRequest) -> BasisSums:
        """Every row counts alike, whatever its weight or its `by`, as in mgcv."""
        parts, mixing = self._parts(request.variables, None, 1, None)
        count = len(request.variables[0])
        sums = Design(count, coded=parts).transposed_times(np.ones(count)) @ np.vstack(mixing)
        cells, step = _CELLS[len(self.bases)], count // 50_000 + 1
        places = [
            np.interp(x[::step], basis.knots[[0, -1]], [0, cells - 1e-9]).astype(np.int64)
            for x, basis in zip(request.variables, self.bases, strict=True)
        ]
        counts = np.bincount(
            np.ravel_multi_index(places, [cells] * len(places)), minlength=cells ** len(places)
        )
        return BasisSums(self.state, count, sums, counts.astype(np.float64) * step)

    @cached_property
    def _curves(self) -> Floats:
        """From its coefficients to those of the basis. A constant more or less changes no
        roughness."""
        curves = reduce(np.kron, self.state["curves"])
        return curves[:, 1:] - self.state["means"] @ curves[:, 1:] if self.is_centred else curves

    def _parts(
        self, variables: Sequence[Floats], codes: Codes | None, count: int, values: Any
    ) -> tuple[tuple[CodedColumns, ...], list[Floats]]:
        """With the way from each part's columns of one level to the basis. A surface has a part for
        each polynomial in its second variable."""
        pieces, cubics = self.bases[0].pieces(variables[0])
        if len(variables) == 1:
            return (CodedColumns(codes, count, values, pieces),), [cubics.reshape(pieces.width, -1)]
        second, others = self.bases[1].pieces(variables[1])
        places, shares = second.locate()
        cells = (places if codes is None else codes.astype(np.int64) * len(others) + places).astype(
            np.int32
        )
        heights = np.ascontiguousarray(bernstein(shares).T) * (1.0 if values is None else values)
        parts = tuple(CodedColumns(cells, count * len(others), own, pieces) for own in heights)
        mixing = np.einsum("qrj,pai->rqpaij", others, cubics)
        return parts, list(mixing.reshape(4, len(others) * pieces.width, -1))


def s(x: Any, *others: Any, _state: State, **keywords: Any) -> Any:
    return _evaluated(request_of("s", x, *others, **keywords), _state)


def te(x: Any, *others: Any, _state: State, **keywords: Any) -> Any:
    return _evaluated(request_of("te", x, *others, **keywords), _state)


SMOOTHS = {"s": s, "te": te}
for _function in SMOOTHS.values():
    vars(_function)["__is_stateful_transform__"] = True


def is_learnt(state: State) -> bool:
    return "means" in state


def summary(request: SmoothRequest, state: State) -> DistinctValues | BasisSums:
    """For the next stage of learning."""
    return Smooth(state).sums(request) if state else DistinctValues.of(request)


def first_not_finite(request: SmoothRequest) -> Floats | None:
    numbers = [*request.variables, *([request.by] if isinstance(request.by, np.ndarray) else [])]
    return next((own for own in numbers if not np.isfinite(own.min() + own.max())), None)


def _evaluated(request: SmoothRequest, state: State) -> Any:
    if (values := first_not_finite(request)) is not None:
        return values  # whose row is then named
    learn(request, state)
    return Smooth(state).columns(request)


def learn(request: SmoothRequest, state: State) -> None:
    while not is_learnt(state):
        state.update(summary(request, state).state())


def request_of(name: str, *variables: Any, **keywords: Any) -> SmoothRequest:
    known = ("k", "by", "penalty", *(("bs", "shape", "knots") if name == "s" else ()))
    for word in (word for word in keywords if word not in known):
        raise UnfitSmooth(
            f"has no option {word}=.{_HINTS.get(word, '')} {name}() takes {', '.join(known)}."
        )
    k, by, bs = keywords.get("k"), keywords.get("by"), keywords.get("bs", "cr")
    shape, penalty, knots = map(keywords.get, ("shape", "penalty", "knots"))
    if name == "s" and len(variables) == 2 and isinstance(variables[-1], Real) and k is None:
        k, variables = variables[-1], variables[:1]
    if len(variables) != (count := 1 if name == "s" else 2):
        raise UnfitSmooth(
            f"needs {count} variable{'s' if count > 1 else ''}. Write s(x) for a curve, and te(x, "
            "z) for a surface."
        )
    try:
        checked = _options(count, k, bs, shape, penalty, knots)
    except InputError as error:
        raise UnfitSmooth(f"cannot be fitted: {error}") from None
    columns = [_column(own) for own in variables]
    if not all(isinstance(own, np.ndarray) for own in columns):
        raise UnfitSmooth(
            "needs numbers, but has text, categories or dates. Write a factor among the terms, as "
            "(1 | g), or as by= for a curve in each level. Turn a date into a number of days."
        )
    if by is not None and (by := _column(by)) is None:
        raise UnfitSmooth("needs a column of numbers or categories for by, without quotes.")
    return SmoothRequest(columns, by, checked)


def _column(given: Any) -> Any:
    """Floats or a factor. None for anything else."""
    if isinstance(given, Categorical):
        if given.needs_sizes:
            raise UnfitSmooth(
                "cannot have lump(...) or base='largest' for by. Make a column first."
            )
        return given.factor
    if getattr(given, "ndim", 0) != 1:
        return None
    if given.dtype == np.float64:
        return np.ascontiguousarray(given)
    column = read_column(given, "its argument")
    return (
        column.as_floats()
        if isinstance(column, Numbers)
        else column
        if isinstance(column, Factor)
        else None
    )


def _options(count: int, k: Any, bs: str, shape: Any, penalty: Any, knots: Any) -> dict[str, Any]:
    def each(name: str, given: Any) -> list[Any]:
        values = list(given) if np.ndim(given) else [given] * count
        if len(values) != count:
            raise InputError(f"{name} must be one number{', or two' if count > 1 else ''}.")
        return values

    if bs == "re":
        raise InputError("a random effect is written as (1 | g).")
    bs = options.one_of("bs", bs, ("cr", "ps", "cc"))
    if knots is not None:
        knots = [options.number("a knot", own) for own in np.ravel(knots)]
        if len(knots) < 2 or np.any(np.diff(knots) <= 0):
            raise InputError("knots must be two or more rising numbers.")
        if len(knots) > 2 and (bs == "ps" or k not in (None, len(knots))):
            raise InputError("knots must be the two ends, or for a cubic spline all k of them.")
        k = len(knots) if len(knots) > 2 else k
    sizes = [
        options.whole_number("k", own, 4 if bs == "ps" else 3)
        for own in each("k", {1: 10, 2: 5}[count] if k is None else k)
    ]
    if max(sizes) > MOST_KNOTS:
        raise InputError(f"k is {max(sizes):,}, and the limit is {MOST_KNOTS}.")
    if shape is not None:
        shape = options.one_of("shape", shape, ("increasing", "decreasing"))
        if bs == "cc":
            raise InputError(f"a cyclic curve cannot be {shape}.")
    if penalty is not None:
        penalty = [options.number("penalty", own) for own in each("penalty", penalty)]
        if min(penalty) < 0:
            raise InputError("penalty cannot be negative. Leave it out to have it estimated.")
    return {"k": sizes, "bs": bs, "shape": shape, "penalty": penalty, "knots": knots}


def without_unseen(columns: SmoothColumns) -> tuple[SmoothColumns, Mask]:
    unseen = np.zeros(len(columns.pieces.x), bool) if columns.unseen is None else columns.unseen
    return replace(columns, unseen=None), unseen
