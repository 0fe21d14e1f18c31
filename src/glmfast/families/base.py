"""What a family is: a variance function, a link, and the likelihood of a perfect fit."""

import copy
import math
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from glmfast import _core
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.errors import InputError
from glmfast.families import links
from glmfast.families.variances import CustomVariance, PowerVariance, Variance


class Family:
    """The base of the families. For a variance function of your own, use `Quasi`.

    Attributes
    ----------
    link
        The link function.
    name
        The family as a string, such as ``"poisson"``.
    """

    name: str
    _title: str
    _default_link: type[links.Link]
    _variance: Variance
    _has_dispersion = True  # whether it is estimated rather than 1
    _shape_name: str | None = None  # the attribute that may be left as None, to be estimated

    def __init__(self, link: links.Link | str | None = None) -> None:
        self.link = links._resolve(self._default_link if link is None else link)

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("glmfast."):
            raise InputError(
                f"{cls.__name__} subclasses a family, but the compiled core would not see its "
                "methods. Use Quasi(link, variance) for a variance function of your own."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "variance":
            raise InputError(
                f"the {self._title} family's variance cannot be replaced: the compiled core would "
                "not see it. Use Quasi(link, variance) for a variance function of your own."
            )
        if name == "link":
            value = links._resolve(value)
        self._forget_derived()
        super().__setattr__(name, value)

    def variance(self, mu: ArrayLike) -> Floats:
        """The variance function V(μ)."""
        with np.errstate(over="ignore"):  # at a far row's mean it is infinite
            return self._variance(np.asarray(mu, np.float64))

    def deviance(
        self,
        endog: ArrayLike,
        mu: ArrayLike,
        var_weights: ArrayLike = 1.0,
        freq_weights: ArrayLike = 1.0,
        scale: float = 1.0,
    ) -> float:
        """The deviance of any means, such as predictions for held-out rows.

        Examples
        --------
        >>> import glmfast as gf
        >>> gf.families.Gaussian().deviance([1.0, 2.0], [1.0, 4.0])
        4.0
        """
        given = [
            np.asarray(part, np.float64).ravel() for part in (endog, mu, var_weights, freq_weights)
        ]
        if {len(part) for part in given} - {1, len(given[0])}:
            raise InputError(
                "endog, mu, var_weights and freq_weights need a value per row, but their sizes "
                f"are {[len(part) for part in given]}."
            )
        y, mean, variance_weights, frequencies = np.broadcast_arrays(*given)
        rule = self._variance.rule
        if not rule.allows(y).all():
            row = int(np.argmin(rule.allows(y)))
            raise InputError(f"the response {rule.wording}, but it is {y[row]:g} in row {row}.")
        unit = np.where(y == mean, 0.0, self._terms_by_mean(y, mean)[3])
        return float(np.sum(variance_weights * frequencies * unit)) / scale

    def __repr__(self) -> str:
        shape = self._shape_name
        extra = f", {shape}={getattr(self, shape)!r}" if shape else ""
        return f"{type(self).__name__}({self.link!r}{extra})"

    # The rest is for the solver and the results.

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        """Each row's log density at μ = y. At any other μ it is lower by deviance / 2φ."""
        raise NotImplementedError

    def _tails(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        """P(Y ≤ y) and P(Y > y), each to full relative accuracy, and smooth between counts."""
        raise self._without_distribution()

    def _draw(self, generator: Generator, mu: Floats, weights: Floats, dispersion: float) -> Floats:
        """A random response for each mean."""
        raise self._without_distribution()

    def _without_distribution(self) -> InputError:
        return InputError(
            f"the {self._title} family has no known distribution. Use the negative binomial, the "
            "gamma, or a Tweedie power between 1 and 2."
        )

    @property
    def _is_quasi(self) -> bool:
        return self.name.startswith("quasi")

    @property
    def _is_discrete(self) -> bool:
        return not self._has_dispersion

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        changed._forget_derived()
        return changed

    def _forget_derived(self) -> None:
        for derived in ("_means", "_ends", "_link_power"):
            vars(self).pop(derived, None)

    @property
    def _shape_unknown(self) -> bool:
        return self._shape_name is not None and getattr(self, self._shape_name) is None

    @cached_property
    def _means(self) -> tuple[float, float]:
        """The open range of means that both the variance and the link allow."""
        own, linked = self._variance.means, self.link._means
        return max(own[0], linked[0]), min(own[1], linked[1])

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The linear predictor at the lower and at the upper end of the range of means."""
        return self.link._ends(self._means)

    @cached_property
    def _link_power(self) -> float | None:
        """The λ of η = ±μ^λ, with 0 for the logarithm; None for other links."""
        if not self.link._compiled:
            return None
        return (
            0.0 if isinstance(self.link, links.NegativeLog) else getattr(self.link, "power", None)
        )

    @property
    def _canonical(self) -> bool:
        """Whether observed and expected information are the same."""
        if isinstance(self._variance, PowerVariance):
            return self._link_power == 1 - self._variance.shape
        return self._variance.kernel == _core.Variance.binomial and type(self.link) is links.Logit

    @property
    def _linear(self) -> bool:
        """Whether this is least squares, whose information never changes."""
        return self._variance.kernel == _core.Variance.constant and self._link_power == 1

    @property
    def _convex(self) -> bool:
        """Whether the deviance is known to be convex in η, and so to have one minimum."""
        variance, power = self._variance, self._link_power
        if variance.kernel == _core.Variance.binomial:
            sigmoids = (links.Logit, links.Probit, links.CLogLog, links.LogLog)
            return type(self.link) in sigmoids or power in (0, 1)
        if isinstance(variance, PowerVariance) and variance.shape > 0 and power is not None:
            return 1 - variance.shape <= power <= 2 - variance.shape
        return self._canonical or (
            variance.kernel == _core.Variance.negative_binomial and power == 0
        )

    def _kernel(self) -> _core.Model | None:
        """The compiled pair, or None if NumPy must evaluate a user's function."""
        variance = self._variance
        if variance.kernel is None or not self.link._compiled:
            return None
        power = getattr(self.link, "power", 0.0)
        return _core.Model(
            self.link._kernel, power, variance.kernel, variance.shape, *sorted(self._ends)
        )

    def _terms_by_mean(self, y: Floats, mu: Floats) -> tuple[Floats, ...]:
        """Score, expected and observed information, deviance and Pearson term, as if η were μ."""
        variance = self._variance
        if isinstance(variance, CustomVariance):
            with np.errstate(all="ignore"):
                expected = 1 / variance(mu)
                score = (y - mu) * expected
                observed = expected * (1 + score * links._derivative(variance, mu))
                deviance = np.where(expected > 0, variance.deviance(y, mu), np.nan)
            return score, expected, observed, deviance, score * (y - mu)
        assert variance.kernel is not None
        model = _core.Model(
            _core.Link.identity, 1.0, variance.kernel, variance.shape, -math.inf, math.inf
        )
        kinds = _core.Information
        score, expected, deviance, pearson = _core.row_terms(
            mu, y, None, model, kinds.expected, (True, True, True, True), 1
        )
        only_information = (False, True, False, False)
        (observed,) = _core.row_terms(mu, y, None, model, kinds.observed, only_information, 1)
        return score, expected, observed, deviance, pearson


def both_tails(below: Any, above: Any, use_below: Any, *arguments: Any) -> tuple[Floats, Floats]:
    """Evaluate in each place only the function for the tail that is expected to be the smaller."""
    use_below, *arguments = np.broadcast_arrays(use_below, *arguments)  # type: ignore[assignment]
    small = np.empty(use_below.shape)
    for function, chosen in ((below, use_below), (above, ~use_below)):
        small[chosen] = function(*(argument[chosen] for argument in arguments))
    return np.where(use_below, small, 1 - small), np.where(use_below, 1 - small, small)
