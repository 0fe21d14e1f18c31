"""A public path of `HurdleFit` and `ZeroInflatedFit`."""

from glmfast.models.hurdle import HurdleFit
from glmfast.models.zero_inflated import ZeroInflatedFit

__all__ = ["HurdleFit", "ZeroInflatedFit"]
