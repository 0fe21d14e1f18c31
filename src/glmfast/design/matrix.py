"""The design matrix: dense, coded and sparse columns behind a few operations.

The core reads the *stored* columns Z in place: the dense parts, the derived columns, then the
coded or the sparse ones. The model's columns are X = Z · mapping. Every method here speaks of
the model's columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from glmfast import _core
from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.coded import CodedColumns, width_of
from glmfast.design.gram_layout import GramLayout
from glmfast.runtime import default_threads

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix that is never copied or expanded.

    Attributes
    ----------
    stored_rows
        The length of every part.
    dense
        Vectors and matrices of any stride and any real dtype.
    coded, sparse
        Factors, or a canonical CSR matrix of float64; not both.
    mapping
        None where X = Z; the stored position of each of the model's columns; or, for contrasts
        that mix columns, a sparse matrix.
    derived
        A row of coefficients for each column that the core forms from the other stored columns
        as it reads them.
    selection
        The stored rows in use: a range with step 1, or their positions. None for all.
    threads
        The most that an operation may use. None for the default.
    """

    stored_rows: int
    dense: tuple[NDArray[Any], ...] = ()
    coded: tuple[CodedColumns, ...] = ()
    sparse: csr_array | None = None
    mapping: Indices | csc_array | None = None
    derived: Floats | None = None
    selection: range | Indices | None = None
    threads: int | None = None

    @cached_property
    def n_threads(self) -> int:
        return self.threads or default_threads()

    @property
    def n_rows(self) -> int:
        return self.stored_rows if self.selection is None else len(self.selection)

    @property
    def n_columns(self) -> int:
        return self.compiled.width if self.mapping is None else self.mapping.shape[-1]

    def times(self, coefficients: Floats) -> Floats:
        """X · coefficients, for a vector or for a matrix with a row per column of X."""
        stored = self.to_stored(coefficients)
        products = _core.multiply(self.selected, np.atleast_2d(stored.T), self.n_threads)
        return products[0] if stored.ndim == 1 else products.T

    def times_each(self, table: Floats, choices: Indices) -> Floats:
        """Row i times the coefficients in row `choices[i]` of the table."""
        products, size = np.empty(self.n_rows), 2**20 // max(self.compiled.width, 1) + 1
        for start in range(0, self.n_rows, size):
            part = slice(start, start + size)
            products[part] = np.einsum("ij,ij->i", self.take(part).to_dense(), table[choices[part]])
        return products

    def transposed_times(self, values: Floats) -> Floats:
        """X' · values."""
        return self.accumulate(values, None)[0]

    def gram(self, weights: Floats) -> Floats:
        """X' · diag(weights) · X. Weights may be negative."""
        return self.accumulate(None, weights)[1]

    def accumulate(self, values: Floats | None, weights: Floats | None) -> tuple[Any, Any]:
        """X' · values and X' · diag(weights) · X in one read; None for one not asked for."""
        none = np.empty((0, self.n_rows))
        vectors = (none if vector is None else vector[np.newaxis] for vector in (values, weights))
        products, grams = self.accumulate_each(*vectors)
        return next(iter(products), None), next(iter(grams), None)

    def accumulate_each(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The same for each row of two matrices."""
        layout = self.gram_layout if len(weights) else GramLayout()
        products, stored = _core.accumulate(
            self.selected, values, weights, layout.columns, layout.n_mixed, self.n_threads
        )
        grams = np.empty((0, 0, 0))
        if layout.n_mixed:
            finished = list(map(layout.finish, stored))
            grams = finished[0][np.newaxis] if len(finished) == 1 else np.array(finished)
        elif len(weights):
            grams = stored.reshape(len(weights), stored.shape[1], stored.shape[1])
        return self.from_stored(products.T).T, grams

    def weighted_squares(self, weights: Floats) -> Floats:
        """The diagonal of `gram`, without the rest."""
        squares = _core.weighted_squares(self.selected, weights, self.n_threads)
        if self.mapping is None or isinstance(self.mapping, np.ndarray):
            return self.from_stored(squares)
        squares = self.mapping.power(2).T @ squares
        # A contrast mixes levels, which share no row, but the columns of a piece do.
        first = self.compiled.width - sum(part.width for part in self.coded)
        for part in self.coded:
            if part.pieces is not None:
                alone = Design(self.stored_rows, (), (part,), selection=self.selection)
                gram = alone.using_threads(self.threads).gram(weights)
                np.fill_diagonal(gram, 0)
                mixing = self.mapping[first : first + part.width]
                used = np.flatnonzero(np.diff(mixing.indptr))
                own = mixing[:, used].toarray()
                squares[used] += np.einsum("ij,ij->j", own, gram @ own)
            first += part.width
        return squares

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """x' · matrix · x for every row x, where the matrix is symmetric."""
        stored = self.to_stored(self.to_stored(matrix).T)
        return _core.quadratic_forms(self.selected, stored, self.n_threads)

    def group_sums(self, values: Floats, groups: Codes, n_groups: int) -> Floats:
        """The sum of value · x over the rows of each group: a row per group."""
        sums = _core.group_sums(self.selected, values, groups, n_groups, self.n_threads)
        return self.from_stored(sums.T).T

    def shifted_means(
        self,
        kernel: _core.Model,
        coefficients: Floats,
        offset: Floats | None,
        weights: Floats,
        shifts: Floats,
    ) -> tuple[Floats, Floats, Floats]:
        """For each shift of η: the weighted sum of the means, its slope, and its gradient."""
        stored = self.to_stored(coefficients)
        means, gradients = _core.shifted_means(
            self.selected, weights, offset, kernel, stored, shifts, self.n_threads
        )
        return means[:, 0], means[:, 1], self.from_stored(gradients.T).T

    def column(self, position: int) -> Floats:
        return self.select(np.array([position])).times(np.ones(1))

    def to_dense(self) -> Floats:
        """A copy as an ordinary matrix, for a few rows."""
        # A product with the identity would spread one NaN over its row, and cost p² a row.
        stored = _core.expand(self.selected, self.n_threads)
        return self.from_stored(stored.T).T

    def signs(self, direction: Floats, tolerance: float) -> Floats:
        """The sign of X · direction, with 0 where the terms cancel to within the tolerance."""
        used = np.flatnonzero(direction)
        sizes = np.sqrt(np.abs(self.select(used).quadratic_forms(np.diag(direction[used] ** 2))))
        products = self.times(direction)
        return np.where(np.abs(products) > tolerance * sizes, np.sign(products), 0.0)

    def take(self, rows: slice | Indices) -> Design:
        """The given rows, without a copy."""
        current = range(self.stored_rows) if self.selection is None else self.selection
        if isinstance(current, range) and not isinstance(rows, slice):
            rows = np.asarray(rows, np.int64)
            if len(rows) and not 0 <= rows.min() <= rows.max() < len(current):
                raise IndexError("a row is out of range")
            return self._viewed(selection=rows + current.start if current.start else rows)
        chosen = current[rows]
        stepped = isinstance(chosen, range) and chosen.step != 1
        return self._viewed(selection=np.array(chosen, np.int64) if stepped else chosen)

    def select(self, columns: Indices) -> Design:
        """The given columns, without a copy."""
        columns = np.asarray(columns, np.int64)
        if len(np.unique(columns)) < len(columns):
            raise ValueError("a column is chosen twice")
        if self.mapping is None:
            return self._with_mapping(columns)
        if isinstance(self.mapping, np.ndarray):
            return self._with_mapping(self.mapping[columns])
        return self._with_mapping(self.mapping[:, columns])

    def using_threads(self, threads: int | None) -> Design:
        return self if threads == self.threads else self._viewed(threads=threads)

    def with_columns(self, columns: Floats) -> Design:
        """With further dense columns on the right."""
        columns = columns.reshape(self.n_rows, -1)
        count = columns.shape[1]
        if self.selection is not None:
            selected, columns = columns, np.zeros((self.stored_rows, count))
            columns[self.selection] = selected
        at = self._dense_width
        derived = None if self.derived is None else np.insert(self.derived, [at] * count, 0.0, 1)
        mapping = self._mapping_with_inserted(at, count)
        return replace(self, dense=(*self.dense, columns), derived=derived, mapping=mapping)

    def with_combinations(self, combinations: Floats) -> Design:
        """With the columns X · combinations on the right, formed block by block when read."""
        count = combinations.shape[1]
        derived = self.to_stored(combinations).T
        at = self._dense_width
        if self.derived is not None:
            at += len(self.derived)
            derived = np.vstack([self.derived, derived])
        derived = np.ascontiguousarray(np.insert(derived, [at] * count, 0.0, 1))
        return replace(self, derived=derived, mapping=self._mapping_with_inserted(at, count))

    # What follows translates between the model's columns and the stored ones.

    @cached_property
    def compiled(self) -> _core.Design:
        """All stored rows, as the core sees them."""
        coded = [(part.codes, part.n_codes, part.values, part.pieces) for part in self.coded]
        sparse = self.sparse
        parts = None if sparse is None else (sparse.indptr, sparse.indices, sparse.data)
        width = 0 if sparse is None else sparse.shape[1]
        return _core.Design(self.stored_rows, list(self.dense), coded, parts, width, self.derived)

    @cached_property
    def selected(self) -> _core.Design:
        """The rows in use, as the core sees them."""
        if self.selection is None:
            return self.compiled
        if isinstance(self.selection, range):
            return self.compiled.slice(self.selection.start, len(self.selection))
        return self.compiled.take(self.selection)

    @property
    def spline_columns(self) -> Mask:
        marks = [np.full(part.width, float(part.pieces is not None)) for part in self.coded]
        others = np.zeros(self.compiled.width - sum(map(len, marks)))
        return self.bound_from_stored(np.concatenate([others, *marks])) > 0

    def stored(self) -> Design:
        """With the stored columns for the model's."""
        return self if self.mapping is None else self._viewed(mapping=None)

    def mapping_matrix(self) -> csc_array:
        from scipy import sparse

        if self.mapping is not None and not isinstance(self.mapping, np.ndarray):
            return self.mapping
        picks = np.arange(self.n_columns) if self.mapping is None else self.mapping
        parts = np.ones(len(picks)), picks, np.arange(len(picks) + 1)
        return sparse.csc_array(parts, (self.compiled.width, len(picks)))

    @property
    def gram_cost(self) -> float:
        """Roughly what X'WX adds to a pass, as a multiple of the pass without it."""
        dense = self._dense_width + (0 if self.derived is None else len(self.derived))
        entries = len(self.coded) if self.sparse is None else self.sparse.nnz / self.stored_rows
        entries += 3 * sum(part.pieces is not None for part in self.coded)
        # Fitted to timings: a wide pass without it is slower, as its block leaves the cache.
        of_dense = (0.2 + dense / (30 + dense / 20)) * (15 + 1.6 * dense)
        # Clearing and factoring the matrix takes a time that no sample makes shorter.
        fixed = 8 * self.n_columns**2 / max(self.n_rows, 1)
        return (of_dense + entries * (entries + dense) + fixed) / (15 + 1.6 * dense + 4 * entries)

    @cached_property
    def gram_layout(self) -> GramLayout:
        return GramLayout.of(self.mapping)

    def to_stored(self, coefficients: Floats) -> Floats:
        if self.mapping is None:
            return coefficients
        if not isinstance(self.mapping, np.ndarray):
            return self.mapping @ coefficients
        stored = np.zeros((self.compiled.width, *coefficients.shape[1:]))
        stored[self.mapping] = coefficients
        return stored

    def from_stored(self, sums: Any) -> Any:
        if self.mapping is None or sums is None:
            return sums
        return sums[self.mapping] if isinstance(self.mapping, np.ndarray) else self.mapping.T @ sums

    def bound_from_stored(self, norms: Floats) -> Floats:
        """Upper bounds on the norms of the model's columns, from those of the stored ones."""
        if self.mapping is None or isinstance(self.mapping, np.ndarray):
            return self.from_stored(norms)
        return abs(self.mapping).T @ norms

    def _viewed(self, **changes: Any) -> Design:
        view = replace(self, **changes)
        view.__dict__["compiled"] = self.compiled  # the same parts need no second check
        if "gram_layout" in self.__dict__ and "mapping" not in changes:
            view.__dict__["gram_layout"] = self.gram_layout
        return view

    def _with_mapping(self, mapping: Any) -> Design:
        """What no column uses any more is no longer read, where that saves more than it costs."""
        picking = isinstance(mapping, np.ndarray)
        used = np.zeros(self.compiled.width, bool)
        used[mapping if picking else mapping.indices] = True
        if self.derived is not None or used.all():
            return self._viewed(mapping=mapping)
        parts: list[Any] = [
            *self.dense,
            *self.coded,
            *([] if self.sparse is None else [self.sparse]),
        ]
        owns = np.split(used, np.cumsum(list(map(width_of, parts)))[:-1])
        pieces, keeps = zip(*map(_narrower, parts, owns), strict=True)
        if (kept := np.concatenate(keeps)).all():
            return self._viewed(mapping=mapping)
        first_coded = len(self.dense)
        return replace(
            self,
            dense=sum(pieces[:first_coded], ()),
            coded=sum(pieces[first_coded : first_coded + len(self.coded)], ()),
            sparse=None if self.sparse is None else next(iter(pieces[-1]), None),
            mapping=(np.cumsum(kept) - 1)[mapping] if picking else mapping[np.flatnonzero(kept)],
        )

    @property
    def _dense_width(self) -> int:
        return sum(1 if part.ndim == 1 else part.shape[1] for part in self.dense)

    def _mapping_with_inserted(self, at: int, count: int) -> Indices | csc_array:
        """The mapping once `count` stored columns enter at `at`, as the model's last columns."""
        width = self.compiled.width
        mapping = np.arange(width) if self.mapping is None else self.mapping
        if isinstance(mapping, np.ndarray):
            return np.concatenate([mapping + count * (mapping >= at), at + np.arange(count)])
        from scipy import sparse

        order = np.concatenate([np.arange(at), width + np.arange(count), np.arange(at, width)])
        return sparse.block_diag([mapping, sparse.eye_array(count)], "csr")[order].tocsc()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _narrower(part: Any, used: Mask) -> tuple[tuple[Any, ...], Mask]:
    """What takes the place of a stored part, and which of its columns that keeps."""
    count = np.count_nonzero(used)
    if not count:
        return (), used
    if isinstance(part, np.ndarray):
        # The core reads whole rows of a matrix fastest, so only a few columns are picked out.
        if 3 * count < len(used):
            return tuple(part[:, column] for column in np.flatnonzero(used).tolist()), used
    elif len(used) > 256 and 2 * count < len(used):
        if not isinstance(part, CodedColumns):
            return (part[:, np.flatnonzero(used)],), used
        if part.pieces is None:
            codes = np.append(np.where(used, np.cumsum(used) - 1, -1), -1).astype(np.int32)
            return (CodedColumns(codes[part.codes], int(count), part.values),), used
    return (part,), np.ones(len(used), bool)
