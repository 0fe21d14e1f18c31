"""From a GLM's rows with absorbed factors to the parts of its fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.inputs import Inputs
from glmfast.design.memory import has_memory, out_of_memory
from glmfast.errors import InputError, Note
from glmfast.fitting.absorbed_estimator import AbsorbedEstimator
from glmfast.fitting.absorbed_notes import absorbed_notes
from glmfast.fitting.absorbed_sandwich import WithinSandwich
from glmfast.fitting.data import Prepared
from glmfast.fitting.glm import glm_facts, glm_parts
from glmfast.fitting.notes import convergence_notes
from glmfast.fitting.options import FitOptions
from glmfast.fitting.preparation import prepare_rows, refuse_empty_response
from glmfast.results.abilities import Kind
from glmfast.results.changes import DesignChecksum, watched, with_rows
from glmfast.results.level_effects import AbsorbedEffects, AbsorbedFactor
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.absorbing.dependencies import Dependencies
from glmfast.solver.absorbing.solve import Absorbed, solve_absorbed
from glmfast.solver.rows import Rows


@dataclass(frozen=True, eq=False)
class _Solved:
    """All that does not depend on the kind of covariance."""

    kind: Kind
    absorbed: Absorbed
    effects: AbsorbedEffects
    training: Training
    plain_rows: Rows  # the training rows without the effects in their offset
    kept: Indices | None  # their places among the given rows, unless they are all
    notes: list[Note]


def fit_absorbed(
    kind: Kind, prepared: Prepared, model: Any, chosen: FitOptions, start: Floats | None
) -> Parts:
    """`model` is the `GLM`."""
    rows, inputs, family = prepared.rows, prepared.inputs, model.family
    assert isinstance(rows, Rows) and inputs is not None
    _check_request(rows, inputs, chosen)
    refuse_empty_response(rows, family, prepared.response_name)
    try:
        absorbed = solve_absorbed(rows, inputs.groupings, family, chosen.settings, start)
    except (InputError, OverflowError):
        prepared.refuse_bad_values()
        raise
    encoding: Any = prepared.encoding
    whole = used = Dependencies(absorbed.levels)
    if absorbed.within.levels is not absorbed.levels:
        used = Dependencies(absorbed.within.levels)
    effects = _effects(absorbed, encoding.groupings, whole)
    solution, is_rank_exact = absorbed.shaped.solution, used.is_exact
    solution = replace(solution, absorbed_rank=used.rank - len(solution.separated))
    del whole, used  # they hold each row's codes
    absorbed = replace(absorbed, shaped=replace(absorbed.shaped, solution=solution))

    given = Training((rows,), (inputs,), (), (model._specification,), model._data)
    by_row = _of_rows(effects, inputs)
    if (kept := _kept_rows(rows, absorbed.order, by_row)) is not None:
        inputs, by_row = with_rows(inputs, kept), by_row[kept]
        rows = prepare_rows(inputs, family)[0].using_threads(rows.design.threads)
    training = replace(
        given,
        scanned=(rows.with_offset(by_row if rows.offset is None else rows.offset + by_row),),
        inputs=(inputs,),
        checks=(DesignChecksum.of(given.rows.design).check,),
        given=given,
        level_effects=by_row,
    )
    notes = absorbed_notes(absorbed, given.rows, encoding, len(rows), is_rank_exact)
    solved = _Solved(kind, absorbed, effects, training, rows, kept, notes)
    return _parts(solved, model, prepared, chosen, is_first=True)


def _parts(
    solved: _Solved, model: Any, prepared: Prepared, chosen: FitOptions, is_first: bool = False
) -> Parts:
    _refuse_leverages(chosen)
    names = [str(name) for name in prepared.encoding.column_names]
    sandwich = WithinSandwich.of(solved.absorbed, prepared, chosen, is_first)
    shaped, inferred, rows = sandwich.shaped, sandwich.infer(names), solved.training.rows
    notes = solved.notes + convergence_notes(shaped.solution, chosen.settings)
    shape_error = sandwich.shape_error() if model.family._shape_unknown else math.nan
    facts = glm_facts(prepared, model, rows, shaped, chosen, inferred, notes, shape_error)
    facts = facts._replace(null_has_intercept=True)
    kept, (inputs,) = solved.kept, solved.training.inputs
    ways = prepared.clusters if kept is None else [way.take(kept) for way in prepared.clusters]
    training = replace(solved.training, inputs=(watched(inputs, ways),))
    conclude = model._data.concluding(partial(_parts, solved, model), prepared)
    estimator = AbsorbedEstimator(training, solved.plain_rows, sandwich, facts, model, conclude)
    parts = glm_parts(prepared, shaped, inferred, facts, estimator, training)
    return replace(parts, kind=solved.kind, effects=solved.effects)


def _check_request(rows: Rows, inputs: Inputs, chosen: FitOptions) -> None:
    if chosen.firth:
        raise InputError(
            "firth=True needs leverages, which absorbed effects lack. Write the factors among the "
            "terms, or for a binary response use gf.conditional_logit."
        )
    _refuse_leverages(chosen)
    n_levels, width = sum(own.n_levels for own in inputs.groupings), rows.n_columns
    if not has_memory(size := 8 * (len(rows) + 3 * n_levels) * (width + 8)):
        work = f"absorbing {n_levels:,} levels from {width:,} columns of {len(rows):,} rows"
        raise out_of_memory(size, work, "Absorb the large factors among the terms too.")


def _refuse_leverages(chosen: FitOptions) -> None:
    if chosen.covariance.needs_leverages:
        raise InputError(
            "HC2 and HC3 need leverages, which absorbed effects lack. Use 'HC1' or 'cluster'."
        )


def _effects(absorbed: Absorbed, groupings: Any, whole: Dependencies) -> AbsorbedEffects:
    levels, aliased = absorbed.levels, absorbed.shaped.solution.aliased
    values = np.where(levels.counts > 0, whole.normalized(absorbed.effects), 0.0)
    edges = np.broadcast_to(absorbed.edges, len(values))
    values = np.where(edges, np.copysign(np.inf, edges), values)
    shifts = np.einsum("ij,j", absorbed.aliased_shifts, aliased.generic_weights)
    counts, references = absorbed.within.levels.counts, whole.references
    vectors = values, counts, references, whole.null_vector, edges, shifts
    factors = list(map(AbsorbedFactor, *map(levels.as_given, vectors)))
    n_arbitrary = np.count_nonzero((levels.counts > 0) & ~references) - whole.rank
    return AbsorbedEffects(groupings, factors, int(n_arbitrary))


def _of_rows(effects: AbsorbedEffects, inputs: Inputs) -> Floats:
    total = np.zeros(inputs.labels.n_used)
    for own, grouping in zip(effects.factors, inputs.groupings, strict=True):
        with np.errstate(invalid="ignore"):
            total += own.effects[grouping.codes]
    return total


def _kept_rows(rows: Rows, deciding: Indices, effects: Floats) -> Indices | None:
    """As in any fit, rows without weight stay, unless their effect is infinite."""
    if len(deciding) == len(rows):
        return None
    is_kept = (rows.prior_weights == 0) & np.isfinite(effects)
    is_kept[deciding] = True
    return None if is_kept.all() else np.flatnonzero(is_kept)
