"""As statsmodels.discrete."""

from glmfast.compat.elsewhere import refusing

__getattr__ = refusing(__name__)
