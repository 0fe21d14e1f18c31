"""Checks that the parts of a record fit one another, once each is known to fit the schema."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from glmfast.plain import from_plain
from glmfast.records.checks import Damage, require

Record = Mapping[str, Any]


def check_agreement(kind: str, record: Record, widths: Sequence[int]) -> None:
    """`widths` has the number of columns that each of the record's encodings gives."""
    require(all(widths), "it has no columns")
    _CHECKS[kind](record, widths)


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


def _glm(record: Record, widths: Sequence[int]) -> None:
    _check_estimates(record, widths[0])


def _penalized(record: Record, widths: Sequence[int]) -> None:
    vectors = [record[key] for key in ("coefficients", "errors") if record[key] is not None]
    require(all(len(vector["floats"]) == widths[0] for vector in vectors), _misfit(widths[0]))


def _multinomial(record: Record, widths: Sequence[int]) -> None:
    count = _count_classes(record)
    require(_form(record)["baseline"] < count, "its baseline is not among its classes")
    _check_joint(record, (count - 1) * widths[0])
    others = [*_form(record)["classes"]]
    del others[_form(record)["baseline"]]
    _check_names(_names(record)[:: widths[0]], others, ":")


def _ordinal(record: Record, widths: Sequence[int]) -> None:
    _check_joint(record, widths[0] - 1 + _count_classes(record) - 1)
    _check_names(_names(record)[widths[0] - 1 :], _form(record)["classes"][:-1], "|")


def _counts(record: Record, widths: Sequence[int]) -> None:
    _check_joint(record, sum(widths) + (_form(record)["family"] == "negative_binomial"))
    parts = ["count"] * widths[0] + ["zero"] * widths[1]
    _check_names(_names(record)[: len(parts)], parts, "_")


_CHECKS: dict[str, Callable[[Record, Sequence[int]], None]] = {
    "glm": _glm,
    "penalized": _penalized,
    "multinomial": _multinomial,
    "ordinal": _ordinal,
    "zero_inflated": _counts,
    "hurdle": _counts,
}


def _form(record: Record) -> Any:
    return from_plain(record["facts"]["form"])


def _count_classes(record: Record) -> int:
    classes = _form(record)["classes"]
    require(len(set(classes)) == len(classes) > 1, "it needs two or more different classes")
    return len(classes)


def _names(record: Record) -> list[str]:
    return record["facts"]["names"]["tuple"]


def _check_names(names: Sequence[str], owners: Sequence[Any], separator: str) -> None:
    """Each coefficient is named for its class or its part."""
    for name, owner in zip(names, owners, strict=True):
        is_named = any(name.startswith(start + separator) for start in spellings(owner))
        require(is_named, f"its coefficient {name!r} is not that of {owner!r}")


def _check_joint(record: Record, width: int) -> None:
    require(len(_names(record)) == width, _misfit(width))
    _check_estimates(record, width)


def _check_estimates(record: Record, width: int) -> None:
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
        *(s["directions"]["shape"] == [width, len(s["columns"]["integers"])] for s in spaces),
        record["facts"]["rank"] <= width,
    ]
    require(all(fitting), _misfit(width))
    for matrix in (basis["combinations"], *(space["directions"] for space in spaces)):
        require(np.isfinite(from_plain(matrix)).all(), "its basis has values that are not finite")


def _misfit(width: int) -> str:
    return f"its estimates do not fit its {width:,} columns"
