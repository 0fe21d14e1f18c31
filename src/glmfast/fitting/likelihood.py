"""Log-likelihoods from deviances, under either convention. None of it reads X."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from glmfast.families import Binomial, Family, Gamma, InverseGaussian
from glmfast.solver.dispersion import saturated_likelihood
from glmfast.solver.rows import add
from glmfast.solver.stream import AnyRows, Stream


@dataclass(frozen=True)
class FamilyLikelihood:
    """Computes log-likelihoods from deviances: ℓ = ℓ(saturated) − deviance / 2φ."""

    rows: AnyRows
    family: Family
    convention: str
    scale: float  # the dispersion of the fit's covariance
    _peaks: dict[float, Callable[[], Any]] = field(default_factory=dict)

    def of_fit(self, deviance: float) -> float:
        return self._at(deviance, self.dispersion(deviance, null=False))

    def of_null(self, deviance: float) -> float:
        return self._at(deviance, self.dispersion(deviance, null=True))

    def maximized(self, deviance: float, scale_estimated: bool) -> float:
        """At the dispersion that suits this deviance, so that nested models can be compared."""
        if not self.family._has_dispersion:
            return self._at(deviance, 1.0)
        if self.convention == "statsmodels" and scale_estimated:
            return self._at(deviance, deviance / self.rows.totals.n_observations)
        return self.of_fit(deviance)

    def defer(self, deviance: float) -> None:
        """Have the next scan of a stream gather what the fit's likelihood needs."""
        assert isinstance(self.rows, Stream)
        for null in {False, self.convention == "statsmodels"}:
            dispersion = self.dispersion(deviance, null)
            if dispersion > 0 and dispersion not in self._peaks:
                function = partial(
                    saturated_likelihood, self.family, self._weights_repeat, dispersion
                )
                self._peaks[dispersion] = self.rows.later(function, add).result

    def dispersion(self, deviance: float, null: bool) -> float:
        totals = self.rows.totals
        if self.convention == "statsmodels":
            if not null and self.family._linear and self.family.name == "gaussian":
                return deviance / totals.n_observations
            return 1.0 if isinstance(self.family, Binomial) else self.scale
        if not self.family._has_dispersion:
            return 1.0
        return deviance / (totals.weight if self._weights_repeat else totals.n_observations)

    @property
    def _weights_repeat(self) -> bool:
        """R's gamma and inverse Gaussian likelihoods take every weight for a frequency."""
        return self.convention == "r" and isinstance(self.family, Gamma | InverseGaussian)

    def _at(self, deviance: float, dispersion: float) -> float:
        if not dispersion > 0:
            has_density = self.family.name in ("gaussian", "gamma", "inverse_gaussian", "tweedie")
            return math.inf if dispersion == 0 and has_density else math.nan
        if dispersion in self._peaks:
            (peak,) = self._peaks[dispersion]()
        else:
            (peak,) = self.rows.total(
                partial(saturated_likelihood, self.family, self._weights_repeat, dispersion)
            )
        return peak - deviance / (2 * dispersion)
