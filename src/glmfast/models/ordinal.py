"""Cumulative link models of ordered classes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.design.coded import CodedColumns
from glmfast.design.inputs import Encoding, Inputs
from glmfast.design.matrix import Design
from glmfast.distributions.base import Distribution, MeanSums, Nesting, Quantity, Tails
from glmfast.distributions.classes import ClassDistribution, class_sizes, require_classes
from glmfast.distributions.joint import without_columns
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import InputError, Note, listing
from glmfast.families import links
from glmfast.fitting.joint import Response, weighted_rows
from glmfast.fitting.joint_model import fit_formulas
from glmfast.records.checks import LEVEL, Section, one_of, tuple_of
from glmfast.results.abilities import REGULAR, Kind, Trait
from glmfast.results.class_fit import ClassFit
from glmfast.solver.joint_problem import (
    JointObjective,
    ParameterBlock,
    Problem,
    RowTerms,
    no_information,
)
from glmfast.solver.rows import Rows

_LINKS = ("logit", "probit", "cloglog")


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
    prepare = partial(_read_order, options.one_of("link", links._resolve(link).name, _LINKS), order)
    formulas = [(formula, {"offset": offset})]
    return fit_formulas(OrdinalFit, prepare, formulas, data, fit_options, classes=True)


def _read_order(link: str, order: Sequence[Any] | None, formulas: Sequence[Inputs]) -> Response:
    (inputs,) = formulas
    if inputs.encoding.constant is None:
        raise InputError(
            "the thresholds take the intercept's place, so leave '- 1' out of the formula."
        )
    classes, codes = _in_order(inputs, order)
    rows = weighted_rows(inputs, codes.astype(np.float64))
    require_classes(inputs.response.name, classes, rows)
    note = (
        f"The order is {' < '.join(map(str, classes))}, and a positive coefficient favours higher "
        "classes."
    )
    return Response(Cumulative(classes, link), rows, [Note(note)])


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


class Cumulative(ClassDistribution):
    """P(Y ≤ k) = F(threshold k − x'β). The thresholds are its own parameters.

    The intercept's column carries the first of them, so the linear predictor is x'β less that.
    In `terms`, the predictors are the distances to the thresholds above and below a row's class.
    """

    name = title = "ordinal"
    form_schema = Section(classes=tuple_of(LEVEL), link=one_of(*_LINKS))

    def __init__(self, classes: Sequence[Any], link: str) -> None:
        super().__init__(classes)
        self.link = links._resolve(link)
        self.own_names = [f"{low}|{high}" for low, high in pairwise(classes)]

    @property
    def form(self) -> dict[str, Any]:
        return {"classes": self.classes, "link": self.link.name}

    def described(self) -> list[tuple[str, str]]:
        return [("Classes", f"{len(self.classes):,}"), ("Link", self.link.name)]

    def nesting(self, smaller: Distribution) -> Nesting | None:
        return super().nesting(smaller) if smaller.outcomes == self.outcomes else None

    def n_parameters(self, widths: Sequence[int]) -> int:
        return widths[0] - 1 + len(self.own_names)

    def positions(self, widths: Sequence[int]) -> list[Indices]:
        return [np.roll(np.arange(widths[0]), 1)[np.newaxis]]

    def names(self, encodings: Sequence[Encoding]) -> list[str]:
        return [*encodings[0].column_names[1:], *self.own_names]

    def predictors(self, encodings: Sequence[Encoding]) -> tuple[LinearPredictor, ...]:
        width = len(encodings[0].column_names)
        return (LinearPredictor(encodings[0], self.positions([width])[0], "", _signs(width)),)

    def problem(self, by_formula: Sequence[Rows]) -> Problem:
        """Two further designs pick each row's thresholds, as their distances from the first."""
        (rows,), count = by_formula, len(self.classes) - 2
        width, codes = rows.n_columns, rows.response.astype(np.int32)
        picks = [np.where((c >= 0) & (c < count), c, np.int32(-1)) for c in (codes - 1, codes - 2)]
        designs = (
            rows.design,
            *(Design(len(rows), coded=(CodedColumns(c, count),)) for c in picks),
        )
        further = width + np.arange(count)
        blocks = (
            ParameterBlock(0, self.positions([width])[0][0], (0, 1), -_signs(width)),
            ParameterBlock(1, further, (0,)),
            ParameterBlock(2, further, (1,)),
        )
        to_reported = np.eye(width + count)
        to_reported[further, width - 1] = 1
        offset = None if rows.offset is None else -rows.offset
        shifted = without_columns(rows, [offset, offset])
        return Problem(self, shifted, designs, (True, None, None), blocks, to_reported)

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        """No slopes, and the thresholds of the classes' shares."""
        rows = objective.rows
        sizes = class_sizes(rows, len(self.classes))
        sizes += sizes[sizes > 0].min() / 2 * (sizes == 0)  # a sample may lack a class
        thresholds = self.link(np.cumsum(sizes)[:-1] / sizes.sum())
        start = np.zeros(objective.n_parameters)
        start[-len(thresholds) :] = thresholds - thresholds[0]
        start[-len(thresholds)] = thresholds[0] - (0 if rows.offset is None else rows.offset.mean())
        yield start

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        inside = np.array([response < len(self.classes) - 1, response > 0])
        chance = self._between(*np.where(inside, eta, [[np.inf], [-np.inf]]))
        signed = inside * np.array([[1.0], [-1.0]]) / chance
        scores = signed * self.link.inverse_deriv(eta)
        # Thresholds out of order give some class no chance, and step control then turns back.
        if not information:
            return RowTerms(np.log(chance), scores, no_information(eta))
        own = scores**2 - signed * self.link.inverse_deriv2(eta)
        return RowTerms(np.log(chance), scores, np.array([own[0], scores[0] * scores[1], own[1]]))

    def threshold_distances(self, eta: Floats) -> Floats:
        return np.subtract.outer(self.own - self.own[0], eta[0])

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        cumulative = Quantity(links.Logit(), self.classes)
        return {
            **super().quantities,
            "cumulative": cumulative,
            "linear": Quantity(links.Identity()),
        }

    def predict(self, which: str, eta: Floats) -> Floats:
        if which == "linear":
            return eta[0] + self.own[0]
        if which == "cumulative":
            return np.vstack([self.link.inverse(self.threshold_distances(eta)), np.ones(eta.shape)])
        return super().predict(which, eta)

    def chances(self, eta: Floats) -> Floats:
        ends = np.full(eta.shape, np.inf)
        limits = np.vstack([-ends, self.threshold_distances(eta), ends])
        return self._between(limits[1:], limits[:-1])

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        count = len(self.classes)
        densities = weights * self.link.inverse_deriv(self.threshold_distances(eta))
        signs = np.eye(count, count - 1) - np.eye(count, count - 1, -1)
        by_own = signs * densities.sum(axis=1)
        by_own[:, 0] -= by_own.sum(axis=1)  # every distance is measured from the first threshold
        values = np.einsum("kn,n", self.chances(eta), weights)
        return MeanSums(values, (-signs @ densities)[:, np.newaxis], by_own)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        """Positive where more of the chance lies below a row's class than above it."""
        (below, _), (_, above) = self.tails_around(rows, eta)
        return np.copysign(super().signed_deviances(rows, eta), below - above)

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        thresholds = np.r_[-np.inf, self.own - self.own[0], np.inf]

        def tails(places: Indices) -> Tails:
            distances = thresholds[places] - eta[0]
            return self.link.inverse(distances), self.link._mirror().inverse(-distances)

        codes = rows.response.astype(np.int64)
        return tails(codes), tails(codes + 1)

    def _between(self, upper: Floats, lower: Floats) -> Floats:
        """F(upper) − F(lower), from the tail in which that does not cancel."""
        high, chance, mirror = lower > 0, np.empty(np.shape(lower)), self.link._mirror()
        chance[~high] = self.link.inverse(upper[~high]) - self.link.inverse(lower[~high])
        chance[high] = mirror.inverse(-lower[high]) - mirror.inverse(-upper[high])
        return chance


def _signs(width: int) -> Floats:
    """A threshold moves against an intercept."""
    return np.r_[-1.0, np.ones(width - 1)]


class OrdinalFit(ClassFit):
    """The result of `ordinal`. The thresholds, named ``lower|higher``, follow the coefficients."""

    _kind = Kind(
        "ordinal",
        "Cumulative link model",
        REGULAR | {Trait.ORDER, Trait.THRESHOLDS},
    )
    _distribution = Cumulative

    @property
    def thresholds(self) -> Any:
        return self.params.iloc[1 - len(self.classes) :]

    def predict(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        which: str = "probabilities",
        offset: Any = None,
        unseen: str = "raise",
    ) -> Any:
        """For new rows, or else the fitted ones: the ``"probabilities"`` of each class, their
        ``"cumulative"`` sums, the likeliest ``"class"``, the ``"mean"`` of classes that are
        numbers, or the ``"linear"`` x'β. `unseen` is as in `Fit.predict`."""
        return self._predict(which, new, offset, unseen)
