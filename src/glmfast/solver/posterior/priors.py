"""The logarithm of the priors' density, for one set of parameters or a row for each of many."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.priors import Flat, Laplace, Normal, Prior, StudentT


@dataclass(frozen=True)
class Exponential(Prior):
    """Of the root of a dispersion or of α, whose logarithm is the parameter."""

    scale: float

    def __str__(self) -> str:
        return f"exponential, with the mean {self.scale:.4g}"


class _Terms(NamedTuple):
    """Of the logarithm of a density, by its standardised argument."""

    value: Floats
    slope: Floats
    bend: Any  # minus the second derivative, or a share of `bound` where that is not positive
    bound: Any  # on that, for steps that never overshoot


class JointPrior:
    """The priors are independent, and apply to `transform` times the parameters."""

    def __init__(self, priors: Sequence[Prior], transform: Floats) -> None:
        self.transform = transform
        self.is_flat = np.array([isinstance(own, Flat) for own in priors])
        self.degrees = np.array([own.df if isinstance(own, StudentT) else np.inf for own in priors])
        self._kinds = []
        for kind in (Normal, StudentT, Laplace, Exponential):
            if places := [k for k, own in enumerate(priors) if isinstance(own, kind)]:
                values = zip(*(astuple(priors[k]) for k in places), strict=True)
                self._kinds.append((kind, transform[places], [np.array(own) for own in values]))

    def log_density(self, parameters: Floats, is_rounded: bool = False) -> Any:
        """Up to a constant. Newton's method needs the Laplace prior's corner rounded."""
        return sum(own.value.sum(axis=-1) for _, _, own in self._terms(parameters, is_rounded))

    def with_gradient(self, parameters: Floats, is_rounded: bool = False) -> tuple[float, Floats]:
        value, gradient = 0.0, np.zeros(len(parameters))
        for rows, scales, own in self._terms(parameters, is_rounded):
            value += own.value.sum()
            gradient += np.einsum("i,ij", own.slope / scales, rows)
        return value, gradient

    def information(self, parameters: Floats, for_steps: bool) -> Floats:
        """Of the rounded density."""
        matrix = np.zeros(self.transform.shape)
        for rows, scales, own in self._terms(parameters, True):
            matrix += (rows.T * ((own.bound if for_steps else own.bend) / scales**2)) @ rows
        return matrix

    def overruled(self, parameters: Floats) -> list[tuple[int, float]]:
        """The places and the centres of the t priors from which the parameters lie far."""
        return [
            (int(row.argmax()), float(mean))
            for kind, rows, values in self._kinds
            if kind is StudentT
            for row, df, mean, scale in zip(rows, *values, strict=True)
            if abs(row @ parameters - mean) > 2 * scale * df**0.5
        ]

    def _terms(self, parameters: Floats, is_rounded: bool) -> Iterator[tuple[Floats, Any, _Terms]]:
        """For each kind: its rows of the transform, its scales, and its terms."""
        for kind, rows, (*others, scales) in self._kinds:
            values = np.einsum("...j,ij->...i", parameters, rows)
            if kind is Exponential:
                logs = values / 2 - np.log(scales)
                roots = np.exp(logs)
                yield rows, 1.0, _Terms(logs - roots, (1 - roots) / 2, roots / 4, roots / 4)
                continue
            z = (values - others[-1]) / scales
            if kind is Normal:
                yield rows, scales, _Terms(-z * z / 2, -z, 1.0, 1.0)
            elif kind is StudentT:
                df = others[0]
                weight = (df + 1) / (df + z * z)
                bend = weight * np.maximum((df - z * z) / (df + z * z), 0.1)
                yield (
                    rows,
                    scales,
                    _Terms(-(df + 1) / 2 * np.log1p(z * z / df), -z * weight, bend, weight),
                )
            else:
                size = np.hypot(z, 1.0 if is_rounded else 1e-100)
                yield rows, scales, _Terms(-size, -z / size, size**-3, 1 / size)
