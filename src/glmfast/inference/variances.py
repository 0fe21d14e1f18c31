"""The random part of a mixed model: its variances, and the effects of its levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import ConvergenceWarning, InputError, listing, warn
from glmfast.progress import advance, tracking
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.random_effects import Component

if TYPE_CHECKING:
    import pandas as pd


def variance_components(
    fit: Fit, alpha: float = 0.05, method: str = "wald", *, progress: bool | str = "auto"
) -> pd.DataFrame:
    """A row for each standard deviation and correlation: `estimate`, `se`, `lower`, `upper`.

    A Gaussian model's last row is the residual standard deviation. An estimate on the edge of its
    range has no standard error. To test a variance, use `compare`.

    Parameters
    ----------
    fit
        A model with random terms.
    alpha
        One minus the level of the intervals.
    method
        ``"wald"`` is immediate, and needs no rows. ``"profile"`` inverts the likelihood-ratio test,
        which is better with few groups.
    progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [1, 3, 4, 8, 9, 11], "g": list("aabbcc")}
    >>> gf.variance_components(gf.glm("y ~ (1 | g)", data))["estimate"].round(3).to_dict()
    {'g: sd(Intercept)': 3.742, 'Residual: sd': 2.0}
    """
    import pandas as pd

    method = options.one_of("method", method, ("wald", "profile"))
    parts = parts_of(fit, "gf.variance_components")
    effects, critical = parts.random, critical_value(alpha, None)
    assert effects is not None
    components = list(effects.components())
    if parts.family.name == "gaussian" and parts.facts.scale_estimated:
        sd = math.sqrt(parts.facts.scale)
        components.append(Component("Residual: sd", sd, sd * effects.log_scale_error / 2))
    with np.errstate(all="ignore"):
        rows = [
            (_of_correlation if own.is_correlation else _of_deviation)(own, critical)
            for own in components
        ]
    table = pd.DataFrame(
        rows, [own.name for own in components], ["estimate", "se", "lower", "upper"]
    )
    if method == "profile":
        table[["lower", "upper"]] = _profiled(parts, components, critical, progress)
    return table


def _profiled(
    parts: Parts, components: Sequence[Component], critical: float, progress: bool | str
) -> Floats:
    parts.trained("the profiles of the variances")
    if not parts.facts.converged:
        raise InputError("the fit did not converge, so its likelihood has no profile to follow.")
    limits = []
    with tracking("Profiling", "variances", progress, len(components)):
        for own in parts.estimator.variance_limits(components, critical):
            limits.append(own)
            advance("variances")
    lost = [repr(own.name) for own in compress(components, np.isnan(np.sum(limits, axis=1)))]
    if lost:
        message = f"The profile of {listing(lost)} could not be followed, so a limit is NaN."
        warn(message, ConvergenceWarning)
    return np.array(limits)


def _of_deviation(own: Component, critical: float) -> tuple[float, ...]:
    """The spread of m levels' means is the variance plus their noise, times a χ² with m degrees of
    freedom. So it is the logarithm of that sum that is near normal, and the errors tell the noise.
    The logarithm of a small variance alone would give limits such as 1e-9 and 1e+6."""
    variance, observed = own.estimate**2, 2 * own.estimate * own.error if own.estimate else 0.0
    error = np.maximum(observed, own.expected_error)
    # The observed error knows of other groupings, but the coefficients take some of its freedom.
    totals = (
        own.expected_error * math.sqrt(own.n_levels / 2),
        observed * math.sqrt(max(own.n_levels - 2, 0) / 2),
    )
    total = np.max([variance, *totals])
    limits = total * np.exp(np.array([-critical, critical]) * error / total) - (total - variance)
    return own.estimate, own.error, *np.sqrt(np.maximum(limits, 0))


def _of_correlation(own: Component, critical: float) -> tuple[float, ...]:
    """On Fisher's scale."""
    if not abs(own.estimate) < 1:
        return own.estimate, math.nan, math.nan, math.nan
    margins = np.array([-critical, critical]) * own.error / (1 - own.estimate**2)
    return own.estimate, own.error, *np.tanh(np.arctanh(own.estimate) + margins)


def random_effects(fit: Fit, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
    """For each grouping, a table of its levels' effects: `estimate`, `se`, `lower`, `upper`.

    They are the modes and the deviations given the data, at the estimated coefficients and
    variances, on the scale of the link. Where a level has several effects, the index goes on with
    the name of the `effect`.

    Parameters
    ----------
    fit
        A model with random terms.
    alpha
        One minus the level of the intervals.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [1, 3, 4, 8, 9, 11], "g": list("aabbcc")}
    >>> gf.random_effects(gf.glm("y ~ (1 | g)", data))["g"].loc["c"].round(2).to_dict()
    {'estimate': 3.5, 'se': 1.32, 'lower': 0.91, 'upper': 6.09}
    """
    import pandas as pd

    effects, tables = parts_of(fit, "gf.random_effects").random, {}
    assert effects is not None
    for encoding, own in zip(effects.encodings, effects.factors, strict=True):
        index, names = encoding.grouping.index(), encoding.names
        if len(names) > 1:
            levels = [index.get_level_values(k).repeat(len(names)) for k in range(index.nlevels)]
            index = pd.MultiIndex.from_arrays(
                [*levels, pd.Index(names * len(index), name="effect")]
            )
        modes, errors = own.modes.ravel(), own.deviations.ravel()
        margins = critical_value(alpha, None) * errors
        columns = {
            "estimate": modes,
            "se": errors,
            "lower": modes - margins,
            "upper": modes + margins,
        }
        tables[encoding.grouping.name] = pd.DataFrame(columns, index)
    return tables
