"""The bases of smooths in one variable, as cubic pieces, each with its measure of roughness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.coded import Pieces, bernstein, breaks_around

# From four uniform B-splines to the Bernstein polynomials of the piece that they share.
_UNIFORM = np.array([[1, 4, 1, 0], [0, 4, 2, 0], [0, 2, 4, 0], [0, 1, 4, 1]]) / 6


@dataclass(frozen=True, eq=False)
class MarginalBasis:
    """Equal coefficients give a constant, and that has no roughness."""

    knots: Floats
    cubics: Floats  # by piece, Bernstein polynomial and coefficient
    root: Floats  # R, where the roughness is |R β|²
    line: Floats | None  # the coefficients of a straight line; None for a cyclic basis

    @classmethod
    def of(cls, kind: str, knots: Floats) -> MarginalBasis:
        return _p_spline(knots) if kind == "ps" else _cubic_spline(knots, kind == "cc")

    def __len__(self) -> int:
        return self.cubics.shape[2]

    @cached_property
    def natural(self) -> tuple[Floats, Floats]:
        """Orthonormal coefficients in which the roughness is a weighted sum of squares, and those
        weights. The constant comes first, then the line, then ever rougher curves."""
        flat = [np.ones(len(self))] + ([] if self.line is None else [self.line - self.line.mean()])
        frame = np.linalg.qr(np.column_stack(flat), "complete")[0]
        frame[:, : len(flat)] = np.column_stack([own / np.linalg.norm(own) for own in flat])
        _, sizes, turns = np.linalg.svd(self.root @ frame[:, len(flat) :], full_matrices=False)
        curves = frame[:, len(flat) :] @ turns[::-1].T
        # A saved model holds these, since LAPACK chooses their signs.
        return np.hstack([frame[:, : len(flat)], curves]), np.r_[
            np.zeros(len(flat)), sizes[::-1] ** 2
        ]

    def pieces(self, x: Floats) -> tuple[Pieces, Floats]:
        """Of these rows, with the cubics. Beyond the knots they go on as straight lines."""
        first, last = self.knots[[0, -1]]
        ends = np.array([x.min(), x.max()])
        if self.line is None and (ends[0] < first or ends[1] > last):
            x, ends = (
                np.clip(first + (x - first) % (last - first), first, last),
                self.knots[[0, -1]],
            )
        if ends[0] >= first and ends[1] <= last:
            return Pieces(x, np.append(self.knots[:-1], np.nextafter(last, np.inf))), self.cubics
        breaks = breaks_around(self.knots, ends)
        nodes = breaks[:-1, np.newaxis] + np.outer(np.diff(breaks), np.arange(4) / 3)
        widths, low, high = np.diff(self.knots), self.cubics[0], self.cubics[-1]
        below = low[0] + np.multiply.outer(
            nodes[breaks[:-1] < first] - first, 3 * (low[1] - low[0]) / widths[0]
        )
        above = high[3] + np.multiply.outer(
            nodes[breaks[:-1] >= last] - last, 3 * (high[3] - high[2]) / widths[-1]
        )
        return Pieces(x, breaks), np.concatenate([below, self.cubics, above])

    def at(self, x: Floats) -> Floats:
        """A row of the basis for each of a few values."""
        pieces, cubics = self.pieces(x)
        places, shares = pieces.locate()
        return np.einsum("ia,iak->ik", bernstein(shares), cubics[places])

    def slope_bounds(self, n_parts: int) -> Floats:
        """The curve never falls where these rows times the coefficients are not negative.

        A slope is a quadratic, which on any interval lies above the least of its values at the ends
        and the height at which its tangents there meet. Each piece is cut into `n_parts`, and the
        bound's slack falls with their square.
        """
        slopes = np.diff(self.cubics, axis=1)
        s, t = np.arange(n_parts) / n_parts, np.arange(1, n_parts + 1) / n_parts
        meeting = np.column_stack([(1 - s) * (1 - t), s * (1 - t) + t * (1 - s), s * t])
        inner = np.einsum("ma,pak->pmk", meeting, slopes).reshape(-1, len(self))
        return np.vstack([slopes[0, 0], inner, slopes[-1, 2]])


def _cubic_spline(knots: Floats, is_cyclic: bool) -> MarginalBasis:
    """The coefficients are the values at the knots, and the roughness is ∫ f″². Continuous slopes
    tie the second derivatives δ at the knots to them by B δ = D β (Green and Silverman 1994)."""
    widths = np.diff(knots)
    unit = np.eye(len(knots) - is_cyclic)
    left = unit[: len(widths)]
    right = np.roll(unit, -1, axis=0)[: len(widths)]
    rises = (right - left) / widths[:, np.newaxis]
    bent = slice(None) if is_cyclic else slice(1, -1)  # a natural spline is straight at its ends
    jumps = ((left - right).T @ rises)[bent]
    overlap = (left.T * widths) @ (2 * left + right) + (right.T * widths) @ (left + 2 * right)
    lower = np.linalg.cholesky(overlap[bent, bent] / 6)
    root, bends = np.linalg.solve(lower, jumps), np.zeros(unit.shape)
    bends[bent] = np.linalg.solve(lower.T, root)
    widths = widths[:, np.newaxis]
    starts = rises - widths * (2 * left + right) @ bends / 6
    stops = rises + widths * (left + 2 * right) @ bends / 6
    cubics = np.stack([left, left + widths * starts / 3, right - widths * stops / 3, right], axis=1)
    line = None if is_cyclic else (knots - knots[0]) / (knots[-1] - knots[0])
    return MarginalBasis(knots, cubics, root, line)


def _p_spline(knots: Floats) -> MarginalBasis:
    """Of even knots. The roughness is that of second differences (Eilers and Marx 1996)."""
    unit = np.eye(len(knots) + 2)
    cubics = np.array([_UNIFORM @ unit[k : k + 4] for k in range(len(knots) - 1)])
    return MarginalBasis(knots, cubics, np.diff(unit, 2, axis=0), np.linspace(0, 1, len(unit)))
