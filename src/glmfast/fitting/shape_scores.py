"""Each row's influence on an estimated α or Tweedie power, for its robust standard error."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.families import Family
from glmfast.fitting.sandwich import Scores
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.passes import leverages, row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution
from glmfast.solver.stream import AnyRows

# Of the logarithms of α, of the power less one and of φ. Central differences then keep six digits.
_STEP = 1e-3


def shape_influence(
    rows: AnyRows, shaped: ShapedSolution, with_leverages: bool
) -> Callable[[Rows], Scores]:
    """All parameters' scores, times the shape's row of the inverse of their information."""
    information = rows.total(partial(_information, shaped))[0]
    direction = inverse_of_indefinite(information)[shaped.solution.basis.rank]
    return partial(
        _influence, shaped, direction * _distance_from_limit(shaped.family), with_leverages
    )


def _influence(
    shaped: ShapedSolution, direction: Floats, with_leverages: bool, rows: Rows
) -> Scores:
    solution, rank = shaped.solution, shaped.solution.basis.rank
    eta = rows.linear_predictor(solution.coefficients)
    working = rows.in_basis(solution.basis)
    values = working.design.times(direction[:rank])
    values *= _terms(shaped, rows, eta, np.zeros(2))[1]
    for step, weight in zip(_STEP * np.eye(2), direction[rank:], strict=False):
        above, below = (_terms(shaped, rows, eta, side * step)[0] for side in (1, -1))
        values += weight * (above - below) / (2 * _STEP)
    scores = Scores(Design(len(rows), (np.broadcast_to(1.0, len(rows)),)), values[np.newaxis])
    if not with_leverages:
        return scores
    found = leverages(working, shaped.family, eta, solution.inverse_information)
    return scores._replace(leverages=found)


def _information(shaped: ShapedSolution, rows: Rows) -> tuple[Floats]:
    """Of the coefficients, then the shape, then any dispersion."""
    solution, count = shaped.solution, 1 + shaped.family._has_dispersion
    design, eta = solution.basis.apply(rows.design), rows.linear_predictor(solution.coefficients)
    rank, steps = design.n_columns, _STEP * np.eye(2)
    terms = partial(_terms, shaped, rows, eta)
    matrix, centre = np.empty((rank + count, rank + count)), terms(np.zeros(2))[0].sum()
    (weights,) = row_terms(rows, shaped.family, eta, "information", observed=True)
    matrix[:rank, :rank] = design.gram(weights) / shaped.dispersion
    for k in range(count):
        (above, scores_above), (below, scores_below) = terms(steps[k]), terms(-steps[k])
        cross = design.transposed_times(scores_below - scores_above) / (2 * _STEP)
        matrix[rank + k, :rank] = matrix[:rank, rank + k] = cross
        matrix[rank + k, rank + k] = (2 * centre - above.sum() - below.sum()) / _STEP**2
    if count == 2:
        both = sum(terms(side * steps.sum(axis=0))[0].sum() for side in (1, -1))
        along = (2 * centre - both) / _STEP**2
        matrix[-1, -2] = matrix[-2, -1] = (along - matrix[-1, -1] - matrix[-2, -2]) / 2
    return (matrix,)


def _terms(
    shaped: ShapedSolution, rows: Rows, eta: Floats, shifts: Floats
) -> tuple[Floats, Floats]:
    """Each row's log-likelihood and its score in η, with the shape and the dispersion shifted."""
    family, dispersion = shaped.family, shaped.dispersion * math.exp(shifts[1])
    shape = family._variance.shape + _distance_from_limit(family) * math.expm1(shifts[0])
    family = family._with(**{str(family._shape_name): shape})
    scores, deviances = row_terms(rows, family, eta, "score", "deviance")
    weights = np.where(rows.prior_weights > 0, rows.variance_weights, 1.0)
    peaks = family._saturated_log_likelihood(rows.response, weights, dispersion)
    return rows.observation_counts * peaks - deviances / (2 * dispersion), scores / dispersion


def _distance_from_limit(family: Family) -> float:
    """α is above 0, and the Tweedie power above 1."""
    return family._variance.shape - family._has_dispersion
