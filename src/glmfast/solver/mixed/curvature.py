"""The coefficients' observed information under Laplace's approximation, with one grouping.

Differences would cost a gradient for each coefficient. As the modes follow the coefficients, a
row's η moves by x̃ = x − E'z, where E is of its level, and the log determinant bends with the
weights.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.solver.mixed.criterion import Criterion, Evaluation
from glmfast.solver.mixed.modes import Border
from glmfast.solver.mixed.structure import summed_outer, times_each
from glmfast.solver.passes import row_terms
from glmfast.solver.weight_slopes import weight_slopes

_STEP = 1e-5  # in η


def has_formula(criterion: Criterion) -> bool:
    family = criterion.nuisance.family
    is_unbounded = not (family._link_power or any(map(math.isfinite, family._ends)))
    return is_unbounded and criterion.n_nodes == len(criterion.pattern.structure.factors) == 1


def coefficient_information(design: Design, point: Evaluation, border: Border) -> Floats:
    """`border` is of that design at the point."""
    objective, found = point.objective, point.found
    structure, system, (root,) = objective.pattern.structure, found.system, objective.roots
    rows, family, (factor,) = objective.rows, objective.family, structure.factors
    yields = times_each(root[np.newaxis], structure.split(border.slopes)[0])  # E
    first = weight_slopes(rows, family, found.eta, found.scores, system.weights)
    beside = found.eta + _STEP
    second = weight_slopes(
        rows,
        family,
        beside,
        *row_terms(rows, family, beside, "score", "information", observed=True),
    )
    second -= first
    second /= 2 * _STEP * objective.scale
    first /= objective.scale

    # A row's z, in the units in which its level's effects are standard normal given the data.
    spreads = times_each(root[np.newaxis], system.cholesky.first_roots)
    whitened = [
        structure.add_effects([spreads[:, :, a]], np.zeros(len(rows))) for a in range(len(root))
    ]
    information = border.information.copy()
    for a, b in combinations_with_replacement(range(len(root)), 2):
        values = first * whitened[a] * whitened[b]
        sums = design.group_sums(values, *factor.levels)
        sums -= times_each(structure.sums(values)[0][:, np.newaxis], yields)[:, 0]
        information -= summed_outer(sums, sums) / (2 if a == b else 1)

    leverages = np.sum([own * own for own in whitened], axis=0)
    weights = objective.times(system.solve(objective.transposed_times(leverages * first)))
    weights *= first
    weights /= -2
    weights += leverages * second
    columns = [1.0] if factor.slopes is None else factor.slopes.T
    crossed = np.stack([design.group_sums(weights * z, *factor.levels) for z in columns], 1)
    crossed -= times_each(structure.gram(weights).own[0], yields) / 2
    shared = summed_outer(*(own.reshape(-1, design.n_columns) for own in (crossed, yields)))
    return information + design.gram(weights) - shared - shared.T
