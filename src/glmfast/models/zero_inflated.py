"""Zero-inflated models of counts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from glmfast import _core
from glmfast._types import Floats
from glmfast.design.inputs import Inputs
from glmfast.distributions.count_terms import ZERO
from glmfast.distributions.counts import CountDistribution, count_family, zero_link_name
from glmfast.errors import BoundaryWarning, Note
from glmfast.families import Binomial, Poisson
from glmfast.fitting.arguments import with_response
from glmfast.fitting.counts import read_counts
from glmfast.fitting.joint import Response
from glmfast.fitting.joint_model import fit_formulas
from glmfast.results.abilities import Kind
from glmfast.results.count_fit import COUNT_TRAITS, CountFit
from glmfast.solver.joint_problem import JointObjective, Kernel
from glmfast.solver.joint_solve import rough_fit

_MOST_STEEP_COLUMNS, _MIXES, _MOST_EDGES = 4, 400, 6


def zero_inflated(
    formula: str,
    data: Any,
    family: Any = "poisson",
    zero: str = "~ 1",
    *,
    offset: Any = None,
    exposure: Any = None,
    zero_offset: Any = None,
    zero_link: Any = "logit",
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
        The terms of the zero part: a model of the chance that a row is an *excess zero*.
    zero_link
        Of that: ``"logit"``, ``"probit"``, ``"cloglog"`` or ``"loglog"``.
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
    prepare = partial(_read_response, count_family(family), zero_link_name(zero_link))
    formulas = [
        (formula, {"offset": offset, "exposure": exposure}),
        (with_response(formula, zero, "zero"), {"offset": zero_offset}),
    ]
    return fit_formulas(ZeroInflatedFit, prepare, formulas, data, fit_options)


def _read_response(family: str, link: str, inputs: Sequence[Inputs]) -> Response:
    rows = read_counts(inputs[0])
    note = Note(f"The zero part is a {link} model of the chance that a row is an excess zero.")
    return Response(ZeroInflated(family, int(rows.response.max()), link), rows, [note])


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
            np.r_[
                counts,
                rough_fit(
                    objective, ZERO, Binomial(self.zero_link), 0.01 + share * (y == 0), weights
                ),
            ]
            for counts, share in ((positives, 0.98), (everyone, 0.59), (everyone, 0.1))
        ]
        yield from self.with_alphas(starts, objective)

    def further_starts(self, objective: JointObjective, near: Floats) -> Iterator[Floats]:
        return _steep_starts(near, objective)

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        if self.zero_chances(eta)[0].max() >= 1e-6:
            return super().explain_limits(running, eta)
        others = [name for name in running if not name.startswith(self.prefixes[ZERO])]
        running, notes = super().explain_limits(others, eta)
        text = (
            "The inflation shrinks to nothing: there are no excess zeros. Use gf.glm, or gf.hurdle."
        )
        return running, [Note(text, BoundaryWarning), *notes]

    def kernel(self, response: Floats) -> Kernel:
        return self.kernel_of(_core.Likelihood.zero_inflated, response)

    def shares(self, eta: Floats, log_zero: Floats) -> tuple[Floats, Floats]:
        excess, factor = self.zero_chances(eta)
        return excess + factor * np.exp(log_zero), factor

    def log_mean_slopes(self, eta: Floats) -> Floats:
        slopes = np.zeros(eta.shape)
        slopes[0], slopes[ZERO] = 1, -self.zero_slope(eta, self.zero_chances(eta)[1])
        return slopes

    def positive_peaks(self, y: Floats) -> Floats:
        return self.count_log_chances(y, np.log(y))


def _steep_starts(near: Floats, objective: JointObjective) -> Iterator[Floats]:
    """With the excess zeros at one end of a column or a mix, where a few can make a peak."""
    counts, rows = objective.of_predictor(0), objective.of_predictor(ZERO)
    own, matrix = slice(counts.n_columns, counts.n_columns + rows.n_columns), rows.design.to_dense()
    varying = matrix[:, np.ptp(matrix, axis=0) > 0]
    if not varying.size:
        return
    columns = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    axes = np.eye(columns.shape[1])[:_MOST_STEEP_COLUMNS]
    mixes = np.random.default_rng(0).normal(size=(_MIXES, columns.shape[1]))
    scores = np.vstack([axes, -axes, mixes]) @ columns.T
    logits = list(3 * scores[: 2 * len(axes)] - 4)
    # Every row beyond the last positive count may be an excess zero. That gains most where the
    # count part expects many.
    edges = scores[:, rows.response * rows.prior_weights > 0].max(axis=1, keepdims=True)
    beyond = scores > edges + 1e-9
    surprise = np.logaddexp(0, counts.linear_predictor(near[: counts.n_columns]))
    gains, examples = np.unique(beyond @ (rows.prior_weights * surprise), return_index=True)
    for k in examples[gains > 0][-_MOST_EDGES:]:
        gap = scores[k, beyond[k]].min() - edges[k, 0]
        logits.append(min(8 / gap, 1e3) * (scores[k] - edges[k] - gap / 2))
    for coefficients in np.linalg.lstsq(matrix, np.transpose(logits), rcond=None)[0].T:
        start = near.copy()
        start[own] = coefficients
        yield start


class ZeroInflatedFit(CountFit):
    """The result of `zero_inflated`."""

    _kind, _distribution = Kind("zero_inflated", "Zero-inflated model", COUNT_TRAITS), ZeroInflated
