"""Scans that notice when the source has changed since the first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

from glmfast import progress
from glmfast.errors import InputError
from glmfast.sources.base import Combine, Place, Source, Visit, combine_all
from glmfast.sources.checksum import NO_ROWS, Checksum, checksum_of, checksum_of_stamp, count_rows
from glmfast.sources.keeping import KeptParts

Checksums = dict[str, Checksum]  # of each file, chunk or partition


class CheckedSource:
    """The same columns of a source, again and again."""

    def __init__(self, source: Source, names: Sequence[str], budget: float = 0) -> None:
        """`budget` is the bytes of its parts that may be kept between scans."""
        self.source, self.names = source.kept(budget) or KeptParts(source, budget), names
        self.scans = 0
        self._first: Checksums | None = None
        self._is_encoded = False

    def scan(self, visit: Visit, combine: Combine) -> Any:
        self._begin()
        if self._is_encoded:
            visit = partial(_visit_encoded, visit)
        else:
            visit = partial(_visit, visit, self._first is not None)
        return self._checked(self.source.scan(self.names, visit, partial(_combine, combine)))

    def encode_with(self, encode: Visit, row_bytes: float) -> None:
        """Once it has been scanned. Later scans visit what `encode` makes of each part, unless that
        is None. A part that is kept keeps its checksum."""
        assert self._first is not None
        sizes = [row_bytes * checksum.n_rows for checksum in self._first.values()]
        self.source = self.source.encoded(self.names, partial(_visit, encode, True), sizes)
        self._is_encoded = True

    def scan_and_keep(self, visit: Visit, combine: Combine) -> tuple[Any, Source]:
        self._begin()
        visit, combine = partial(_visit_and_keep, visit), partial(_combine, combine)
        result, kept = self.source.scan_and_keep(self.names, visit, combine)
        return self._checked(result), kept

    def stop_keeping(self) -> None:
        self.source.stop_keeping()

    def _begin(self) -> None:
        self.scans += 1
        progress.begin_scan(self.scans)

    def _checked(self, outcome: Any) -> Any:
        checksums, result, error = outcome or ({}, None, None)
        first = self._first = checksums if self._first is None else self._first
        if first is checksums or _overall(first).matches(_overall(checksums)):
            if error is not None:
                raise InputError(error)
            return result
        if not checksums:
            raise InputError(
                "the source gave no rows when it was scanned again. A function must return a new "
                "iterator each time, not one that is used up."
            )
        pairs = {n: (first.get(n, NO_ROWS), checksums.get(n, NO_ROWS)) for n in first | checksums}
        name = min(pairs, key=lambda name: Checksum.matches(*pairs[name]))  # the first that differs
        then, now = (checksum.n_rows for checksum in pairs[name])
        change = "other values" if then == now else f"{now:,} rows, and had {then:,}"
        raise InputError(
            f"the source changed between scans: {name} now has {change}. Every scan must see the "
            "same rows."
        )


def _visit(visit: Visit, again: bool, part: Any, place: Place) -> Any:
    """An error in a later scan may only be the sign of a change, so it waits for the check."""
    if part is None:
        return None
    checksums = _checksums(part, place, first_scan=not again)
    try:
        return checksums, visit(part, place), None
    except InputError as error:
        if not again:
            raise
        return checksums, None, f"in {place.name}, {error}"


def _visit_encoded(visit: Visit, encoded: Any, place: Place) -> Any:
    if encoded is None or encoded[1] is None:
        return encoded
    checksums, part, _ = encoded
    try:
        return checksums, visit(part, place), None
    except InputError as error:
        return checksums, None, f"in {place.name}, {error}"


def _visit_and_keep(visit: Visit, part: Any, place: Place) -> Any:
    if part is None:
        return None, None
    result, small = visit(part, place)
    return (_checksums(part, place, first_scan=True), result, None), small


def _combine(combine: Combine, first: Any, second: Any) -> Any:
    added = {name: first[0].get(name, NO_ROWS).plus(own) for name, own in second[0].items()}
    return first[0] | added, combine_all(combine, first[1], second[1]), first[2] or second[2]


def _overall(checksums: Checksums) -> Checksum:
    """Rows may move from one part to another."""
    return reduce(Checksum.plus, checksums.values(), NO_ROWS)


def _checksums(part: Mapping[str, Any], place: Place, first_scan: bool) -> Checksums:
    if place.stamp is not None:
        return {place.name: checksum_of_stamp(count_rows(part), place.stamp)}
    return {place.name: checksum_of(part, with_slack=first_scan)}
