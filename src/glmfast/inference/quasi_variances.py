"""Firth and de Menezes' quasi-variances: a variance for each level, the baseline included."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError, listing
from glmfast.results.covariance import root_of_variance
from glmfast.results.fit import Fit, parts_of

if TYPE_CHECKING:
    import pandas as pd


def quasi_variances(fit: Fit, factor: str) -> pd.DataFrame:
    """For each level `estimate`, `se`, `quasi_variance` and `quasi_se`.

    The variance of the difference of any two levels is about the sum of their quasi-variances.
    ``table.attrs["relative_errors"]`` has the worst errors of that in the standard errors.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 2, 8, 9, 11], "g": list("aabbcc")}, "poisson")
    >>> gf.quasi_variances(fit, "g")["quasi_variance"].round(4).to_dict()
    {'a': 0.25, 'b': 0.1, 'c': 0.05}
    """
    import pandas as pd

    parts = parts_of(fit, "gf.quasi_variances")
    estimates = parts.estimates
    layout: Any = getattr(parts.predictors[0].encoding, "layout", None)
    factors = {
        name: atom
        for atom, predictor in (layout.predictors.items() if layout else ())
        for name in (predictor.expression.plain_column or atom.text, atom.text)
        if predictor.levels is not None and layout.blocks.get((atom,))
    }
    if factor not in factors:
        known = listing([repr(name) for name in factors]) or "none; factors need a formula"
        raise InputError(f"the model has no factor {factor!r} as a term. It has {known}.")
    levels = layout.predictors[factors[factor]].levels
    contrasts = layout.level_effects(factors[factor])
    if len(levels) < 3:
        raise InputError(
            f"quasi-variances need three levels, and {factor!r} has {len(levels)}. The standard "
            "error of its coefficient says it all."
        )
    if not estimates.is_regular[contrasts.any(axis=0)].all():
        raise InputError(f"some level of {factor!r} is aliased or separated. Merge or remove it.")
    covariance = estimates.covariance.of(contrasts)
    own = covariance.diagonal()
    differences = own + own[:, np.newaxis] - 2 * covariance + np.eye(len(own))
    if not np.all(differences > 0):
        raise InputError(f"some levels of {factor!r} cannot differ under its contrasts.")
    variances = _best_fitting(differences)
    columns = {"estimate": contrasts @ estimates.coefficients, "se": root_of_variance(own)}
    quasi = {"quasi_variance": variances, "quasi_se": root_of_variance(variances)}
    table = pd.DataFrame(columns | quasi, list(levels))
    errors = np.sqrt(np.add.outer(variances, variances) / differences)[np.triu_indices(len(own), 1)]
    table.attrs["relative_errors"] = (float(errors.min() - 1), float(errors.max() - 1))
    return table


def _best_fitting(differences: Floats) -> Floats:
    """Minimize the squares of log((qᵢ + qⱼ) / vᵢⱼ) over the pairs, by Gauss–Newton."""
    pairs = ~np.eye(len(differences), dtype=bool)

    def misses(variances: Floats) -> tuple[Floats, Floats]:
        sums = np.where(pairs, np.add.outer(variances, variances), np.inf)
        with np.errstate(invalid="ignore"):
            return np.where(pairs, np.log(differences) - np.log(sums), 0.0), 1 / sums

    variances = np.min(differences, axis=1, where=pairs, initial=np.inf) / 2
    for _ in range(200):
        errors, slopes = misses(variances)
        normal = slopes**2 + np.diag(np.sum(slopes**2, axis=1))
        step = np.linalg.solve(normal, np.sum(slopes * errors, axis=1))
        while not np.sum(misses(variances + step)[0] ** 2) <= np.sum(errors**2):
            step /= 2
        variances = variances + step
        if np.all(np.abs(step) * slopes.max(axis=1) < 1e-10):
            break
    return variances
