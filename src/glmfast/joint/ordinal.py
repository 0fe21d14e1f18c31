"""Cumulative link models of ordered classes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.design.inputs import Inputs
from glmfast.design.matrix import CodedColumns, Design
from glmfast.errors import InputError, Note, listing
from glmfast.families import links
from glmfast.joint.classes import Cumulative
from glmfast.joint.fitting import JointOptions, Specified, fit_joint, read_formulas, weighted_rows
from glmfast.joint.multinomial import ClassFit, require_classes
from glmfast.joint.problem import Block, JointObjective, Problem
from glmfast.models.preparation import total_offset


def ordinal(
    formula: str,
    data: Any,
    link: Any = "logit",
    *,
    order: Sequence[Any] | None = None,
    offset: Any = None,
    **fit_options: Any,
) -> OrdinalFit:
    """Model link(P(Y ≤ k)) = threshold k − x'β. A positive coefficient favours higher classes.

    Parameters
    ----------
    formula, data
        As in `glm`, with the data in memory. The thresholds take the intercept's place.
    link
        ``"logit"``, ``"probit"`` or ``"cloglog"``.
    order
        The classes from the lowest. Needed unless they are numbers or an ordered categorical.
    offset
        Added to x'β: a column's name, or a value per row.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": ["low", "mid", "mid", "high"]}
    >>> gf.ordinal("y ~ 1", data, order=["low", "mid", "high"]).params.round(4).to_dict()
    {'low|mid': -1.0986, 'mid|high': 1.0986}
    """
    chosen, link = JointOptions.of(fit_options), links._resolve(link)
    options.one_of("link", link.name, ("logit", "probit", "cloglog"))
    (inputs,), ways = read_formulas([(formula, {"offset": offset})], data, chosen, classes=True)
    terms = inputs.encoding.terms
    if terms[0].factors:
        raise InputError(
            "the thresholds take the intercept's place, so leave '- 1' out of the formula."
        )
    classes, codes = _in_order(inputs, order)
    shift = None if inputs.offset is None else -np.column_stack([total_offset(inputs)] * 2)
    rows = weighted_rows(inputs, codes.astype(np.float64), shift)
    sizes = np.bincount(codes, rows.weights, len(classes))
    require_classes(inputs.response.name, classes, sizes)

    # The intercept's column carries the first threshold, and codes the others' distance from it.
    first, count = inputs.design.n_columns - 1, len(classes) - 2
    further = first + 1 + np.arange(count)
    places, signs = np.roll(np.arange(first + 1), 1), np.where(np.arange(first + 1) == 0, 1.0, -1.0)
    own, below = (
        np.where((c >= 0) & (c < count), c, -1).astype(np.int32) for c in (codes - 1, codes - 2)
    )
    parts = (
        inputs.design,
        *(Design(len(codes), coded=(CodedColumns(c, count),)) for c in (own, below)),
    )
    blocks = (Block(0, places, (0, 1), signs), Block(1, further, (0,)), Block(2, further, (1,)))
    to_reported = np.eye(first + 1 + count)
    to_reported[further, first] = 1
    note = (
        f"The order is {' < '.join(map(str, classes))}, and a positive coefficient favours higher "
        "classes."
    )
    specified = Specified(
        Problem(Cumulative(link, len(classes)), rows, parts, (True, None, None), blocks),
        _Start(
            link(np.cumsum(sizes)[:-1] / sizes.sum()) + np.average(total_offset(inputs) + 0 * codes)
        ),
        [*inputs.encoding.column_names[1:], *(f"{low}|{high}" for low, high in pairwise(classes))],
        {"classes": tuple(classes), "link": link.name},
        [Note(note)],
        to_reported=to_reported,
    )
    return fit_joint(OrdinalFit, specified, [inputs], ways, chosen)


def _in_order(inputs: Inputs, order: Sequence[Any] | None) -> tuple[list[Any], Indices]:
    from glmfast.design.columns import plain_level

    name, found = inputs.response.name, inputs.classes
    if inputs.response.values.ndim == 2:
        raise InputError("an ordinal response is one column. Give its counts as freq_weights.")
    codes = inputs.response.values.astype(np.int64)
    if order is None:
        if not inputs.ordered:
            raise InputError(
                f"the classes of {name!r} have no order: {listing(list(map(repr, found)))}. Pass "
                "order=[...] from the lowest, or make the column an ordered categorical."
            )
        return list(found), codes
    classes = [plain_level(level) for level in order]
    if len(set(classes)) < len(classes) or isinstance(order, str):
        raise InputError("order must list each class once.")
    if others := [repr(level) for level in found if level not in classes]:
        raise InputError(f"order lacks {listing(others)}, which {name!r} has.")
    return classes, np.array([classes.index(level) for level in found])[codes]


@dataclass(frozen=True)
class _Start:
    """No slopes, and the thresholds of the classes' shares."""

    thresholds: Floats

    def __call__(self, objective: JointObjective) -> Iterator[Floats]:
        start, first = np.zeros(objective.structure.shape[1]), self.thresholds[0]
        start[-len(self.thresholds) :] = [first, *(self.thresholds[1:] - first)]
        yield start


class OrdinalFit(ClassFit):
    """The result of `ordinal`. The thresholds, named ``lower|higher``, follow the coefficients."""

    _kind, _title = "ordinal", "Cumulative link model"

    @property
    def thresholds(self) -> Any:
        return self.params.iloc[1 - len(self.classes) :]

    def predict(self, new: Any = None, *, which: str = "probabilities", offset: Any = None) -> Any:
        """For new rows, or else the fitted ones: the ``"probabilities"`` of each class, their
        ``"cumulative"`` sums, the likeliest ``"class"``, the ``"mean"`` of classes that are
        numbers, or the ``"linear"`` x'β."""
        import pandas as pd

        kinds = ("probabilities", "cumulative", "class", "mean", "linear")
        which = options.one_of("which", which, kinds)
        (eta,), index = self._predictors(0, new, offset)
        if which == "linear":
            return pd.Series(eta, index)
        if which == "cumulative":
            return self._predicted(self._chances(eta).cumsum(axis=0), index, "probabilities")
        return self._predicted(self._chances(eta), index, which)

    @property
    def _link_name(self) -> str:
        return self._facts.form["link"]

    def _distances(self, eta: Floats) -> Floats:
        return np.subtract.outer(self.thresholds.to_numpy(), eta)

    def _chances(self, eta: Floats) -> Floats:
        limits = np.vstack([eta - np.inf, self._distances(eta), eta + np.inf])
        likelihood = Cumulative(links._resolve(self._link_name), len(self.classes))
        return likelihood.between(limits[1:], limits[:-1])

    def _places(self, formula: int) -> Indices:
        return np.roll(np.arange(len(self._encodings[0].column_names)), 1)[np.newaxis]

    def _coefficients(self, formula: int) -> Floats:
        coefficients = super()._coefficients(formula)
        coefficients[0] = 0  # the intercept's place holds the first threshold
        return coefficients

    def _undetermined(self, formula: int) -> Floats:
        directions = super()._undetermined(formula)
        directions[0] *= -1  # a threshold moves against an intercept
        return directions

    def _averages(self, eta: list[Floats], weights: Floats) -> tuple[Floats, list[Floats], Floats]:
        link = links._resolve(self._link_name)
        densities = weights * link.inverse_deriv(self._distances(eta[0][0]))
        count = len(self.classes)
        signs = np.eye(count, count - 1) - np.eye(count, count - 1, -1)
        slopes, direct = -signs @ densities, np.zeros((count, len(self._labels)))
        direct[:, 1 - count :] = signs * densities.sum(axis=1)
        # Takes back what the intercept's column will add.
        direct[:, 1 - count] -= slopes.sum(axis=1)
        return np.einsum("kn,n", self._chances(eta[0][0]), weights), [slopes[:, np.newaxis]], direct

    def _described(self) -> list[tuple[str, str]]:
        return [("Classes", f"{len(self.classes):,}"), ("Link", self._link_name)]
