"""A progress bar that costs nothing, not even an import, until the work turns out to be slow."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from glmfast.errors import InputError

DELAY_SECONDS = 2.0


class Progress:
    """Counts units of work, and draws a bar once the delay is over."""

    def __init__(self, title: str, unit: str, total: int | None, mode: bool | str) -> None:
        self.unit = unit
        self._options = {"desc": title, "unit": f" {unit}", "total": total, "leave": False}
        self._mode = mode
        self._due = time.monotonic() + (0.0 if mode is True else DELAY_SECONDS)
        self._count = self.scan = self.rows = 0
        self._bar: Any = None

    def advance(self, count: int = 1) -> None:
        self._count += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._mode and time.monotonic() >= self._due and (self._mode is True or _watched()):
            self._bar = _bar_class()(initial=self._count, miniters=0, **self._options)

    def show_scan(self) -> None:
        self.advance(0)
        if self._bar is not None:
            rows = f", {self.rows:,} rows" if self.rows else ""
            self._bar.set_postfix_str(f"scan {self.scan}{rows}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def tracking(title: str, unit: str, mode: bool | str, total: int | None = None) -> Iterator[None]:
    """Show the progress of `advance(unit)` calls inside. Only the outermost task has a bar."""
    if not isinstance(mode, bool) and mode != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {mode!r}.")
    if _current.get() is not None:
        yield
        return
    progress = Progress(title, unit, total, mode)
    token = _current.set(progress)
    try:
        yield
    finally:
        _current.reset(token)
        progress.close()


def advance(unit: str, count: int = 1) -> None:
    progress = _current.get()
    if progress is not None and progress.unit == unit:
        progress.advance(count)


def begin_scan(number: int) -> None:
    if progress := _current.get():
        progress.scan, progress.rows = number, 0
        progress.show_scan()


def read_rows(count: int) -> None:
    if progress := _current.get():
        progress.rows += count
        progress.show_scan()


@cache
def _bar_class() -> Any:
    """tqdm's own leaves a thread running, and its lock fixes multiprocessing's start method."""
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval = 0
        _lock = TqdmDefaultWriteLock.th_lock

    return Bar


def _watched() -> bool:
    """Whether output goes to a terminal or a notebook, rather than to a log."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())
