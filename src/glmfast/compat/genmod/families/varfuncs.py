"""statsmodels' variance functions."""

from __future__ import annotations

from typing import Any

import numpy as np

FLOAT_EPS = float(np.finfo(float).eps)


class VarianceFunction:
    def __call__(self, mu: Any) -> Any:
        return np.ones(np.shape(mu))

    def deriv(self, mu: Any) -> Any:
        return np.zeros(np.shape(mu))


class Power:
    def __init__(self, power: float = 1.0) -> None:
        self.power = power

    def __call__(self, mu: Any) -> Any:
        return np.abs(mu) ** self.power

    def deriv(self, mu: Any) -> Any:
        return self.power * np.copysign(np.abs(mu) ** (self.power - 1), mu)


class Binomial:
    def __init__(self, n: Any = 1) -> None:
        self.n = n

    def __call__(self, mu: Any) -> Any:
        share = np.clip(np.divide(mu, self.n), FLOAT_EPS, 1 - FLOAT_EPS)
        return self.n * share * (1 - share)

    def deriv(self, mu: Any) -> Any:
        return 1 - 2 * np.divide(mu, self.n)


class NegativeBinomial:
    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = alpha

    def __call__(self, mu: Any) -> Any:
        mean = np.maximum(mu, FLOAT_EPS)
        return mean * (1 + self.alpha * mean)

    def deriv(self, mu: Any) -> Any:
        return 1 + 2 * self.alpha * np.maximum(mu, FLOAT_EPS)


constant, binary, nbinom = VarianceFunction(), Binomial(), NegativeBinomial()
mu, mu_squared, mu_cubed = Power(1.0), Power(2.0), Power(3.0)
