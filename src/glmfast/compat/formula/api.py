"""As statsmodels.formula.api: ``import glmfast.compat.formula.api as smf``."""

from glmfast.compat.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from glmfast.compat.elsewhere import refusing
from glmfast.compat.genmod.generalized_linear_model import GLM

glm = GLM.from_formula
logit = Logit.from_formula
probit = Probit.from_formula
poisson = Poisson.from_formula
negativebinomial = NegativeBinomial.from_formula

__all__ = ["glm", "logit", "negativebinomial", "poisson", "probit"]
__getattr__ = refusing(__name__)
