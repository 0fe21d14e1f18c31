"""Reads `cov_type` and `cov_kwds`: the kind of covariance, and the ids that it needs."""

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
from glmfast.fitting.periods import Panel, panel_ways, read_lag_weights, read_periods
from glmfast.fitting.surveys import SampleDesign, survey_ways
from glmfast.solver.rows import Clusters
from glmfast.sources.opening import is_dask_array

_MOST_WAYS = 4
_LAG_KEYS = ("maxlags", "kernel", "weights_func", "use_correction", "time")
# Each `cov_type`, with the keys of its `cov_kwds`.
_KEYS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["nonrobust", "HC0", "HC1", "HC2", "HC3"], ()),
    "cluster": ("groups", "strata", "use_correction", "df_correction"),
    "HAC": _LAG_KEYS,
    "hac-panel": (*_LAG_KEYS, "groups", "df_correction"),
    "hac-groupsum": (*_LAG_KEYS, "df_correction"),
}
# As in statsmodels: none, n / (n − p), or that of clusters.
_LAG_CORRECTIONS: dict[str, bool | str] = {
    "HAC": False,
    "hac-panel": "hac",
    "hac-groupsum": "cluster",
}


@dataclass(frozen=True)
class CovarianceChoice:
    kind: str = "nonrobust"
    corrected: bool | str = True  # for the number of clusters; with lags, as in _LAG_CORRECTIONS
    cluster_df: bool = True  # t tests have one degree of freedom fewer than there are clusters
    is_stratified: bool = False
    lag_weights: tuple[float, ...] = ()
    counted: int | None = None  # the parameters that fixest's correction counts, where it applies

    @property
    def needs_leverages(self) -> bool:
        return self.kind in ("HC2", "HC3")

    def require_no_order(self, purpose: str) -> None:
        if self.is_stratified or self.lag_weights:
            what = "a covariance with strata" if self.is_stratified else f"cov_type={self.kind!r}"
            raise InputError(f"{what} is not available for {purpose}. Fit one table in memory.")


_MODEL_BASED = CovarianceChoice()


def read_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> tuple[CovarianceChoice, list[Any]]:
    """With the ids as they were given: some groupings, a `SampleDesign` or a `Panel`."""
    if cov_kwds is None and cov_type == "nonrobust":
        return _MODEL_BASED, []
    kind, given = options.one_of("cov_type", cov_type, _KEYS), cov_kwds or {}
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict, not a {type(cov_kwds).__name__}.")
    if given and not _KEYS[kind]:
        raise InputError(f"cov_type={kind!r} takes no cov_kwds. For groups, use 'cluster'.")
    for key in given:
        options.one_of("a key of cov_kwds", key, _KEYS[kind])
    groups, strata = given.get("groups"), given.get("strata")
    ways = [] if groups is None else _groupings(groups)
    cluster_df = options.flag("df_correction", given.get("df_correction", True))
    if len(ways) > 1 and (kind != "cluster" or strata is not None):
        raise InputError("with strata or lags, the groups must be one grouping: that of the units.")
    if kind in _LAG_CORRECTIONS:
        panel = Panel(kind, next(iter(ways), None), given.get("time"))
        if panel.time is None and kind != "HAC" and panel.groups is None:
            keys = "'groups': ..., 'time': ..." if kind == "hac-panel" else "'time': ..."
            raise InputError(f"cov_type={kind!r} needs cov_kwds={{{keys}, 'maxlags': ...}}.")
        weights = read_lag_weights(given, kind)
        return CovarianceChoice(kind, _lag_correction(kind, given), cluster_df, False, weights), [
            panel
        ]
    corrected = options.flag("use_correction", given.get("use_correction", True))
    if strata is not None:
        design = SampleDesign(next(iter(ways), None), strata)
        return CovarianceChoice(kind, corrected, cluster_df, is_stratified=True), [design]
    if kind == "cluster" and not ways:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
    return CovarianceChoice(kind, corrected, cluster_df), ways


def _lag_correction(kind: str, cov_kwds: Mapping[str, Any]) -> bool | str:
    given = cov_kwds.get("use_correction", _LAG_CORRECTIONS[kind])
    if isinstance(given, str):
        return options.one_of(
            "use_correction", given, ("hac",) if kind == "HAC" else ("hac", "cluster")
        )
    return options.flag("use_correction", given) and (_LAG_CORRECTIONS[kind] or "hac")


def _groupings(groups: Any) -> list[Any]:
    if is_dask_array(groups):
        ways = [groups] if groups.ndim == 1 else list(groups.T)
    elif (columns := named_columns(groups)) is not None:
        ways = [values for _, values in columns]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif (
        isinstance(groups, list | tuple)
        and len(groups) <= _MOST_WAYS + 1
        and all(hasattr(way, "__len__") for way in groups)
    ):
        ways = list(groups)
    else:
        ways = [groups]
    if not 1 <= len(ways) <= _MOST_WAYS:
        raise InputError(
            f"clusters can have one to {_MOST_WAYS} ways, but there are {len(ways)} groupings."
        )
    return ways


def encode_clusters(groups: Any, role: str = "groups") -> Clusters:
    """A code for each id, with -1 where it is missing."""
    from glmfast.design.columns import read_ids

    if isinstance(groups, str):
        raise InputError(
            f"the {role} must be an id for each row, not the name {groups!r}. Only a formula model "
            "has named columns."
        )
    return read_periods(groups) if role == "times" else Clusters(*read_ids(groups, role))


def _aligned_clusters(groups: Any, role: str, labels: RowLabels, frame: Any) -> Clusters:
    groups = frame.values(groups) if frame and isinstance(groups, str) else groups
    clusters = encode_clusters(groups, role)
    if len(clusters.codes) != labels.n_given:
        raise InputError(
            f"the {role} need an id for each of the {labels.n_given:,} rows that were given, but "
            f"their shape is {clusters.codes.shape}."
        )
    if (index := index_of(groups)) is not None and labels.index is not None:
        compare_indexes("the data", labels.index, f"the {role}", index)
    return clusters


def cluster_ids(
    inputs: Inputs, groups: Sequence[Any], frame: Any, role: str = "groups"
) -> list[Clusters]:
    """Of the rows in use, none of which can be dropped any more."""
    return with_clusters(None, inputs, groups, frame, role)[1]


def with_clusters(
    read: Callable[[Mask | None], Inputs] | None,
    inputs: Inputs,
    groups: Sequence[Any],
    frame: Any,
    role: str = "groups",
) -> tuple[Inputs, list[Clusters]]:
    """The inputs, read again if some row in use lacks an id, and their rows' ids."""
    scheme, given = next(iter(groups), None), [(role, own) for own in groups]
    if isinstance(scheme, Panel):
        given = [("groups", scheme.groups), ("times", scheme.time)]
    elif isinstance(scheme, SampleDesign):
        given = [("groups", scheme.groups), ("strata", scheme.strata)]
    given = [(name, own) for name, own in given if own is not None]
    ways = [_aligned_clusters(own, name, inputs.labels, frame) for name, own in given]
    if read is not None and ways:
        gaps = np.logical_or.reduce([clusters.codes < 0 for clusters in ways])
        if (gaps if inputs.labels.kept is None else gaps[inputs.labels.kept]).any():
            inputs = read(gaps)
    labels = inputs.labels
    used = ways if labels.kept is None else [way.take(labels.kept) for way in ways]
    for (name, _), clusters in zip(given, used, strict=True):
        if (gaps := clusters.codes < 0).any():
            what = {"groups": "cluster id", "strata": "stratum", "times": "time"}[name]
            remedy = DROP_REMEDY if read else "Fit again with these ids, so that it is dropped."
            raise InputError(
                f"a {what} cannot be missing, but {np.count_nonzero(gaps):,} are; the first is "
                f"in row {labels.position(int(np.argmax(gaps)))}. {remedy}"
            )
    if isinstance(scheme, Panel):
        used = panel_ways(scheme, used, labels)
    elif isinstance(scheme, SampleDesign):
        used = survey_ways(ways, labels)
        used = used if labels.kept is None else [way.take(labels.kept) for way in used]
    return inputs, used
