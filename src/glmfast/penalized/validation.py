"""Cross-validation of a path."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from glmfast._types import Floats
from glmfast.families import Family
from glmfast.penalized.folds import Fold
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows


def cross_validate(
    family: Family, folds: Sequence[Fold], follow: Callable[[Rows], list[Floats]]
) -> tuple[Floats, Floats]:
    """The held-out mean deviance of each model that `follow` fits, and its standard error."""
    losses, weights = [], []
    for training, test in folds:
        held_out, path = Objective(test, family), follow(training)
        weights.append(test.totals.weight)
        losses.append(
            [held_out.summarize(b, Information.none).objective / weights[-1] for b in path]
        )
    with np.errstate(all="ignore"):  # a held-out row may get a mean that is not valid
        means = np.average(losses, axis=0, weights=weights)
        variances = np.average((np.array(losses) - means) ** 2, axis=0, weights=weights)
        return means, np.sqrt(variances / (len(folds) - 1))
