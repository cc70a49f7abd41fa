"""Compiling kernels on several cores. Numba uses one, so each job gets a process, which fills the cache."""

import contextlib
import gc
import logging
import os
import pkgutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from blindbeam.numerics.cache import folder_of, is_writable
from blindbeam.numerics.cores import available_cores

log = logging.getLogger("blindbeam")

Job = Callable[[], None]
"""A function, at the top of its module, that calls some kernels on small inputs."""


def prepare(
    jobs: Mapping[str, Job], cores: int | None = None, on_ready: Callable[[str], None] = lambda name: None
) -> None:
    """Load the jobs' kernels, or compile them on at most so many cores. Jobs start in the order given.

    Args:
        on_ready: Called with each job's name, once this process can run its kernels.
    """
    waiting, start = iter(jobs), time.monotonic()

    def work() -> None:
        for name in waiting:
            if _load_or_compile(jobs[name]):
                log.info(f"compiled {name} after {time.monotonic() - start:.0f} s")
            on_ready(name)

    # Unlike an executor's, these threads do not keep a process that is told to stop.
    count = min(cores or len(jobs), len(jobs), available_cores())
    threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for job in jobs.values():
        job()  # What failed on a thread is raised here.


def is_cached(job: Job) -> bool:
    """Whether all of a job's kernels are on disk."""
    return os.path.exists(folder_of(job) / "done")


def _load_or_compile(job: Job) -> bool:
    """Run a job here, which compiles whatever is not on disk. Returns whether a child was asked to first."""
    if not is_cached(job) and is_writable(folder := folder_of(job)):
        with _in_turn(folder / "lock"):
            if not is_cached(job):
                _run_in_child(job)
                job()
                (folder / "done").touch()
                return True
    job()
    return False


@contextlib.contextmanager
def _in_turn(lock: Path) -> Iterator[None]:
    """Where files can be locked, workers that start together leave a job to the first of them."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(lock.open("w")), fcntl.LOCK_EX)
        yield


def _run_in_child(job: Job) -> None:
    """Not by multiprocessing, whose children run the caller's script again, and outlive a killed parent."""
    program = f"import {__name__} as jobs; jobs._as_child('{job.__module__}:{job.__name__}')"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    command, quiet = [sys.executable, "-P", "-c", program], subprocess.DEVNULL
    with (
        contextlib.suppress(OSError),
        subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stderr=quiet) as child,
    ):
        child.wait()


def _as_child(name: str) -> None:
    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.disable()  # Collecting would take a tenth of the compiler's time.
    pkgutil.resolve_name(name)()
    os._exit(0)
