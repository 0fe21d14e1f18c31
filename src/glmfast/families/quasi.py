"""Families that have a variance function but no likelihood."""

from collections.abc import Callable

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.families import links
from glmfast.families.base import Family
from glmfast.families.variances import BinomialVariance, CustomVariance, PowerVariance, Variance

_VARIANCES: dict[str, tuple[Variance, type[links.Link], str]] = {
    "constant": (PowerVariance(0.0), links.Identity, "quasi"),
    "mu": (PowerVariance(1.0), links.Log, "quasipoisson"),
    "mu^2": (PowerVariance(2.0), links.Log, "quasi"),
    "mu^3": (PowerVariance(3.0), links.Log, "quasi"),
    "mu(1-mu)": (BinomialVariance(), links.Logit, "quasibinomial"),
}


class Quasi(Family):
    """Variance φ·V(μ) with an estimated φ, and no distribution: `llf` and `aic` are NaN.

    Parameters
    ----------
    link
        A link or its name. By default the logit for ``"mu(1-mu)"``, the logarithm for the powers
        of μ, and otherwise the identity.
    variance
        ``"constant"``, ``"mu"``, ``"mu^2"``, ``"mu^3"``, ``"mu(1-mu)"``, or a function from an
        array of means to an array of variances.

    Examples
    --------
    >>> Quasi("log", lambda mu: mu + mu**1.5).variance([4.0])
    array([12.])
    """

    def __init__(
        self,
        link: links.Link | str | None = None,
        variance: str | Callable[[Floats], Floats] = "constant",
    ) -> None:
        if callable(variance):
            self._variance_name = getattr(variance, "__name__", type(variance).__name__)
            kind = (CustomVariance(variance), links.Identity, "quasi")
            self._variance, self._default_link, self.name = kind
        else:
            spelled = (
                variance.replace(" ", "").replace("**", "^") if type(variance) is str else variance
            )
            self._variance_name = options.one_of("variance", spelled, _VARIANCES)
            self._variance, self._default_link, self.name = _VARIANCES[self._variance_name]
        titles = {"quasipoisson": "quasi-Poisson", "quasibinomial": "quasi-binomial"}
        self._title = titles.get(self.name, f"quasi ({self._variance_name})")
        super().__init__(link)

    def _saturated_log_likelihood(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return np.full_like(y, np.nan)

    def __repr__(self) -> str:
        return f"Quasi({self.link!r}, {self._variance_name!r})"
