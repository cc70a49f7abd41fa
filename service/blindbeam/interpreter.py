"""Tuning of the interpreter, for the processes that the service starts."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_YOUNG_OBJECTS = 2000  # so few that a pass over them is shorter than a slot


def keep_freed_memory() -> None:
    """Stop glibc from returning a request's arrays to the system, only to fault them in again for the next.

    The values are the highest that glibc moves to by itself. Below them, page faults make a sounding
    of 4,096 pilots take 1.4 times as long.

    All threads share one arena. A batch makes its estimates on threads and single soundings replace them on
    the event loop, so with an arena each the same users would take twice the memory.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)


def freeze_heap() -> None:
    """Hide what start-up allocated from the collector, whose full passes would otherwise take many slots."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
