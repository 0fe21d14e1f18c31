"""A public path of `MultinomialFit`."""

from glmfast.models.multinomial import MultinomialFit

__all__ = ["MultinomialFit"]
