"""Getting the kernels ready before the first request."""

import atexit
import contextlib
import gc
import logging
import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from blindbeam.phy.cell import Cell
from blindbeam.phy.csit import Csit
from blindbeam.phy.downlink.estimate import estimate_downlink
from blindbeam.phy.layout import HEADER, ROW
from blindbeam.phy.numerics.cache import cache_marker
from blindbeam.phy.paths import PathEstimate
from blindbeam.phy.precoding.design import precode
from blindbeam.phy.precoding.methods import METHODS
from blindbeam.phy.sounding import Sounding
from blindbeam.phy.uplink.memory import remember
from blindbeam.phy.uplink.nomp import extract_paths

log = logging.getLogger("blindbeam")

_CELL = Cell(antennas=4, memory=2)


def _extract() -> None:
    extract_paths(Sounding(np.ones((8, 4), np.complex128)), _CELL)


def _iterate() -> None:
    precode(Csit.from_channels(np.eye(2)), 10.0, "sdma")  # at this SNR, in single precision


def _precode() -> None:
    for method in METHODS:
        precode(Csit.from_channels(np.eye(2)), 60.0, method)


def _extrapolate() -> None:
    estimate = PathEstimate(np.ones(HEADER + ROW + 16))
    estimate_downlink([remember(estimate, estimate, _CELL)], _CELL, 0)


_JOBS: dict[str, Callable[[], None]] = {
    "2D-NOMP": _extract,
    "the precoders": _precode,
    "the precoders for low SNRs": _iterate,
    "the downlink": _extrapolate,
}
"""Small jobs that call every kernel between them. The first two take longest to compile."""


def warm_up() -> None:
    """Load every kernel from disk, or compile it. Progress goes to the logger `blindbeam`."""
    marker = cache_marker(__name__, "ready")
    if marker is not None and not marker.exists():
        _compile_on_all_cores()
    for job in _JOBS.values():
        job()
    if marker is not None:
        marker.parent.mkdir(exist_ok=True)
        marker.touch()


def kernels_cached() -> bool:
    """Whether `warm_up` will find its kernels on disk, rather than compile them."""
    marker = cache_marker(__name__, "ready")
    return marker is not None and marker.exists()


def available_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compile_on_all_cores() -> None:
    """Numba compiles on one core, so each core gets a process, which leaves its kernels in the cache.

    What they fail to do, `warm_up` does itself.
    """
    waiting, done, start = deque(_JOBS), list[str](), time.monotonic()
    command = [sys.executable, "-c", f"import {__name__} as startup; startup._serve_jobs()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}

    def work() -> None:
        pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
        with (
            contextlib.suppress(OSError, IndexError),
            subprocess.Popen(
                command, env=environment, stdin=pipe, stdout=pipe, stderr=quiet, text=True
            ) as child,
        ):
            atexit.register(child.kill)
            assert child.stdout
            while True:
                print(name := waiting.popleft(), file=child.stdin, flush=True)
                if not child.stdout.readline():
                    return
                done.append(name)
                seconds = time.monotonic() - start
                log.info(f"compiled {name} ({len(done)} of {len(_JOBS)}) after {seconds:.0f} s")

    threads = [threading.Thread(target=work, daemon=True) for _ in range(min(available_cores(), len(_JOBS)))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _serve_jobs() -> None:
    """In a child: run each job that is named on standard input, and answer with a line."""
    gc.disable()  # collecting takes a fifth of the compiler's time, and this process is short-lived
    for line in sys.stdin:
        _JOBS[line.strip()]()
        print(flush=True)
    os._exit(0)
