"""Checks that the parts of a record fit one another, once each is known to fit the schema."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmfast.plain import from_plain
from glmfast.records.checks import Damage, require

Record = Mapping[str, Any]


def array_width(encoding: Record) -> int:
    width = len(encoding["column_names"]["tuple"])
    require((encoding["constant"] or 0) < width, "its constant is not among its columns")
    match from_plain(encoding["chosen_from"]):
        case None:
            return width
        case (int(given), tuple(chosen)) if len(chosen) == width and are_places(chosen, given):
            return width
    raise Damage("its columns are not among those that they were chosen from")


def are_places(places: Sequence[int], count: int) -> bool:
    """Whether they are distinct places among so many."""
    return len(set(places)) == len(places) and max(places, default=-1) < count


def spellings(level: Any) -> list[str]:
    """How a level may stand in a name. JSON may have 1 for the level 1.0."""
    return [str(level), f"{float(level)}"] if type(level) is int else [str(level)]


def check_names(saved: Sequence[str], expected: Sequence[str]) -> None:
    """The names must be those that the encodings and the form give."""
    require(len(saved) == len(expected), _misfit(len(expected)))
    for name, own in zip(saved, expected, strict=True):
        same = name == own or name.replace(".0", "") == own.replace(".0", "")  # as in `spellings`
        require(same, f"its coefficient {name!r} should be {own!r}")


def check_estimates(record: Record, width: int, n_levels: int = 0) -> None:
    if "estimates" not in record:
        vectors = [record[key] for key in ("coefficients", "errors") if record[key] is not None]
        require(all(len(vector["floats"]) == width for vector in vectors), _misfit(width))
        return
    estimates = record["estimates"]
    basis, spaces = estimates["basis"], [estimates["aliased"], estimates["separated"]]
    kept, replaced = basis["kept"]["integers"], basis["replaced"]["integers"]
    aliased, separated = (space["columns"]["integers"] for space in spaces)
    fitting = [
        len(estimates["coefficients"]["floats"]) == basis["n_columns"] == width,
        estimates["covariance"]["shape"] == [len(kept), len(kept)],
        basis["combinations"]["shape"] == [len(kept), len(replaced)],
        are_places([*kept, *aliased], width) and are_places(replaced, len(kept)),
        max(separated, default=0) < width,
        are_places(estimates.get("vanished", {}).get("integers", []), width),
        are_places(record["facts"].get("at_bounds", {}).get("tuple", []), width),
        "unseen" not in estimates or estimates["unseen"]["shape"][0] == len(kept),
        *(s["directions"]["shape"] == [width, len(s["columns"]["integers"])] for s in spaces),
        record["facts"]["rank"] <= width + n_levels,
    ]
    require(all(fitting), _misfit(width))
    for matrix in (basis["combinations"], *(space["directions"] for space in spaces)):
        require(np.isfinite(from_plain(matrix)).all(), "its basis has values that are not finite")


def check_equation(facts: Any) -> None:
    times, name = len(facts.times), facts.correlation
    sizes = {"exchangeable": (1, 0), "ar1": (1, 1), "unstructured": (times**2 or 1, times)}
    own = len(facts.correlations), times
    require(own == sizes.get(name, (0, 0)), "its correlations do not fit their structure")
    require(len(facts.n_weighed_down) == 2 * (facts.tuning > 0), "its counts of rows are not two")


def _misfit(width: int) -> str:
    return f"its estimates do not fit its {width:,} columns"
