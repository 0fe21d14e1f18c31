"""As statsmodels.api: ``import glmfast.compat.api as sm``."""

from glmfast.compat import genmod, tools
from glmfast.compat.base.results import load_pickle
from glmfast.compat.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from glmfast.compat.elsewhere import refusing
from glmfast.compat.formula import api as formula
from glmfast.compat.genmod import families
from glmfast.compat.genmod.generalized_linear_model import GLM
from glmfast.compat.tools.tools import add_constant

load = load_pickle
__all__ = [
    "GLM",
    "Logit",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "add_constant",
    "families",
    "formula",
    "genmod",
    "load",
    "load_pickle",
    "tools",
]
__getattr__ = refusing(__name__)
