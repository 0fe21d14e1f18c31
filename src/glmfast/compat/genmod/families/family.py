"""statsmodels' families. Each hands its work to one of glmfast's."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from glmfast import families
from glmfast._types import Floats
from glmfast.compat.genmod.families import links as L
from glmfast.compat.genmod.families import varfuncs
from glmfast.compat.tools.sm_exceptions import ValueWarning, warn
from glmfast.errors import InputError


class Family:
    """A `variance` that you assign gives a quasi-likelihood fit with it."""

    links: ClassVar[list[type]] = []
    safe_links: ClassVar[list[type]] = []
    valid: ClassVar[list[float]] = [-math.inf, math.inf]
    variance: Any = None
    _counterpart: ClassVar[type[families.Family] | None] = None

    def __init__(self, link: Any = None, variance: Any = None, check_link: bool = True) -> None:
        self._check_link = check_link
        self.link = self._default_link() if link is None else link
        if variance is not None:
            self.variance = variance

    @property
    def link(self) -> Any:
        return self._link

    @link.setter
    def link(self, link: Any) -> None:
        if isinstance(link, type):
            raise TypeError(f"a family takes an instance of a link. Write {link.__name__}().")
        if not (callable(link) and hasattr(link, "inverse")):
            raise TypeError(f"a family needs a link from families.links, not {link!r}.")
        link = L.as_link(link)
        if self._check_link and self.links and not isinstance(link, tuple(self.links)):
            names = ", ".join(own.__name__ for own in self.links)
            raise InputError(
                f"Invalid link for family: {type(self).__name__} takes {names}. For "
                f"{type(link).__name__}, pass check_link=False."
            )
        self._link = link

    def fitted(self, lin_pred: Any) -> Any:
        return self.link.inverse(lin_pred)

    def predict(self, mu: Any) -> Any:
        return self.link(mu)

    def starting_mu(self, y: Any) -> Any:
        return (y + np.mean(y)) / 2

    def weights(self, mu: Any) -> Any:
        return 1 / (self.link.deriv(mu) ** 2 * self.variance(mu))

    def deviance(
        self,
        endog: Any,
        mu: Any,
        var_weights: Any = 1.0,
        freq_weights: Any = 1.0,
        scale: float = 1.0,
    ) -> float:
        return np.sum(self._resid_dev(endog, mu) * var_weights * freq_weights) / scale

    def resid_dev(self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: float = 1.0) -> Any:
        squares = np.maximum(self._resid_dev(endog, mu) * var_weights / scale, 0)
        return np.sign(np.subtract(endog, mu)) * np.sqrt(squares)

    def resid_anscombe(
        self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Any:
        (y, mean), variance = _floats(endog, mu), self._for_fit()._variance
        found = variance.anscombe_difference(y, mean) / variance(mean) ** (1 / 6)
        return found * np.sqrt(var_weights * self._trials / scale)

    def loglike_obs(self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: float = 1.0) -> Any:
        y, _, weights = _floats(endog, mu, var_weights)
        with np.errstate(all="ignore"):
            peaks = self._peaks(y.ravel(), weights.ravel(), scale).reshape(y.shape)
        return peaks - weights * self._resid_dev(endog, mu) / (2 * self._dispersion(scale))

    def loglike(
        self,
        endog: Any,
        mu: Any,
        var_weights: Any = 1.0,
        freq_weights: Any = 1.0,
        scale: float = 1.0,
    ) -> float:
        return np.sum(self.loglike_obs(endog, mu, var_weights, scale) * freq_weights)

    def _resid_dev(self, endog: Any, mu: Any) -> Any:
        y, mean = _floats(endog, mu)
        unit = self._for_fit()._terms_by_mean(y.ravel(), mean.ravel())[3].reshape(y.shape)
        return np.where(y == mean, 0.0, unit) * self._trials

    def _peaks(self, y: Floats, weights: Floats, scale: float) -> Floats:
        return self._for_fit()._saturated_log_likelihood(y, weights, scale)

    def _dispersion(self, scale: float) -> float:
        return scale

    @property
    def _trials(self) -> Any:
        return 1.0

    @property
    def _has_own_variance(self) -> bool:
        return self.variance is not type(self).variance or self._counterpart is None

    def _default_link(self) -> Any:
        return self.links[0]()

    def _for_fit(self) -> families.Family:
        link = L.for_fit(self.link)
        if self._has_own_variance:
            return families.Quasi(link, self.variance)
        return self._with_link(link)

    def _with_link(self, link: Any) -> families.Family:
        assert self._counterpart is not None
        return self._counterpart(link)


def _floats(*given: Any) -> list[Floats]:
    return [np.array(own, np.float64) for own in np.broadcast_arrays(*given)]


def _stats() -> Any:
    from scipy import stats

    return stats


class Gaussian(Family):
    links: ClassVar[list[type]] = [L.Log, L.Identity, L.InversePower]
    safe_links, variance, _counterpart = links, varfuncs.constant, families.Gaussian

    def __init__(self, link: Any = None, check_link: bool = True) -> None:
        super().__init__(L.Identity() if link is None else link, None, check_link)

    def get_distribution(self, mu: Any, scale: float, var_weights: Any = 1.0) -> Any:
        return _stats().norm(loc=mu, scale=np.sqrt(scale / var_weights))


class Poisson(Family):
    links: ClassVar[list[type]] = [L.Log, L.Identity, L.Sqrt]
    valid: ClassVar[list[float]] = [0, math.inf]
    safe_links, variance, _counterpart = links[:1], varfuncs.mu, families.Poisson

    def __init__(self, link: Any = None, check_link: bool = True) -> None:
        super().__init__(link, None, check_link)

    def get_distribution(self, mu: Any, scale: float = 1.0, var_weights: Any = 1.0) -> Any:
        return _stats().poisson(mu)


class Gamma(Family):
    links: ClassVar[list[type]] = [L.Log, L.Identity, L.InversePower]
    safe_links, variance, _counterpart = links[:1], varfuncs.mu_squared, families.Gamma

    def __init__(self, link: Any = None, check_link: bool = True) -> None:
        super().__init__(L.InversePower() if link is None else link, None, check_link)

    def get_distribution(self, mu: Any, scale: float, var_weights: Any = 1.0) -> Any:
        return _stats().gamma(var_weights / scale, scale=mu * scale / var_weights)


class InverseGaussian(Family):
    links: ClassVar[list[type]] = [L.InverseSquared, L.InversePower, L.Identity, L.Log]
    safe_links, variance, _counterpart = links[::3], varfuncs.mu_cubed, families.InverseGaussian

    def __init__(self, link: Any = None, check_link: bool = True) -> None:
        super().__init__(link, None, check_link)

    def get_distribution(self, mu: Any, scale: float, var_weights: Any = 1.0) -> Any:
        return _stats().invgauss(mu * scale / var_weights, scale=var_weights / scale)


class Binomial(Family):
    """`n` holds the trials of the last model that it was given to."""

    links: ClassVar[list[type]] = [
        L.Logit,
        L.Probit,
        L.Cauchy,
        L.Log,
        L.LogC,
        L.CLogLog,
        L.LogLog,
        L.Identity,
    ]
    safe_links: ClassVar[list[type]] = [L.Logit, L.CDFLink]
    variance, _counterpart = varfuncs.binary, families.Binomial

    def __init__(self, link: Any = None, check_link: bool = True) -> None:
        super().__init__(link, None, check_link)
        self.n: Any = 1

    def initialize(self, endog: Any, freq_weights: Any) -> tuple[Floats, Floats]:
        """The proportions and the trials."""
        if np.ndim(endog) == 1 or endog.shape[1] == 1:
            self.n = 1
            return endog, np.ones(len(endog))
        if endog.shape[1] > 2:
            raise InputError(
                "endog has more than 2 columns, and a binomial response is one column, or "
                "successes and failures."
            )
        self.n = endog.sum(axis=1)
        return np.divide(endog[:, 0], self.n, np.zeros(len(endog)), where=self.n != 0), self.n

    def starting_mu(self, y: Any) -> Any:
        return (y + 0.5) / 2

    def get_distribution(
        self, mu: Any, scale: float = 1.0, var_weights: Any = 1.0, n_trials: Any = 1
    ) -> Any:
        return _stats().binom(n=n_trials, p=mu)

    @property
    def _trials(self) -> Any:
        return self.n

    def _peaks(self, y: Floats, weights: Floats, scale: float) -> Floats:
        return weights * super()._peaks(y, np.broadcast_to(self.n, y.shape), 1.0)

    def _dispersion(self, scale: float) -> float:
        return 1.0


class NegativeBinomial(Family):
    links: ClassVar[list[type]] = [L.Log, L.CLogLog, L.Identity, L.NegativeBinomial, L.Power]
    safe_links = links[:1]

    def __init__(
        self, link: Any = None, alpha: float | None = None, check_link: bool = True
    ) -> None:
        if alpha is None:
            message = (
                "Negative binomial dispersion parameter alpha is 1, as none was given. The model "
                "NegativeBinomial estimates it."
            )
            warn(message, ValueWarning)
        self.alpha = 1.0 if alpha is None else float(alpha)
        super().__init__(link, varfuncs.NegativeBinomial(self.alpha), check_link)

    def get_distribution(self, mu: Any, scale: float = 1.0, var_weights: Any = 1.0) -> Any:
        return _stats().nbinom(1 / self.alpha, 1 / (1 + self.alpha * mu))

    @property
    def _has_own_variance(self) -> bool:
        return type(self.variance) is not varfuncs.NegativeBinomial

    def _with_link(self, link: Any) -> families.Family:
        return families.NegativeBinomial(link, self.alpha)


class Tweedie(Family):
    """With `eql`, the log-likelihood is the extended quasi-likelihood."""

    links: ClassVar[list[type]] = [L.Log, L.Power]
    safe_links = links

    def __init__(
        self, link: Any = None, var_power: float = 1.0, eql: bool = False, check_link: bool = True
    ) -> None:
        if eql and not 1 <= var_power <= 2:
            raise InputError(
                f"with eql=True, var_power must fall between 1 and 2, not {var_power}."
            )
        self.var_power, self.eql = var_power, eql
        super().__init__(link, varfuncs.Power(var_power), check_link)

    def _peaks(self, y: Floats, weights: Floats, scale: float) -> Floats:
        if self.eql and 1 < self.var_power < 2:
            return -np.log(2 * np.pi * scale * y**self.var_power / weights) / 2
        return super()._peaks(y, weights, scale)

    @property
    def _has_own_variance(self) -> bool:
        return getattr(self.variance, "power", None) != self.var_power

    def _with_link(self, link: Any) -> families.Family:
        return families.Tweedie(link, self.var_power)


def as_family(given: Any) -> Family:
    """One of statsmodels' own becomes ours of the same name."""
    if isinstance(given, Family):
        return given
    if not type(given).__module__.startswith("statsmodels."):
        raise InputError(
            f"family must be an instance such as sm.families.Poisson(), but this is {given!r}."
        )
    shapes = {
        key: getattr(given, key) for key in ("alpha", "var_power", "eql") if hasattr(given, key)
    }
    own = globals()[type(given).__name__](given.link, **shapes, check_link=False)
    means = np.array([0.3, 0.6])
    if not np.allclose(own.variance(means), given.variance(means)):
        own.variance = given.variance
    return own
