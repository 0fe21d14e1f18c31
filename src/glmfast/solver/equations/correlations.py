"""Working correlations: their estimates from Pearson residuals, and products with their
inverses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.solver.rows import Clusters, Rows

_VALUES_AT_ONCE = 1 << 22
_LAG_BINS, _BINS_IN_GAP = 1024, 16
_NEARLY_ONE = 1 - 1e-9


class InvalidCorrelation(Exception):
    """Its message completes "the working correlation"."""


@dataclass(frozen=True, eq=False)
class Visits:
    """The rows with weight, by group and within that by time."""

    starts: Indices
    order: Indices
    times: Floats  # in that order


@dataclass(frozen=True, eq=False)
class Independence:
    """`values` are a structure's parameters. Vectors come as the rows of a matrix."""

    name: ClassVar[str] = "independence"
    rows: Rows
    groups: Clusters
    visits: Visits | None = None

    def estimate(self, residuals: Floats) -> Floats:
        """The residuals have a mean square of one."""
        return np.empty(0)

    def solve(self, values: Floats, vectors: Floats) -> Floats:
        """Times R⁻¹, and times the rows' frequencies."""
        return vectors if self.rows.frequencies is None else vectors * self.rows.frequencies

    def gram(self, values: Floats, design: Design, roots: Floats) -> Floats:
        """Z' R⁻¹ Z, where Z is the design with each row times its root."""
        return design.gram(self.solve(values, roots[np.newaxis] ** 2)[0])

    @cached_property
    def sizes(self) -> Floats:
        counts = None if self.rows.weights is None else self.rows.observation_counts
        return np.bincount(self.groups.codes, counts, self.groups.count).astype(np.float64)

    @property
    def _threads(self) -> int:
        return self.rows.design.n_threads


class Exchangeable(Independence):
    """R⁻¹ = (I − γ 11') / (1 − α), where γ = α / (1 + (size − 1) α)."""

    name = "exchangeable"

    def estimate(self, residuals: Floats) -> Floats:
        sizes, largest = self.sizes, self.sizes.max()
        if not (n_pairs := np.sum(sizes * (sizes - 1))) > 0:
            return np.zeros(1)
        sums = self._sums(super().solve(residuals, residuals))
        alpha = (np.sum(sums**2) - sizes.sum()) / n_pairs
        if not -_NEARLY_ONE / (largest - 1) < alpha < _NEARLY_ONE:
            if np.sum(sums**2) < 1e-6 * sizes.sum():
                raise InvalidCorrelation(
                    "cannot be estimated, as the residuals of every group sum to zero. There is "
                    "one group, or the groups are among the terms"
                )
            raise InvalidCorrelation(
                f"is estimated as {alpha:.4g}, but with a group of {largest:,.0f} rows it must lie "
                f"between {-1 / (largest - 1):.4g} and 1"
            )
        return np.array([alpha])

    def solve(self, values: Floats, vectors: Floats) -> Floats:
        shares, counted = self._shares(values[0]), super().solve(values, vectors)
        common = np.array([(shares * self._sums(own))[self.groups.codes] for own in counted])
        return super().solve(values, (vectors - common) / (1 - values[0]))

    def gram(self, values: Floats, design: Design, roots: Floats) -> Floats:
        if self.groups.count * design.n_columns > _VALUES_AT_ONCE:
            return _gram_by_columns(self, values, design, roots)
        (alpha,), counted = values, super().solve(values, roots)
        sums = design.group_sums(counted, self.groups.codes, self.groups.count)
        common = Design(len(sums), (sums,), threads=design.threads).gram(self._shares(alpha))
        return (design.gram(counted * roots) - common) / (1 - alpha)

    def _shares(self, alpha: float) -> Floats:
        return alpha / (1 + np.maximum(self.sizes - 1, 0) * alpha)

    def _sums(self, vector: Floats) -> Floats:
        return self._ones.group_sums(vector, self.groups.codes, self.groups.count)[:, 0]

    @cached_property
    def _ones(self) -> Design:
        size = len(self.rows)
        return Design(size, (np.broadcast_to(1.0, size),), threads=self.rows.design.threads)


class _InTime(Independence):
    visits: Visits

    def gram(self, values: Floats, design: Design, roots: Floats) -> Floats:
        return _gram_by_columns(self, values, design, roots)

    @cached_property
    def _series(self) -> _core.Series:
        return _core.Series(self.visits.starts, self.visits.order, self._times, len(self.rows))

    @property
    def _times(self) -> Floats:
        return self.visits.times

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name != "_series"}


class Autoregressive(_InTime):
    """Rows that are t apart have the correlation α to the power t / `step`."""

    name = "ar1"

    @cached_property
    def step(self) -> float:
        """The usual gap between a group's rows."""
        gaps = self._gaps[np.isfinite(self._gaps)]
        return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0

    def estimate(self, residuals: Floats) -> Floats:
        """As in geepack, by least squares on the products at all lags."""
        from scipy.optimize import brentq

        width = self.step if self._is_regular else self.step / _BINS_IN_GAP
        sums = self._series.pairs(residuals, width, _LAG_BINS, self._threads)
        counts, products, lags = sums[sums[:, 0] > 0].T
        if not len(counts):
            return np.zeros(1)
        lags = np.rint(lags / counts / self.step) if self._is_regular else lags / counts / self.step

        def slope(alpha: float) -> float:
            return np.sum((counts * alpha**lags - products) * lags * alpha ** (lags - 1))

        # A negative number has only whole powers.
        grid = np.linspace(-_NEARLY_ONE if self._is_regular else 1e-12, _NEARLY_ONE, 201)
        powers = grid[:, np.newaxis] ** lags
        best = int(np.argmin(np.sum(powers * (counts * powers - 2 * products), axis=1)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 200)]
        if slope(low) < 0 < slope(high):
            return np.array([brentq(slope, low, high, xtol=1e-15)])
        if abs(grid[best]) < _NEARLY_ONE:
            return np.round(grid[[best]], 10)
        raise InvalidCorrelation(f"is estimated as {grid[best]:.0f} or beyond, which none can be")

    def solve(self, values: Floats, vectors: Floats) -> Floats:
        distinct, places = self._distinct_steps
        links = np.where(np.isinf(distinct), 0.0, values[0] ** distinct)[places]
        return self._series.autoregressive(links, vectors, self._threads)

    @cached_property
    def _gaps(self) -> Floats:
        """Before each place, and infinite where a group begins."""
        gaps, starts = np.diff(self.visits.times, prepend=0.0), self.visits.starts
        gaps[starts[starts < len(gaps)]] = np.inf
        return gaps

    @cached_property
    def _distinct_steps(self) -> tuple[Floats, Indices]:
        return np.unique(np.round(self._gaps / self.step, 9), return_inverse=True)

    @cached_property
    def _is_regular(self) -> bool:
        distinct = self._distinct_steps[0]
        return bool(np.all(distinct == np.rint(distinct)))


class Unstructured(_InTime):
    """Its values are the matrix by time, with NaN for two times that no group has both of."""

    name = "unstructured"

    @cached_property
    def distinct_times(self) -> Floats:
        return np.unique(self.visits.times)

    def estimate(self, residuals: Floats) -> Floats:
        size, most = len(self.distinct_times), _core.MOST_TIMES
        sums = self._series.pairs(residuals, 0.0, size * most, self._threads)
        counts, products, _ = sums.reshape(size, most, 3)[:, :size].T
        matrix = (products + products.T) / (counts + counts.T)
        np.fill_diagonal(matrix, 1.0)
        return matrix.ravel()

    def solve(self, values: Floats, vectors: Floats) -> Floats:
        matrix = values.reshape(len(self.distinct_times), -1)
        if (solved := self._series.unstructured(matrix, vectors, self._threads)) is None:
            raise InvalidCorrelation(
                "is estimated as a matrix that is not positive definite, as happens when few "
                "groups have some of the times, or the variance changes with time"
            )
        return solved

    @property
    def _times(self) -> Floats:
        return np.searchsorted(self.distinct_times, self.visits.times).astype(np.float64)


STRUCTURES = {own.name: own for own in (Independence, Exchangeable, Autoregressive, Unstructured)}


def _gram_by_columns(
    structure: Independence, values: Floats, design: Design, roots: Floats
) -> Floats:
    """A few columns at a time are formed, and their products with X use its own layout."""
    size, blocks = max(_VALUES_AT_ONCE // design.n_rows, 1), []
    for start in range(0, design.n_columns, size):
        count = min(size, design.n_columns - start)
        columns = design.times(np.eye(design.n_columns, count, -start)).T
        columns *= roots
        columns = structure.solve(values, columns)
        columns *= roots
        blocks.append(design.accumulate_each(columns, columns[:0])[0])
    matrix = np.vstack(blocks)
    return (matrix + matrix.T) / 2
