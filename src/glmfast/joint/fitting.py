"""From the inputs of a model with several predictors to its fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design.inputs import Inputs, refuse_too_wide
from glmfast.design.matrix import Design
from glmfast.errors import (
    ConvergenceWarning,
    InputError,
    Note,
    RankWarning,
    SeparationWarning,
    listing,
    warn_of,
)
from glmfast.joint.fit import JointFacts, JointFit, JointTraining
from glmfast.joint.likelihood import Terms, pairs
from glmfast.joint.problem import JointObjective, Problem
from glmfast.joint.solve import JointSolution, Starts, solve_joint
from glmfast.models import clusters
from glmfast.models.glm import MAX_COEFFICIENTS, callers_names
from glmfast.models.preparation import combined_weights, refuse_weightless, row_notes
from glmfast.progress import tracking
from glmfast.results.cluster_sums import Clusters, cluster_meat, outer_sums, with_intersection
from glmfast.results.collapse import examine
from glmfast.results.estimates import Estimates
from glmfast.results.sandwich import CovarianceChoice, per_observation
from glmfast.results.weight_notes import outcome_weight_notes
from glmfast.solver.basis import Basis
from glmfast.solver.newton import Settings
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.sources.opening import open_source

_Fit = TypeVar("_Fit", bound=JointFit)


@dataclass(frozen=True)
class JointOptions:
    """The further arguments of `multinomial`, `ordinal`, `zero_inflated` and `hurdle`."""

    freq_weights: Any = None
    var_weights: Any = None
    missing: str = "drop"
    functions: Mapping[str, Any] | None = None
    max_coefficients: int = MAX_COEFFICIENTS
    maxiter: int = 100
    cov_type: str = "nonrobust"
    cov_kwds: Mapping[str, Any] | None = None
    convention: str = "statsmodels"
    threads: int | None = None
    progress: bool | str = "auto"

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> JointOptions:
        options.known_options(given, cls.__init__)
        chosen = cls(**given)
        if clusters.covariance_choice(chosen.cov_type, chosen.cov_kwds).kind in ("HC2", "HC3"):
            raise InputError(
                "HC2 and HC3 need leverages, which this model lacks. Use 'HC0' or 'HC1'."
            )
        return replace(
            chosen, convention=options.one_of("convention", chosen.convention, ("statsmodels", "r"))
        )


def read_formulas(
    formulas: Sequence[tuple[str, Mapping[str, Any]]],
    data: Any,
    chosen: JointOptions,
    classes: bool = False,
) -> tuple[list[Inputs], list[Clusters]]:
    """Each formula, with its offsets, on the rows that all of them can use."""
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import complete_rows, read_formula, specify

    if open_source(data) is not None:
        raise InputError("this model needs a table in memory. Read the columns in use first.")
    frame, scope = Frame(data), callers_names(chosen.functions)
    weights = {"freq_weights": chosen.freq_weights, "var_weights": chosen.var_weights}
    limit, specifications = options.whole_number("max_coefficients", chosen.max_coefficients, 1), []
    for text, shifts in formulas:
        vectors = {
            role: given for role, given in {**shifts, **weights}.items() if given is not None
        }
        specifications.append(
            replace(specify(text, frame, scope, vectors, chosen.missing, limit), classes=classes)
        )
    if len(specifications) > 1 and frame.n_rows:
        unused = np.logical_or(*(complete_rows(s, frame)[2].dropped() for s in specifications))
        specifications = [replace(s, unused=unused) for s in specifications]

    def read(gaps: Mask | None) -> Inputs:
        found[:] = [read_formula(specification, frame, gaps) for specification in specifications]
        return found[0]

    found: list[Inputs] = []
    inputs, groups = read(None), clusters.cluster_groups(chosen.cov_type, chosen.cov_kwds)
    ways = clusters.with_clusters(read, inputs, groups, frame)[1] if groups else []
    return found, ways


def weighted_rows(
    inputs: Inputs, response: Floats, offset: Floats | None, trials: Floats | None = None
) -> Rows:
    frequencies = None if inputs.freq_weights is None else inputs.freq_weights.values
    rows = Rows(
        Design(len(response)),
        response,
        combined_weights(inputs, trials),
        offset,
        frequencies,
        trials,
    )
    refuse_weightless(rows)
    return rows


@dataclass(frozen=True)
class Specified:
    """What one kind of model hands over to be fitted."""

    problem: Problem
    starts: Starts
    names: Sequence[str]
    form: Mapping[str, Any]
    notes: Sequence[Note]
    # Finds, among the names of parameters that run off, those that are no separation.
    explain: Callable[[list[str], Floats], tuple[list[str], list[Note]]] | None = None
    to_reported: Floats | None = None  # from the problem's parameters to those of the fit


def fit_joint(
    kind: type[_Fit],
    specified: Specified,
    inputs: Sequence[Inputs],
    ways: Sequence[Clusters],
    chosen: JointOptions,
) -> _Fit:
    names, problem = specified.names, specified.problem
    refuse_too_wide({"the formula": len(names)}, chosen.max_coefficients)
    problem = replace(problem, rows=problem.rows.using_threads(options.threads(chosen.threads)))
    settings = Settings(options.whole_number("maxiter", chosen.maxiter, 0))
    totals = problem.rows.totals
    with tracking("Fitting", "passes", chosen.progress):
        objective, transform, aliased = problem.working()
        solution = solve_joint(objective, specified.starts, settings)
    if specified.to_reported is not None:
        transform = specified.to_reported @ transform
        aliased = replace(aliased, directions=specified.to_reported @ aliased.directions)
    notes = [*dict.fromkeys(note for own in inputs for note in own.notes), *specified.notes]
    notes += row_notes(problem.rows, inputs[0].labels.n_given)
    choice = clusters.covariance_choice(chosen.cov_type, chosen.cov_kwds)
    covariance = solution.covariance
    basis = Basis.of_matrix(transform, np.setdiff1d(np.arange(len(names)), aliased.columns))
    n_clusters, vanished = None, basis.kept[:0]
    if choice.kind == "nonrobust":
        notes += outcome_weight_notes(problem.rows)
    else:
        meat, counts = _meat(objective, solution, choice, ways, chosen.convention, notes)
        weight = totals.weight / totals.n_observations
        found = examine(
            covariance, meat, covariance, weight, basis, names, counts, settings.tolerance
        )
        covariance, vanished, n_clusters = (
            found.covariance,
            found.vanished,
            min(counts, default=None),
        )
        notes += found.notes
    flat = transform @ solution.flat
    flat[np.abs(flat) < 1e-5 * (np.abs(transform) @ np.abs(solution.flat))] = 0
    separated = NullSpace(np.abs(flat).argmax(axis=0), flat)
    estimates = Estimates(
        transform @ solution.coefficients, basis, covariance, aliased, separated, None, vanished
    )
    notes += _solution_notes(specified, estimates, solution, settings)
    history = solution.history
    facts = JointFacts(
        response_name=inputs[0].response.name,
        names=tuple(names),
        form=dict(specified.form),
        cov_type=choice.kind,
        converged=solution.converged,
        iterations=history.iterations,
        distances=tuple(history.distances),
        n_rows=totals.n_rows,
        n_observations=totals.n_observations,
        n_clusters=n_clusters,
        rank=basis.rank,
        llf=solution.log_likelihood,
        notes=tuple(note.text for note in notes),
    )
    warn_of(notes)
    training = JointTraining(
        tuple(inputs), problem, objective, specified.starts, solution, settings
    )
    return kind(estimates, facts, [own.encoding for own in inputs], training)


def _solution_notes(
    specified: Specified, estimates: Estimates, solution: JointSolution, settings: Settings
) -> list[Note]:
    names, notes = np.array(specified.names, object), []
    if aliased := [repr(name) for name in names[estimates.is_aliased]]:
        notes.append(
            Note(
                f"Columns that repeat earlier ones are aliased, and get NaN: {listing(aliased)}.",
                RankWarning,
            )
        )
    running = names[estimates.is_separated].tolist()
    if running and specified.explain:
        running, explained = specified.explain(running, estimates.coefficients)
        notes += explained
    if running:
        text = (
            "Separation: the model fits some rows exactly, so there is no finite estimate for "
            f"{listing([repr(name) for name in running])}. Their values serve only for prediction. "
            "Merge or remove those levels, columns or classes."
        )
        notes.append(Note(text, SeparationWarning))
    if not solution.converged:
        limited = solution.history.iterations >= settings.max_iterations
        cause = (
            f"it reached maxiter={settings.max_iterations}" if limited else "no step improved it"
        )
        notes.append(
            Note(
                f"The fit did not converge: {cause}. Raise maxiter, or simplify the model.",
                ConvergenceWarning,
            )
        )
    return notes


def _meat(
    objective: JointObjective,
    solution: JointSolution,
    choice: CovarianceChoice,
    ways: Sequence[Clusters],
    convention: str,
    notes: list[Note],
) -> tuple[Floats, list[int]]:
    """With the number of clusters of each grouping."""
    rows, counts = objective.rows, []
    count = rows.totals.n_observations
    df_resid = count - len(solution.covariance)

    def squares(chunk: Rows, eta: Floats, terms: Terms) -> tuple[Floats]:
        factors = per_observation(chunk, chunk.prior_weights**2)
        scores = np.where(factors > 0, terms.scores, 0.0)
        products = np.array([factors * scores[a] * scores[b] for a, b in pairs(len(scores))])
        return (chunk.design.accumulate_each(scores[:0], products)[1],)

    if choice.kind == "cluster":
        scores = objective.by_row(solution.coefficients, lambda _, terms: terms.scores)
        parts = [
            (rows.design, np.where(rows.prior_weights > 0, rows.prior_weights * own, 0.0))
            for own in scores
        ]
        sums = [
            (objective.of_parameters(outer_sums(parts, way)), way.n_used(rows))
            for way in with_intersection(ways)
        ]
        meat, counts = cluster_meat(sums, choice.corrected, notes)[0], [n for _, n in sums[:2]]
        above = count - 1 if choice.corrected and convention == "statsmodels" else df_resid
    else:
        meat = objective.assembled(objective.total(solution.coefficients, False, squares)[0])
        above = count if choice.kind == "HC1" else df_resid
    return meat * (above / df_resid if df_resid > 0 else np.nan), counts
