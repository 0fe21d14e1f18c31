"""The folds of a cross-validation. A fold is a vector of weights, so X is not copied."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.design.inputs import RowLabels
from glmfast.errors import DataWarning, InputError, Note, NothingToEstimate
from glmfast.families import Family
from glmfast.fitting.preparation import refuse_empty_response
from glmfast.solver.rows import Rows

# NumPy's limit for drawing without replacement. Folds of more are of equal size anyway.
_MOST_DEALT = 10**9
_ROWS_PER_COLUMN_OF_A_TABLE = 50


class Fold(NamedTuple):
    training: Rows
    test: Rows


def read_folds(
    cv: Any, rows: Rows, labels: RowLabels, family: Family, groups: Any, seed: int
) -> tuple[list[Fold], list[Note]]:
    is_splitter = hasattr(cv, "split") and not isinstance(cv, str)
    is_predefined = hasattr(cv, "test_fold")
    if groups is not None and (is_predefined or not is_splitter):
        raise InputError("groups are for a splitter such as scikit-learn's GroupKFold.")
    cells, notes = _Outcomes.of(rows, family), []
    if isinstance(cv, Integral):
        count, generator = options.whole_number("cv", cv, 2), np.random.default_rng(seed)
        if cells.are_shared and _whole(cells.counts):
            folds = [cells.fold(held) for held in cells.dealt(count, family, generator)]
        else:
            folds = [_of_rows(rows, *pair) for pair in _shuffled(count, rows, family, generator)]
            notes = _whole_rows(cells, "Whole-number frequencies are split as observations.")
    else:
        pairs = _of_splitter(cv, rows, labels, groups) if is_splitter else _among_used(cv, labels)
        folds = [_of_rows(rows, *pair) for pair in pairs]
        if is_splitter and not is_predefined and groups is None:
            notes = _whole_rows(cells, "A number as cv splits them as observations.")
    _refuse_useless(folds, family)
    if not notes and groups is None and _is_table_of_counts(rows):
        text = (
            "The var_weights look like the counts of a table. The folds hold out all of a row's "
            "weight at once, which favours a large alpha. If they are counts, pass them as "
            "freq_weights."
        )
        notes = [Note(text, DataWarning)]
    return folds, notes


def _is_table_of_counts(rows: Rows) -> bool:
    """Whole responses with whole weights, in so few rows that each fold lacks some of the cells."""
    weights = rows.variance_weights
    if rows.trials is not None or len(rows) > _ROWS_PER_COLUMN_OF_A_TABLE * rows.n_columns:
        return False
    return _whole(rows.response) and _whole(weights) and weights.mean() > 5


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """Sets of identical observations: a row, or else its successes and its failures."""

    rows: Rows
    owners: Indices  # the row of each
    response: Floats
    weights: Floats
    counts: Floats

    @classmethod
    def of(cls, rows: Rows, family: Family) -> _Outcomes:
        owners, y = np.arange(len(rows)), rows.response
        trials = _independent_trials(rows, family)
        if trials is None:
            return cls(rows, owners, y, rows.prior_weights, rows.observation_counts)
        shares = np.concatenate([y, 1 - y])
        return cls(
            rows,
            np.tile(owners, 2),
            np.repeat([1.0, 0.0], len(rows)),
            shares * np.tile(rows.prior_weights, 2),
            shares * np.tile(rows.observation_counts * trials, 2),
        )

    @property
    def are_shared(self) -> bool:
        """Whether some row stands for several observations."""
        return bool(np.bincount(self.owners, self.counts).max() > 1.5)

    def dealt(self, count: int, family: Family, generator: np.random.Generator) -> Iterator[Floats]:
        """The share of each cell that each fold holds out, as if its observations were shuffled."""
        counts = np.rint(self.counts)
        _refuse_too_few(counts.sum(), "observations", count)
        left, first = counts.copy(), (self.response > 0.5) & _is_binary(family)
        for remaining in range(count, 0, -1):
            held, size = np.zeros(len(left)), left.sum() // remaining
            # Each fold gets its share of both classes.
            of_first = max(left[first].sum() // remaining, size - left[~first].sum())
            for members, wanted in ((first, of_first), (~first, size - of_first)):
                held[members] = _draw(left[members], wanted, generator)
            left -= held
            yield held / np.maximum(counts, 1)

    def fold(self, held: Floats) -> Fold:
        tested, kept = np.flatnonzero(held), self.weights * (1 - held)
        weights, response = kept.reshape(-1, len(self.rows)).sum(axis=0), self.rows.response
        if len(self.owners) > len(self.rows):
            successes = kept[: len(self.rows)]
            response = np.divide(successes, weights, response.copy(), where=weights > 0)
        test = self.rows.take(self.owners[tested])
        return Fold(
            replace(self.rows, response=response, weights=weights),
            replace(test, response=self.response[tested], weights=(self.weights * held)[tested]),
        )


def _independent_trials(rows: Rows, family: Family) -> Floats | None:
    """With a dispersion a row's trials belong together. Weights on 0 and 1 may be a survey's."""
    if not _is_binary(family) or family._has_dispersion:
        return None
    trials, y = rows.trials, rows.response
    if trials is None and np.any((y > 0) & (y < 1)):
        trials = rows.variance_weights
    return trials if trials is not None and _whole(trials) and _whole(trials * y) else None


def _draw(counts: Floats, size: float, generator: np.random.Generator) -> Any:
    if not size:
        return 0
    if counts.sum() < _MOST_DEALT:
        return generator.multivariate_hypergeometric(counts.astype(np.int64), int(size))
    return generator.binomial(counts.astype(np.int64), size / counts.sum())


def _whole_rows(cells: _Outcomes, remedy: str) -> list[Note]:
    if not cells.are_shared:
        return []
    text = (
        "The folds hold out all of a row's frequency or trials at once, so they test how well "
        f"unseen rows are predicted, which favours a large alpha in a table of counts. {remedy}"
    )
    return [Note(text, DataWarning)]


def _of_rows(rows: Rows, train: Indices, test: Indices) -> Fold:
    weights = rows.prior_weights * np.bincount(train, minlength=len(rows))
    return Fold(replace(rows, weights=weights), rows.take(np.sort(test)))


def _shuffled(
    count: int, rows: Rows, family: Family, generator: np.random.Generator
) -> Iterator[tuple[Indices, Indices]]:
    order = generator.permutation(np.flatnonzero(rows.prior_weights > 0))
    _refuse_too_few(len(order), "rows", count)
    if _is_binary(family):  # so that each fold gets its share of both classes
        order = order[np.argsort(rows.response[order], kind="stable")]
    return ((np.delete(order, slice(k, None, count)), order[k::count]) for k in range(count))


def _of_splitter(
    splitter: Any, rows: Rows, labels: RowLabels, groups: Any
) -> list[tuple[Indices, Indices]]:
    """It sees the rows in use, unless it has a fold for each of the given rows already."""
    size = len(splitter.test_fold) if hasattr(splitter, "test_fold") else len(rows)
    if size != len(rows):
        if size != labels.n_given:
            raise InputError(
                f"the predefined split has {size:,} rows, but the data have {labels.n_given:,}. "
                "Give a fold for each row."
            )
        return _among_used(splitter.split(), labels)
    if groups is not None and np.shape(groups) != (labels.n_given,):
        raise InputError(f"groups needs a value for each of the {labels.n_given:,} rows.")
    if groups is not None and labels.kept is not None:
        groups = np.asarray(groups)[labels.kept]
    try:
        pairs = list(splitter.split(np.empty((size, 0)), rows.response, groups))
    except ValueError as error:
        raise InputError(f"cv cannot split the {size:,} rows in use: {error}") from error
    return _among_used(pairs, RowLabels(size))


def _among_used(pairs: Any, labels: RowLabels) -> list[tuple[Indices, Indices]]:
    """From positions among the given rows."""
    places = np.full(labels.n_given, -1)
    places[~labels.dropped()] = np.arange(labels.n_used)
    try:
        folds = [(places[train], places[test]) for train, test in pairs]
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "cv must be a number of folds, a scikit-learn splitter, or pairs of training and "
            f"test positions among the {labels.n_given:,} rows."
        ) from None
    return [(train[train >= 0], test[test >= 0]) for train, test in folds]


def _refuse_too_few(size: float, units: str, count: int) -> None:
    if count > size:
        raise InputError(f"there are only {size:,.0f} {units} for the {count:,} folds.")


def _refuse_useless(folds: list[Fold], family: Family) -> None:
    if not folds:
        raise InputError("cv gives no folds. If it is a generator, it may have been used up.")
    for number, (training, test) in enumerate(folds, 1):
        for rows, purpose in ((training, "train"), (test, "test")):
            if not rows.totals.n_rows:
                raise InputError(f"fold {number} has no rows to {purpose} on. Use other folds.")
        try:
            refuse_empty_response(training, family, "the response")
        except NothingToEstimate:
            raise InputError(
                f"the training rows of fold {number} hold only one class, or only zeros. Use fewer "
                "folds, or a stratified splitter."
            ) from None


def _is_binary(family: Family) -> bool:
    return family._variance.means == (0, 1)


def _whole(values: Floats) -> bool:
    return bool(np.allclose(values, np.rint(values), rtol=1e-12, atol=1e-6))
