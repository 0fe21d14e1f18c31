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

UNTESTED = (math.nan,) * 3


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
        if not parts.has(Trait.LIKELIHOOD):
            name = options.one_of("without a likelihood, test", name or "wald", ("wald",))
        elif name is None:
            name = "f" if facts.scale_estimated and not parts.has(Trait.RANDOM) else "lr"
        elif not parts.has(Trait.FAMILY) or parts.has(Trait.RANDOM):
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
            return cls(name, parts.criterion_scale, None)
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


def boundary_row(df: int, statistic: float, n_edges: int = 1) -> tuple[int, float, float]:
    """Where `n_edges` of the `df` parameters lie on the edge of their range under the smaller
    model. Each is taken to end up there half of the time, whatever the others do."""
    tails = [
        math.comb(n_edges, k)
        * (scipy.special.chdtrc(df - k, statistic) if df > k else statistic <= 0)
        for k in range(n_edges + 1)
    ]
    return df, statistic, float(sum(tails)) / 2**n_edges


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
