"""statsmodels' interface over glmfast's fits, so that a script changes only its imports.

The modules stand where statsmodels has them, and `base` holds what the models share.
"""

from glmfast.compat.elsewhere import refusing

__getattr__ = refusing(__name__)
