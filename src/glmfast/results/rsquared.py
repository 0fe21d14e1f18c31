"""Pseudo-R²: how far a model's likelihood improves on the null model's."""

from __future__ import annotations

import numpy as np

from glmfast import options
from glmfast.errors import DataWarning, warn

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


def of_likelihoods(
    kind: str, llf: float, llnull: float, n_observations: float, n_parameters: float, discrete: bool
) -> float:
    """`n_parameters` is the count that AIC uses."""
    with np.errstate(all="ignore"):
        if kind.startswith("mcfadden"):
            if not discrete:
                warn(
                    "McFadden's R² of a density depends on the units of the response, and can lie "
                    "outside 0 to 1. Use kind='cox_snell' or 'deviance'.",
                    DataWarning,
                )
            return float(1 - np.divide(llf if kind == "mcfadden" else llf - n_parameters, llnull))
        cox_snell = -np.expm1(2 * (llnull - llf) / n_observations)
        # Nagelkerke divides by the most that is possible. A density has no bound, so that is 1.
        if kind == "cox_snell" or not discrete:
            return float(cox_snell)
        return float(cox_snell / -np.expm1(2 * llnull / n_observations))
