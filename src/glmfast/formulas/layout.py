"""Lays the terms out as columns, in formulaic's order, without making a dummy of any level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from glmfast._types import Codes, Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.coded import CodedColumns, Pieces
from glmfast.design.inputs import RowLabels, Term
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.formulas.contrasts import Coding
from glmfast.formulas.expressions import Numeric, Value
from glmfast.formulas.parsing import Atom, Product
from glmfast.formulas.piecewise import SplineColumns
from glmfast.formulas.predictors import Predictor
from glmfast.formulas.smooths import SmoothColumns
from glmfast.formulas.splines import MOST_STORED_COLUMNS

# Finding what a term adds to the earlier ones takes time exponential in its factors.
MOST_FACTORS = 10

# A product of codings, each as its atom and whether it is reduced. A term is one or more of them.
Block = tuple[tuple[Atom, bool], ...]


@dataclass(frozen=True, eq=False)
class Layout:
    predictors: Mapping[Atom, Predictor]
    products: tuple[Product, ...]
    absorbs_intercept: bool = False  # factors are coded as beside one, but it has no column

    @cached_property
    def blocks(self) -> dict[Product, list[Block]]:
        """For each term, the columns that the terms before it do not span."""
        spanned: set[frozenset[tuple[Atom, bool]]] = (
            {frozenset()} if self.absorbs_intercept else set()
        )
        blocks = {}
        for product in self.products:
            pieces = [
                piece for piece in self._disjoint_parts(product) if frozenset(piece) not in spanned
            ]
            spanned.update(map(frozenset, pieces))
            blocks[product] = [block for block in _merged(pieces) if self._width(block)]
        return blocks

    @cached_property
    def widths(self) -> dict[str, int]:
        """The number of coefficients of each term, without making their names."""
        return {term_name(p): sum(map(self._width, blocks)) for p, blocks in self.blocks.items()}

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        return tuple(
            ":".join(reversed(names)) or "Intercept"
            for block in self._all_blocks()
            for names in itertools.product(*(c.names for c in reversed(self._codings(block))))
        )

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """Those that have columns."""
        terms, start = [], 0
        for product, blocks in self.blocks.items():
            width = sum(map(self._width, blocks))
            if width:
                factors = frozenset(atom.text for atom in product)
                terms.append(Term(term_name(product), tuple(range(start, start + width)), factors))
            start += width
        return tuple(terms)

    def design(self, values: Mapping[Atom, Value], labels: RowLabels) -> Design:
        """A block without factors is dense. One with factors is a code for their cell, once for
        each of its numeric columns."""
        n_rows = labels.n_used
        coded: list[CodedColumns] = []
        dense, dense_places, coded_places, mixings = [], [], [], []
        start = 0
        for block in self._all_blocks():
            if block and isinstance(
                smooth := getattr(values[block[0][0]], "columns", None), SmoothColumns
            ):
                smooth.refuse_unseen(block[0][0].text, labels)
                coded += smooth.parts
                coded_places.append(start + np.arange(len(smooth)))
                mixings.append(sparse.csc_array(smooth.mixing))
                start += len(smooth)
                continue
            cells, numeric, stride, spline = _Cells(), [], 1, None
            for (atom, _), coding in zip(block, self._codings(block), strict=True):
                value = values[atom]
                if isinstance(value, Numeric):
                    assert coding.picks is not None
                    if spline is None and self._stays_in_pieces(value, block):
                        spline = value.columns, coding.picks, stride
                    else:
                        picked = [value.columns[pick].values for pick in coding.picks]
                        numeric.append([(stride * k, column) for k, column in enumerate(picked)])
                else:
                    codes = self.predictors[atom].codes(value.factor, labels, coding.picks)
                    cells = cells.crossed(codes, coding, stride)
                stride *= len(coding.names)
            if spline is not None:
                cells = cells.with_spline(*spline)
            for combination in itertools.product(*numeric):
                first = start + sum(shift for shift, _ in combination)
                column = _product([column for _, column in combination])
                if cells.codes is None and cells.pieces is None:
                    dense.append(np.broadcast_to(1.0, n_rows) if column is None else column)
                    dense_places.append(first)
                else:
                    column = None if column is None else np.ascontiguousarray(column, np.float64)
                    coded.append(CodedColumns(cells.codes, cells.width, column, cells.pieces))
                    coded_places.append(first + np.asarray(cells.places))
                    mixings.append(cells.mixing)
            start += stride
        places = [np.array(dense_places, np.int64), *coded_places]
        return Design(
            n_rows, tuple(dense), tuple(coded), mapping=_mapping(places, [None, *mixings])
        )

    def dense_rows(
        self, matrices: Mapping[Atom, Floats], n_rows: int, term: Product | None = None
    ) -> Floats:
        """A few rows of the design, or of one term, from `Predictor.as_matrix`. Levels may be
        mixed."""
        parts = [np.empty((n_rows, 0))]
        for block in self._all_blocks() if term is None else self.blocks[term]:
            part = np.ones((n_rows, 1))
            for (atom, _), coding in zip(block, self._codings(block), strict=True):
                part = np.einsum("ij,ik->ijk", coding.apply(matrices[atom]), part).reshape(
                    n_rows, -1
                )
            parts.append(part)
        return np.hstack(parts)

    def level_effects(self, atom: Atom) -> Floats:
        """For a factor that is a term: what each level adds to η, as a row of coefficients."""
        (term,) = (term for term in self.terms if term.factors == {atom.text})
        (coding,) = self._codings(self.blocks[atom,][0])
        levels = np.eye(len(self.predictors[atom].levels or ()))
        effects = np.zeros((len(levels), len(self.column_names)))
        effects[:, term.columns] = coding.apply(levels)
        return effects

    def block_codings(self) -> Iterator[list[tuple[Atom, Coding]]]:
        """In the order of the columns. Within a block, the first atom's vary fastest."""
        for block in self._all_blocks():
            yield list(zip((atom for atom, _ in block), self._codings(block), strict=True))

    def _stays_in_pieces(self, value: Numeric, block: Block) -> bool:
        if not isinstance(value.columns, SplineColumns):
            return False
        cells = math.prod(len(self.predictors[atom].levels or [None]) for atom, _ in block)
        return cells * value.columns.pieces.width <= MOST_STORED_COLUMNS

    def _disjoint_parts(self, product: Product) -> list[Block]:
        """The parts of a term that do not overlap: each factor is either reduced or absent."""
        spanning = [self.predictors[atom].reduced is not None for atom in product]
        if sum(spanning) > MOST_FACTORS:
            raise InputError(
                f"the term {term_name(product)!r} crosses {sum(spanning)} factors, and the limit "
                f"is {MOST_FACTORS}. Combine them into one column first."
            )
        choices = [
            [((atom, True),), ()] if spans else [((atom, False),)]
            for atom, spans in zip(product, spanning, strict=True)
        ]
        return [sum(choice, ()) for choice in itertools.product(*choices)]

    def _all_blocks(self) -> Iterator[Block]:
        return itertools.chain.from_iterable(self.blocks.values())

    def _codings(self, block: Block) -> list[Coding]:
        predictors = ((self.predictors[atom], reduced) for atom, reduced in block)
        return [(reduced and p.reduced) or p.full for p, reduced in predictors]

    def _width(self, block: Block) -> int:
        return math.prod(len(coding.names) for coding in self._codings(block))


def term_name(product: Sequence[Atom]) -> str:
    return ":".join(atom.text for atom in product) or "Intercept"


def _merged(pieces: list[Block]) -> list[Block]:
    """A piece, and the same piece times a reduced factor, are that piece times the full factor."""
    waiting, blocks = sorted(pieces, key=len), {}  # type: ignore[var-annotated]
    while waiting:
        piece = waiting.pop(0)
        whole = frozenset(piece)
        partners = {whole - {part}: part for part in piece if part[1]}
        partner = next((key for key in blocks if key in partners), None)
        if partner is None:
            blocks[whole] = piece
        else:
            del blocks[partner]
            widened = partners[partner]
            waiting.insert(0, tuple((p[0], False) if p == widened else p for p in piece))
    return list(blocks.values())


@dataclass(frozen=True)
class _Cells:
    """The factors of a block so far, crossed. The first varies fastest."""

    codes: Codes | None = None
    width: int = 1
    places: Any = (0,)  # of their columns within the block
    mixing: Any = None  # from the cells to those columns, unless they are the same
    pieces: Pieces | None = None

    def with_spline(self, columns: Any, picks: Indices, stride: int) -> _Cells:
        """Its columns vary fastest."""
        places = np.add.outer(self.places, stride * np.arange(len(picks))).ravel()
        mixing = sparse.kron(_or_identity(self.mixing, self.width), columns.picked(picks), "csc")
        return _Cells(self.codes, self.width, places, mixing, columns.pieces)

    def crossed(self, codes: Codes, coding: Coding, stride: int) -> _Cells:
        width = len(coding.names) if coding.mixing is None else coding.mixing.shape[0]
        places = np.add.outer(stride * np.arange(len(coding.names)), self.places).ravel()
        if self.codes is None:
            return _Cells(codes, width, places, coding.mixing)
        cells = np.where(
            (codes | self.codes) < 0, np.int32(-1), codes.astype(np.int32) * self.width + self.codes
        )
        mixing = None
        if self.mixing is not None or coding.mixing is not None:
            mixing = sparse.kron(
                _or_identity(coding.mixing, width), _or_identity(self.mixing, self.width), "csc"
            )
        return _Cells(cells, width * self.width, places, mixing)


def _or_identity(mixing: Any, size: int) -> Any:
    return sparse.eye_array(size) if mixing is None else mixing


def _product(columns: list[Any]) -> Any:
    if len(columns) < 2:
        return columns[0] if columns else None
    return reduce(lambda first, second: np.multiply(first, second, dtype=np.float64), columns)


def _mapping(places: list[Indices], mixings: list[Any]) -> Any:
    """From the model's column of each stored one, before mixing."""
    order = np.argsort(np.concatenate(places))
    if all(mixing is None for mixing in mixings):
        return None if np.array_equal(order, np.arange(len(order))) else order
    blocks = [_or_identity(m, len(p)) for m, p in zip(mixings, places, strict=True) if len(p)]
    return sparse.csc_array(sparse.block_diag(blocks, "csc"))[:, order]
