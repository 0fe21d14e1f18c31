"""Regression in which the dispersion has a formula of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmfast import options
from glmfast.design.inputs import Inputs
from glmfast.distributions.dispersed.base import Dispersed, DispersedCounts
from glmfast.distributions.dispersed.beta import Beta
from glmfast.distributions.dispersed.beta_binomial import BetaBinomial
from glmfast.distributions.dispersed.continuous import (
    DispersedGamma,
    DispersedGaussian,
    DispersedInverseGaussian,
)
from glmfast.distributions.dispersed.conway_maxwell import LARGEST_COUNT, ConwayMaxwell
from glmfast.distributions.dispersed.negative_binomial import DispersedNegativeBinomial
from glmfast.errors import InputError, Note
from glmfast.families import links
from glmfast.fitting.arguments import with_response
from glmfast.fitting.counts import whole_counts
from glmfast.fitting.joint import Response, weighted_rows
from glmfast.fitting.joint_model import fit_formulas
from glmfast.fitting.preparation import read_response, refuse_empty_response
from glmfast.records.checks import TEXT, Section, one_of, require
from glmfast.results.abilities import REGULAR, Kind, Trait
from glmfast.results.fit import Fit
from glmfast.solver.rows import Rows

_KINDS: tuple[type[Dispersed], ...] = (
    *(DispersedGaussian, DispersedGamma, DispersedInverseGaussian),
    *(DispersedNegativeBinomial, ConwayMaxwell, Beta, BetaBinomial),
)
_BY_NAME = {kind.name: kind for kind in _KINDS}


def distributional(
    formula: str,
    data: Any,
    family: str,
    dispersion: str = "~ 1",
    *,
    link: Any = None,
    offset: Any = None,
    exposure: Any = None,
    **fit_options: Any,
) -> DistributionalFit:
    """Model the mean and the dispersion, each by its own terms.

    Parameters
    ----------
    formula, data
        Of the mean. As in `glm`, with the data in memory.
    family
        ``"gaussian"``, ``"gamma"``, ``"inverse_gaussian"``, ``"negative_binomial"``,
        ``"conway_maxwell"``, ``"beta"`` or ``"beta_binomial"``.
    dispersion
        The terms of its logarithm. For the last two it is a *precision*, so that a positive
        coefficient means less spread. For the others it means more.
    link
        Of the mean. By default as in `glm`; the logit for shares, and the logarithm for counts.
    offset, exposure
        Of the mean: a column's name, or a value per row.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.distributional("y ~ 1", {"y": [0.2, 0.4, 0.6, 0.8]}, "beta")
    >>> fit.predict().round(6).tolist()[0], fit.params.index.tolist()
    (0.5, ['Intercept', 'dispersion_Intercept'])
    """
    kind = _BY_NAME[options.one_of("family", family, _BY_NAME)]
    name = kind.link_names[0] if link is None else links._resolve(link).name
    distribution = kind(options.one_of(f"for the {kind.title}, link", name, kind.link_names))
    shifts = {"offset": offset}
    if exposure is not None:
        distribution.link._require_log()
    if name == "log":
        shifts["exposure"] = exposure
    formulas = [(formula, shifts), (with_response(formula, dispersion, "dispersion"), {})]
    prepare = partial(_read_response, distribution)
    return fit_formulas(DistributionalFit, prepare, formulas, data, fit_options)


def _read_response(distribution: Dispersed, formulas: Sequence[Inputs]) -> Response:
    inputs, family = formulas[0], distribution.mean_family()
    if isinstance(distribution, Beta):
        rows = _read_shares(inputs)
    elif isinstance(distribution, BetaBinomial):
        rows = _read_successes(inputs, distribution)
    elif isinstance(distribution, DispersedCounts):
        rows = whole_counts(inputs)
    else:
        rows = weighted_rows(inputs, read_response(inputs.response, family, inputs.labels)[0])
    used = rows.response[rows.prior_weights > 0]
    refuse_empty_response(rows, family, inputs.response.name)
    if not distribution.is_discrete and np.ptp(used) == 0:
        raise InputError(
            f"{inputs.response.name!r} has only one value, so its precision is infinite."
        )
    if isinstance(distribution, ConwayMaxwell):
        rule = (
            f"a count of this family cannot be above {LARGEST_COUNT:,}, as its chances are summed"
        )
        remedy = "Use family='gamma' or 'negative_binomial'."
        inputs.labels.refuse(inputs.response, rows.response > LARGEST_COUNT, rule, remedy)
    if isinstance(distribution, DispersedGaussian):
        distribution = DispersedGaussian(distribution.link.name)
        distribution.least_variance = 1e-24 * float(np.var(used))
    note = f"The dispersion's coefficients are on the logarithm of {distribution.meaning}."
    return Response(distribution, rows, [Note(note)])


def _read_shares(inputs: Inputs) -> Rows:
    response, labels, y = inputs.response, inputs.labels, inputs.response.values
    if y.ndim == 2:
        raise InputError(
            "a beta response is one column. For successes and failures, use family='beta_binomial' "
            "or gf.glm."
        )
    outside = "a beta response cannot be outside 0 to 1"
    labels.refuse(response, (y < 0) | (y > 1), outside, "Divide it by its upper limit.")
    remedy = (
        "Use gf.glm with family='quasibinomial', which allows both, or move all n values inward "
        "as (y * (n - 1) + 0.5) / n."
    )
    labels.refuse(response, y * (1 - y) == 0, "a beta response cannot be exactly 0 or 1", remedy)
    return weighted_rows(inputs, y)


def _read_successes(inputs: Inputs, distribution: BetaBinomial) -> Rows:
    """As two columns, or as proportions with the trials as `var_weights`."""
    y, trials = read_response(inputs.response, distribution.mean_family(), inputs.labels)
    if trials is not None and inputs.var_weights is not None:
        raise InputError("var_weights are the trials here, and the response has those already.")
    rows = weighted_rows(inputs, y, trials)
    sizes = rows.variance_weights
    if (wrong := rows.are_fractional(with_trials=True)).any():
        raise InputError(
            f"successes and trials must be whole, but in {inputs.labels.some(wrong)} they are not. "
            "Write successes + failures ~ ..., or give proportions with the trials as var_weights."
        )
    if sizes.max() < 2:
        raise InputError("with one trial in a row there is no dispersion to estimate. Use gf.glm.")
    return replace(rows, trials=sizes)


class _Saved(Dispersed):
    """Stands for all of them in a file, whose form says which."""

    form_schema = Section(family=one_of(*_BY_NAME), link=TEXT)

    @classmethod
    def from_form(cls, form: Mapping[str, Any]) -> Any:
        kind = _BY_NAME[form["family"]]
        require(form["link"] in kind.link_names, "its link is not one of its family's")
        return kind(form["link"])


class DistributionalFit(Fit):
    """The result of `distributional`. The mean's coefficients come first, then ``dispersion_…``.

    `predict` and `get_prediction` also take ``which="dispersion"`` and ``"variance"``.
    """

    _kind = Kind(
        "distributional",
        "Regression of mean and dispersion",
        REGULAR | {Trait.MEAN, Trait.ORDER, Trait.COUNTS},
    )
    _distribution = _Saved
