"""A public path of `OrdinalFit`."""

from glmfast.models.ordinal import OrdinalFit

__all__ = ["OrdinalFit"]
