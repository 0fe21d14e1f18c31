"""Notices a later edit of data that are read in place, and so are still the caller's to change."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.inputs import Inputs, Variable
from glmfast.design.matrix import Design
from glmfast.errors import InputError, withholding_warnings
from glmfast.families import Family
from glmfast.solver.newton import deviance_noise
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Clusters, Rows
from glmfast.solver.solve import Solution

# Sums have the same bits on one processor, but a pickled fit may be checked on another.
_ROUNDING = 1e-14
_CHUNK_ROWS = 1 << 17


def changed_data() -> InputError:
    return InputError(
        "the data have been changed since the model was fitted, so results for its rows would be "
        "wrong. Make the model again from the data, or fit on a copy."
    )


@dataclass(frozen=True, eq=False)
class DesignChecksum:
    """A sum of each column in which every row has another weight, so that their order counts."""

    design: Design
    sums: Floats

    @classmethod
    def of(cls, design: Design) -> DesignChecksum:
        return cls(design, _weighted(design, Design.transposed_times))

    def check(self) -> None:
        if not self.matches(self.design):
            raise changed_data()

    def matches(self, design: Design) -> bool:
        sums = _weighted(design, Design.transposed_times)
        same = (sums == self.sums) | (np.isnan(sums) & np.isnan(self.sums))
        if same.all():
            return True
        with np.errstate(all="ignore"):
            sizes = np.sqrt(
                _weighted(design, Design.weighted_squares) * _weighted(design, lambda _, w: w.sum())
            )
            close = (np.abs(sums - self.sums) <= _ROUNDING * sizes) & np.isfinite(sizes)
        return bool(np.all(same | close))


def design_check(
    rows: Rows, family: Family, solution: Solution, tolerance: float
) -> Callable[[], None]:
    """An ordinary GLM's deviance serves as its checksum, at no cost. That of a hard one is less
    exact, and does not depend on aliased columns or separated rows."""
    hard = solution.n_separated_rows or solution.on_boundary or len(solution.basis.replaced)
    if hard or len(solution.aliased) or not solution.converged:
        return DesignChecksum.of(rows.design).check
    return partial(_check_deviance, rows, family, solution, tolerance)


def _check_deviance(rows: Rows, family: Family, solution: Solution, tolerance: float) -> None:
    objective = Objective(rows, family)
    summary = objective.summarize(solution.coefficients, Information.none)
    allowed = (1e-9 + 10 * tolerance**2) * solution.deviance
    allowed += deviance_noise(objective, summary) + objective.near_exact_below
    allowed += 1e-20 * (summary.weighted_eta2 + summary.weight)
    if not abs(summary.deviance - solution.deviance) <= allowed < math.inf:
        raise changed_data()


def require_unchanged(is_same: Callable[[], bool]) -> None:
    """By reading the data again."""
    try:
        with withholding_warnings():
            same = is_same()
    except MemoryError:
        raise
    except Exception as error:  # each library has its own for a column that is gone
        raise changed_data() from error
    if not same:
        raise changed_data()


def _weighted(design: Design, sums_of: Callable[[Design, Floats], Any]) -> Any:
    """A chunk at a time, so that the weights stay in cache."""
    weights = np.sqrt(np.arange(2.0, min(design.n_rows, _CHUNK_ROWS) + 2))
    total = 0.0
    with np.errstate(all="ignore"):
        for start in range(0, max(design.n_rows, 1), _CHUNK_ROWS):
            chunk = design.take(slice(start, start + _CHUNK_ROWS))
            total = total + sums_of(chunk, weights[: chunk.n_rows])
            weights += 0.6180339887
    return total


@dataclass(frozen=True)
class WatchedInputs(Inputs):
    """With what a fit's deviance cannot vouch for."""

    hidden: DesignChecksum | None = None  # of the columns that the design holds only transformed
    clusters: Sequence[Clusters] = ()  # as they were read for the covariance


def watched(inputs: Inputs, clusters: Sequence[Clusters] = ()) -> Inputs:
    hidden = None
    if isinstance(inputs, WatchedInputs):
        hidden = inputs.hidden
    elif inputs.columns and inputs.labels.kept is None:  # dropping rows makes copies
        inputs, hidden = _with_own_codes(inputs), _hidden_columns(inputs)
    if hidden is None and not clusters and not isinstance(inputs, WatchedInputs):
        return inputs
    return WatchedInputs(**vars(inputs) | {"hidden": hidden, "clusters": clusters})


def with_rows(inputs: Inputs, rows: Indices) -> Inputs:
    """Of only some of its rows. It watches the same columns, and has no clusters."""
    roles = ("response", "offset", "exposure", "freq_weights", "var_weights")
    vectors = {role: own for role in roles if (own := getattr(inputs, role)) is not None}
    changes: dict[str, Any] = {r: Variable(v.name, v.values[rows]) for r, v in vectors.items()}
    return replace(
        watched(inputs),
        design=inputs.design.take(rows),
        labels=inputs.labels.take(rows),
        columns=_OnFirstUse({n: partial(_taken, inputs.columns, n, rows) for n in inputs.columns}),
        groupings=tuple(own._replace(codes=np.take(own.codes, rows)) for own in inputs.groupings),
        **changes,
    )


def _taken(columns: Mapping[str, Any], name: str, rows: Indices) -> Any:
    return columns[name].take(rows)


def check_columns(inputs: Inputs) -> None:
    if isinstance(inputs, WatchedInputs) and inputs.hidden is not None:
        inputs.hidden.check()


def same_inputs(first: Inputs, second: Inputs) -> bool:
    """Whether two readings gave the same rows, columns and values."""

    def arrays(inputs: Inputs) -> list[Any]:
        vectors = (inputs.offset, inputs.exposure, inputs.freq_weights, inputs.var_weights)
        values = (v.values for v in (inputs.response, inputs.event, *vectors) if v)
        random = (part for own in inputs.random for part in own)
        return [inputs.labels.dropped(), *values, *(own.codes for own in inputs.groupings), *random]

    return (
        first.encoding.column_names == second.encoding.column_names
        and all(map(np.array_equal, arrays(first), arrays(second)))
        and DesignChecksum.of(first.design).matches(second.design)
    )


def _with_own_codes(inputs: Inputs) -> Inputs:
    """A categorical's codes are small, so a copy costs less than a checksum."""
    from glmfast.design.columns import Factor

    columns = {
        name: column.own_copy() if isinstance(column, Factor) and column.declared else column
        for name, column in inputs.columns.items()
    }
    return replace(inputs, columns=_OnFirstUse(columns))


class _OnFirstUse(Mapping[str, Any]):
    """Of columns, or of functions that make them."""

    def __init__(self, columns: dict[str, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: str) -> Any:
        if callable(column := self._columns[name]):
            column = self._columns[name] = column()
        return column

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def _hidden_columns(inputs: Inputs) -> DesignChecksum | None:
    from glmfast.design.columns import Numbers

    encoding: Any = inputs.encoding
    columns = [inputs.columns[name] for name in encoding.columns_needed(None, None)]
    in_design = set(map(id, inputs.design.dense))
    arrays = [c.values for c in columns if isinstance(c, Numbers) and id(c.values) not in in_design]
    return DesignChecksum.of(Design(inputs.design.n_rows, tuple(arrays))) if arrays else None
