"""From checked inputs and options to a fit: the solver, then the dispersion and covariance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design import tables
from glmfast.design.inputs import Inputs
from glmfast.errors import DataWarning, InputError, Note
from glmfast.families import Family
from glmfast.models.preparation import refuse_empty_response
from glmfast.results.estimates import Estimates
from glmfast.results.facts import Facts
from glmfast.results.fit import Fit
from glmfast.results.notes import shape_notes, solution_notes
from glmfast.results.sandwich import CovarianceChoice, sandwich
from glmfast.results.training import Training
from glmfast.solver.firth import solve_firth
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.shape import Shaped, estimate_shape
from glmfast.solver.solve import Solution, solve


@dataclass(frozen=True)
class FitOptions:
    """The options of `GLM.fit`, checked."""

    settings: Settings
    start: Floats | None
    scale: float | str  # a number, or "X2" or "dev" to estimate it
    covariance: CovarianceChoice
    use_t: bool | None
    convention: str
    firth: bool
    given: Mapping[str, Any]  # the arguments that another model of these rows can take too


def fit_rows(
    inputs: Inputs, rows: Rows, family: Family, chosen: FitOptions, notes: list[Note], model: Any
) -> tuple[Fit, list[Note]]:
    """The fit and all its notes, from the notes that the data gave rise to."""
    names = [str(name) for name in inputs.encoding.column_names]
    try:
        shaped = _solve(rows, family, chosen, inputs.response.name)
    except (InputError, OverflowError):
        # The solver only sees that its sums are not finite. Now it is worth a read to find out why.
        refuse_bad_values(inputs)
        raise
    solution, fitted_family = shaped.solution, shaped.family
    notes = (
        notes
        + solution_notes(solution, fitted_family, chosen.settings, names)
        + shape_notes(shaped)
    )

    totals = rows.totals
    df_resid = totals.n_observations - solution.rank
    scale = _dispersion(chosen.scale, solution, df_resid)
    estimated = isinstance(chosen.scale, str)
    if estimated or chosen.covariance.kind != "nonrobust":
        notes += _residual_notes(rows, fitted_family, solution, df_resid)
    n_clusters, df_tests = None, df_resid
    if chosen.covariance.kind == "nonrobust":
        covariance = solution.inverse_information
        covariance = covariance if scale == 1 else scale * covariance
    else:
        robust = sandwich(rows, fitted_family, solution, chosen.covariance, chosen.convention)
        covariance, n_clusters, notes = robust.covariance, robust.n_clusters, notes + robust.notes
        if n_clusters is not None and chosen.covariance.cluster_df:
            df_tests = n_clusters - 1
    use_t = chosen.convention == "r" and estimated if chosen.use_t is None else chosen.use_t

    estimates = Estimates(
        solution.coefficients,
        solution.basis,
        covariance,
        solution.aliased,
        solution.separated,
        df_tests if use_t else None,
    )
    facts = Facts(
        response_name=inputs.response.name,
        convention=chosen.convention,
        cov_type=chosen.covariance.kind,
        firth=chosen.firth,
        converged=solution.converged,
        iterations=solution.history.iterations,
        deviances=tuple(solution.history.deviances),
        distances=tuple(solution.history.distances),
        n_rows=totals.n_rows,
        n_observations=totals.n_observations,
        n_dropped=inputs.labels.n_dropped,
        n_clusters=n_clusters,
        rank=solution.rank,
        null_has_intercept=chosen.convention == "statsmodels" or _has_intercept(inputs),
        df_tests=df_tests,
        deviance=solution.deviance,
        pearson_chi2=solution.pearson,
        scale=scale,
        scale_estimated=estimated,
        shape_estimated=family._shape_unknown,
        shape_se=shaped.standard_error,
        notes=tuple(note.text for note in notes),
    )
    training = Training(rows, inputs, fitted_family, solution, chosen.settings)
    return Fit(estimates, facts, fitted_family, inputs.encoding, training, model, chosen), notes


def _solve(rows: Rows, family: Family, chosen: FitOptions, response_name: str) -> Shaped:
    if chosen.firth:
        return Shaped(solve_firth(rows, family, chosen.settings, chosen.start), family)
    refuse_empty_response(rows, family, response_name)
    if family._shape_unknown:
        return estimate_shape(rows, family, chosen.settings, chosen.start)
    return Shaped(solve(rows, family, chosen.settings, chosen.start), family)


def refuse_bad_values(inputs: Inputs) -> None:
    names = [str(name) for name in inputs.encoding.column_names]
    try:
        tables.refuse_not_finite(inputs.design, names, inputs.labels)
        tables.refuse_extreme(inputs.design, names, inputs.labels)
        huge = np.abs(inputs.response.values) > 1e150
        rule = "a response cannot be too large for its squares to be summed"
        inputs.labels.refuse(inputs.response, huge, rule, "Rescale it.")
    except InputError as error:
        raise error from None


def _dispersion(scale: float | str, solution: Solution, df_resid: float) -> float:
    if not isinstance(scale, str):
        return scale
    total = solution.pearson if scale == "X2" else solution.deviance
    return total / df_resid if df_resid > 0 else math.nan


def _residual_notes(rows: Rows, family: Family, solution: Solution, df_resid: float) -> list[Note]:
    """For standard errors that rest on residuals, of which there may be none to speak of."""
    if df_resid <= 0:
        text = "There are no residual degrees of freedom, so the standard errors are NaN."
        return [Note(text, DataWarning)]
    mean = np.array(max(abs(rows.totals.mean_response), float(np.abs(rows.response[:64]).max())))
    spread = float(family.variance(mean))
    if spread > 0 and solution.pearson <= 1e-26 * rows.totals.weight * mean**2 / spread:
        text = "The model fits every row exactly, so the standard errors are rounding error."
        return [Note(text, DataWarning)]
    return []


def _has_intercept(inputs: Inputs) -> bool:
    for term in inputs.encoding.terms:
        if not term.factors and np.ptp(inputs.design.column(term.columns[0])) == 0:
            return True
    return False
