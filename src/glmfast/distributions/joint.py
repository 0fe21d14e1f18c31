"""A distribution whose several predictors are fitted together, by its rows' terms."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator

from glmfast import _core
from glmfast._types import Floats, Indices, Mask
from glmfast.design.inputs import Encoding
from glmfast.design.matrix import Design
from glmfast.distributions.base import Distribution
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import InputError, Note
from glmfast.records.checks import Section
from glmfast.runtime import threads_for
from glmfast.solver.joint_problem import JointObjective, Kernel, ParameterBlock, Problem, RowTerms
from glmfast.solver.rows import Rows


class UnboundedLikelihood(InputError):
    """Raised by `terms`, which knows a row only by its response."""

    def __init__(self, message: str, response: float = math.nan) -> None:
        super().__init__(message)
        self.response = response


class JointDistribution(Distribution):
    """By default each formula makes one predictor, and the own parameters follow as constant ones.

    Its form is what sets it apart within its kind, such as its classes, and goes into a file.
    """

    prefixes: ClassVar[tuple[str, ...]] = ("",)  # of each formula's coefficients
    form_schema: ClassVar[Section]
    concave = False  # whether the likelihood has one peak, and an information that is definite
    own_names: Sequence[str] = ()

    # What a model supplies, besides the methods of `Distribution`.

    @property
    def form(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_form(cls, form: Mapping[str, Any]) -> Self:
        return cls(**form)

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        """In NumPy, unless the model has a `kernel`."""
        if (kernel := self.kernel(response)) is None:
            raise NotImplementedError
        model, threads = kernel(eta[-1, :1].sum()), threads_for(eta.size)
        found = _core.joint_terms(model, eta, information, threads)
        return RowTerms(found[0], found[1 : 1 + len(eta)], found[1 + len(eta) :])

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        """Values of the objective's parameters. Each is tried, and the best result kept."""
        raise NotImplementedError

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        """A random response for one observation of each row."""
        raise NotImplementedError

    # What it may change.

    def terms_of(self, rows: Rows, eta: Floats, information: bool) -> RowTerms:
        """In the place of `terms`, where those need the rows' trials or events too."""
        return self.terms(rows.response, eta, information)

    def information_units(self, rows: Rows) -> Sequence[float] | None:
        return None

    def kernel(self, response: Floats) -> Kernel | None:
        return None

    def further_starts(self, objective: JointObjective, near: Floats) -> Iterable[Floats]:
        return ()

    def positions(self, widths: Sequence[int]) -> list[Indices]:
        """Of each formula's parameters, as in `LinearPredictor`."""
        ends = np.cumsum(widths)
        return [np.arange(end - n, end)[np.newaxis] for n, end in zip(widths, ends, strict=True)]

    def n_parameters(self, widths: Sequence[int]) -> int:
        return sum(widths) + len(self.own_names)

    def n_null_parameters(self) -> int:
        """With an intercept in each formula."""
        return self.n_parameters([1] * len(self.prefixes))

    def names(self, encodings: Sequence[Encoding]) -> list[str]:
        pairs = zip(self.prefixes, encodings, strict=True)
        return [*(f"{p}{name}" for p, e in pairs for name in e.column_names), *self.own_names]

    def predictors(self, encodings: Sequence[Encoding]) -> tuple[LinearPredictor, ...]:
        positions = self.positions([len(encoding.column_names) for encoding in encodings])
        return tuple(map(LinearPredictor, encodings, positions, self.prefixes))

    def informative_rows(self, formula: int, rows: Rows) -> Mask | bool:
        """Those that bear on a formula's coefficients, and so decide which are aliased."""
        return True

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        """Of the parameters that run off, those that are separated; and notes on the others."""
        return running, []

    def problem(self, by_formula: Sequence[Rows]) -> Problem:
        first, widths = by_formula[0], [rows.n_columns for rows in by_formula]
        designs = [rows.design for rows in by_formula]
        informative = [self.informative_rows(k, first) for k in range(len(by_formula))]
        places = [(k, row) for k, own in enumerate(self.positions(widths)) for row in own]
        offsets = [by_formula[k].offset for k, _ in places]
        size = self.n_parameters(widths)
        for position in range(size - len(self.own_names), size):
            places.append((len(designs), np.array([position])))
            designs.append(Design(len(first), (np.broadcast_to(1.0, len(first)),)))
            offsets.append(None)
        blocks = tuple(ParameterBlock(k, row, (n,)) for n, (k, row) in enumerate(places))
        ranked: list[Mask | bool | None] = [*informative, *[None] * len(self.own_names)]
        return Problem(self, without_columns(first, offsets), tuple(designs), tuple(ranked), blocks)

    # What follows from those.

    def stacked(self, eta: Floats) -> Floats:
        """With the own parameters as further predictors, as `terms` takes them."""
        return np.vstack([eta, np.repeat(self.own[:, np.newaxis], eta.shape[1], axis=1)])

    def log_likelihoods(self, rows: Rows, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.terms_of(rows, self.stacked(eta), False).log_likelihood

    def draw(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        sizes = 1.0 if rows.trials is None else rows.trials
        if np.any((rows.prior_weights != sizes) & (rows.prior_weights > 0)):
            raise InputError(
                "a row with a weight stands for several responses of this model, which cannot be "
                "drawn as one. Use kind='cases'."
            )
        return self.draw_one(generator, rows, eta)


def without_columns(rows: Rows, offsets: Sequence[Floats | None]) -> Rows:
    """As a `Problem` has them, with an offset for each predictor."""
    offset = None
    if any(own is not None for own in offsets):
        offset = np.column_stack([np.zeros(len(rows)) if own is None else own for own in offsets])
    return replace(rows, design=Design(len(rows), threads=rows.design.threads), offset=offset)
