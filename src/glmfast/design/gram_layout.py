"""From the core's sums over stored columns to the Gram matrix of a model's."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Indices


class GramLayout(NamedTuple):
    """The core writes the columns that are stored as they are straight into their places. Only
    those of splines and contrasts are mixed afterwards, so a large factor beside them is not moved.
    """

    columns: Indices | None = None  # stored: one for each of the model's or -1, then the mixed ones
    n_mixed: int = 0
    mixtures: Any = None  # the places of the model's columns that mix those
    mixing: Any = None  # with a row for each mixture

    @classmethod
    def of(cls, mapping: Any) -> GramLayout:
        """Of a design's mapping."""
        if mapping is None or isinstance(mapping, np.ndarray):
            return cls(mapping)
        # With one more entry, for a column that has none.
        firsts = np.append(mapping.indices, 0)[mapping.indptr[:-1]]
        is_one = np.append(mapping.data, 0)[mapping.indptr[:-1]] == 1
        is_alone = np.bincount(mapping.indices, minlength=mapping.shape[0] + 1)[firsts] == 1
        is_plain = (np.diff(mapping.indptr) == 1) & is_one & is_alone
        mixing = mapping[:, mixtures := np.flatnonzero(~is_plain)]
        mixed = np.unique(mixing.indices)
        columns = np.append(np.where(is_plain, firsts, -1), mixed).astype(np.int64)
        return cls(columns, len(mixed), mixtures, mixing.tocsr()[mixed].T.tocsr())

    def finish(self, sums: Any) -> Floats:
        if sums is None or not self.n_mixed:
            return sums
        assert self.columns is not None
        size, sums = len(self.columns) - self.n_mixed, sums.ravel()
        gram = sums[: size * size].reshape(size, size)
        rows = self.mixing @ sums[size * size :].reshape(self.n_mixed, -1)
        rows[:, self.mixtures] = (self.mixing @ rows[:, size:].T).T
        gram[self.mixtures] = rows[:, :size]
        gram[:, self.mixtures] = rows[:, :size].T
        return gram
