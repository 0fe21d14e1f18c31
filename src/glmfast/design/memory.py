"""How much memory the process may use, so that work beyond it is refused before it starts."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from glmfast.errors import InputError

# Any machine has this much, so ordinary fits never ask the system.
_SURELY_THERE = 2e8
_CGROUPS = Path("/sys/fs/cgroup")


def has_memory(size: float) -> bool:
    """Whether this process could have so many bytes, were it alone on the machine."""
    return size <= _SURELY_THERE or size <= _memory_limit()


def out_of_memory(size: float, work: str, remedy: str) -> InputError:
    return InputError(
        f"{work} would need at least {size / 1e9:,.1f} GB of memory, and the limit of this process "
        f"is {_memory_limit() / 1e9:,.1f} GB. {remedy}"
    )


def available_memory() -> float:
    """What the process may still take, beside all that is in use now."""
    free = min((limit - used for limit, used in _limits()), default=math.inf)
    return max(min(free, _field(Path("/proc/meminfo"), "MemAvailable:", math.inf) * 1024), 0)


def _memory_limit() -> float:
    return min((limit for limit, _ in _limits()), default=math.inf)


def _limits() -> Iterator[tuple[float, float]]:
    """The machine's memory, its containers', and the address space still free; and what of each is
    known to be in use. The cache of files does not count, as it gives way."""
    if sys.platform == "win32":
        return
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    yield page * os.sysconf("SC_PHYS_PAGES"), 0
    for folder in _containers():
        for limit, usage in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()), _field(folder / "memory.stat", usage, 0)
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            space -= page * int(Path("/proc/self/statm").read_text().split()[0])
        yield space, 0


def _containers() -> set[Path]:
    """The control groups of the process and all above them, in either version's layout."""
    folders = {_CGROUPS, _CGROUPS / "memory"}
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                own = Path(path.lstrip("/"))
                folders |= {_CGROUPS / controllers / above for above in (own, *own.parents)}
    return folders


def _field(path: Path, name: str, absent: float) -> float:
    with contextlib.suppress(OSError, ValueError):
        words = path.read_text().split()
        return float(words[words.index(name) + 1])
    return absent
