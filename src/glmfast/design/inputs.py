"""What reading the user's data produces, whether they came as arrays or through a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from glmfast import _core
from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.design.coded import RowLevels
from glmfast.design.matrix import Design
from glmfast.design.memory import has_memory, out_of_memory
from glmfast.errors import InputError, Note
from glmfast.runtime import threads_for

MAX_COEFFICIENTS = 20_000
# A factor with more levels than this, and nearly as many as rows, is taken for an identifier.
_FEW_LEVELS = 2000
# Of a design in any model. Each column has a name, and a few numbers in each step of a fit.
MOST_COLUMNS = 10_000_000
_BYTES_PER_COLUMN = 400


@dataclass(frozen=True)
class Variable:
    """Numbers with a value per row, and what to call them in a message."""

    name: str
    values: Floats
    measures: tuple[float, float, float] | None = None  # the least, the greatest and the sum

    @classmethod
    def copied(cls, name: str, values: Any) -> Variable:
        """Later changes to the caller's array cannot reach the fit."""
        if values.ndim != 1 or values.dtype != np.float64 or not values.flags.c_contiguous:
            return cls(name, np.array(values, np.float64, order="C"))
        copy, *measures = _core.copy_and_measure(values, threads_for(len(values)))
        return cls(name, copy, (measures[0], measures[1], measures[2]))


@dataclass(frozen=True)
class RowLabels:
    """How the rows in use relate to the rows that the user gave."""

    n_given: int
    kept: Indices | None = None  # None where no row was dropped
    index: Any = None  # the pandas index of the given rows, if they had one
    first: int = 0  # the position of the first given row in its file

    @property
    def n_used(self) -> int:
        return self.n_given if self.kept is None else len(self.kept)

    @property
    def n_dropped(self) -> int:
        return self.n_given - self.n_used

    def dropped(self) -> Mask:
        """For each given row."""
        gone = np.ones(self.n_given, bool)
        gone[slice(None) if self.kept is None else self.kept] = False
        return gone

    def position(self, row: int) -> int:
        """Where a row in use stands among the given rows."""
        return self.first + (row if self.kept is None else int(self.kept[row]))

    def kept_index(self) -> Any:
        """A pandas index of the rows in use: their labels, or else their given positions."""
        import pandas as pd

        index = pd.RangeIndex(self.n_given) if self.index is None else self.index
        return index if self.kept is None else index[self.kept]

    def take(self, rows: Indices) -> RowLabels:
        """With only some of the rows in use."""
        return replace(self, kept=rows if self.kept is None else self.kept[rows])

    def some(self, found: Mask) -> str:
        first = self.position(int(np.argmax(found)))
        return f"{np.count_nonzero(found):,} of the rows (the first is row {first})"

    def refuse(self, variable: Variable, wrong: Mask, rule: str, remedy: str) -> None:
        """Raise InputError if any value is wrong, saying how many are and where the first is."""
        count = int(np.count_nonzero(wrong))
        if count == 0:
            return
        first = np.unravel_index(np.argmax(wrong), wrong.shape)
        value = f"{variable.values[first]:.15g}".replace("nan", "NaN")
        place = f"{value}, in row {self.position(int(first[0]))}"
        if count == 1:
            found = f"1 value of {variable.name!r} is: {place}"
        else:
            found = f"{count:,} values of {variable.name!r} are; the first is {place}"
        raise InputError(f"{rule}, but {found}. {remedy}")


@dataclass(frozen=True)
class Term:
    """Columns that enter and leave a model together."""

    name: str
    columns: tuple[int, ...]
    factors: frozenset[str]  # empty for the intercept; a subset marks a marginal term


class GroupedRows(NamedTuple):
    """For the random effects of one grouping."""

    codes: Codes  # the level of each row, or -1 for an unseen one
    columns: Floats  # what its effects multiply


@dataclass(frozen=True)
class NewRows:
    """Rows to predict for. The design holds those without a missing value."""

    design: Design
    labels: RowLabels
    offset: Floats | None  # every offset and log exposure together
    groups: tuple[Codes, ...] = ()  # the level of each grouping factor, or -1 for an unseen one
    random: tuple[GroupedRows, ...] = ()
    before_effects: NewRows | None = None

    @property
    def given_offset(self) -> Floats | None:
        return (self.before_effects or self).offset

    def with_effects(self, effects: Floats) -> NewRows:
        """Those of the groups enter as a further offset."""
        offset = effects if self.offset is None else effects + self.offset
        return replace(self, offset=offset, before_effects=self)


class Encoding(Protocol):
    """The recipe that turns data into a design. It holds no training rows."""

    @property
    def column_names(self) -> Sequence[str]: ...

    @property
    def terms(self) -> Sequence[Term]: ...

    @property
    def constant(self) -> int | None:
        """The intercept's column."""

    @property
    def labelled(self) -> bool:
        """Whether results come as pandas objects rather than arrays."""

    def encode(self, new: Any, offset: Any, exposure: Any, unseen: str = "raise") -> NewRows:
        """Read new rows. Leaving out an offset or exposure that the model needs is an error."""


@dataclass(frozen=True)
class Inputs:
    """Aligned data without missing values, not yet checked against a family.

    The response has two columns where it counts successes and failures. Every variable is
    finite. A dense design may not be: the first pass finds that out at no extra cost.
    """

    design: Design
    response: Variable
    encoding: Encoding
    labels: RowLabels
    notes: tuple[Note, ...]
    columns: Mapping[str, Any]  # those that a formula read
    offset: Variable | None = None
    exposure: Variable | None = None
    freq_weights: Variable | None = None
    var_weights: Variable | None = None
    classes: tuple[Any, ...] = ()  # of a response that holds places among them, or their counts
    ordered: bool = False  # whether those have an order
    groupings: tuple[RowLevels, ...] = ()  # the factors whose levels have effects, but no columns
    random: tuple[GroupedRows, ...] = ()
    event: Variable | None = None  # of a time that may be censored


def refuse_too_wide(widths: Mapping[str, int], limit: int) -> None:
    """Raise InputError if X'WX of these terms is beyond the limit, or beyond the memory."""
    total = sum(widths.values())
    # At its peak a fit holds the information, its factor, and the next of each.
    size = 4 * 8 * total**2
    if total > limit:
        raise InputError(
            f"the model has {total:,} coefficients, and the limit is {limit:,}; {_widest(widths)}. "
            f"The fit would need about {size / 1e9:,.1f} GB of memory. Merge levels or remove "
            "that term, or raise max_coefficients."
        )
    _require_memory(size // 2, widths)  # what even the leanest fit holds


def refuse_identifiers(terms: Sequence[Term], n_rows: int, limit: int) -> None:
    """Raise InputError for a factor that would take minutes to fit, only to repeat the response."""
    if limit > MAX_COEFFICIENTS:
        return
    for term in terms:
        if len(term.factors) == 1 and len(term.columns) > max(_FEW_LEVELS, 0.9 * n_rows):
            raise InputError(
                f"{term.name!r} has {len(term.columns):,} coefficients for {n_rows:,} rows, and "
                f"the limit for a term with one for nearly every row is {_FEW_LEVELS:,}. If it is "
                "an identifier, remove it. To fit it all the same, raise max_coefficients above "
                f"{MAX_COEFFICIENTS:,}."
            )


def refuse_too_many_columns(widths: Mapping[str, int], limit: int) -> None:
    """Raise InputError if not even an elastic net, which needs no X'WX, could hold these terms."""
    total, limit = sum(widths.values()), max(limit, MOST_COLUMNS)
    if total > limit:
        raise InputError(
            f"the model has {total:,} coefficients, and the limit for any design is {limit:,}; "
            f"{_widest(widths)}. Merge levels or remove that term, or raise max_coefficients."
        )
    _require_memory(_BYTES_PER_COLUMN * total, widths)


def _require_memory(size: int, widths: Mapping[str, int]) -> None:
    if not has_memory(size):
        raise out_of_memory(
            size,
            f"the model has {sum(widths.values()):,} coefficients; {_widest(widths)}. It",
            "Merge levels, or remove that term.",
        )


def _widest(widths: Mapping[str, int]) -> str:
    name = max(widths, key=widths.__getitem__)
    return f"{name!r} alone has {widths[name]:,}"
