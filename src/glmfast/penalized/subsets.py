"""Copies of a few columns of a wide dense design, on which a step costs little."""

from __future__ import annotations

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design


class DenseSubsets:
    def __init__(self, design: Design) -> None:
        self._whole = design
        self._columns, self._values = np.empty(0, np.int64), np.empty((0, design.n_rows))

    @classmethod
    def of(cls, design: Design) -> DenseSubsets | None:
        """None for codes or sparse columns, whose copies would be larger than they are."""
        return None if design.coded or design.sparse is not None else cls(design)

    def design(self, columns: Indices) -> Design:
        """Of rising columns. Those of the last call are not fetched again."""
        places = np.searchsorted(self._columns, columns)
        known = np.append(self._columns, -1)[places] == columns
        values = np.empty((len(columns), self._whole.n_rows))
        if known.any():
            self._values.take(places, axis=0, out=values, mode="clip")
        if not known.all():
            values[~known] = self._whole.select(columns[~known]).to_dense().T
        self._columns, self._values = columns, values
        return Design(self._whole.n_rows, (values.T,), threads=self._whole.threads)

    def transposed_times(self, values: Floats) -> Floats:
        """Of all columns. A block of so many would leave the cache, so a matrix is not packed."""
        whole, (matrix, *others) = self._whole, self._whole.dense
        is_plain = whole.mapping is None and whole.selection is None and whole.derived is None
        if is_plain and not others and matrix.ndim == 2 and matrix.dtype == np.float64:
            if matrix.flags.c_contiguous:
                return _core.wide_product(matrix, values, whole.n_threads)
            return np.einsum("ij,i->j", matrix, values)
        return whole.transposed_times(values)
