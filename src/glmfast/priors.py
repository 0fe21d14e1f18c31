"""Prior distributions for `glmfast.bayesian`, on the coefficients' own scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

from glmfast import options
from glmfast.errors import InputError

__all__ = ["Flat", "Laplace", "Normal", "StudentT"]


@dataclass(frozen=True)
class Prior:
    def __post_init__(self) -> None:
        for field in fields(self):
            name = f"the {field.name} of a {type(self).__name__} prior"
            value = options.number(name, getattr(self, field.name), *[0] * (field.name != "mean"))
            if not math.isfinite(value):
                raise InputError(f"{name} must be finite. For no prior at all, use Flat().")
            object.__setattr__(self, field.name, float(value))

    def __str__(self) -> str:
        values = ", ".join(f"{getattr(self, field.name):.4g}" for field in fields(self))
        return f"{type(self).__name__}({values})"


@dataclass(frozen=True)
class Normal(Prior):
    """With this mean and standard deviation."""

    mean: float = 0.0
    sd: float = 1.0


@dataclass(frozen=True)
class StudentT(Prior):
    """Its heavier tails let strong data overrule it. One degree of freedom is the Cauchy."""

    df: float = 3.0
    mean: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Laplace(Prior):
    """Its density falls as exp(−|β − mean| / scale), which is the lasso's."""

    mean: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Flat(Prior):
    """The same everywhere, so that the data alone must determine the coefficient."""
