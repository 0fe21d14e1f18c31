"""Pseudo-R²: how far a model's likelihood improves on the null model's."""

from __future__ import annotations

import math

import numpy as np

from glmfast import options
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts

_KINDS = {
    **dict.fromkeys(["cs", "cox_snell", "coxsnell", "cox", "lr"], "cox_snell"),
    **dict.fromkeys(["mcf", "mcfadden"], "mcfadden"),
    **dict.fromkeys(["mcfadden_adjusted", "mcfadden_adj"], "mcfadden_adjusted"),
    "nagelkerke": "nagelkerke",
    "deviance": "deviance",
}


def read_kind(kind: str) -> str:
    spelled = kind.replace("-", "_") if isinstance(kind, str) else kind
    return _KINDS[options.one_of("kind", spelled, _KINDS)]


def of_likelihoods(kind: str, parts: Parts) -> float:
    if parts.has(Trait.FAMILY) and parts.family.is_quasi:
        raise InputError(
            f"a quasi family has no likelihood, so it has no {kind} R². Use kind='deviance'."
        )
    llf, llnull = parts.estimator.maxima or _maxima_of_old_file(parts)
    n_observations, n_parameters = parts.facts.n_observations, parts.n_parameters
    discrete = parts.distribution.is_discrete
    with np.errstate(all="ignore"):
        if kind.startswith("mcfadden"):
            if not discrete:
                warn(
                    "McFadden's R² of a density depends on the units of the response, and can lie "
                    "outside 0 to 1. Use kind='cox_snell'.",
                    DataWarning,
                )
            return float(1 - np.divide(llf if kind == "mcfadden" else llf - n_parameters, llnull))
        cox_snell = -np.expm1(2 * (llnull - llf) / n_observations)
        # Nagelkerke divides by the most that is possible. A density has no bound, so that is 1.
        if kind == "cox_snell" or not discrete:
            return float(cox_snell)
        return float(cox_snell / -np.expm1(2 * llnull / n_observations))


def _maxima_of_old_file(parts: Parts) -> tuple[float, float]:
    facts, estimator = parts.facts, parts.estimator
    if parts.has(Trait.FAMILY) and parts.family.family._linear and facts.deviance > 0:
        gain = facts.n_observations / 2 * math.log(estimator.null_deviance / facts.deviance)
        return estimator.llf, estimator.llf - gain
    if facts.shape_estimated or (facts.scale_estimated and facts.convention != "r"):
        warn(
            "This file has the null model only at the fit's dispersion and shape, which "
            "overstates a pseudo-R². Fit the model again, or use kind='deviance'.",
            DataWarning,
        )
    return estimator.llf, estimator.llnull
