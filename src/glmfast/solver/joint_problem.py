"""A model with several predictors, as an objective that the GLM's step control can minimize."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from glmfast import _core, progress
from glmfast._types import Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.joining import side_by_side
from glmfast.design.matrix import Design
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import factorize
from glmfast.solver.passes import Information, PassSummary
from glmfast.solver.rank import NullSpace, find_rank
from glmfast.solver.rows import Rows, add

# The rows' terms exist for one chunk at a time, so memory does not grow with rows × classes².
_VALUES_IN_CHUNK = 300_000


class RowTerms(NamedTuple):
    """For a weight of one, with a column for each row."""

    log_likelihood: Floats
    scores: Floats  # a row per predictor
    information: Floats  # observed: a row per pair of predictors, or no rows if not asked for


# Of the last predictor's value, which matters where that is a parameter such as log α.
Kernel = Callable[[float], _core.JointModel]


class RowLikelihood(Protocol):
    @property
    def is_discrete(self) -> bool: ...

    @property
    def concave(self) -> bool:
        """Whether it has one peak, and an information that is never indefinite."""

    def terms_of(self, rows: Rows, eta: Floats, information: bool) -> RowTerms:
        """`eta` has a row per predictor."""

    def information_units(self, rows: Rows) -> Sequence[float] | None:
        """About what a row tells of each predictor, unless that is of the order of one."""

    def kernel(self, response: Floats) -> Kernel | None:
        """The same terms in compiled code, if the core has them."""

    def starts(self, objective: JointObjective) -> Iterable[Floats]: ...

    def further_starts(self, objective: JointObjective, near: Floats) -> Iterable[Floats]:
        """Toward the peaks that arise where the data say little of a predictor."""


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of the rows of `RowTerms.information`."""
    return [(a, b) for a in range(count) for b in range(a + 1)]


def no_information(eta: Floats) -> Floats:
    return np.empty((0, eta.shape[1]))


class MadePositive(PassSummary):
    """Its information serves for a step, but is not the observed one."""


@dataclass(frozen=True)
class ParameterBlock:
    """Adds design · (signs · parameters[places]) of one part to some predictors."""

    part: int
    places: Indices
    predictors: tuple[int, ...]
    signs: Any = 1.0


@dataclass(frozen=True, eq=False)
class Problem:
    """`rows` has no columns, and its offset has a column per predictor."""

    likelihood: RowLikelihood
    rows: Rows
    parts: tuple[Design, ...]
    informative: tuple[Mask | bool | None, ...]  # the rows that decide a part's rank, if in doubt
    blocks: tuple[ParameterBlock, ...]
    to_reported: Floats | None = None  # from these parameters to those that a fit reports

    @property
    def size(self) -> int:
        return 1 + max(int(block.places.max(initial=-1)) for block in self.blocks)

    def without(self, absent: Indices) -> Problem:
        """With some parameters held at zero, and the others renumbered."""
        places = np.cumsum(~np.isin(np.arange(self.size), absent)) - 1
        parts, blocks = list(self.parts), []
        for block in self.blocks:
            kept = np.flatnonzero(~np.isin(block.places, absent))
            parts[block.part] = self.parts[block.part].select(kept)
            signs = np.broadcast_to(block.signs, len(block.places))[kept]
            blocks.append(replace(block, places=places[block.places[kept]], signs=signs))
        return replace(self, parts=tuple(parts), blocks=tuple(blocks), to_reported=None)

    def working(self) -> tuple[JointObjective, Floats, NullSpace]:
        """On well-conditioned columns without the aliased ones: the objective, the matrix from its
        parameters to the model's, and the aliased directions."""
        from scipy import sparse

        ranks = list(map(self._rank, self.parts, self.informative))
        starts = np.cumsum([0, *(basis.rank for basis, _ in ranks)])
        kept = np.unique(np.concatenate([b.places[ranks[b.part][0].kept] for b in self.blocks]))
        transform, entries = np.zeros((self.size, len(kept))), []
        dropped, directions = [], []
        for block in self.blocks:
            basis, aliased = ranks[block.part]
            signs = np.broadcast_to(block.signs, len(block.places))
            own = np.searchsorted(kept, block.places[basis.kept])
            signed = basis.to_model(np.diag(signs[basis.kept]))
            transform[np.ix_(block.places, own)] = signs[:, np.newaxis] * signed
            for predictor in block.predictors:
                slots = predictor * starts[-1] + starts[block.part] + np.arange(basis.rank)
                entries.append((signs[basis.kept], slots, own))
            spread = aliased.within(block.places, self.size)
            spread.directions[block.places] *= np.outer(signs, signs[aliased.columns])
            dropped.append(spread.columns)
            directions.append(spread.directions)
        values, slots, own = map(np.concatenate, zip(*entries, strict=True))
        count = 1 + max(max(block.predictors) for block in self.blocks)
        structure = sparse.csr_array((values, (slots, own)), (count * starts[-1], len(kept)))
        design = Basis.stacked([basis for basis, _ in ranks]).apply(side_by_side(self.parts))
        rows = self.rows.with_design(design.using_threads(self.rows.design.threads))
        aliased = NullSpace(np.concatenate(dropped), np.hstack(directions))
        if self.to_reported is not None:
            transform = self.to_reported @ transform
            aliased = replace(aliased, directions=self.to_reported @ aliased.directions)
        return JointObjective(self.likelihood, rows, structure), transform, aliased

    def _rank(self, part: Design, informative: Mask | bool | None) -> tuple[Basis, NullSpace]:
        if informative is None:
            return Basis.of(part.n_columns), NullSpace.empty(part.n_columns)
        return find_rank(Rows(part, self.rows.response, self.rows.prior_weights * informative))


@dataclass(frozen=True, eq=False)
class JointObjective:
    """Minus twice the log-likelihood. `structure` takes the parameters to a coefficient for each
    predictor and column of the design."""

    likelihood: RowLikelihood
    rows: Rows
    structure: Any
    fixed: Floats | float = 0.0  # added to those coefficients, by parameters that are held

    # What Newton's method asks of an objective.
    information_kind, linear, relative = Information.expected, False, False

    def dispersion(self, summary: PassSummary) -> float:
        return min(1.0, self.rows.totals.weight / self.rows.totals.n_rows)

    @property
    def gram_cost(self) -> float:
        return 0.5 + self.rows.gram_cost * (self.count + 1) * 0.8

    @cached_property
    def count(self) -> int:
        """Of predictors."""
        return self.structure.shape[0] // self.rows.n_columns

    @property
    def n_parameters(self) -> int:
        return self.structure.shape[1]

    def table(self, parameters: Floats) -> Floats:
        """The coefficients, with a row for each predictor."""
        return (self.structure @ parameters + self.fixed).reshape(self.count, -1)

    def of_predictor(self, predictor: int) -> Rows:
        """With that one's columns and offset."""
        rows, width = self.rows, self.rows.n_columns
        columns = self.structure[predictor * width : (predictor + 1) * width].nonzero()[0]
        offset = None if rows.offset is None else rows.offset[:, predictor].copy()
        return replace(rows, design=rows.design.select(columns), offset=offset)

    def summarize(
        self, coefficients: Floats, information: _core.Information, deviance: bool = True
    ) -> PassSummary:
        """Where the information is indefinite, its eigenvalues are made positive."""
        summary = self.observed(coefficients, information != Information.none)
        matrix = summary.information
        if matrix is not None and not np.isfinite(matrix).all():
            return summary._replace(deviance=math.inf)  # no step could be taken from here
        if matrix is None or self.likelihood.concave:
            return summary
        if factorize(matrix).smallest_pivot > 0:
            return summary
        scales = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
        spread, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
        axes *= scales[:, np.newaxis]
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = (axes * np.abs(spread)) @ axes.T
        if not np.isfinite(matrix).all():
            return summary._replace(deviance=math.inf)
        return MadePositive(*summary._replace(information=matrix))

    def observed(self, coefficients: Floats, information: bool = True) -> PassSummary:
        progress.advance("passes")

        rows, stored = self.rows, self._stored
        table = stored.table(coefficients)
        if self._kernel is None:
            products, grams, log_likelihood = self.total(coefficients, information, _sums)
        else:
            products, grams, log_likelihood = _core.summarize_joint(
                rows.design.selected,
                self._kernel(table[-1].sum()),
                rows.weights,
                rows.offset,
                table,
                stored.used,
                information,
                rows.design.n_threads,
            )
        deviance, weight = -2 * float(log_likelihood), rows.totals.weight
        with np.errstate(all="ignore"):
            matrix = _assembled(grams, self.count, stored.structure) if information else None
            score = products.ravel() @ stored.structure
        deviance = math.inf if math.isnan(deviance) else deviance
        return PassSummary(score, matrix, score[:0], deviance, 0, 0, weight, self._magnitude, 0, 0)

    def total(
        self, coefficients: Floats, information: bool, function: Callable[..., tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        """The sums of function(rows, eta, terms) over the chunks, added in order.

        The rows have the design's stored columns.
        """
        table = self._stored.table(coefficients)

        def visit(rows: Rows) -> tuple[Any, ...]:
            eta = rows.design.times(table.T).T
            eta += 0 if rows.offset is None else rows.offset.T
            with np.errstate(all="ignore"):
                return function(rows, eta, self.likelihood.terms_of(rows, eta, information))

        chunks, threads = self._chunks, self.rows.design.n_threads
        with np.errstate(all="ignore"):
            if len(chunks) == 1:
                return visit(chunks[0])
            with ThreadPoolExecutor(threads) as pool:
                return functools.reduce(add, pool.map(visit, chunks))

    def by_row(
        self, coefficients: Floats, function: Callable[[Floats, RowTerms], Floats]
    ) -> Floats:
        """function(eta, terms) of all rows, which run along its last axis."""
        (pieces,) = self.total(coefficients, False, lambda _, eta, terms: ([function(eta, terms)],))
        return np.concatenate(pieces, axis=-1)

    @cached_property
    def unit_information(self) -> Floats:
        """As if each row told as much about each predictor, and nothing about two at once."""
        gram = self.rows.design.stored().gram(self.rows.prior_weights)
        grams = np.array([gram * (a == b) * self._units[a] for a, b in pairs(self.count)])
        return _assembled(grams, self.count, self._stored.structure)

    def unit_diagonal(self) -> Floats:
        """About the diagonal of that, for less work."""
        squares = self.rows.design.stored().weighted_squares(self.rows.prior_weights)
        return np.outer(self._units, squares).ravel() @ (
            self._stored.structure * self._stored.structure
        )

    def of_parameters(self, matrix: Floats) -> Floats:
        return _both_ways(matrix, self.structure)

    @cached_property
    def _units(self) -> Sequence[float]:
        return self.likelihood.information_units(self.rows) or [1.0] * self.count

    @cached_property
    def _kernel(self) -> Kernel | None:
        return self.likelihood.kernel(self.rows.response)

    @cached_property
    def _stored(self) -> _StoredStructure:
        from scipy import sparse

        mapping = self.rows.design.mapping_matrix()
        each = sparse.kron(sparse.eye_array(self.count), mapping, "csr")
        structure = sparse.csr_array(each @ self.structure)
        fixed = each @ np.broadcast_to(self.fixed, each.shape[1])
        used = ((np.diff(structure.indptr) > 0) | (fixed != 0)).reshape(self.count, -1)
        # A product with a small sparse matrix spends most of its time in Python.
        return _StoredStructure(structure.toarray() if len(fixed) <= 64 else structure, fixed, used)

    @cached_property
    def _magnitude(self) -> float:
        """Of the terms that cancel in the log-likelihood, as y log y does for a large count."""
        y = self.rows.response.reshape(len(self.rows), -1)[:, 0]
        if not self.likelihood.is_discrete or max(y.max(), -y.min()) < 20:
            return 10 * self.rows.totals.weight
        return float(np.einsum("i,i", self.rows.prior_weights, 1 + np.abs(y) * np.log1p(np.abs(y))))

    @cached_property
    def _chunks(self) -> list[Rows]:
        size = max(_VALUES_IN_CHUNK // (len(pairs(self.count)) + 2 * self.count) // 128, 4) * 128
        rows = self.rows.with_design(self.rows.design.stored())
        if len(rows) <= size:
            return [rows]
        rows = rows.using_threads(1)
        return [rows.take(slice(start, start + size)) for start in range(0, len(rows), size)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class _StoredStructure(NamedTuple):
    """An objective's `structure` and `fixed` for the design's stored columns, which the formulas
    may share."""

    structure: Any
    fixed: Floats
    used: Mask  # by each predictor

    def table(self, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return (self.structure @ parameters + self.fixed).reshape(self.used.shape)


def _sums(rows: Rows, eta: Floats, terms: RowTerms) -> tuple[Any, ...]:
    if rows.weights is not None:
        terms = RowTerms._make(np.where(rows.weights > 0, rows.weights * t, 0.0) for t in terms)
    products, grams = rows.design.accumulate_each(terms.scores, terms.information)
    return products, grams, terms.log_likelihood.sum()


def _assembled(grams: Floats, count: int, structure: Any) -> Floats:
    """From a Gram matrix for each pair of predictors to a matrix of the parameters."""
    width = grams.shape[-1]
    whole = np.empty((count, width, count, width))
    for gram, (a, b) in zip(grams.reshape(-1, width, width), pairs(count), strict=True):
        whole[a, :, b] = whole[b, :, a] = gram
    return _both_ways(whole.reshape(count * width, -1), structure)


def _both_ways(matrix: Floats, structure: Any) -> Floats:
    return np.ascontiguousarray(structure.T @ (structure.T @ matrix).T)
