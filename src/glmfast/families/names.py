"""Families from what users write for them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from glmfast import options
from glmfast.errors import InputError
from glmfast.families import links
from glmfast.families.base import Family
from glmfast.families.continuous import Gamma, Gaussian, InverseGaussian
from glmfast.families.discrete import Binomial, NegativeBinomial, Poisson
from glmfast.families.quasi import Quasi
from glmfast.families.tweedie import Tweedie

FAMILIES: dict[str, Callable[..., Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, NegativeBinomial, Tweedie)
}
FAMILIES["quasipoisson"] = partial(Quasi, variance="mu")
FAMILIES["quasibinomial"] = partial(Quasi, variance="mu(1-mu)")


def resolve_family(family: Any, link: Any = None) -> Family:
    """A family of the model's own from a name, a class or an instance, with the given link."""
    if family is None:
        return Gaussian(link)
    if isinstance(family, str):
        if (name := family.lower()) in ("beta", "beta_binomial", "conway_maxwell"):
            raise InputError(
                f"the {name} distribution is no family of a GLM, as its dispersion is fitted with "
                f"its mean. Use gf.distributional(formula, data, {name!r})."
            )
        return FAMILIES[options.one_of("family", family, FAMILIES)](link)
    if isinstance(family, type) and issubclass(family, Family) and family is not Family:
        return family(link)
    if not isinstance(family, Family):
        raise InputError(
            "a family must be a name such as 'poisson' or come from glmfast.families, "
            f"but this is {family!r}."
        )
    if link is None:
        return family._with()
    chosen = links._resolve(link)
    if type(family.link) is not family._default_link and repr(family.link) != repr(chosen):
        raise InputError(
            f"the family already has the link {family.link.name!r}, but link={chosen.name!r} "
            "was given too. Give the link once."
        )
    return family._with(link=chosen)
