"""Threads take turns where a formula's code calls pandas.

Methods such as `astype` and `dt.year` swap the process's warning filters and put them back. Two
threads that overlap in that would leave each other's filters in force for good.
"""

import os
import threading
from contextlib import AbstractContextManager

# By process, since a forked child would wait for ever on a lock that another thread held.
_LOCKS: dict[int, AbstractContextManager[bool]] = {}


def turn_with_pandas() -> AbstractContextManager[bool]:
    return _LOCKS.setdefault(os.getpid(), threading.RLock())
