"""The fit of a GLM with smooths, which `glm` gives for a formula with s(...) or te(...)."""

from glmfast.results.abilities import Kind, Trait
from glmfast.results.fit import Fit


class AdditiveFit(Fit):
    """Its coefficients include those of the smooths' basis functions: see `smooths`."""

    _kind = Kind(
        "additive",
        "Generalized additive model",
        Fit._kind.traits - {Trait.PARAMETRIC} | {Trait.SMOOTHS},
    )
