"""Refuses work that cannot fit into memory, before it starts."""

import contextlib
import math
import os
import sys
from pathlib import Path

from glmfast.errors import InputError

# Any machine has this much, so ordinary fits never ask the system.
_SURELY_THERE = 2e8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def has_memory(size: float) -> bool:
    """Whether this process could have so many bytes, were it alone on the machine."""
    return size <= _SURELY_THERE or size <= _memory_limit()


def out_of_memory(size: float, work: str, remedy: str) -> InputError:
    return InputError(
        f"{work} would need at least {size / 1e9:,.1f} GB of memory, and the limit of this process "
        f"is {_memory_limit() / 1e9:,.1f} GB. {remedy}"
    )


def _memory_limit() -> float:
    """The least of the machine's memory, its container's, and the address space still free."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            space -= page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(space)
    return min(limits)
