"""Cross-validation. A fold is a vector of weights, so X is not copied."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.design.inputs import RowLabels
from glmfast.errors import InputError, NothingToEstimate
from glmfast.families import Family
from glmfast.models.preparation import refuse_empty_response, refuse_weightless
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows

Folds = list[tuple[Indices, Indices]]


def read_folds(
    cv: Any, rows: Rows, labels: RowLabels, family: Family, groups: Any, seed: int
) -> Folds:
    """Rows to train and to test on. A splitter sees the rows in use; pairs count all given."""
    if groups is not None and not hasattr(cv, "split"):
        raise InputError("groups are for a splitter such as scikit-learn's GroupKFold.")
    if isinstance(cv, Integral):
        folds = _shuffled(options.whole_number("cv", cv, 2), rows, family, seed)
    elif hasattr(cv, "split") and not isinstance(cv, str):
        if groups is not None and np.shape(groups) != (labels.n_given,):
            raise InputError(f"groups needs a value for each of the {labels.n_given:,} rows.")
        if groups is not None and labels.kept is not None:
            groups = np.asarray(groups)[labels.kept]
        folds = list(cv.split(np.empty((len(rows), 0)), rows.response, groups))
    else:
        places = np.full(labels.n_given, -1)
        places[slice(None) if labels.kept is None else labels.kept] = np.arange(len(rows))
        try:
            folds = [(places[train], places[test]) for train, test in cv]
        except (TypeError, ValueError, IndexError):
            raise InputError(
                "cv must be a number of folds, a scikit-learn splitter, or pairs of training and "
                "test positions."
            ) from None
        folds = [(train[train >= 0], test[test >= 0]) for train, test in folds]
    for number, (train, test) in enumerate(folds, 1):
        try:
            refuse_weightless(training := training_rows(rows, train))
            refuse_empty_response(training, family, "the response")
        except NothingToEstimate:
            raise InputError(
                f"the training rows of fold {number} hold only one class, or only zeros. Use fewer "
                "folds, or a stratified splitter."
            ) from None
        if not rows.prior_weights[test].any():
            raise InputError(f"fold {number} has no rows to test on. Use fewer folds.")
    return folds


def training_rows(rows: Rows, train: Indices) -> Rows:
    return replace(rows, weights=rows.prior_weights * np.bincount(train, minlength=len(rows)))


def cross_validate(
    rows: Rows, family: Family, folds: Folds, follow: Callable[[Rows], list[Floats]]
) -> tuple[Floats, Floats]:
    """The held-out mean deviance of each model that `follow` fits, and its standard error."""
    losses, weights = [], []
    for train, test in folds:
        held_out = Objective(rows.take(np.sort(test)), family)
        path = follow(training_rows(rows, train))
        weights.append(held_out.rows.totals.weight)
        losses.append(
            [held_out.summarize(b, Information.none).objective / weights[-1] for b in path]
        )
    with np.errstate(all="ignore"):  # a held-out row may get a mean that is not valid
        means = np.average(losses, axis=0, weights=weights)
        variances = np.average((np.array(losses) - means) ** 2, axis=0, weights=weights)
        return means, np.sqrt(variances / (len(folds) - 1))


def _shuffled(count: int, rows: Rows, family: Family, seed: int) -> Folds:
    used = np.flatnonzero(rows.prior_weights > 0)
    if count > len(used):
        raise InputError(f"there are only {len(used):,} rows for the {count:,} folds.")
    order = np.random.default_rng(seed).permutation(used)
    if family._variance.means == (0, 1):  # so that each fold gets its share of both classes
        order = order[np.argsort(rows.response[order], kind="stable")]
    return [(np.delete(order, slice(k, None, count)), order[k::count]) for k in range(count)]
