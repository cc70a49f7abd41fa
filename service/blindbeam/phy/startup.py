"""Getting the kernels ready before the first request."""

import contextlib
import importlib
import logging
import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from blindbeam.numerics.cache import cache_marker, is_writable
from blindbeam.numerics.compiling import run_compiler
from blindbeam.numerics.cores import available_cores
from blindbeam.phy.cell import Cell
from blindbeam.phy.csit import Csit
from blindbeam.phy.downlink.estimate import estimate_downlink
from blindbeam.phy.layout import HEADER, ROW
from blindbeam.phy.paths import PathEstimate
from blindbeam.phy.precoding.design import precode
from blindbeam.phy.precoding.methods import METHODS
from blindbeam.phy.sounding import Sounding
from blindbeam.phy.uplink.memory import remember
from blindbeam.phy.uplink.nomp import extract_paths

log = logging.getLogger("blindbeam")

Job = Callable[[], None]
"""A function, at the top of its module, that calls some kernels on small inputs."""

_MAX_PROCESSES = 4  # more would only wait for 2D-NOMP
_CELL = Cell(antennas=4, memory=2)


def _extract() -> None:
    extract_paths(Sounding(np.ones((8, 4), np.complex128)), _CELL)


def _iterate() -> None:
    precode(Csit.from_channels(np.eye(2)), 10.0, "sdma")  # at this SNR, in single precision


def _precode() -> None:
    for method in METHODS:
        precode(Csit.from_channels(np.eye(2)), 60.0, method)


def any_estimate() -> PathEstimate:
    """One with a single path, for jobs that should not wait for 2D-NOMP to compile."""
    return PathEstimate(np.ones(HEADER + ROW + 16))


def _extrapolate() -> None:
    estimate = any_estimate()
    estimate_downlink([remember(estimate, estimate, _CELL)], _CELL, 0)


_JOBS: dict[str, Job] = {
    "2D-NOMP": _extract,
    "the precoders": _precode,
    "the precoders for low SNRs": _iterate,
    "the downlink": _extrapolate,
}
"""They call every kernel of `phy` between them. The longest to compile come first."""


def warm_up() -> None:
    """Load every kernel from disk, or compile it. Progress goes to the logger `blindbeam`."""
    warm_up_with({}, {})


def warm_up_with(long: Mapping[str, Job], short: Mapping[str, Job], cores: int | None = None) -> None:
    """The same with more jobs, on at most so many cores. Short ones go last, so that all end together."""
    jobs = {**long, **_JOBS, **short}
    markers = {name: path for name, job in jobs.items() if is_writable((path := _marker(job)).parent)}
    with _in_turn(markers.get("2D-NOMP")):
        missing = {name: jobs[name] for name, path in markers.items() if not path.exists()}
        _compile_in_children(missing, min(cores or _MAX_PROCESSES, available_cores(), _MAX_PROCESSES))
        for name, marker in markers.items():
            if not marker.exists():
                jobs[name]()
                marker.touch()
    for job in jobs.values():
        job()


def kernels_cached() -> bool:
    """Whether `warm_up` will find its kernels on disk, rather than compile them."""
    return all(os.path.exists(_marker(job)) for job in _JOBS.values())


def _marker(job: Job) -> Path:
    return cache_marker(job.__module__, job.__name__)


@contextlib.contextmanager
def _in_turn(marker: Path | None) -> Iterator[None]:
    """Where files can be locked, workers that start together leave the compiling to the first of them."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            if marker is not None:
                fcntl.flock(stack.enter_context(marker.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
        yield


def _compile_in_children(jobs: Mapping[str, Job], cores: int) -> None:
    """Numba compiles on one core, so each core gets a process, which leaves its kernels in the cache.

    What they fail to do is compiled afterwards, when the jobs run in this process.
    """
    waiting, done, start = deque(jobs), list[str](), time.monotonic()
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
            assert child.stdout
            while True:
                name = waiting.popleft()
                print(jobs[name].__module__, jobs[name].__name__, file=child.stdin, flush=True)
                if not child.stdout.readline():
                    return
                done.append(name)
                log.info(
                    f"compiled {name} ({len(done)} of {len(jobs)}) after {time.monotonic() - start:.0f} s"
                )

    threads = [threading.Thread(target=work, daemon=True) for _ in range(min(cores, len(jobs)))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _serve_jobs() -> None:
    """In a child: run each job that is named on standard input, and answer with a line. It ends with that."""

    def run(module: str, name: str) -> None:
        try:
            run_compiler(getattr(importlib.import_module(module), name))
        finally:
            print(flush=True)

    for line in sys.stdin:
        threading.Thread(target=run, args=line.split()).start()
    os._exit(0)
