"""A record on disk: JSON under a heading that has the format's version and a checksum."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import secrets
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from glmfast.errors import InputError
from glmfast.records.checks import COUNT, TEXT, Damage, Section
from glmfast.runtime import __version__

FORMAT = "glmfast model"
VERSION = 2

_FIRST_HEADING = Section(format=TEXT, version=COUNT, written_by=TEXT, kind=TEXT)
_HEADINGS = {1: _FIRST_HEADING, 2: _FIRST_HEADING.plus(checksum=TEXT)}
# What may stand before the first brace: a byte-order mark, spaces, and the zeros of UTF-16.
_PADDING = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def write(path: Any, kind: str, record: Mapping[str, Any]) -> None:
    heading = {"format": FORMAT, "version": VERSION, "written_by": f"glmfast {__version__}"}
    content = {"kind": kind, **record}
    whole = {**heading, "checksum": _checksum(heading | content), **content}
    _replace(_as_path(path), json.dumps(whole, allow_nan=False) + "\n")


def read(path: Any) -> tuple[str, dict[str, Any], bool]:
    """The kind of model, its record, and whether the checksum shows that it was changed."""
    whole = _parse(_as_path(path))
    version = whole.get("version")
    if type(version) is not int or version < 1:
        raise Damage(f"its format version is {version!r}")
    if version > VERSION:
        raise InputError(
            f"{os.fspath(path)!r} has format version {version}, which is newer than the {VERSION} "
            f"that glmfast {__version__} reads. Upgrade glmfast."
        )
    heading = _HEADINGS[version]
    heading({key: whole[key] for key in heading.entries if key in whole}, "")
    changed = "checksum" in heading.entries and whole.pop("checksum") != _checksum(whole)
    return whole["kind"], {key: whole[key] for key in whole if key not in heading.entries}, changed


def _checksum(content: Mapping[str, Any]) -> str:
    text = json.dumps(_canonical(content), sort_keys=True, separators=(",", ":"))
    return "sha256:" + hashlib.sha256(text.encode("ascii")).hexdigest()


def _canonical(value: Any) -> Any:
    """JSON has one kind of number, so a tool that tidies a file may write 1.0 as 1."""
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a saved model needs a path, not a {type(path).__name__}.")
    if "\0" in os.fsdecode(path):
        raise InputError(f"the path {os.fspath(path)!r} has a null character in it.")
    return Path(os.fsdecode(path)).expanduser()


def _parse(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        start = file.read(256)
        # The rest is read only if it can be JSON: the path may be that of a huge data file.
        opening = start.lstrip(_PADDING)
        content = start + file.read() if opening[:1] in b"{" else start
    try:
        whole = json.loads(content)
    except (ValueError, RecursionError):
        ours = json.dumps({"format": FORMAT}).encode()[:-1]
        if FORMAT.encode() in content.replace(b"\0", b"") or ours.startswith(opening):
            raise InputError(
                f"{os.fspath(path)!r} is cut off or damaged: it is not complete JSON in UTF-8 or "
                "UTF-16. Restore the file, or save the model again."
            ) from None
        whole = None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        is_pickle = start.startswith(b"\x80")
        hint = " It looks like a pickle, which gf.load never opens." if is_pickle else ""
        raise InputError(f"{os.fspath(path)!r} is not a model that glmfast saved.{hint}")
    return whole


def _replace(path: Path, text: str) -> None:
    """Write beside the target and rename, so that a failure leaves an earlier file as it was."""
    mode = _mode_to_keep(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".glmfast-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            if mode is not None:
                draft.chmod(mode)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def _mode_to_keep(path: Path) -> int | None:
    """That of the file at the path, if it may be replaced. A rename asks only its folder."""
    name = os.fspath(path)
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    if not stat.S_ISREG(mode):
        raise InputError(
            f"{name!r} is a pipe, a device or a socket, and saving would put a file in its "
            "place. Give the path of a regular file."
        )
    if not mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):  # even for root, who could
        raise PermissionError(errno.EACCES, "The file is read-only", name)
    os.close(os.open(name, os.O_WRONLY))  # raises if this user may not write to it
    return stat.S_IMODE(mode)
