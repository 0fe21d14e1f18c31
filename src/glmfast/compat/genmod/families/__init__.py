"""As statsmodels.genmod.families."""

from glmfast.compat.genmod.families import family, links, varfuncs
from glmfast.compat.genmod.families.family import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
)

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "Poisson",
    "Tweedie",
    "family",
    "links",
    "varfuncs",
]
