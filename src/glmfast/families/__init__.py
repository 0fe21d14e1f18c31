"""Families and links: the distribution of the response, and how its mean depends on X·β."""

from glmfast.families import links
from glmfast.families.base import Family
from glmfast.families.continuous import Gamma, Gaussian, InverseGaussian
from glmfast.families.discrete import Binomial, NegativeBinomial, Poisson
from glmfast.families.quasi import Quasi
from glmfast.families.tweedie import Tweedie

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "Poisson",
    "Quasi",
    "Tweedie",
    "links",
]
