"""As statsmodels.tools."""

from glmfast.compat.elsewhere import refusing
from glmfast.compat.tools.tools import add_constant

__all__ = ["add_constant"]
__getattr__ = refusing(__name__)
