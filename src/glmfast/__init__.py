"""Generalized linear models on millions of rows, with full inference."""

from glmfast import families
from glmfast.design.arrays import add_constant
from glmfast.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    RankWarning,
    SeparationWarning,
)
from glmfast.models.glm import GLM
from glmfast.results.fit import Fit
from glmfast.runtime import __version__, show_config

__all__ = [
    "GLM",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "RankWarning",
    "SeparationWarning",
    "__version__",
    "add_constant",
    "families",
    "show_config",
]
