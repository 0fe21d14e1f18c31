"""The parts of a design in which a row touches one column, or a few neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Codes, Floats, Indices


class Pieces(NamedTuple):
    """Four columns for each interval between rising breaks. A row holds, in those of the interval
    that its x lies in, the cubic Bernstein polynomials of its place there."""

    x: Floats
    breaks: Floats

    @property
    def width(self) -> int:
        return 4 * (len(self.breaks) - 1)

    def locate(self) -> tuple[Indices, Floats]:
        """Each row's interval, and its place there from 0 to 1."""
        places = np.searchsorted(self.breaks, self.x, "right") - 1
        return places, (self.x - self.breaks[places]) / np.diff(self.breaks)[places]


def bernstein(t: Floats) -> Floats:
    """The four cubics, along a last axis."""
    s = 1 - t
    return np.stack([s * s * s, 3 * t * s * s, 3 * t * t * s, t * t * t], axis=-1)


def breaks_around(knots: Floats, ends: Floats) -> Floats:
    """Pieces are open on the right, so the last knot and the greatest x each start one.

    Those beyond the knots grow in steps, so that a far row costs the nearer ones no digits.
    """
    reach = (knots[-1] - knots[0]) * (4.0 ** np.arange(1, 27) - 3)
    above, below = knots[-1] + reach, knots[0] - reach
    outer = [*above[above < ends[1]], *below[below > ends[0]], min(ends[0], knots[0])]
    outer += [np.nextafter(end, np.inf) for end in (knots[-1], max(ends[1], knots[-1]))]
    return np.unique([*knots, *outer])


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
