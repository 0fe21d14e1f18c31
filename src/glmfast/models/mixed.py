"""The fit of a GLM with random effects, which `glm` gives for a formula with (… | g)."""

from glmfast.results.abilities import Kind, Trait
from glmfast.results.fit import Fit


class MixedFit(Fit):
    """Its coefficients are the fixed effects: see `random_effects` and `variance_components`."""

    _kind = Kind(
        "mixed",
        "Generalized linear mixed model",
        Fit._kind.traits - {Trait.EXPLICIT, Trait.SCORES} | {Trait.RANDOM},
        "There are get_prediction(random='zero'), gf.bootstrap(kind='parametric'), residual plots, "
        "and for overdispersion gf.compare with a negative binomial fit. ",
    )


class AdditiveMixedFit(Fit):
    """The same with smooths."""

    _kind = Kind(
        "additive_mixed",
        "Generalized additive mixed model",
        MixedFit._kind.traits - {Trait.PARAMETRIC} | {Trait.SMOOTHS},
        MixedFit._kind.hint,
    )
