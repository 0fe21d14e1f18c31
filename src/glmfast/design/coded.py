"""The parts of a design in which a row touches one column, or a few neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Codes, Floats


class Pieces(NamedTuple):
    """Four columns for each interval between rising breaks. A row holds, in those of the interval
    that its x lies in, the cubic Bernstein polynomials of its place there."""

    x: Floats
    breaks: Floats

    @property
    def width(self) -> int:
        return 4 * (len(self.breaks) - 1)


@dataclass(frozen=True)
class CodedColumns:
    """Row i holds `values[i]` (1 without values) in column `codes[i]`. Code -1 touches none.

    With `pieces`, each code has all their columns, and no codes stand for zeros.
    """

    codes: NDArray[np.signedinteger[Any]] | None
    n_codes: int
    values: Floats | None = None
    pieces: Pieces | None = None

    @property
    def width(self) -> int:
        return self.n_codes * (1 if self.pieces is None else self.pieces.width)


class RowLevels(NamedTuple):
    """The level of each row in a factor that has no columns."""

    codes: Codes
    n_levels: int


def width_of(part: Any) -> int:
    """Of any part of a design."""
    return part.width if isinstance(part, CodedColumns) else (*part.shape, 1)[1]
