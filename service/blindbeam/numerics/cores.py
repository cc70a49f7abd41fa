"""How many cores this process can keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def available_cores(root: Path = Path("/")) -> int:
    """Those that it may run on, or fewer under a CPU quota, as `docker run --cpus` sets one."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *(max(math.floor(quota + 0.5), 1) for quota in _quotas(root))])


def _quotas(root: Path) -> Iterator[float]:
    """In cores, of the process's control groups and all above them, in either version of Linux's files."""
    mount, lines = root / "sys/fs/cgroup", []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "cpu" in controllers.split(","):
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            for path in (own := Path(group.lstrip("/"))), *own.parents:
                with contextlib.suppress(OSError, ValueError):  # No limit is "max", or -1.
                    words = " ".join((mount / controllers / path / name).read_text() for name in names)
                    quota, period = map(int, words.split())
                    if quota > 0:
                        yield quota / period
