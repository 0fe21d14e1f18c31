"""As statsmodels.genmod."""

from glmfast.compat.elsewhere import refusing

__getattr__ = refusing(__name__)
