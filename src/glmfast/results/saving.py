"""The file of a saved model: versioned JSON without training rows."""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from glmfast.design.arrays import ArrayEncoding
from glmfast.design.inputs import Encoding
from glmfast.errors import InputError
from glmfast.plain import from_plain, to_plain
from glmfast.results.estimates import Estimates
from glmfast.runtime import __version__
from glmfast.solver.basis import Basis
from glmfast.solver.rank import NullSpace

FORMAT = "glmfast model"
VERSION = 1


class Saveable:
    _kind: str

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, without its training rows. `glmfast.load` reads it back.

        The file is replaced whole or not at all.
        """
        heading = {"format": FORMAT, "version": VERSION, "written_by": f"glmfast {__version__}"}
        record = {**heading, "kind": self._kind, **self._record()}
        _replace(_as_path(path), json.dumps(record, allow_nan=False) + "\n")

    def _record(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], functions: Mapping[str, Any]) -> Saveable:
        raise NotImplementedError


def read(
    path: str | os.PathLike[str], functions: Mapping[str, Any], kinds: Sequence[type[Saveable]]
) -> Saveable:
    record = _read_record(_as_path(path))
    try:
        for kind in kinds:
            if kind._kind == record["kind"]:
                return kind._from_record(record, functions)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{os.fspath(path)!r} is damaged: {cause}.") from error
    raise InputError(f"{os.fspath(path)!r} holds a kind of model that needs a newer glmfast.")


def without_rows(purpose: str) -> InputError:
    return InputError(
        f"a loaded model has no training rows, and those are needed for {purpose}. "
        "Fit the model again on the data."
    )


def plain_fields(instance: Any) -> dict[str, Any]:
    return {field.name: to_plain(getattr(instance, field.name)) for field in fields(instance)}


def from_fields(kind: Any, record: Mapping[str, Any]) -> Any:
    return kind(**{name: from_plain(value) for name, value in record.items()})


def encoding_record(encoding: Any) -> dict[str, Any]:
    if not isinstance(encoding, ArrayEncoding):
        from glmfast.formulas.records import to_record

        return to_record(encoding)
    try:
        return plain_fields(encoding)
    except TypeError as error:
        raise InputError(f"the model cannot be saved: of its columns' names, {error}.") from None


def encoding_from(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Encoding:
    if "formula" not in record:
        return from_fields(ArrayEncoding, record)
    from glmfast.formulas.records import from_record

    return from_record(record, functions)


def estimates_record(estimates: Estimates) -> dict[str, Any]:
    return {
        "coefficients": to_plain(estimates.coefficients),
        "df": to_plain(estimates.df),
        "basis": plain_fields(estimates.basis),
        "aliased": plain_fields(estimates.aliased),
        "separated": plain_fields(estimates.separated),
        "covariance": to_plain(estimates.working_covariance),
    }


def estimates_from(record: Mapping[str, Any], width: int) -> Estimates:
    basis = from_fields(Basis, record["basis"])
    spaces = [from_fields(NullSpace, record[name]) for name in ("aliased", "separated")]
    coefficients, covariance = from_plain(record["coefficients"]), from_plain(record["covariance"])
    fitting = [
        coefficients.shape == (width,) == (basis.n_columns,),
        covariance.shape == (basis.rank, basis.rank),
        basis.combinations.shape == (basis.rank, len(basis.replaced)),
        np.isin(basis.kept, range(width)).all()
        and np.isin(basis.replaced, range(basis.rank)).all(),
        *(space.directions.shape == (width, len(space)) for space in spaces),
    ]
    if not all(fitting):
        raise ValueError(f"its estimates do not fit its {width:,} columns")
    aliased, separated = spaces
    return Estimates(coefficients, basis, covariance, aliased, separated, from_plain(record["df"]))


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a saved model needs a path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def _replace(path: Path, text: str) -> None:
    """Write beside the target and rename, so that a failure leaves an earlier file as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".glmfast-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def _read_record(path: Path) -> dict[str, Any]:
    name = repr(os.fspath(path))
    with path.open("rb") as file:
        start = file.read(256)
        # The rest is read only if it can be JSON: the path may be that of a huge data file.
        content = start + file.read() if b"{" in start[:8] else start
    try:
        record = json.loads(content)
    except (ValueError, RecursionError):
        opening = json.dumps({"format": FORMAT}).encode()[:-1]
        if FORMAT.encode() in start or opening.startswith(start):
            raise InputError(f"{name} is cut off or damaged: it is not complete JSON.") from None
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        hint = " It looks like a pickle, which gf.load never opens." * start.startswith(b"\x80")
        raise InputError(f"{name} is not a model that glmfast saved.{hint}")
    version = record.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{name} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise InputError(
            f"{name} has format version {version}, which is newer than the {VERSION} that glmfast "
            f"{__version__} reads. Upgrade glmfast."
        )
    return record
