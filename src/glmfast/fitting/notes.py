"""What the user should know about a solution, as sentences."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress, zip_longest

import numpy as np

from glmfast.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    Note,
    RankWarning,
    SeparationWarning,
    listing,
)
from glmfast.families import Binomial, NegativeBinomial, Poisson
from glmfast.solver.newton import Settings
from glmfast.solver.rank import NullSpace
from glmfast.solver.solve import ShapedSolution, Solution


def solution_notes(
    solution: Solution,
    settings: Settings,
    names: Sequence[str],
    separated: Sequence[str],
    on_separation: str = "Merge or remove those levels, columns or classes.",
    *,
    of_aliased: bool = True,
) -> list[Note]:
    """Of any model. `separated` names the coefficients without a finite estimate."""
    notes = []
    if len(solution.aliased) and of_aliased:
        notes.append(Note(aliasing_note(solution.aliased, names), RankWarning))
    if separated or solution.n_separated_rows:
        count = f"{solution.n_separated_rows:,}" if solution.n_separated_rows else "some"
        text = (
            f"Separation: the model fits {count} of the rows exactly, so there is no finite "
            f"estimate for {listing([repr(name) for name in separated])}. Their values serve only "
            f"for prediction, and have no standard errors or Wald tests. {on_separation}"
        )
        notes.append(Note(text, SeparationWarning))
    return notes + convergence_notes(solution, settings)


def convergence_notes(solution: Solution, settings: Settings) -> list[Note]:
    return (
        []
        if solution.converged
        else [Note(_no_convergence(solution, settings), ConvergenceWarning)]
    )


def column_notes(
    shaped: ShapedSolution,
    settings: Settings,
    names: Sequence[str],
    df_scale: float,
    can_be_firth: bool = True,
) -> list[Note]:
    """Of a GLM. `df_scale` is that of an estimated dispersion behind the errors, or else 0."""
    solution, family = shaped.solution, shaped.family
    separated, remedy = [], "Merge or remove those levels or columns"
    if solution.n_separated_rows:
        separated = list(compress(names, np.count_nonzero(solution.separated.directions, axis=1)))
        if can_be_firth and isinstance(family, Binomial | Poisson):
            remedy += ", or pass firth=True for finite estimates"
        remedy += "." + _diluted_dispersion(solution, df_scale)
    notes = solution_notes(solution, settings, names, separated, remedy)
    if len(solution.basis.replaced) and not solution.on_boundary:
        columns = listing([repr(names[k]) for k in solution.basis.kept[solution.basis.replaced]])
        notes.append(
            Note(f"X'WX was ill-conditioned, so a QR factorisation was used for {columns}.")
        )
    return notes


def family_notes(shaped: ShapedSolution) -> list[Note]:
    solution, family, notes = shaped.solution, shaped.family, []
    if solution.on_boundary and np.isinf(family._ends).all():
        message = (
            "The deviance levels out while some means run off toward an end of their range, or "
            "overflow, so standard errors, tests and intervals do not hold. Transform the "
            "variables that have far rows, or choose another family."
        )
        notes.append(Note(message, BoundaryWarning))
    elif solution.on_boundary:
        message = (
            f"The optimum lies on the edge of the range of means that the {family.link.name} link "
            "allows, so standard errors, tests and intervals do not hold as usual. A link that "
            "keeps every mean inside its range may suit better."
        )
        notes.append(Note(message, BoundaryWarning))
    if solution.may_be_local:
        message = (
            "Single rows pull against the rest, and with this family and link that gives the "
            "deviance several minima. This is the lowest that any start led to, but a lower one "
            "may exist. Look for those rows with gf.influence, or choose another family or link."
        )
        notes.append(Note(message, DataWarning))
    if shaped.at_limit:
        notes.append(_shape_at_limit(shaped))
    return notes


def _shape_at_limit(shaped: ShapedSolution) -> Note:
    shape = shaped.family._variance.shape
    if isinstance(shaped.family, NegativeBinomial) and not shaped.family.alpha:
        return Note("The counts show no overdispersion: alpha is 0, and this is the Poisson fit.")
    message = (
        f"The likelihood is highest at the end of the range searched for "
        f"{shaped.family._shape_name}, {shape:.3g}. Another family may suit these data better."
    )
    if shaped.family._has_dispersion and shape < 1.5:
        message += " Counts and coarsely rounded amounts do this; for the latter, give var_power."
    return Note(message, BoundaryWarning)


def aliasing_note(
    aliased: NullSpace, names: Sequence[str], absorbers: Sequence[Sequence[str]] = ()
) -> str:
    """`absorbers` has the absorbed factors that take part, for each of the first columns."""
    reasons = []
    for column, direction, factors in zip_longest(aliased.columns, aliased.directions.T, absorbers):
        sources = [repr(names[k]) for k in np.flatnonzero(direction).tolist() if k != column]
        reason = f"depends on {listing(sources)}" if sources else "is zero in every row"
        if factors:
            effects = f"the effects of {' and '.join(map(repr, factors))}"
            reason = f"{reason} and {effects}" if sources else f"is absorbed by {effects}"
        reasons.append(f"{names[column]!r} {reason}")
    lead = (
        "1 column is aliased and gets"
        if len(reasons) == 1
        else f"{len(reasons):,} columns are aliased and get"
    )
    return f"{lead} NaN: {listing(reasons, '; ')}."


def _diluted_dispersion(solution: Solution, df_scale: float) -> str:
    """Rows that are fitted exactly add to the degrees of freedom, and nothing to the residuals."""
    df_others = df_scale - solution.n_separated_rows + len(solution.separated)
    if not 0 < df_others < 0.95 * df_scale:
        return ""
    return (
        " The estimated dispersion counts those rows, as in R and statsmodels, so the other "
        f"standard errors should be about {(df_scale / df_others) ** 0.5:.3g} times as large."
    )


def _no_convergence(solution: Solution, settings: Settings) -> str:
    history = solution.history
    if solution.separation_unsettled:
        return (
            "The fit did not converge: it fits some rows all but exactly, and the linear programme "
            "that tests for separation failed or was lost in rounding, so some estimates may be "
            "infinite. Rescale the columns, look for far outliers, or merge rare levels."
        )
    if history.iterations >= settings.max_iterations:
        cause = f"it reached the limit of maxiter={settings.max_iterations}"
        remedy = "Raise maxiter"
    else:
        cause, remedy = "no step improved it further", "Try start_params or another link"
    return (
        f"The fit did not converge: {cause}, about {history.distances[-1]:.2g} standard errors "
        f"from the optimum. {remedy}."
    )
