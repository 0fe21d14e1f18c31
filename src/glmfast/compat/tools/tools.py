"""As statsmodels.tools.tools."""

from glmfast.compat.elsewhere import refusing
from glmfast.design.arrays import add_constant

__all__ = ["add_constant"]
__getattr__ = refusing(__name__)
