"""Which kernels run, and on how many threads."""

import math
import os
import sys
from functools import cache
from pathlib import Path

from glmfast import _core

__version__ = "0.2.0"


def _choose_instruction_set() -> None:
    wanted = os.environ.get("GLMFAST_CPU", "").strip().lower()
    if not wanted:
        return
    if wanted not in _core.instruction_sets():
        raise ImportError(
            f"GLMFAST_CPU is {wanted!r}, but this processor can run only "
            f"{', '.join(_core.instruction_sets())}. Name one of those, or unset the variable."
        )
    _core.use_instruction_set(wanted)


_choose_instruction_set()


def threads_for(n_values: int) -> int:
    """For one light read of so many. Finding the default costs more than reading a few."""
    return default_threads() if n_values > 1 << 17 else 1


def default_threads() -> int:
    """The fewest that CPU affinity, the container's quota and OMP_NUM_THREADS allow."""
    if hasattr(os, "sched_getaffinity"):
        threads = len(os.sched_getaffinity(0))
    else:
        threads = os.cpu_count() or 1
    # OpenMP allows a list, of which the first entry is for the outermost level.
    requested = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if requested.isdecimal() and int(requested) > 0:
        threads = min(threads, int(requested))
    return min(threads, container_quota() or threads)


@cache
def container_quota(root: str = "/") -> int | None:
    """The CPUs that this process's control groups and their parents allow, rounded up."""
    mount = Path(root, "sys/fs/cgroup")
    folders = {mount, mount / "cpu"}
    for line in _read_words(Path(root, "proc/self/cgroup")):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            base = mount / "cpu" if controllers else mount
            relative = Path(group.lstrip("/"))
            folders.update(base / folder for folder in (relative, *relative.parents))
    quotas = []
    for folder in folders:
        words = _read_words(folder / "cpu.max") or [
            *_read_words(folder / "cpu.cfs_quota_us"),
            *_read_words(folder / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(word.isdecimal() and int(word) > 0 for word in words):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def _read_words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def show_config() -> None:
    """Print the version, the kernels in use and the default number of threads.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.show_config()  # doctest: +ELLIPSIS
    glmfast ...
    kernels: ...
    threads: ...
    """
    import numpy
    import scipy

    print(
        f"glmfast {__version__} (Python {sys.version.split()[0]}, NumPy {numpy.__version__}, "
        f"SciPy {scipy.__version__})\n"
        f"kernels: {_core.instruction_set()}\n"
        f"threads: {default_threads()}"
    )
