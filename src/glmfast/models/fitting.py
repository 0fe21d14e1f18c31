"""From checked inputs and options to a fit: the solver, then the dispersion and covariance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import DataWarning, InputError, Note
from glmfast.families import Binomial, Family, Poisson
from glmfast.models import clusters
from glmfast.models.data import Prepared
from glmfast.models.preparation import refuse_empty_response, row_notes
from glmfast.results import null_model
from glmfast.results.estimates import Estimates
from glmfast.results.facts import Facts
from glmfast.results.fit import Fit
from glmfast.results.notes import shape_notes, solution_notes
from glmfast.results.sandwich import CovarianceChoice, sandwich
from glmfast.results.training import Training, TrainingInMemory
from glmfast.results.weight_notes import weight_notes
from glmfast.solver.firth import solve_firth
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.shape import estimate_shape
from glmfast.solver.solve import ShapedSolution, Solution, solve
from glmfast.solver.stream import AnyRows, Stream

_NONE = np.empty(0, np.int64)
_SHARED = (
    "maxiter",
    "tol",
    "scale",
    "cov_type",
    "cov_kwds",
    "use_t",
    "convention",
    "firth",
    "threads",
)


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

    @property
    def uses_t(self) -> bool:
        by_convention = self.convention == "r" and isinstance(self.scale, str)
        return by_convention if self.use_t is None else self.use_t


def read_options(family: Family, given: Mapping[str, Any]) -> FitOptions:
    """From the arguments of `GLM.fit`, by name."""
    options.one_of("method", given["method"], ("IRLS",))
    if options.flag("disp", given["disp"]):
        raise InputError("disp=True is not supported. Use progress=True, or fit.fit_history.")
    firth, scale, use_t = options.flag("firth", given["firth"]), given["scale"], given["use_t"]
    if firth and not isinstance(family, Binomial | Poisson):
        raise InputError(f"firth=True is for binomial and Poisson models, not the {family._title}.")
    if scale is None:
        scale = "X2" if family._has_dispersion else 1.0
    elif isinstance(scale, str):
        scale = options.one_of("scale", scale, ("X2", "dev"))
    else:
        scale = options.number("scale", scale, 0)
    settings = Settings(
        options.whole_number("maxiter", given["maxiter"], 0),
        options.number("tol", given["tol"], 0),
        math.inf if isinstance(scale, str) else scale,
    )
    return FitOptions(
        settings,
        None,
        scale,
        clusters.covariance_choice(given["cov_type"], given["cov_kwds"]),
        None if use_t is None else options.flag("use_t", use_t),
        options.one_of("convention", given["convention"], ("statsmodels", "r")),
        firth,
        {name: given[name] for name in _SHARED},
    )


def fit_rows(
    prepared: Prepared, family: Family, chosen: FitOptions, model: Any
) -> tuple[Fit, list[Note]]:
    """The fit, and its notes with their warnings."""
    rows, encoding = prepared.rows, prepared.encoding
    names = [str(name) for name in encoding.column_names]
    null_level = None
    if isinstance(rows, Stream) and rows.has_offset and not family._shape_unknown:
        null_level = null_model.approach_null(rows, family)
    try:
        shaped = solve_model(rows, family, chosen, prepared.response_name, encoding.constant)
    except (InputError, OverflowError):  # the latter from squaring a huge response
        prepared.refuse_bad_values()
        raise
    solution, fitted_family = shaped.solution, shaped.family
    notes = [*prepared.notes, *row_notes(rows, prepared.n_given)]

    totals = rows.totals
    df_resid = totals.n_observations - solution.rank
    scale = solution.dispersion(chosen.scale, df_resid)
    estimated = isinstance(chosen.scale, str)
    df_scale = (
        totals.n_rows - solution.rank if estimated and chosen.covariance.kind == "nonrobust" else 0
    )
    notes += solution_notes(solution, fitted_family, chosen.settings, names, df_scale)
    notes += shape_notes(shaped)
    if estimated or chosen.covariance.kind != "nonrobust":
        notes += _residual_notes(rows, fitted_family, solution, df_resid)
    n_clusters, df_tests, shape_error = None, df_resid, shaped.standard_error
    vanished = _NONE
    if chosen.covariance.kind == "nonrobust":
        covariance = solution.inverse_information
        covariance = covariance if scale == 1 else scale * covariance
        if totals.weight != totals.n_rows or getattr(rows, "weights", None) is not None:
            notes += weight_notes(rows, fitted_family, solution.coefficients)
    else:
        robust = sandwich(
            rows,
            prepared.clusters,
            shaped,
            chosen.covariance,
            chosen.convention,
            names,
            chosen.settings.tolerance,
        )
        covariance, vanished, notes = robust.covariance, robust.vanished, notes + robust.notes
        n_clusters, shape_error = robust.n_clusters, robust.shape_error
        if n_clusters is not None and chosen.covariance.cluster_df:
            df_tests = n_clusters - 1
    estimates = Estimates(
        solution.coefficients,
        solution.basis,
        covariance,
        solution.aliased,
        solution.separated,
        df_tests if chosen.uses_t else None,
        vanished,
    )
    facts = Facts(
        response_name=prepared.response_name,
        convention=chosen.convention,
        cov_type=chosen.covariance.kind,
        firth=chosen.firth,
        converged=solution.converged,
        iterations=shaped.steps or solution.history.iterations,
        deviances=tuple(solution.history.deviances),
        distances=tuple(solution.history.distances),
        n_rows=totals.n_rows,
        n_observations=totals.n_observations,
        n_dropped=prepared.n_given - len(rows),
        n_clusters=n_clusters,
        rank=solution.rank,
        null_has_intercept=chosen.convention == "statsmodels" or _has_intercept(prepared),
        df_tests=df_tests,
        deviance=solution.deviance,
        pearson_chi2=solution.pearson,
        scale=scale,
        scale_estimated=estimated,
        shape_estimated=family._shape_unknown,
        shape_se=shape_error,
        notes=tuple(note.text for note in notes),
        var_weights=_var_weights_name(prepared, model),
    )
    training = Training(rows, fitted_family, solution, chosen.settings)
    if isinstance(rows, Rows) and prepared.inputs is not None:
        training = TrainingInMemory(rows, fitted_family, solution, chosen.settings, prepared.inputs)
    fit = Fit(estimates, facts, fitted_family, encoding, training, model, chosen)
    if isinstance(rows, Stream):
        # One more scan now, so that the summary does not need a source that may be gone by then.
        fit._likelihood.ride(fit.deviance)
        level = null_level() if null_level else None
        fit.null_deviance = null_model.null_deviance(
            rows, fitted_family, facts.null_has_intercept, level
        )
        fit.llf = fit._likelihood.of_fit(fit.deviance)
    return fit, notes


def solve_model(
    rows: AnyRows,
    family: Family,
    chosen: FitOptions,
    response_name: str,
    constant: int | None = None,
) -> ShapedSolution:
    if chosen.firth:
        return ShapedSolution(solve_firth(rows, family, chosen.settings, chosen.start), family)
    refuse_empty_response(rows, family, response_name)
    if family._shape_unknown:
        return estimate_shape(rows, family, chosen.settings, chosen.start)
    return ShapedSolution(solve(rows, family, chosen.settings, chosen.start, constant), family)


def _residual_notes(
    rows: AnyRows, family: Family, solution: Solution, df_resid: float
) -> list[Note]:
    """For standard errors that rest on residuals, of which there may be none to speak of."""
    if df_resid <= 0:
        text = "There are no residual degrees of freedom, so the standard errors are NaN."
        return [Note(text, DataWarning)]
    some = rows if isinstance(rows, Rows) else rows.held_sample or rows
    largest = some.reduce(lambda chunk: np.abs(chunk.response[:64]).max(), max)
    mean = np.array(max(abs(rows.totals.mean_response), largest))
    spread = float(family.variance(mean))
    if spread > 0 and solution.pearson <= 1e-26 * rows.totals.weight * mean**2 / spread:
        text = "The model fits every row exactly, so the standard errors are rounding error."
        return [Note(text, DataWarning)]
    return []


def _var_weights_name(prepared: Prepared, model: Any) -> str | None:
    rows, specification = prepared.rows, getattr(model, "_specification", None)
    if specification is not None and isinstance(specification.vectors.get("var_weights"), str):
        return specification.vectors["var_weights"]
    if (inputs := prepared.inputs) is not None:
        return None if inputs.var_weights is None and inputs.response.values.ndim == 1 else ""
    return None if rows.totals.weight == rows.totals.n_observations else ""


def _has_intercept(prepared: Prepared) -> bool:
    """A column of a matrix may only look constant."""
    column, inputs = prepared.encoding.constant, prepared.inputs
    return column is not None and (inputs is None or np.ptp(inputs.design.column(column)) == 0)
