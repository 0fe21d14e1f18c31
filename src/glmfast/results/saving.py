"""A fit as a record without training rows, and a checked record as a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from glmfast.design.arrays import ArrayEncoding
from glmfast.design.inputs import Encoding
from glmfast.errors import InputError
from glmfast.plain import from_plain, to_plain
from glmfast.records import files, schema
from glmfast.records.agreement import array_width, check_agreement
from glmfast.records.checks import Damage, require
from glmfast.results.estimates import Estimates
from glmfast.solver.basis import Basis
from glmfast.solver.rank import NullSpace

_FACTS = {
    "Facts": schema.GLM_FACTS,
    "JointFacts": schema.JOINT_FACTS,
    "PenalizedFacts": schema.PENALIZED_FACTS,
}


class Saveable:
    _kind: str

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, without its training rows. `glmfast.load` reads it back.

        The file is replaced whole or not at all. A read-only file raises PermissionError.
        """
        record = self._record()
        try:
            schema.KINDS[self._kind](record, "")
        except Damage as error:
            raise InputError(
                f"the model cannot be saved, as gf.load would refuse it: {error}."
            ) from None
        files.write(path, self._kind, record)

    def _record(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], functions: Mapping[str, Any]) -> Saveable:
        """The record has passed its schema, and its parts agree."""
        raise NotImplementedError


def read(
    path: str | os.PathLike[str], functions: Mapping[str, Any], classes: Sequence[type[Saveable]]
) -> Saveable:
    by_kind = {cls._kind: cls for cls in classes}
    try:
        kind, record, changed = files.read(path)
        if kind not in by_kind:
            require(not changed, f"its kind of model is {kind!r}")
            raise InputError(
                f"{os.fspath(path)!r} holds a kind of model, {kind!r}, that needs a newer glmfast."
            )
        schema.KINDS[kind](record, "")
        encodings = record["encodings"] if "encodings" in record else [record["encoding"]]
        check_agreement(kind, record, [_width(item, functions) for item in encodings])
        # The checksum comes last, as it cannot say where the damage is.
        require(not changed, "its checksum shows that it was changed after saving")
        return by_kind[kind]._from_record(record, functions)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{os.fspath(path)!r} is damaged: {cause}. Restore the file, or save the model again."
        ) from error


def without_rows(purpose: str) -> InputError:
    return InputError(
        f"a loaded model has no training rows, and those are needed for {purpose}. "
        "Fit the model again on the data."
    )


def plain_fields(facts: Any) -> dict[str, Any]:
    return _FACTS[type(facts).__name__].write(facts)


def from_fields(kind: type, record: Mapping[str, Any]) -> Any:
    return _FACTS[kind.__name__].read(kind, record)


def encoding_record(encoding: Any) -> dict[str, Any]:
    if not isinstance(encoding, ArrayEncoding):
        from glmfast.formulas.records import to_record

        return to_record(encoding)
    try:
        return schema.ARRAY_ENCODING.write(encoding)
    except TypeError as error:
        raise InputError(f"the model cannot be saved: of its columns' names, {error}.") from None


def encoding_from(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Encoding:
    if "formula" not in record:
        return schema.ARRAY_ENCODING.read(ArrayEncoding, record)
    from glmfast.formulas.records import from_record

    return from_record(record, functions)


def estimates_record(estimates: Estimates) -> dict[str, Any]:
    return {
        "coefficients": to_plain(estimates.coefficients),
        "df": to_plain(estimates.df),
        "basis": schema.BASIS.write(estimates.basis),
        "aliased": schema.NULL_SPACE.write(estimates.aliased),
        "separated": schema.NULL_SPACE.write(estimates.separated),
        "covariance": to_plain(estimates.working_covariance),
        "vanished": to_plain(estimates.vanished),
    }


def estimates_from(record: Mapping[str, Any], width: int) -> Estimates:
    return Estimates(
        from_plain(record["coefficients"]).reshape(width),
        schema.BASIS.read(Basis, record["basis"]),
        from_plain(record["covariance"]),
        schema.NULL_SPACE.read(NullSpace, record["aliased"]),
        schema.NULL_SPACE.read(NullSpace, record["separated"]),
        from_plain(record["df"]),
        from_plain(record.get("vanished", {"integers": []})),
    )


def _width(encoding: Mapping[str, Any], functions: Mapping[str, Any]) -> int:
    """Counted without naming the columns, of which a damaged interaction could have billions."""
    if "formula" not in encoding:
        return array_width(encoding)
    from glmfast.formulas.records import from_record

    return sum(from_record(encoding, functions).layout.widths.values())
