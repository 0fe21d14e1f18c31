"""All that marginal effects and effect displays know of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.families import Family
from glmfast.inference.estimability import generic_weights
from glmfast.inference.scenarios import Variables, variables_of
from glmfast.joint.count_fit import CountFit
from glmfast.joint.fit import JointFit
from glmfast.joint.multinomial import ClassFit
from glmfast.joint.ordinal import OrdinalFit
from glmfast.results.estimates import Estimates
from glmfast.results.fit import Fit, require_fit

# From each formula's predictors, and a weight for each row: the weighted sum of each outcome's
# mean; for each formula its Jacobian, by outcome, predictor and row; and its derivatives by the
# parameters that are in no predictor.
MeanSums = Callable[[list[Floats], Floats], tuple[Floats, list[Floats], Floats]]


@dataclass(frozen=True, eq=False)
class LinearPredictors:
    """Those that one formula makes: one, or one for each class but the baseline.

    `coefficients`, `aliased` and `separated` have a row for each column of the design, and a column
    for each predictor. The last two are generic directions among those that the data leave open.
    """

    variables: Variables
    positions: Indices  # among the parameters, with a row for each predictor
    coefficients: Floats
    aliased: Floats
    separated: Floats


@dataclass(frozen=True, eq=False)
class MeanModel:
    formulas: Sequence[LinearPredictors]
    outcomes: Sequence[Any]
    sums: MeanSums
    estimates: Estimates
    family: Family | None = None  # of a GLM, whose one mean is the inverse link of one predictor


def mean_model(fit: Fit | JointFit, purpose: str) -> MeanModel:
    return _of_joint(fit, purpose) if isinstance(fit, JointFit) else glm_mean_model(fit, purpose)


def glm_mean_model(fit: Fit, purpose: str) -> MeanModel:
    training = require_fit(fit, purpose)._trained_in_memory(purpose)
    training.check_unchanged()
    estimates, family, rows = fit._estimates, fit.family, training.rows
    per_trial = family._variance.means == (0, 1)
    counts = rows.prior_weights if per_trial else rows.observation_counts
    (variables,) = variables_of([training.inputs], [rows.design], [rows.offset], counts)
    positions = np.arange(len(estimates.coefficients))[np.newaxis]
    directions = (direction[:, np.newaxis] for direction in _open_directions(estimates))
    formula = LinearPredictors(
        variables, positions, estimates.coefficients[:, np.newaxis], *directions
    )
    sums = partial(_glm_sums, family, positions.size)
    return MeanModel([formula], ["mean"], sums, estimates, family)


def _glm_sums(
    family: Family, n_parameters: int, eta: list[Floats], weights: Floats
) -> tuple[Floats, list[Floats], Floats]:
    own, link = eta[0][0], family.link
    total = np.array([np.sum(weights * link.inverse(own))])
    jacobian = (weights * link.inverse_deriv(own)).reshape(1, 1, -1)
    return total, [jacobian], np.zeros((1, n_parameters))


def _of_joint(fit: JointFit, purpose: str) -> MeanModel:
    training = fit._trained(purpose)
    training.check_unchanged()
    rows, inputs, formulas = training.rows, training.inputs, []
    counts = rows.prior_weights if isinstance(fit, ClassFit) else rows.observation_counts
    offsets = [fit._offset(k) for k in range(len(inputs))]
    designs = [own.design for own in inputs]
    aliased, separated = _open_directions(fit._estimates)
    if isinstance(fit, CountFit) and fit._dispersed:
        separated = _holding_alpha(fit._estimates.separated.directions)
    for k, variables in enumerate(variables_of(inputs, designs, offsets, counts)):
        positions = fit._places(k)
        directions = [aliased[positions].T, separated[positions].T]
        if isinstance(fit, OrdinalFit):
            for direction in directions:
                direction[0] *= -1  # a threshold has the intercept's place, and moves against it
        formulas.append(LinearPredictors(variables, positions, fit._coefficients(k), *directions))
    return MeanModel(formulas, fit._outcomes, fit._averages, fit._estimates)


def _open_directions(estimates: Estimates) -> list[Floats]:
    spaces = estimates.aliased, estimates.separated
    return [space.directions @ generic_weights(len(space)) for space in spaces]


def _holding_alpha(directions: Floats) -> Floats:
    """A generic direction that leaves log(alpha), the last parameter, where it is. Where alpha
    grows without bound the count part's intercept falls with it, and the means stay finite."""
    weights, last = generic_weights(directions.shape[1]), directions[-1]
    sizes = np.abs(directions) @ weights
    if last.any():
        weights -= last * (last @ weights) / (last @ last)
    direction = directions @ weights
    return np.where(np.abs(direction) > 1e-9 * sizes, direction, 0.0)
