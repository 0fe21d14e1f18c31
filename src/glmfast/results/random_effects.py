"""The estimates of a mixed model's random part. The modes enter a prediction as an offset."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import GroupedRows, NewRows
from glmfast.plain import from_plain, to_plain
from glmfast.records.checks import require
from glmfast.results.summary import Lines, format_number
from glmfast.solver.mixed.structure import times_small

if TYPE_CHECKING:
    from glmfast.formulas.random_terms import RandomEncoding


class GroupEffects(NamedTuple):
    """Of one grouping factor."""

    covariance: Floats
    # On the diagonal the errors of the standard deviations, and beside it of the correlations.
    errors: Floats
    expected_errors: Floats  # of the variances, from the sizes of the levels
    modes: Floats  # a row for each level
    deviations: Floats  # of the effects, given the data
    n_seen: int  # the levels that have any weight

    @property
    def sds(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlations(self) -> Floats:
        """NaN beside a variance of zero."""
        with np.errstate(all="ignore"):
            found = self.covariance / np.outer(self.sds, self.sds)
        return np.where(np.abs(found) > 1 - 1e-13, np.sign(found), found)


class Component(NamedTuple):
    name: str
    estimate: float
    error: float
    n_levels: int = 0
    expected_error: float = 0.0  # of the variance
    factor: int = 0
    effects: tuple[int, ...] = ()  # of that factor: one for a deviation, and none for the residual

    @property
    def is_correlation(self) -> bool:
        return len(self.effects) == 2


@dataclass(frozen=True, eq=False)
class RandomEffects:
    encodings: Sequence[RandomEncoding]
    factors: Sequence[GroupEffects]
    is_restricted: bool
    n_nodes: int
    intraclass: float
    log_scale_error: float  # of an estimated dispersion

    @property
    def n_parameters(self) -> int:
        return sum(int(np.count_nonzero(own.free)) for own in self.encodings)

    def components(self) -> Iterator[Component]:
        for factor, (encoding, own) in enumerate(zip(self.encodings, self.factors, strict=True)):
            group, names, count = encoding.grouping.name, encoding.names, own.n_seen
            for k, name in enumerate(names):
                yield Component(
                    f"{group}: sd({name})",
                    own.sds[k],
                    own.errors[k, k],
                    count,
                    own.expected_errors[k],
                    factor,
                    (k,),
                )
            for j, k in np.argwhere(np.triu(encoding.free.T, 1)):
                name = f"{group}: cor({names[j]}, {names[k]})"
                yield Component(
                    name, own.correlations[j, k], own.errors[j, k], factor=factor, effects=(j, k)
                )

    def described(self) -> Lines:
        pairs = zip(self.encodings, self.factors, strict=True)
        return [(f"Groups: {e.grouping.name}", f"{own.n_seen:,}") for e, own in pairs]

    def variance_lines(self) -> Lines:
        lines = [(own.name, format_number(own.estimate)) for own in self.components()]
        if not math.isnan(self.intraclass):
            lines.append(("Intraclass correlation", format_number(self.intraclass, 3)))
        return lines

    def of_rows(self, grouped: Sequence[GroupedRows]) -> Floats:
        """What the modes add to η. An unseen level, whose code is -1, adds nothing."""
        total: Any = 0.0
        for (codes, columns), own in zip(grouped, self.factors, strict=True):
            modes = np.vstack([own.modes, np.zeros(own.modes.shape[1])])
            total = total + np.einsum("ia,ia->i", np.take(modes, codes, axis=0), columns)
        return total

    def variances(self, matrices: Sequence[Floats]) -> Floats:
        """Of each row's η in a new group."""
        pairs = zip(matrices, self.factors, strict=True)
        total = sum(np.einsum("ia,ia->i", times_small(z, own.covariance), z) for z, own in pairs)
        return np.maximum(total, 0.0)

    def added_to(self, rows: NewRows) -> NewRows:
        return rows.with_effects(self.of_rows(rows.random)) if rows.labels.n_used else rows

    def to_record(self) -> dict[str, Any]:
        return {
            "factors": [
                {key: to_plain(value) for key, value in own._asdict().items()}
                for own in self.factors
            ],
            "restricted": self.is_restricted,
            "nodes": self.n_nodes,
            "intraclass": to_plain(self.intraclass),
            "log_scale_error": to_plain(self.log_scale_error),
        }

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], encodings: Sequence[RandomEncoding]
    ) -> RandomEffects:
        keys, cause = (
            ("covariance", "errors", "expected_errors", "modes", "deviations"),
            "its effects do not fit its levels",
        )
        factors = []
        for own in record["factors"]:
            covariance, errors, expected, modes, deviations = (from_plain(own[k]) for k in keys)
            seen = own.get("n_seen", len(modes))
            factors.append(GroupEffects(covariance, errors, expected, modes, deviations, seen))
        require(len(factors) == len(encodings), cause)
        for own, encoding in zip(factors, encodings, strict=True):
            count, width = len(encoding.grouping), len(encoding.names)
            require(
                0 < own.n_seen <= count
                and [getattr(own, key).shape for key in keys]
                == [(width, width)] * 2 + [(width,)] + [(count, width)] * 2,
                cause,
            )
            is_sound = np.isfinite(own.modes).all() and np.isfinite(own.covariance).all()
            require(
                is_sound and np.all(own.covariance.diagonal() >= 0), "its effects are not finite"
            )
        numbers = (float(from_plain(record[key])) for key in ("intraclass", "log_scale_error"))
        return cls(encodings, factors, record["restricted"], record["nodes"], *numbers)
