"""statsmodels' links, in its hierarchy. Each hands its work to one of glmfast's."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from glmfast.families import links

FLOAT_EPS = float(np.finfo(float).eps)


class Link:
    """A subclass of your own defines ``__call__``, ``inverse`` and ``deriv``."""

    _built_in: ClassVar[type[links.Link] | None] = None
    _means = (-math.inf, math.inf)

    def __call__(self, p: Any) -> Any:
        return _like(p, self._worker()(self._clean(p)))

    def inverse(self, z: Any) -> Any:
        return _like(z, self._worker().inverse(z))

    def deriv(self, p: Any) -> Any:
        return _like(p, self._worker().deriv(self._clean(p)))

    def deriv2(self, p: Any) -> Any:
        eta = self(p)
        return -self.inverse_deriv2(eta) / self.inverse_deriv(eta) ** 3

    def inverse_deriv(self, z: Any) -> Any:
        if self._redefines("deriv", "inverse"):
            return 1 / self.deriv(self.inverse(z))
        return _like(z, self._worker().inverse_deriv(z))

    def inverse_deriv2(self, z: Any) -> Any:
        if self._redefines("deriv", "inverse", "inverse_deriv"):
            return _like(z, links.Link.inverse_deriv2(_Adapted(self), z))
        return _like(z, self._worker().inverse_deriv2(z))

    def _clean(self, p: Any) -> Any:
        low, high = self._means
        return np.clip(p, low + FLOAT_EPS, high - FLOAT_EPS)

    def _redefines(self, *names: str) -> bool:
        return any(getattr(type(self), name).__module__ != __name__ for name in names)

    def _worker(self) -> links.Link:
        if self._built_in is None:
            raise NotImplementedError(f"{type(self).__name__} needs __call__, inverse and deriv.")
        return self._built_in()

    def _for_fit(self) -> links.Link:
        is_own = self._redefines("__call__", "inverse", "deriv", "inverse_deriv")
        return _Adapted(self) if is_own else self._worker()


def as_link(link: Any) -> Any:
    """One of statsmodels' own becomes ours of the same name, which is compiled."""
    if not type(link).__module__.startswith("statsmodels."):
        return link
    own = object.__new__(globals()[type(link).__name__])
    vars(own).update(vars(link))
    return own


def for_fit(link: Any) -> links.Link:
    return link._for_fit() if isinstance(link, Link) else _Adapted(link)


class _Adapted(links.Link):
    def __init__(self, link: Any) -> None:
        self._link, self._means = link, getattr(link, "_means", self._means)

    def __call__(self, mu: Any) -> Any:
        return self._link(np.asarray(mu, float))

    def inverse(self, eta: Any) -> Any:
        return self._link.inverse(np.asarray(eta, float))

    def inverse_deriv(self, eta: Any) -> Any:
        return self._link.inverse_deriv(np.asarray(eta, float))


def _like(given: Any, values: Any) -> Any:
    """A Series stays one."""
    return given * 0 + values if hasattr(given, "iloc") else values


class Logit(Link):
    _built_in: ClassVar[type[links.Link] | None] = links.Logit
    _means = (0.0, 1.0)


class _Quantiles(links.Link):
    _means = (0.0, 1.0)

    def __init__(self, law: Any) -> None:
        self._law = law

    def __call__(self, mu: Any) -> Any:
        return self._law.ppf(mu)

    def inverse(self, eta: Any) -> Any:
        return self._law.cdf(eta)

    def inverse_deriv(self, eta: Any) -> Any:
        return self._law.pdf(eta)


class CDFLink(Logit):
    _built_in: ClassVar[type[links.Link] | None] = None
    _law = "norm"

    def __init__(self, dbn: Any = None) -> None:
        if dbn is not None:
            self.dbn = dbn

    def __getattr__(self, name: str) -> Any:
        if name != "dbn":
            raise AttributeError(name)
        from scipy import stats  # which is slow to import

        return getattr(stats, self._law)

    def deriv2_numdiff(self, p: Any) -> Any:
        return self.deriv2(p)

    def _worker(self) -> links.Link:
        return _Quantiles(self.dbn) if self._built_in is None else self._built_in()


class Probit(CDFLink):
    _built_in = links.Probit


class Cauchy(CDFLink):
    _built_in, _law = links.Cauchy, "cauchy"


class CLogLog(Logit):
    _built_in = links.CLogLog


class LogLog(Logit):
    _built_in = links.LogLog


class Power(Link):
    def __init__(self, power: float = 1.0) -> None:
        self.power = power

    def _worker(self) -> links.Link:
        return links.Power(self.power)


class _FixedPower(Power):
    power: float

    def __init__(self) -> None:
        pass

    def _worker(self) -> links.Link:
        return Link._worker(self)


class Identity(_FixedPower):
    _built_in, power = links.Identity, 1.0


class Sqrt(_FixedPower):
    _built_in, power = links.Sqrt, 0.5


class InversePower(_FixedPower):
    _built_in, power = links.InversePower, -1.0


class InverseSquared(_FixedPower):
    _built_in, power = links.InverseSquared, -2.0


class Log(Link):
    _built_in, _means = links.Log, (0.0, math.inf)


class _LogOfRest(links.Link):
    _means = (-math.inf, 1.0)

    def __call__(self, mu: Any) -> Any:
        return np.log1p(np.negative(mu))

    def inverse(self, eta: Any) -> Any:
        return -np.expm1(eta)

    def inverse_deriv(self, eta: Any) -> Any:
        return -np.exp(eta)

    inverse_deriv2 = inverse_deriv


class LogC(Link):
    """η = log(1 − μ)."""

    _built_in, _means = _LogOfRest, _LogOfRest._means


class _CanonicalOfCounts(links.Link):
    _means = (0.0, math.inf)

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha

    def __call__(self, mu: Any) -> Any:
        return -np.log1p(1 / (self._alpha * np.asarray(mu, float)))

    def inverse(self, eta: Any) -> Any:
        return 1 / (self._alpha * np.expm1(np.negative(eta)))

    def inverse_deriv(self, eta: Any) -> Any:
        mu = self.inverse(eta)
        return mu + self._alpha * mu**2

    def inverse_deriv2(self, eta: Any) -> Any:
        return (1 + 2 * self._alpha * self.inverse(eta)) * self.inverse_deriv(eta)


class NegativeBinomial(Link):
    """η = log(μ / (μ + 1/α))."""

    _means = _CanonicalOfCounts._means

    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = alpha

    def _worker(self) -> links.Link:
        return _CanonicalOfCounts(self.alpha)


logit, probit, cauchy, cloglog, loglog = Logit, Probit, Cauchy, CLogLog, LogLog
identity, sqrt, inverse_power, inverse_squared = Identity, Sqrt, InversePower, InverseSquared
log, logc, nbinom = Log, LogC, NegativeBinomial
