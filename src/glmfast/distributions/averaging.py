"""A mean averaged over a normal effect in its linear predictor."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.families import Family

_REACH = 7.5  # standard deviations


def averaged_mean(family: Family, eta: Floats, variances: Floats, order: int = 0) -> Floats:
    """E μ(η + e), or its derivative of that order by η, up to the third. By the variance, each has
    half the slope that it has by η twice."""
    link = family.link
    if (family._link_power or 0) < 0:
        raise InputError(
            f"under the {link.name} link a normal effect can make the mean infinite, so it has no "
            "average. Use the log link, or predict with random='zero'."
        )
    functions = link.inverse, link.inverse_deriv, link.inverse_deriv2
    with np.errstate(all="ignore"):
        if link._compiled and link.name == "log":
            return np.exp(eta + variances / 2)
        if link._compiled and link.name == "identity":
            return np.asarray(functions[min(order, 2)](eta), np.float64)
        if order < 3:
            return _integrated(functions[order], eta, np.sqrt(variances))
        above, below = (averaged_mean(family, eta + step, variances, 2) for step in (1e-4, -1e-4))
        return (above - below) / 2e-4


def _integrated(function: Callable[[Floats], Floats], eta: Floats, sds: Floats) -> Floats:
    """The trapezoid rule has nine digits once its step in η is well below the link's own scale.
    Gauss–Hermite would need hundreds of nodes for a large variance."""
    found = np.empty(len(eta))
    # A row's nodes depend on its own variance alone.
    fineness = np.ceil(np.log2(np.clip(np.nan_to_num(sds), 0.75, 384) / 0.75))
    for level in np.unique(fineness):
        rows, step = np.flatnonzero(fineness == level), 0.7 / 2**level
        nodes = step * np.arange(-(count := math.ceil(_REACH / step)), count + 1)
        weights = np.exp(-(nodes**2) / 2)
        centres, spreads, total = eta[rows], sds[rows], np.zeros(len(rows))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * function(centres + node * spreads)
        found[rows] = total
    return found
