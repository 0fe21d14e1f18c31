"""Functions of the coefficients, with standard errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.inference.intervals import confint
from glmfast.results.estimates import estimate_table
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.posterior import posterior_table

if TYPE_CHECKING:
    import pandas as pd


def delta_method(fit: Fit, func: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
    """Estimates, errors and Wald intervals for any smooth function of the coefficients.

    Parameters
    ----------
    fit
        A fitted or loaded model.
    func
        Takes the coefficients as a Series. Returns a number, several, or a dict or Series of them.
    alpha
        One minus the level.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ x", {"y": [0, 0, 1, 0, 1, 1], "x": [1, 2, 3, 4, 5, 6]}, "binomial")
    >>> median = gf.delta_method(fit, lambda b: -b["Intercept"] / b["x"])
    >>> median[["estimate", "se"]].round(3)
       estimate    se
    0       3.5  0.93
    """
    from glmfast.results.frames import Labelled

    parts = parts_of(fit, "gf.delta_method")
    estimates = parts.estimates
    if not callable(func):
        raise InputError("func must be a function, such as lambda b: b['x1'] / b['x2'].")
    centre = Labelled(np.asarray(fit.params), list(parts.labels))

    def value(column: int = 0, change: float = 0.0) -> Any:
        point = centre.to_numpy(copy=True)
        point[column] += change
        try:
            return func(Labelled(point, centre.index, copy=False))
        except KeyError as error:
            parts.positions(str(error.args[0]))
            raise

    result = value()
    names = list(result.keys()) if hasattr(result, "keys") else None
    values = _as_vector(result)
    if not np.isfinite(values).all():
        cause = f" It may use an aliased coefficient: {fit.aliased}." if fit.aliased else ""
        raise InputError(f"func gives {values} at the estimates, but must be finite.{cause}")
    if estimates.posterior is not None:
        points = (Labelled(own, centre.index) for own in estimates.posterior.coefficients)
        return posterior_table(np.array([_as_vector(func(own)) for own in points]), alpha, names)
    gradients = np.zeros((len(values), len(centre)))
    for column in np.flatnonzero(~estimates.is_aliased).tolist():
        size, error = abs(centre.iloc[column]), estimates.standard_errors[column]
        # Short of both the standard error and zero, where logarithms and ratios bend.
        step = 1e-3 * (max(min(size, error), 1e-3 * error) if error > 0 else max(size, 1e-3))
        near, far = (
            _as_vector(value(column, h)) - _as_vector(value(column, -h)) for h in (step, 2 * step)
        )
        gradients[:, column] = (8 * near - far) / (12 * step)
    errors = estimates.errors_of(gradients)
    errors[estimates.separated.seen_in(gradients)] = np.nan
    return estimate_table(values, errors, estimates.df, alpha, names)


def ratios(fit: Fit, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
    """exp of each coefficient, with its interval: odds ratios under the logit link, rate or risk
    ratios under the logarithm, hazard ratios under cloglog. `method` is as in `confint`.

    An ordinal model's ratios are all toward the higher classes: of their odds, or under cloglog the
    reciprocal of the hazard of stopping at a class. Rows keep their coefficients' names, so that of
    ``log(alpha)`` holds α itself. A survival model's are time ratios. A zero part under the probit
    or the loglog link has none, and is left out.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.ratios(fit)["estimate"].round(6).tolist()
    [2.0, 3.0]
    """
    parts = parts_of(fit, "gf.ratios")
    require_ratios(parts, "ratios")
    if (posterior := parts.estimates.posterior) is not None:
        options.one_of("for a posterior, method", method, ("wald",))
        return posterior_table(posterior.coefficients, alpha, list(parts.labels), are_logs=True)
    shown = ~parts.is_in_smooth
    with np.errstate(over="ignore"):
        table, values = np.exp(confint(fit, method, alpha)), np.exp(np.asarray(fit.params)[shown])
    ratio = {"estimate": values, "se": values * np.asarray(fit.bse)[shown]}
    tests = {"statistic": np.asarray(fit.tvalues)[shown], "pvalue": np.asarray(fit.pvalues)[shown]}
    table = table.assign(**ratio, **tests)[[*ratio, *tests, "lower", "upper"]]
    return table[[parts.distribution.has_ratios(str(name)) for name in table.index]]


def require_ratios(parts: Parts, what: str) -> None:
    if (link := parts.distribution.link.name) not in ("logit", "log", "cloglog", "power(0)"):
        raise InputError(
            f"coefficients under the {link} link are not logarithms of {what}. Use "
            "gf.marginal_effects or gf.contrasts, or the logit or log link."
        )


def _as_vector(result: Any) -> Floats:
    try:
        return np.array(
            list(result.values()) if isinstance(result, Mapping) else result, float
        ).ravel()
    except (TypeError, ValueError):
        raise InputError(f"func must return numbers, not {result!r}.") from None
