"""The fit of a GLM with random effects, which `glm` gives for a formula with (… | g)."""

from glmfast.results.abilities import Kind, Trait
from glmfast.results.fit import Fit


class MixedFit(Fit):
    """Its coefficients are the fixed effects: see `random_effects` and `variance_components`."""

    _kind = Kind(
        "mixed",
        "Generalized linear mixed model",
        Fit._kind.traits - {Trait.EXPLICIT, Trait.SCORES} | {Trait.RANDOM},
        "It has gf.bootstrap(kind='parametric') and get_prediction(random='zero'). ",
    )
