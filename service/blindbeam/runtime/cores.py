"""Which cores the event loop and the sidecar run on, with the setting `pin_cores`. Only Linux lets us say.

Its scheduler likes to wake a process on the core of the one that wrote to it. The sidecar would then get only
what the slots leave of that core, however idle the others are.
"""

import contextlib
import os
from collections.abc import Iterator

_ALL = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


@contextlib.contextmanager
def apart_from(pid: int) -> Iterator[None]:
    """Give half of the cores to that process, and keep the calling thread to the others."""
    if half := len(_ALL) // 2:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(pid, _ALL[-half:])
            os.sched_setaffinity(0, _ALL[:-half])
    try:
        yield
    finally:
        use_all()


def use_all() -> None:
    """Let the calling thread run anywhere. A new thread starts with the cores of the one that made it."""
    if _ALL:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, _ALL)


def yield_to_others() -> None:
    """Run this process only on cores that nothing else wants. On Linux, `nice` would not give way at once."""
    with contextlib.suppress(OSError):
        if hasattr(os, "SCHED_IDLE"):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        elif hasattr(os, "nice"):
            os.nice(19)
