"""Which test compares two nested models, and its p-value."""

from __future__ import annotations

import math
from dataclasses import dataclass

import scipy

from glmfast import options
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts
from glmfast.results.refitting import Refitter


@dataclass(frozen=True)
class Test:
    """`df_denominator` is None for χ²."""

    name: str
    dispersion: float
    df_denominator: float | None

    @classmethod
    def chosen(cls, name: str | None, parts: Parts, names: tuple[str, ...]) -> Test:
        """The dispersion is that of these parts, the largest model's."""
        facts = parts.facts
        if name is None:
            name = "f" if facts.scale_estimated else "lr"
        elif not parts.has(Trait.FAMILY):
            offered = [choice for choice in names if choice in ("lr", "wald")]
            name = options.one_of("for this model, test", name, offered)
        elif (name := options.one_of("test", name, names)) == "lr" and parts.family.is_quasi:
            raise InputError(
                "a quasi family has no likelihood, so it has no likelihood-ratio test. Use "
                "test='f'."
            )
        if name == "wald":
            return cls(name, 1.0, parts.estimates.df)
        if name != "f":
            return cls(name, facts.scale, None)
        if facts.df_resid <= 0:
            raise InputError("an F test needs residual degrees of freedom, and the fit has none.")
        dispersion = facts.scale if facts.scale_estimated else facts.pearson_chi2 / facts.df_resid
        return cls(name, dispersion, facts.df_resid)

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


def boundary_row(df: int, statistic: float) -> tuple[int, float, float]:
    """Where one of the `df` parameters lies on the edge of its range under the smaller model."""
    fewer = scipy.special.chdtrc(df - 1, statistic) if df > 1 else float(statistic <= 0)
    return df, statistic, float(scipy.special.chdtrc(df, statistic) + fewer) / 2


def refitter_of(parts: Parts, purpose: str, for_score: bool = False) -> Refitter:
    parts.trained(purpose)
    refitter = parts.estimator.refitter(for_score)
    warn_if_robust(parts, purpose)
    return refitter


def warn_if_robust(parts: Parts, purpose: str) -> None:
    if (kind := parts.facts.cov_type) != "nonrobust":
        warn(
            f"{purpose} rests on the model's likelihood, not on the fit's {kind} covariance. Wald "
            "tests and intervals use that.",
            DataWarning,
        )
