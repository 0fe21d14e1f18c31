"""Zero-inflated models of counts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.design.inputs import Inputs
from glmfast.distributions.count_terms import ZERO, count_terms
from glmfast.distributions.counts import CountDistribution, count_family
from glmfast.errors import BoundaryWarning, Note
from glmfast.families import Binomial, Poisson
from glmfast.fitting.arguments import with_response
from glmfast.fitting.counts import read_counts
from glmfast.fitting.joint import Response
from glmfast.fitting.joint_model import fit_formulas
from glmfast.results.abilities import Kind
from glmfast.results.count_fit import COUNT_TRAITS, CountFit
from glmfast.solver.joint_problem import JointObjective, RowTerms, pairs
from glmfast.solver.joint_solve import rough_fit

_FEW_ROWS, _MOST_STEEP_COLUMNS = 300, 4


def zero_inflated(
    formula: str,
    data: Any,
    family: Any = "poisson",
    zero: str = "~ 1",
    *,
    offset: Any = None,
    exposure: Any = None,
    zero_offset: Any = None,
    **fit_options: Any,
) -> ZeroInflatedFit:
    """Model counts as a mixture of excess zeros and a count distribution, which has zeros too.

    Parameters
    ----------
    formula, data
        Of the count part, with the log link. As in `glm`, with the data in memory.
    family
        ``"poisson"`` or ``"negative_binomial"``.
    zero
        The terms of the zero part: a logit model of the chance that a row is an *excess zero*.
    offset, exposure, zero_offset
        Of the count part, and of the zero part: a column's name, or a value per row.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.zero_inflated("y ~ 1", {"y": [0, 0, 0, 3, 4, 5]})
    >>> fit.predict().round(6).tolist()[0]
    2.0
    """
    prepare = partial(_read_response, count_family(family))
    formulas = [
        (formula, {"offset": offset, "exposure": exposure}),
        (with_response(formula, zero, "zero"), {"offset": zero_offset}),
    ]
    return fit_formulas(ZeroInflatedFit, prepare, formulas, data, fit_options)


def _read_response(family: str, inputs: Sequence[Inputs]) -> Response:
    rows = read_counts(inputs[0])
    note = Note("The zero part is a logit model of the chance that a row is an excess zero.")
    return Response(ZeroInflated(family, int(rows.response.max())), rows, [note])


class ZeroInflated(CountDistribution):
    """A row is an excess zero with the zero part's chance, and otherwise a count."""

    name, title, inflates_zeros = "zero_inflated", "zero-inflated", True

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        """Either part can explain the zeros, and each way may be a peak. So it starts from all,
        most and few of them being excess zeros."""
        y, weights = objective.rows.response, objective.rows.prior_weights
        positives = rough_fit(objective, 0, Poisson(), y, weights * (y > 0))
        everyone = rough_fit(objective, 0, Poisson(), y, weights)
        starts = [
            np.r_[counts, rough_fit(objective, ZERO, Binomial(), 0.01 + share * (y == 0), weights)]
            for counts, share in ((positives, 0.98), (everyone, 0.59), (everyone, 0.1))
        ]
        starts = self.with_alphas(starts, objective)
        yield from starts
        if len(y) <= _FEW_ROWS:
            yield from _steep_starts(starts[2], objective)

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        if scipy.special.expit(eta[ZERO].max()) >= 1e-6:
            return super().explain_limits(running, eta)
        others = [name for name in running if not name.startswith(self.prefixes[ZERO])]
        running, notes = super().explain_limits(others, eta)
        text = (
            "The inflation shrinks to nothing: there are no excess zeros. Use gf.glm, or gf.hurdle."
        )
        return running, [Note(text, BoundaryWarning), *notes]

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        count, logit, zero = count_terms(response, eta, information), eta[ZERO], response == 0
        log_likelihood, counted = count.log_likelihood, np.ones(len(response))
        # The chance that a zero came from the count part.
        counted[zero] = scipy.special.expit(log_likelihood[zero] - logit[zero])
        excess = np.zeros(len(response))
        excess[zero] = scipy.special.expit(logit[zero] - log_likelihood[zero])
        log_likelihood[zero] = np.logaddexp(log_likelihood[zero], logit[zero])
        chance, complement = scipy.special.expit(logit), scipy.special.expit(-logit)
        scores = counted * count.scores
        scores[ZERO] = excess * complement - counted * chance
        weights = counted * count.information
        if information:
            count.scores[ZERO] = -1
            for row, (a, b) in zip(weights, pairs(len(eta)), strict=True):
                row -= counted * excess * count.scores[a] * count.scores[b]
                row += chance * complement if a == b == ZERO else 0
        return RowTerms(log_likelihood + scipy.special.log_expit(-logit), scores, weights)

    def shares(self, eta: Floats, log_zero: Floats) -> tuple[Floats, Floats]:
        factor = scipy.special.expit(-eta[ZERO])
        return scipy.special.expit(eta[ZERO]) + factor * np.exp(log_zero), factor

    def log_mean_slopes(self, eta: Floats) -> Floats:
        slopes = np.zeros(eta.shape)
        slopes[0], slopes[ZERO] = 1, -scipy.special.expit(eta[ZERO])
        return slopes

    def positive_peaks(self, y: Floats) -> Floats:
        return self.count_log_chances(y, np.log(y))


def _steep_starts(near: Floats, objective: JointObjective) -> Iterator[Floats]:
    """With the excess zeros at one end of a column, where a few zeros can make a peak."""
    rows, first = objective.of_predictor(ZERO), objective.of_predictor(0).n_columns
    matrix = rows.design.to_dense()
    for column in matrix.T[np.ptp(matrix, axis=0) > 0][:_MOST_STEEP_COLUMNS]:
        for side in (-1, 1):
            scores = side * (column - column.mean()) / column.std()
            edge = scores[objective.rows.response * objective.rows.prior_weights > 0].max()
            choices = [3 * scores - 4]
            if (
                scores.max() > edge
            ):  # every row beyond the last positive count may be an excess zero
                gap = scores[scores > edge].min() - edge
                choices.append(np.minimum(8 / gap, 1e3) * (scores - edge - gap / 2))
            for logits in choices:
                start = near.copy()
                start[first : first + rows.n_columns] = np.linalg.lstsq(matrix, logits, rcond=None)[
                    0
                ]
                yield start


class ZeroInflatedFit(CountFit):
    """The result of `zero_inflated`."""

    _kind, _distribution = Kind("zero_inflated", "Zero-inflated model", COUNT_TRAITS), ZeroInflated
