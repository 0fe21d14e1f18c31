"""Hurdle models of counts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from glmfast import _core
from glmfast._types import Floats, Mask
from glmfast.design.arrays import with_ones
from glmfast.design.inputs import Inputs
from glmfast.distributions.count_terms import ZERO, count_terms
from glmfast.distributions.counts import CountDistribution, count_family, zero_link_name
from glmfast.errors import DataWarning, Note
from glmfast.families import Binomial, Poisson
from glmfast.fitting.arguments import with_response
from glmfast.fitting.counts import read_counts
from glmfast.fitting.joint import Response
from glmfast.fitting.joint_model import fit_formulas
from glmfast.fitting.preparation import total_offset
from glmfast.results.abilities import Kind
from glmfast.results.count_fit import COUNT_TRAITS, CountFit
from glmfast.solver.joint_problem import JointObjective, Kernel
from glmfast.solver.joint_solve import rough_fit
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve


class _Default(str):
    """Tells the default from the same text as the user's choice."""


_SAME_CHANCE = _Default("~ 1")


def hurdle(
    formula: str,
    data: Any,
    family: Any = "poisson",
    zero: str = _SAME_CHANCE,
    *,
    offset: Any = None,
    exposure: Any = None,
    zero_offset: Any = None,
    zero_link: Any = "logit",
    **fit_options: Any,
) -> HurdleFit:
    """Model whether a count is positive, and then how large by a distribution without zeros.

    The arguments are those of `zero_inflated`, but the zero part is a model of the chance
    that the count is *positive*. By default that chance is the same in every row, and a warning
    says so if the count part's terms or exposure predict it.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.hurdle("y ~ 1", {"y": [0, 3, 4, 5]}).predict(which="zero").round(6).tolist()[0]
    0.75
    """
    prepare = partial(
        _read_response, count_family(family), zero_link_name(zero_link), zero is _SAME_CHANCE
    )
    formulas = [
        (formula, {"offset": offset, "exposure": exposure}),
        (with_response(formula, zero, "zero"), {"offset": zero_offset}),
    ]
    return fit_formulas(HurdleFit, prepare, formulas, data, fit_options)


def _read_response(family: str, link: str, is_default: bool, inputs: Sequence[Inputs]) -> Response:
    rows = read_counts(inputs[0])
    notes = [Note(f"The zero part is a {link} model of the chance that the count is positive.")]
    if is_default:
        notes += _unequal_chance_notes(inputs, rows)
    return Response(Hurdle(family, int(rows.response.max()), link), rows, notes)


def _unequal_chance_notes(inputs: Sequence[Inputs], rows: Rows) -> list[Note]:
    """By the likelihood ratio of a zero part that has the count part's columns and offset too."""
    count, zero = inputs
    # Variance weights may have any scale, which must not decide the test.
    weights = rows.prior_weights * (rows.totals.n_observations / rows.totals.weight)
    offset = total_offset(zero, None)
    smaller = Rows(zero.design, np.sign(rows.response), weights, offset)
    design = count.design if count.encoding.constant is not None else with_ones(count.design)
    if (shift := total_offset(count, None)) is not None and np.ptp(shift) > 0:
        design = design.with_columns(shift)
    rough = Settings(25, 0.03)
    low, high = (solve(own, Binomial(), rough) for own in (smaller, smaller.with_design(design)))
    df, statistic = high.rank - low.rank, max(low.deviance - high.deviance, 0.0)
    if df < 1 or not (pvalue := scipy.special.chdtrc(df, statistic)) < 1e-3:
        return []
    exposure = " and the logarithm of the exposure" if shift is not None else ""
    text = (
        "The default zero='~ 1' gives every row the same chance of a positive count, but the data "
        f"contradict that (p = {max(pvalue, 1e-99):.1g}), so predictions and effects are biased. "
        f"Give zero= the count part's terms{exposure}, or write zero='~ 1' if you mean it."
    )
    return [Note(text, DataWarning)]


class Hurdle(CountDistribution):
    """A row is positive with the zero part's chance, and then a count that cannot be zero."""

    name = title = "hurdle"

    def informative_rows(self, formula: int, rows: Rows) -> Mask | bool:
        return True if formula == ZERO else rows.response > 0

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        y, weights = objective.rows.response, objective.rows.prior_weights
        counts = rough_fit(objective, 0, Poisson(), y, weights * (y > 0))
        start = np.r_[
            counts, rough_fit(objective, ZERO, Binomial(self.zero_link), np.sign(y), weights)
        ]
        yield from self.with_alphas([start], objective)

    def kernel(self, response: Floats) -> Kernel:
        return self.kernel_of(_core.Likelihood.hurdle, response)

    def shares(self, eta: Floats, log_zero: Floats) -> tuple[Floats, Floats]:
        positive, zero = self.zero_chances(eta)
        return zero, positive / -np.expm1(log_zero)

    def log_mean_slopes(self, eta: Floats) -> Floats:
        log_zero, scores = count_terms(np.zeros(1), eta)
        slopes = scores / np.expm1(-log_zero)
        slopes[0] += 1
        slopes[ZERO] = self.zero_slope(eta, self.zero_chances(eta)[0])
        return slopes

    def positive_peaks(self, y: Floats) -> Floats:
        """Where the truncated mean is the count, which halving finds. A one can be made certain."""
        low, high = np.log(y) - 60, np.log(y)
        for _ in range(50):
            middle = (low + high) / 2
            log_zero = self.count_log_chances(np.zeros(1), middle)
            above = np.exp(middle) > -y * np.expm1(log_zero)
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        peaks = self.count_log_chances(y, middle) - np.log(-np.expm1(log_zero))
        return np.where(y > 1, peaks, 0.0)


class HurdleFit(CountFit):
    """The result of `hurdle`."""

    _kind, _distribution = Kind("hurdle", "Hurdle model", COUNT_TRAITS), Hurdle
