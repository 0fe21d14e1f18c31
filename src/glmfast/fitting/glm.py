"""From a GLM's checked rows and options to the parts of its fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from glmfast._types import Floats
from glmfast.distributions.family import FamilyDistribution
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import DataWarning, InputError, Note
from glmfast.families import Family
from glmfast.fitting import null_model
from glmfast.fitting.data import Prepared
from glmfast.fitting.facts import common_facts
from glmfast.fitting.glm_estimator import GLMEstimator, glm_scores, solve_model
from glmfast.fitting.notes import column_notes, family_notes
from glmfast.fitting.options import FitOptions
from glmfast.fitting.preparation import row_notes
from glmfast.fitting.sandwich import sandwich_meat
from glmfast.fitting.shape_scores import shape_influence
from glmfast.fitting.wald_estimates import Inferred, infer
from glmfast.fitting.weight_notes import amount_notes, weight_notes
from glmfast.results.changes import design_check
from glmfast.results.dispersions import dispersion_notes
from glmfast.results.estimator import Estimator
from glmfast.results.facts import Facts
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution
from glmfast.solver.stream import AnyRows, Stream

_WILD = 10  # times the family's variance


def fit_glm(prepared: Prepared, model: Any, chosen: FitOptions, start: Floats | None) -> Parts:
    """`model` is the `GLM`."""
    rows, family, null_level = prepared.rows, model.family, None
    if isinstance(rows, Stream) and rows.has_offset and not family._shape_unknown:
        null_level = null_model.approach_null(rows, family)
    constant = prepared.encoding.constant
    try:
        shaped = solve_model(rows, family, chosen, start, prepared.response_name, constant)
    except (InputError, OverflowError):  # the latter from squaring a huge response
        prepared.refuse_bad_values()
        raise
    parts = _parts(shaped, model, prepared, chosen)
    if isinstance(rows, Stream):
        cast(GLMEstimator, parts.estimator).gather_totals(null_level)
    return parts


def _parts(shaped: ShapedSolution, model: Any, prepared: Prepared, chosen: FitOptions) -> Parts:
    rows, solution = prepared.rows, shaped.solution
    names = [str(name) for name in prepared.encoding.column_names]
    observed = chosen.has_observed_bread and not shaped.family._canonical
    scores_of = partial(glm_scores, shaped, chosen.covariance.needs_leverages, observed)
    inferred = infer(solution, rows, prepared.clusters, chosen, names, scores_of)
    is_diluted = isinstance(chosen.scale, str) and chosen.covariance.kind == "nonrobust"
    df_scale = rows.totals.n_rows - solution.rank if is_diluted else 0
    notes = column_notes(shaped, chosen.settings, names, df_scale)
    error = shape_error(rows, prepared.clusters, shaped, chosen)
    facts = glm_facts(prepared, model, rows, shaped, chosen, inferred, notes, error)
    specifications = () if model._specification is None else (model._specification,)
    if isinstance(rows, Rows) and prepared.inputs is not None:
        check = design_check(rows, shaped.family, solution, chosen.settings.tolerance)
        training = Training((rows,), (prepared.inputs,), (check,), specifications, model._data)
    else:
        training = Training((rows,), (), (), specifications, source=model._data.source)
    conclude = model._data.concluding(partial(_parts, shaped, model), prepared)
    estimator = GLMEstimator(training, shaped, chosen, facts, model, conclude)
    return glm_parts(prepared, shaped, inferred, facts, estimator, training)


def glm_parts(
    prepared: Prepared,
    shaped: ShapedSolution,
    inferred: Inferred,
    facts: Facts,
    estimator: Estimator,
    training: Training,
) -> Parts:
    error = facts.shape_se if facts.shape_estimated else None
    return Parts(
        Fit._kind,
        prepared.encoding.column_names,
        (LinearPredictor.of_all(prepared.encoding),),
        FamilyDistribution(shaped.family, facts.scale, error),
        inferred.estimates,
        facts,
        estimator,
        training,
    )


def glm_facts(
    prepared: Prepared,
    model: Any,
    rows: AnyRows,
    shaped: ShapedSolution,
    chosen: FitOptions,
    inferred: Inferred,
    own_notes: list[Note],
    shape_se: float,
) -> Facts:
    """`rows` are those that the fit kept."""
    solution, totals, family = shaped.solution, rows.totals, model.family
    notes = [*prepared.notes, *row_notes(prepared.rows, prepared.n_given), *own_notes]
    notes += _fit_notes(rows, shaped, chosen) + inferred.notes
    facts = common_facts(
        prepared.response_name,
        solution,
        totals,
        chosen,
        inferred,
        notes,
        iterations=shaped.steps,
        n_dropped=prepared.n_given - len(prepared.rows),
        var_weights=_var_weights_name(prepared, model._specification),
        deviances=tuple(solution.history.deviances),
        deviance=solution.deviance,
        pearson_chi2=solution.pearson,
        scale=solution.dispersion(chosen.scale, totals.n_observations - solution.rank),
        scale_estimated=isinstance(chosen.scale, str),
        shape_estimated=family._shape_unknown,
        shape_se=shape_se,
        null_has_intercept=chosen.convention == "statsmodels" or _has_intercept(prepared),
        firth=chosen.firth,
    )
    if family._shape_unknown and family._has_dispersion:
        return facts._replace(notes=(*notes, *dispersion_notes(facts, shaped.dispersion)))
    return facts


def _fit_notes(rows: AnyRows, shaped: ShapedSolution, chosen: FitOptions) -> list[Note]:
    solution, totals, notes = shaped.solution, rows.totals, family_notes(shaped)
    model_based = chosen.covariance.kind == "nonrobust"
    if isinstance(chosen.scale, str) or not model_based:
        notes += _residual_notes(rows, shaped.family, solution)
    elif solution.pearson > _WILD * totals.n_observations and shaped.family.name == "poisson":
        notes += amount_notes(rows) if chosen.scale == 1 else []
    weighted = totals.weight != totals.n_rows or getattr(rows, "weights", None) is not None
    if model_based and weighted:
        notes += weight_notes(rows, shaped.family, solution.coefficients)
    return notes


def _residual_notes(rows: AnyRows, family: Family, solution: Solution) -> list[Note]:
    """For standard errors that rest on residuals, of which there may be none to speak of."""
    if rows.totals.n_observations <= solution.rank:
        text = "There are no residual degrees of freedom, so the standard errors are NaN."
        return [Note(text, DataWarning)]
    some = rows if isinstance(rows, Rows) else rows.held_sample or rows
    largest = some.reduce(_largest_of_first, max)
    mean = max(abs(rows.totals.mean_response), largest)
    spread = float(family._variance(np.array([mean]))[0])
    if spread > 0 and solution.pearson <= 1e-26 * rows.totals.weight * mean * mean / spread:
        text = "The model fits every row exactly, so the standard errors are rounding error."
        return [Note(text, DataWarning)]
    return []


def _largest_of_first(rows: Rows) -> float:
    return max(map(abs, rows.response[:16].tolist()))


def shape_error(
    rows: AnyRows, clusters: Sequence[Any], shaped: ShapedSolution, chosen: FitOptions
) -> float:
    if chosen.covariance.kind == "nonrobust" or math.isnan(shaped.standard_error):
        return shaped.standard_error
    if rows.totals.n_observations <= (rank := shaped.solution.rank):
        return math.nan
    influence = shape_influence(rows, shaped, chosen.covariance.needs_leverages)
    variance = sandwich_meat(rows, clusters, influence, chosen, rank).matrix.item()
    return math.sqrt(variance) if variance > 0 else math.nan


def _var_weights_name(prepared: Prepared, specification: Any) -> str | None:
    if specification is not None and isinstance(specification.vectors.get("var_weights"), str):
        return specification.vectors["var_weights"]
    if (inputs := prepared.inputs) is not None:
        return None if inputs.var_weights is None and inputs.response.values.ndim == 1 else ""
    totals = prepared.rows.totals
    return None if totals.weight == totals.n_observations else ""


def _has_intercept(prepared: Prepared) -> bool:
    """A column of a matrix may only look constant."""
    column, inputs = prepared.encoding.constant, prepared.inputs
    return column is not None and (inputs is None or np.ptp(inputs.design.column(column)) == 0)
