"""As statsmodels.genmod.api."""

from glmfast.compat.elsewhere import refusing
from glmfast.compat.genmod import families
from glmfast.compat.genmod.generalized_linear_model import GLM

__all__ = ["GLM", "families"]
__getattr__ = refusing(__name__)
