"""What the distributions of a response that is one of several classes share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from glmfast._types import Floats
from glmfast.distributions.base import Quantity
from glmfast.distributions.joint import JointDistribution
from glmfast.errors import InputError, listing
from glmfast.families import links
from glmfast.records.checks import require
from glmfast.solver.rows import Rows


class ClassDistribution(JointDistribution):
    """The response is a row's place among the classes, or has a column with each class's share."""

    is_categorical, concave = True, True

    def __init__(self, classes: Sequence[Any]) -> None:
        require(len(set(classes)) == len(classes) > 1, "it needs two or more different classes")
        self.classes = tuple(classes)

    def chances(self, eta: Floats) -> Floats:
        """A row for each class."""
        raise NotImplementedError

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        chances = Quantity(links.Logit(), self.classes)
        return {"probabilities": chances, "mean": Quantity(links.Identity())}

    def predict(self, which: str, eta: Floats) -> Floats:
        if which == "probabilities":
            return self.chances(eta)
        if not all(isinstance(level, int | float) for level in self.classes):
            raise InputError(
                "classes that are not numbers have no mean. Use which='probabilities'."
            )
        return np.array(self.classes, np.float64) @ self.chances(eta)

    def variance(self, eta: Floats) -> Floats:
        chances = self.chances(eta)
        return chances * (1 - chances)

    def averaging_weights(self, rows: Rows) -> Floats:
        return rows.prior_weights

    def observed(self, rows: Rows) -> Floats:
        if rows.response.ndim == 2:
            return rows.response.T
        return np.equal.outer(np.arange(len(self.classes)), rows.response).astype(np.float64)

    def log_likelihoods(self, rows: Rows, eta: Floats) -> Floats:
        from scipy.special import xlogy

        return xlogy(self.observed(rows), self.chances(eta)).sum(axis=0)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        """Classes without an order have no sign."""
        from scipy.special import rel_entr

        return 2 * np.maximum(rel_entr(self.observed(rows), self.chances(eta)).sum(axis=0), 0)

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        chances = self.chances(eta)
        if rows.trials is None:
            passed = generator.random(len(rows)) > chances.cumsum(axis=0)[:-1]
            return passed.sum(axis=0).astype(np.float64)
        if np.any(rows.trials % 1):
            raise InputError("classes can be drawn only for whole numbers of trials.")
        counts = generator.multinomial(rows.trials.astype(np.int64), (chances / chances.sum(0)).T)
        return counts / np.maximum(rows.trials, 1)[:, np.newaxis]


def require_classes(name: str, classes: Sequence[Any], rows: Rows) -> None:
    if len(classes) < 2:
        raise InputError(
            f"{name!r} has only the class {classes[0]!r}, so there is nothing to model."
        )
    sizes = class_sizes(rows, len(classes))
    if empty := [repr(level) for level, size in zip(classes, sizes, strict=True) if not size]:
        raise InputError(
            f"{name!r} has no observations of {listing(empty)}, so their chance cannot be "
            "estimated. Remove that class, or merge it with another."
        )


def class_sizes(rows: Rows, count: int) -> Floats:
    if rows.response.ndim == 2:
        return np.einsum("i,ij", rows.prior_weights, rows.response)
    return np.bincount(rows.response.astype(np.int64), rows.weights, count).astype(np.float64)
