"""From the inputs and options of a model with several predictors to the parts of its fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import Inputs, refuse_too_wide
from glmfast.design.matrix import Design
from glmfast.distributions.joint import JointDistribution, UnboundedLikelihood
from glmfast.errors import InputError, Note, warn_of
from glmfast.fitting.facts import common_facts
from glmfast.fitting.joint_estimator import JointEstimator, joint_scores
from glmfast.fitting.notes import solution_notes
from glmfast.fitting.options import FitOptions, read_start
from glmfast.fitting.preparation import combined_weights, refuse_weightless, row_notes, total_offset
from glmfast.fitting.wald_estimates import infer
from glmfast.fitting.weight_notes import outcome_weight_notes
from glmfast.progress import tracking
from glmfast.results.changes import DesignChecksum
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.joint_solve import SolvedProblem, solve_problem
from glmfast.solver.rows import Clusters, Rows


class Response(NamedTuple):
    """What a model makes of its inputs, once it has checked them."""

    distribution: JointDistribution
    rows: Rows  # from `weighted_rows`
    notes: Sequence[Note] = ()


Prepare = Callable[[Sequence[Inputs]], Response]


def weighted_rows(inputs: Inputs, response: Floats, trials: Floats | None = None) -> Rows:
    """Without columns or an offset."""
    frequencies = None if inputs.freq_weights is None else inputs.freq_weights.values
    weights = combined_weights(inputs, trials)
    rows = Rows(Design(len(response)), response, weights, None, frequencies, trials)
    refuse_weightless(rows)
    return rows


def fit_joint(
    kind: type[Fit],
    prepare: Prepare,
    inputs: Sequence[Inputs],
    clusters: Sequence[Clusters],
    chosen: FitOptions,
    start_params: Any,
    max_coefficients: int,
    model: Any,
) -> Parts:
    """It gives the warnings too. `model` is the `JointModel`, if there is one."""
    distribution, rows, _ = response = prepare(inputs)
    encodings = [own.encoding for own in inputs]
    size = distribution.n_parameters([own.design.n_columns for own in inputs])
    refuse_too_wide({"the formula": size}, max_coefficients)
    names = distribution.names(encodings)
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise InputError(f"two coefficients would be named {twice!r}. Rename a column or a level.")
    start = None if start_params is None else read_start(start_params, names)
    by_formula = tuple(
        replace(
            rows, design=own.design.using_threads(chosen.threads), offset=total_offset(own, None)
        )
        for own in inputs
    )
    with tracking("Fitting", "passes", chosen.progress):
        try:
            solved = solve_problem(distribution.problem(by_formula), chosen.settings, start)
        except UnboundedLikelihood as error:
            row = inputs[0].labels.position(int(np.argmax(rows.response == error.response)))
            raise InputError(f"{error} The first such response is in row {row}.") from None
    parts = _parts(kind, response, by_formula, solved, model, inputs, clusters, chosen)
    warn_of(parts.facts.notes)
    return parts


def _parts(
    kind: type[Fit],
    response: Response,
    by_formula: tuple[Rows, ...],
    solved: SolvedProblem,
    model: Any,
    inputs: Sequence[Inputs],
    clusters: Sequence[Clusters],
    chosen: FitOptions,
) -> Parts:
    (distribution, rows, own_notes), encodings = response, [own.encoding for own in inputs]
    solution, objective, totals = solved.solution, solved.objective, rows.totals
    names = distribution.names(encodings)
    distribution = distribution.with_own(
        solution.coefficients[len(names) - len(distribution.own_names) :]
    )
    scores_of = partial(joint_scores, solved)
    inferred = infer(
        solution, objective.rows, clusters, chosen, names, scores_of, objective.of_parameters
    )
    predictors = distribution.predictors(encodings)

    notes = [*dict.fromkeys(note for own in inputs for note in own.notes), *own_notes]
    notes += row_notes(rows, inputs[0].labels.n_given) + inferred.notes
    if chosen.covariance.kind == "nonrobust":
        notes += outcome_weight_notes(rows)
    if running := [names[k] for k in np.flatnonzero(inferred.estimates.is_separated).tolist()]:
        pairs = zip(predictors, by_formula, strict=True)
        eta = np.vstack([p.values(r.design, r.offset, solution.coefficients) for p, r in pairs])
        running, explained = distribution.explain_limits(running, eta)
        notes += explained
    notes += solution_notes(solution, chosen.settings, names, running)
    facts = common_facts(inputs[0].response.name, solution, totals, chosen, inferred, notes)
    checks = [DesignChecksum.of(own.design).check for own in inputs]
    training = Training(by_formula, tuple(inputs), checks)
    conclude = partial(_parts, kind, response, by_formula, solved, model)
    estimator = JointEstimator(
        by_formula, distribution, predictors, solved, chosen, model, conclude
    )
    return Parts(
        kind._kind, names, predictors, distribution, inferred.estimates, facts, estimator, training
    )
