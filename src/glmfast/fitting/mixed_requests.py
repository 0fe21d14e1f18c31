"""What a mixed model can be asked for. All else is refused before the long work starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast.design.inputs import GroupedRows
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.fitting.options import FitOptions
from glmfast.solver.mixed.solve import Integration
from glmfast.solver.rows import Rows

if TYPE_CHECKING:
    from glmfast.formulas.random_terms import RandomEncoding

_MOST_NODES, _MOST_POINTS = 100, 1000  # for each effect, and for a level


def refuse_without_random_terms(quadrature: Any, reml: Any, has_smooths: bool) -> None:
    if options.whole_number("quadrature", quadrature, 1) > 1:
        raise InputError(
            "quadrature= is for a formula with random terms, such as (1 | clinic), and this model "
            "has none. Leave it out."
        )
    if reml is not None and options.flag("reml", reml) and not has_smooths:
        raise InputError(
            "reml= is for a formula with random terms or smooths, and this model has none. Leave "
            "it out."
        )


def read_integration(
    family: Family,
    chosen: FitOptions,
    encodings: Sequence[RandomEncoding],
    quadrature: Any,
    reml: Any,
    has_smooths: bool,
) -> Integration:
    _check_options(family, chosen)
    is_exact = family._linear and family.name == "gaussian"
    restricted = (is_exact or has_smooths) if reml is None else options.flag("reml", reml)
    n_nodes = options.whole_number("quadrature", quadrature, 1)
    if n_nodes > 1 and not is_exact:
        if has_smooths:
            raise InputError(
                "quadrature is not available with smooths. Leave it out, for Laplace's "
                "approximation."
            )
        _check_quadrature(n_nodes, encodings, restricted)
    scale = None if isinstance(chosen.scale, str) else chosen.scale
    return Integration(restricted, 1 if is_exact else n_nodes, scale)


def check_groups(
    rows: Rows,
    family: Family,
    integration: Integration,
    encoding: RandomEncoding,
    grouped: GroupedRows,
) -> None:
    name = encoding.grouping.name
    sizes = np.bincount(grouped.codes, None if rows.weights is None else rows.observation_counts)
    if np.count_nonzero(sizes) < 2:
        raise InputError(
            f"all rows are in one level of {name!r}, so the variance between its levels cannot be "
            "estimated. Leave out that random term."
        )
    if sizes.max() > 1:
        _refuse_constant_groups(rows, family, integration, name, grouped)
        return
    weights = rows.variance_weights[rows.prior_weights > 0]
    if family.name == "gaussian" and integration.scale is None and np.ptp(weights) == 0:
        raise InputError(
            f"each level of {name!r} has one row, so its variance cannot be told from the residual "
            "variance. Leave out that random term. If the rows' own variances are known, give "
            "their inverses as var_weights, with scale=1."
        )
    if family.name == "binomial" and weights.max() <= 1:
        raise InputError(
            f"each level of {name!r} has one binary response, which says nothing of the variance "
            "between levels. Leave out that random term."
        )


def _refuse_constant_groups(
    rows: Rows, family: Family, integration: Integration, name: str, grouped: GroupedRows
) -> None:
    is_binary = family.name == "binomial"
    if not (is_binary or (integration.scale is None and rows.offset is None)):
        return
    used = slice(None) if rows.weights is None else rows.weights > 0
    codes, response = grouped.codes[used], rows.response[used]
    for size in (2000, len(codes)):  # the first rows nearly always tell
        of_level = np.zeros(codes[:size].max() + 1)
        of_level[codes[:size]] = response[:size]
        if np.any(of_level[codes[:size]] != response[:size]):
            return
    outcome = "the variance between levels is infinite" if is_binary else "no dispersion is left"
    if not is_binary or np.isin(response, (0, 1)).all():
        raise InputError(
            f"the response never varies within a level of {name!r}, so "
            f"{outcome}. "
            "If it was measured once for each level, fit one row of each, without that random term."
        )


def _check_options(family: Family, chosen: FitOptions) -> None:
    if family._is_quasi:
        raise InputError(
            f"random effects need a likelihood, which the {family._title} family lacks. For "
            "overdispersion use family='negative_binomial', or add an effect for each row, as in "
            "(1 | row). Or leave out the random terms, and use cov_type='cluster'."
        )
    power = family._variance.shape
    if family.name == "tweedie" and not (family._shape_unknown or 1 < power <= 2 or power == 3):
        raise InputError(
            "random effects need a likelihood, which the Tweedie family has here for a power "
            f"above 1 and up to 2, or of 3, and not for {power:g}."
        )
    if chosen.firth:
        raise InputError("firth=True is not available with random effects. Leave it out.")
    if (kind := chosen.covariance.kind) != "nonrobust":
        raise InputError(
            f"cov_type={kind!r} is not available with random effects, whose errors already allow "
            "for their groups. Leave out the one or the other."
        )
    if chosen.given["use_t"]:
        raise InputError(
            "use_t=True needs degrees of freedom, which a mixed model does not have. With few "
            "groups, use gf.bootstrap with kind='parametric'."
        )
    scale = chosen.given["scale"]
    if isinstance(scale, str) or (not family._has_dispersion and chosen.scale != 1):
        own = "is estimated by its likelihood" if family._has_dispersion else "is 1"
        raise InputError(
            f"with random effects the dispersion of the {family._title} family {own}. Leave out "
            f"scale={scale!r}."
        )


def _check_quadrature(n_nodes: int, encodings: Sequence[RandomEncoding], restricted: bool) -> None:
    if len(encodings) > 1:
        names = " and ".join(repr(own.grouping.name) for own in encodings)
        raise InputError(
            f"quadrature needs a single grouping, but the formula has {names}. Leave it out, for "
            "Laplace's approximation."
        )
    if restricted:
        raise InputError("reml=True rests on Laplace's approximation. Leave out it or quadrature=.")
    width = len(encodings[0].names)
    if n_nodes > (most := min(_MOST_NODES, int(_MOST_POINTS ** (1 / width) + 1e-9))):
        raise InputError(
            f"quadrature is {n_nodes:,}, and the limit is {most} where a level has {width} "
            f"effect{'s' if width > 1 else ''}. Fewer than 15 nodes are usually enough."
        )
