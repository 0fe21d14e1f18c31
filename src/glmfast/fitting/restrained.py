"""From a GLM's rows with smooths or bounds to the parts of its fit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError, Note, listing
from glmfast.fitting.data import Prepared
from glmfast.fitting.glm import glm_facts, glm_parts, shape_error
from glmfast.fitting.glm_estimator import glm_scores
from glmfast.fitting.notes import column_notes
from glmfast.fitting.options import FitOptions
from glmfast.fitting.preparation import refuse_empty_response
from glmfast.fitting.restrained_estimator import RestrainedEstimator, RestrainedModel
from glmfast.fitting.restraints import curve_estimates
from glmfast.fitting.smooth_notes import curve_notes, refuse_idle_bounds, without_shared_lines
from glmfast.fitting.wald_estimates import infer
from glmfast.results.abilities import Kind
from glmfast.results.changes import DesignChecksum
from glmfast.results.covariance import DenseCovariance
from glmfast.results.parts import Parts
from glmfast.results.smooth_terms import curves_of
from glmfast.results.training import Training
from glmfast.solver.rows import Rows
from glmfast.solver.smoothing.solve import RestrainedSolution
from glmfast.solver.stream import Stream


def fit_restrained(
    kind: Kind,
    prepared: Prepared,
    model: Any,
    chosen: FitOptions,
    asked: RestrainedModel,
    start: Floats | None,
) -> Parts:
    """`model` is the `GLM`."""
    if chosen.firth:
        raise InputError("firth=True is not available with smooths or bounds. Leave it out.")
    refuse_empty_response(prepared.rows, model.family, prepared.response_name)
    try:
        found = asked.solve(prepared.rows, model.family, prepared.encoding, chosen, start)
    except (InputError, OverflowError):
        prepared.refuse_bad_values()
        raise
    refuse_idle_bounds(found, curves_of(prepared.encoding), prepared.encoding.column_names)
    parts = _parts(kind, found, asked, model, prepared, chosen)
    if isinstance(prepared.rows, Stream):
        cast(RestrainedEstimator, parts.estimator).gather_totals(None)
    return parts


def _parts(
    kind: Kind,
    found: RestrainedSolution,
    asked: RestrainedModel,
    model: Any,
    prepared: Prepared,
    chosen: FitOptions,
) -> Parts:
    rows, shaped, solution = prepared.rows, found.shaped, found.shaped.solution
    names, curves = (
        [str(name) for name in prepared.encoding.column_names],
        curves_of(prepared.encoding),
    )
    penalty, held = found.restraints.roughness.fixed, np.array(solution.at_bounds, np.int64)
    observed = chosen.has_observed_bread and not shaped.family._canonical
    scores_of = partial(glm_scores, shaped, chosen.covariance.needs_leverages, observed)
    inferred = infer(
        solution,
        rows,
        prepared.clusters,
        chosen,
        names,
        scores_of,
        penalty=penalty[solution.basis.kept],
    )
    covariance = cast(DenseCovariance, inferred.estimates.covariance)
    covariance = replace(covariance, vanished=np.union1d(covariance.vanished, held))
    inferred = inferred._replace(estimates=replace(inferred.estimates, covariance=covariance))
    told, notes = without_shared_lines(solution, curves, names)
    notes += column_notes(
        replace(shaped, solution=told), chosen.settings, names, 0, can_be_firth=False
    )
    notes += curve_notes(curves, found, inferred.estimates, rows)
    if len(held):
        notes.append(
            Note(
                f"On a bound: {listing([repr(names[k]) for k in held])}. Such a coefficient has no "
                "standard error or test, and counts as no parameter. The other errors take it as "
                "known."
            )
        )
    error = shape_error(rows, prepared.clusters, shaped, chosen)
    facts = glm_facts(prepared, model, rows, shaped, chosen, inferred, notes, error)
    facts = facts._replace(at_bounds=solution.at_bounds)
    specifications = () if model._specification is None else (model._specification,)
    training = Training((rows,), (), (), specifications, source=model._data.source)
    if isinstance(rows, Rows) and prepared.inputs is not None:
        checks = (DesignChecksum.of(rows.design).check,)
        training = Training((rows,), (prepared.inputs,), checks, specifications, model._data)
    conclude = model._data.concluding(partial(_parts, kind, found, asked, model), prepared)
    estimator = RestrainedEstimator(training, found, asked, chosen, facts, model, conclude)
    df_scale = facts.df_tests if facts.scale_estimated or chosen.uses_t else None
    smooths = curve_estimates(
        curves, solution, penalty, found.weights, inferred.estimates, df_scale
    )
    return replace(
        glm_parts(prepared, shaped, inferred, facts, estimator, training),
        kind=kind,
        smooths=smooths,
    )
