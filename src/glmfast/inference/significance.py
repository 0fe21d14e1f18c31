"""Which test compares two nested models, and its p-value."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import scipy

from glmfast import options
from glmfast.errors import InputError
from glmfast.joint.fit import JointFit
from glmfast.results.fit import Fit

# A term's degrees of freedom and gain, from the columns that are absent without it and with it.
Gain = Callable[[frozenset[int], frozenset[int]], tuple[int, float]]


@dataclass(frozen=True)
class Test:
    """`df_denominator` is None for χ²."""

    name: str
    dispersion: float
    df_denominator: float | None

    @classmethod
    def chosen(cls, name: str | None, fit: Fit | JointFit, names: tuple[str, ...]) -> Test:
        """The dispersion is that of `fit`, the largest model."""
        if isinstance(fit, JointFit):
            offered = [choice for choice in names if choice in ("lr", "wald")]
            return cls(options.one_of("for this model, test", name or "lr", offered), 1.0, None)
        facts = fit._facts
        if name is None:
            name = "f" if facts.scale_estimated else "lr"
        elif (name := options.one_of("test", name, names)) == "lr" and fit.family._is_quasi:
            raise InputError(
                "a quasi family has no likelihood, so it has no likelihood-ratio test. Use "
                "test='f'."
            )
        if name == "wald":
            return cls(name, 1.0, facts.df_tests if fit.use_t else None)
        if name != "f":
            return cls(name, fit.scale, None)
        if fit.df_resid <= 0:
            raise InputError("an F test needs residual degrees of freedom, and the fit has none.")
        dispersion = fit.scale if facts.scale_estimated else fit.pearson_chi2 / fit.df_resid
        return cls(name, dispersion, fit.df_resid)

    def row(self, df: int, gain: float) -> tuple[int, float, float]:
        """`df`, `statistic` and `pvalue` from a fall in deviance, or from a quadratic form."""
        if df <= 0 or math.isnan(gain) or not self.dispersion > 0:
            return df, math.nan, math.nan
        statistic = max(gain, 0.0) / self.dispersion
        if self.df_denominator is None:
            return df, statistic, float(scipy.special.chdtrc(df, statistic))
        return (
            df,
            statistic / df,
            float(scipy.special.fdtrc(df, self.df_denominator, statistic / df)),
        )
