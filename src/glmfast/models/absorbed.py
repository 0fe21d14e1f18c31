"""The fit of a GLM with absorbed effects, which `glm` gives for a formula with a bar."""

from glmfast.results.abilities import Kind, Trait
from glmfast.results.fit import Fit


class AbsorbedFit(Fit):
    """Its coefficients leave out the intercept and the effects: see `fixed_effects`."""

    _kind = Kind(
        "absorbed",
        "Generalized linear model with absorbed effects",
        Fit._kind.traits - {Trait.EXPLICIT} | {Trait.ABSORBED},
        "With few levels, write the factors among the terms. ",
    )
