"""The columns that code a factor's levels, under any contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    DiffContrasts,
    HelmertContrasts,
    PolyContrasts,
    TreatmentContrasts,
)
from scipy import sparse

from glmfast._types import Floats, Indices
from glmfast.design.columns import Level, plain_level
from glmfast.errors import InputError, listing
from glmfast.formulas.column_types import places_among
from glmfast.formulas.sizes import HIGHEST_DEGREE

# These contrasts are full matrices, whose time and memory grow with the square of the levels.
_MOST_LEVELS = {DiffContrasts: 2000, HelmertContrasts: 2000, PolyContrasts: HIGHEST_DEGREE + 1}


@dataclass(frozen=True, eq=False)
class Coding:
    """Named columns: some of the levels or of the numeric columns, or else mixtures of levels."""

    names: tuple[str, ...]
    picks: Indices | None
    mixing: sparse.csc_array | None = None  # a row per level

    def apply(self, matrix: Floats) -> Floats:
        """To a matrix with a column for each level or numeric column."""
        return matrix[:, self.picks] if self.mixing is None else matrix @ self.mixing


def codings(
    given: Any, levels: Sequence[Level], text: str, spans_intercept: bool
) -> tuple[Coding, Coding | None]:
    """The full coding, and the reduced one unless the factor is not to span the intercept."""
    levels = list(levels)
    most = _MOST_LEVELS.get(given if isinstance(given, type) else type(given))
    if most is not None and len(levels) > most:
        raise InputError(
            f"{text!r} has {len(levels):,} levels, and the limit for these contrasts is {most:,}. "
            "Use contr.treatment or contr.sum, which fit the same model."
        )
    try:
        contrasts = _contrasts(given, levels)
        full = _coding(contrasts, levels, text, reduced=False)
        if not spans_intercept:
            return full, None
        reduced = _coding(contrasts, levels, text, reduced=True)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"the contrasts of {text!r} do not fit the levels that have rows, which are "
            f"{listing([repr(level) for level in levels])}: {error}"
        ) from error
    if isinstance(contrasts, CustomContrasts):
        full = _with_constant(full, levels, text)
    return full, reduced


def _contrasts(given: Any, levels: list[Level]) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    if isinstance(given, type) and issubclass(given, Contrasts):
        return given()
    if isinstance(given, TreatmentContrasts):
        # A band or a date is a level by its text, however the baseline was named.
        (place,) = places_among(levels, [plain_level(given.base)])
        return given if place < 0 else replace(given, base=levels[place])
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def _coding(contrasts: Contrasts, levels: list[Level], text: str, reduced: bool) -> Coding:
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    template = contrasts.get_factor_format(levels, reduced_rank=reduced)
    names = tuple(template.format(name=text, field=field) for field in fields)
    if not names or isinstance(contrasts, TreatmentContrasts):
        places = {level: place for place, level in enumerate(levels)}
        return Coding(names, np.array([places[plain_level(field)] for field in fields], np.int64))
    matrix = sparse.csc_array(
        contrasts.get_coding_matrix(levels, reduced, sparse=True), dtype=float
    )
    if matrix.shape != (len(levels), len(names)) or not np.isfinite(matrix.data).all():
        raise ValueError(f"they need {len(levels)} finite rows, and their shape is {matrix.shape}.")
    indicators = np.all(matrix.data == 1) and np.all(np.diff(matrix.indptr) == 1)
    if indicators and len(set(matrix.indices)) == len(names):
        return Coding(names, matrix.indices.astype(np.int64))
    return Coding(names, None, matrix)


def _with_constant(coding: Coding, levels: list[Level], text: str) -> Coding:
    """A full coding stands in for the intercept too, which a matrix of contrasts leaves out."""
    matrix = sparse.csc_array(coding.apply(sparse.eye_array(len(levels), format="csc"))).toarray()
    widened = np.column_stack([np.ones(len(levels)), matrix])
    rank = np.linalg.matrix_rank(widened)
    if matrix.size and rank == np.linalg.matrix_rank(matrix):
        return coding
    if rank == len(levels):
        return _coding(TreatmentContrasts(), levels, text, reduced=False)
    return Coding((f"{text}[Intercept]", *coding.names), None, sparse.csc_array(widened))
