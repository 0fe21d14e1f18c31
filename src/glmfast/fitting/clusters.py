"""Reads `cov_type` and `cov_kwds`: the kind of covariance, and the cluster of each row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Mask
from glmfast.design.arrays import compare_indexes
from glmfast.design.inputs import Inputs, RowLabels
from glmfast.design.numbers import index_of
from glmfast.design.tables import DROP_REMEDY, named_columns
from glmfast.errors import InputError
from glmfast.solver.rows import Clusters
from glmfast.sources.opening import is_dask_array

_CLUSTER_OPTIONS = ("groups", "use_correction", "df_correction")
_COVARIANCE_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")


@dataclass(frozen=True)
class CovarianceChoice:
    kind: str = "nonrobust"
    corrected: bool = True  # for the number of clusters
    cluster_df: bool = True  # t tests have one degree of freedom fewer than there are clusters

    @property
    def needs_leverages(self) -> bool:
        return self.kind in ("HC2", "HC3")


_MODEL_BASED = CovarianceChoice()


def read_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> tuple[CovarianceChoice, list[Any]]:
    """With the one or two groupings that were asked for, each as it was given."""
    if cov_kwds is None and cov_type == "nonrobust":
        return _MODEL_BASED, []
    kind = options.one_of("cov_type", cov_type, _COVARIANCE_TYPES)
    groups = _groupings(kind, cov_kwds)
    flags = (options.flag(key, (cov_kwds or {}).get(key, True)) for key in _CLUSTER_OPTIONS[1:])
    return CovarianceChoice(kind, *flags), groups


def _groupings(kind: str, cov_kwds: Mapping[str, Any] | None) -> list[Any]:
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict, not a {type(cov_kwds).__name__}.")
    if kind != "cluster":
        if cov_kwds:
            raise InputError(f"cov_type={kind!r} takes no cov_kwds. For groups, use 'cluster'.")
        return []
    for key in cov_kwds or ():
        options.one_of("a key of cov_kwds", key, _CLUSTER_OPTIONS)
    groups = (cov_kwds or {}).get("groups")
    if groups is None:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
    if is_dask_array(groups):
        ways = [groups] if groups.ndim == 1 else list(groups.T)
    elif (columns := named_columns(groups)) is not None:
        ways = [values for _, values in columns]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif (
        isinstance(groups, list | tuple)
        and len(groups) <= 2
        and all(hasattr(way, "__len__") for way in groups)
    ):
        ways = list(groups)
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise InputError(
            f"clusters can be one-way or two-way, but there are {len(ways)} groupings."
        )
    return ways


def encode_clusters(groups: Any) -> Clusters:
    """A code for each id, with -1 where it is missing."""
    from glmfast.design.columns import read_ids

    if isinstance(groups, str):
        raise InputError(
            f"the groups must be an id for each row, not the name {groups!r}. Only a formula model "
            "has named columns."
        )
    return Clusters(*read_ids(groups, "groups"))


def _aligned_clusters(groups: Any, labels: RowLabels) -> Clusters:
    clusters = encode_clusters(groups)
    if len(clusters.codes) != labels.n_given:
        raise InputError(
            f"the groups need an id for each of the {labels.n_given:,} rows that were given, but "
            f"their shape is {clusters.codes.shape}."
        )
    if (index := index_of(groups)) is not None and labels.index is not None:
        compare_indexes("the data", labels.index, "the groups", index)
    return clusters


def with_clusters(
    read: Callable[[Mask | None], Inputs], inputs: Inputs, groups: Sequence[Any], frame: Any
) -> tuple[Inputs, list[Clusters]]:
    """The inputs, read again if some row in use lacks a cluster, and their rows' clusters."""
    named = (frame.values(way) if frame and isinstance(way, str) else way for way in groups)
    ways = [_aligned_clusters(way, inputs.labels) for way in named]
    gaps = np.logical_or.reduce([clusters.codes < 0 for clusters in ways])
    if (gaps if inputs.labels.kept is None else gaps[inputs.labels.kept]).any():
        inputs = read(gaps)
    labels = inputs.labels
    if labels.kept is not None:
        ways = [Clusters(clusters.codes[labels.kept], clusters.count) for clusters in ways]
    for clusters in ways:
        if (gaps := clusters.codes < 0).any():
            raise InputError(
                f"a cluster id cannot be missing, but {np.count_nonzero(gaps):,} are; the first is "
                f"in row {labels.position(int(np.argmax(gaps)))}. {DROP_REMEDY}"
            )
    return inputs, ways
