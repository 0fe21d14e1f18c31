"""Link functions: η = link(μ)."""

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from glmfast import _core, options
from glmfast._types import Floats
from glmfast.errors import InputError

__all__ = [
    "CLogLog",
    "Cauchy",
    "Identity",
    "InversePower",
    "InverseSquared",
    "Link",
    "Log",
    "LogLog",
    "Logit",
    "NegativeLog",
    "Power",
    "Probit",
    "Sqrt",
]

# Of the built-in links. A small fit would otherwise spend a tenth of its time finding them.
_KNOWN_ENDS: dict[Any, tuple[float, float]] = {}


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)


def _derivative(function: Any, at: Floats) -> Floats:
    """By central differences of fourth order, good to about twelve digits."""
    step = 3e-4 * np.maximum(np.abs(at), 1e-2)
    near = function(at + step) - function(at - step)
    far = function(at + 2 * step) - function(at - 2 * step)
    return (8 * near - far) / (12 * step)


class Link:
    """The base of all links. Subclass it for a link of your own.

    Define ``__call__`` and ``inverse``, and for full accuracy ``inverse_deriv`` or ``deriv``.
    Each takes and returns an array.

    Examples
    --------
    >>> import numpy as np
    >>> class Softplus(Link):
    ...     def __call__(self, mu):
    ...         return np.log(np.expm1(mu))
    ...     def inverse(self, eta):
    ...         return np.logaddexp(0, eta)
    ...     def inverse_deriv(self, eta):
    ...         return 1 / (1 + np.exp(-eta))
    >>> Softplus().deriv(np.log([2.0]))
    array([2.])
    """

    _name = ""
    _kernel: _core.Link
    _means = (-math.inf, math.inf)  # the open range of the inverse

    def __call__(self, mu: ArrayLike) -> Floats:
        """The linear predictor for a mean."""
        raise InputError(f"the link {type(self).__name__} must define __call__(mu).")

    def inverse(self, eta: ArrayLike) -> Floats:
        """The mean for a linear predictor."""
        raise InputError(f"the link {type(self).__name__} must define inverse(eta).")

    def deriv(self, mu: ArrayLike) -> Floats:
        """dη/dμ."""
        return 1 / self.inverse_deriv(self(mu))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        """dμ/dη."""
        if type(self).deriv is not Link.deriv:
            return 1 / self.deriv(self.inverse(eta))
        return _derivative(self.inverse, _floats(eta))

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        """d²μ/dη²."""
        return _derivative(self.inverse_deriv, _floats(eta))

    @property
    def name(self) -> str:
        return self._name if self._compiled else type(self).__name__

    @property
    def _compiled(self) -> bool:
        # A user's subclass of one of ours may override anything, so the kernel cannot stand in.
        return type(self).__module__ == __name__ and type(self) is not Link

    def _ends(self, means: tuple[float, float]) -> tuple[float, float]:
        """The linear predictor at each end of a range of means."""
        if means[0] == -math.inf:
            return means
        key = (repr(self), means) if self._compiled else None
        if key in _KNOWN_ENDS:
            return _KNOWN_ENDS[key]
        with np.errstate(all="ignore"):
            low, high, inside, beside = self(np.array([*means, 0.25, 0.5])).tolist()
        rising = math.inf if beside > inside else -math.inf
        ends = (-rising if math.isnan(low) else low, rising if math.isnan(high) else high)
        if key is not None:
            _KNOWN_ENDS[key] = ends
        return ends

    def _mirror(self) -> "Link":
        """Of a link for probabilities: the one whose inverse at −η is one less this one's at η."""
        return {"cloglog": LogLog(), "loglog": CLogLog()}.get(self.name, self)

    def _require_log(self) -> None:
        """An exposure multiplies the mean, which is an offset only under the logarithm."""
        if getattr(self, "power", None) != 0:
            raise InputError(
                f"an exposure needs the log link, but the link is {self.name!r}. Pass "
                "link='log', or give what should be added to the linear predictor as the offset."
            )

    def _curvature(self, eta: Floats) -> Floats:
        """μ'' / μ', which is 0 where the slope has underflowed."""
        slope = self.inverse_deriv(eta)
        return np.divide(self.inverse_deriv2(eta), slope, np.zeros_like(eta), where=slope != 0)

    def __init_subclass__(cls) -> None:
        # Derivatives inherited from a built-in link do not belong to a redefined inverse.
        if cls.__module__ != __name__ and "inverse" in vars(cls):
            for name in ("inverse_deriv", "inverse_deriv2"):
                if name not in vars(cls) and getattr(cls, name).__module__ == __name__:
                    setattr(cls, name, getattr(Link, name))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Power(Link):
    """η = μ^power. A power of 0 is the logarithm.

    Examples
    --------
    >>> Power(1 / 3).inverse([2.0])
    array([8.])
    """

    def __init__(self, power: float = 1.0) -> None:
        self.power = options.number("power", power)
        special_cases = {0: _core.Link.log, 1: _core.Link.identity, -1: _core.Link.inverse}
        self._kernel = special_cases.get(self.power, _core.Link.power)  # type: ignore[call-overload]
        self._means = (-math.inf, math.inf) if abs(self.power) == 1 else (0.0, math.inf)
        self._name = self._name or f"power({self.power:g})"

    def __call__(self, mu: ArrayLike) -> Floats:
        return _floats(mu) ** self.power if self.power else np.log(_floats(mu))

    def inverse(self, eta: ArrayLike) -> Floats:
        return _floats(eta) ** (1 / self.power) if self.power else np.exp(_floats(eta))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        if not self.power:
            return np.exp(_floats(eta))
        return _floats(eta) ** (1 / self.power - 1) / self.power

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        if self.power in (0, 1):
            return np.zeros_like(_floats(eta)) if self.power else np.exp(_floats(eta))
        return (1 - self.power) / self.power**2 * _floats(eta) ** (1 / self.power - 2)

    def __repr__(self) -> str:
        return f"Power({self.power!r})" if type(self) is Power else super().__repr__()


class Identity(Power):
    """η = μ."""

    _name = "identity"

    def __init__(self) -> None:
        super().__init__(1.0)


class Log(Power):
    """η = log μ."""

    _name = "log"

    def __init__(self) -> None:
        super().__init__(0.0)


class Sqrt(Power):
    """η = √μ."""

    _name = "sqrt"

    def __init__(self) -> None:
        super().__init__(0.5)


class InversePower(Power):
    """η = 1 / μ."""

    _name = "inverse"

    def __init__(self) -> None:
        super().__init__(-1.0)


class InverseSquared(Power):
    """η = 1 / μ²."""

    _name = "inverse_squared"

    def __init__(self) -> None:
        super().__init__(-2.0)


class NegativeLog(Link):
    """η = −log μ."""

    _name, _kernel, _means = "negative_log", _core.Link.negative_log, (0.0, math.inf)

    def __call__(self, mu: ArrayLike) -> Floats:
        return -np.log(_floats(mu))

    def inverse(self, eta: ArrayLike) -> Floats:
        return np.exp(-_floats(eta))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        return -np.exp(-_floats(eta))

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        return np.exp(-_floats(eta))


class Logit(Link):
    """η = log(μ / (1 − μ))."""

    _name, _kernel, _means = "logit", _core.Link.logit, (0.0, 1.0)

    def __call__(self, mu: ArrayLike) -> Floats:
        return scipy.special.logit(_floats(mu))

    def inverse(self, eta: ArrayLike) -> Floats:
        return scipy.special.expit(_floats(eta))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        odds = np.exp(-np.abs(_floats(eta)))
        return odds / (1 + odds) ** 2

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        return -np.tanh(_floats(eta) / 2) * self.inverse_deriv(eta)


class Probit(Link):
    """η is the standard normal quantile of μ."""

    _name, _kernel, _means = "probit", _core.Link.probit, (0.0, 1.0)

    def __call__(self, mu: ArrayLike) -> Floats:
        return scipy.special.ndtri(_floats(mu))

    def inverse(self, eta: ArrayLike) -> Floats:
        return scipy.special.ndtr(_floats(eta))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        return np.exp(-(_floats(eta) ** 2) / 2) / math.sqrt(2 * math.pi)

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        return -_floats(eta) * self.inverse_deriv(eta)


class Cauchy(Link):
    """η is the standard Cauchy quantile of μ."""

    _name, _kernel, _means = "cauchit", _core.Link.cauchit, (0.0, 1.0)

    def __call__(self, mu: ArrayLike) -> Floats:
        mean = _floats(mu)
        return np.sign(mean - 0.5) / np.tan(np.pi * np.minimum(mean, 1 - mean))

    def inverse(self, eta: ArrayLike) -> Floats:
        return np.arctan2(1, -_floats(eta)) / np.pi

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        return 1 / (np.pi * (1 + _floats(eta) ** 2))

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        return -2 * np.pi * _floats(eta) * self.inverse_deriv(eta) ** 2


def _hazard(eta: ArrayLike) -> Floats:
    """exp η, held below overflow: the mean is 0 or 1 long before."""
    return np.exp(np.minimum(_floats(eta), 700.0))


class CLogLog(Link):
    """η = log(−log(1 − μ))."""

    _name, _kernel, _means = "cloglog", _core.Link.cloglog, (0.0, 1.0)

    def __call__(self, mu: ArrayLike) -> Floats:
        return np.log(-np.log1p(-_floats(mu)))

    def inverse(self, eta: ArrayLike) -> Floats:
        return -np.expm1(-_hazard(eta))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        return _hazard(eta) * np.exp(-_hazard(eta))

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        return (1 - _hazard(eta)) * self.inverse_deriv(eta)


class LogLog(Link):
    """η = −log(−log μ)."""

    _name, _kernel, _means = "loglog", _core.Link.loglog, (0.0, 1.0)

    def __call__(self, mu: ArrayLike) -> Floats:
        return -np.log(-np.log(_floats(mu)))

    def inverse(self, eta: ArrayLike) -> Floats:
        return np.exp(-_hazard(-_floats(eta)))

    def inverse_deriv(self, eta: ArrayLike) -> Floats:
        return CLogLog().inverse_deriv(-_floats(eta))

    def inverse_deriv2(self, eta: ArrayLike) -> Floats:
        return -CLogLog().inverse_deriv2(-_floats(eta))


_BY_NAME: dict[str, type[Link]] = {
    link._name: link
    for link in (
        *(Identity, Log, Logit, Probit, CLogLog, LogLog, Cauchy),
        *(Sqrt, InversePower, InverseSquared, NegativeLog),
    )
}


def _resolve(link: Any) -> Link:
    """A link from its name, its class or itself."""
    if isinstance(link, str):
        return _BY_NAME[options.one_of("link", link, _BY_NAME)]()
    if isinstance(link, type) and issubclass(link, Link):
        return link()
    if not isinstance(link, Link):
        raise InputError(
            f"a link must be a name such as 'log' or come from glmfast.families.links, "
            f"but this is {link!r}."
        )
    return link
