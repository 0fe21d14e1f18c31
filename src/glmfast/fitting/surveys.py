"""The covariance of a stratified sample of primary units, drawn as if with replacement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.inputs import RowLabels
from glmfast.design.matrix import Design
from glmfast.design.renumbering import crossed
from glmfast.errors import InputError
from glmfast.fitting.cluster_sums import outer_sums
from glmfast.solver.rows import Clusters


class SampleDesign(NamedTuple):
    """As they were given. Without groups, each row is a unit."""

    groups: Any
    strata: Any


@dataclass(frozen=True)
class Strata(Clusters):
    n_units: Indices  # of each, also those that the fit has no rows of
    of_rows: bool  # whether each row is a unit


def survey_ways(given: Sequence[Clusters], labels: RowLabels) -> list[Clusters]:
    """The units and the strata of all given rows. A unit's id holds within its stratum."""
    strata, n_rows = given[-1], labels.n_given
    units = given[0] if len(given) > 1 else Clusters(np.arange(n_rows, dtype=np.int32), n_rows)
    known = np.flatnonzero((units.codes >= 0) & (strata.codes >= 0))
    codes = np.full(n_rows, -1, np.int32)
    codes[known], homes, _ = crossed(strata.codes[known], units.codes[known], units.count)
    n_units = np.bincount(homes, minlength=strata.count)
    is_lonely = (n_units[strata.codes] == 1) & (codes >= 0) & ~labels.dropped()
    if is_lonely.any():
        count = len(np.unique(strata.codes[is_lonely]))
        raise InputError(
            f"a stratum needs two primary units for a variance, but {count:,} "
            f"{'has' if count == 1 else 'have'} only one; the first is that of row "
            f"{labels.first + int(np.argmax(is_lonely))}. Merge it with a similar stratum. To "
            "study a subgroup, keep the other rows with a weight of zero."
        )
    return [
        Clusters(codes, len(homes)),
        Strata(strata.codes, strata.count, n_units, len(given) < 2),
    ]


def survey_meat(
    parts: Sequence[tuple[Design, Floats]], ways: Sequence[Clusters], corrected: bool
) -> Floats:
    """The spread of the units' sums about the mean of their stratum."""
    units, strata = ways
    assert isinstance(strata, Strata)
    counts = np.maximum(strata.n_units, 2)
    factors = counts / (counts - 1) if corrected else np.ones(strata.count)
    of_units, of_strata = (
        outer_sums([(design, own * np.sqrt(scales)[strata.codes]) for design, own in parts], way)
        for scales, way in ((factors, units), (factors / counts, strata))
    )
    return of_units - of_strata
