"""A second process, which extracts paths and designs beams while this one keeps the slots.

A thread would not do: it needs the interpreter lock between its kernels, and a slot would wait for that.
The sidecar keeps nothing that matters, runs at the lowest priority, and ends with the service.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from time import perf_counter
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from blindbeam.interpreter import freeze_heap, keep_freed_memory
from blindbeam.phy import kernels_cached

R = TypeVar("R")

STEADY_SLOTS = 128
"""So many slots without a pause start it."""

IDLE_S = 60.0
"""It ends when there has been no slot for this long, and one that died is replaced no sooner."""

PATIENCE_S = 0.5
"""A job that it has not done in this time goes to a thread, as on cores that are all busy."""

log = logging.getLogger("blindbeam")


class SidecarGone(Exception):
    """The process ended, or got no time to run, before it had answered."""


class Sidecar:
    """The process, which runs while slots do. It takes jobs while it is `free`.

    Args:
        warm_up: Its first job.
        threads: The cores that the service may use. It needs two.
    """

    def __init__(self, warm_up: Callable[[], None], threads: int = 2) -> None:
        self._warm_up, self._threads = warm_up, threads
        self._task: asyncio.Task[None] | None = None
        self._pool: ProcessPoolExecutor | None = None
        self._busy_with: Future[Any] | None = None  # its start, or a job that was not waited for
        self._slots, self._last_slot_s = 0, 0.0

    @property
    def free(self) -> bool:
        return self._busy_with is not None and self._busy_with.done()

    def note_slots(self, count: int, *, steady: bool) -> None:
        """Count some slots, which are `steady` if they followed the last without a pause."""
        self._slots, self._last_slot_s = self._slots * steady + count, perf_counter()
        if self._slots >= STEADY_SLOTS and self._task is None:
            self._task = asyncio.create_task(self._keep())

    async def run(self, job: Callable[[], R]) -> R:
        """Run a job that can be pickled."""
        assert self._pool
        try:
            future = self._pool.submit(job)
            async with asyncio.timeout(PATIENCE_S):
                return await asyncio.wrap_future(future)
        except TimeoutError:
            with contextlib.suppress(BrokenExecutor):
                if self.free:
                    self._busy_with = self._pool.submit(int)  # It is done once the sidecar has caught up.
        except BrokenExecutor:
            if self._busy_with:
                log.warning("the sidecar has ended; its work goes to threads until it is started again")
            self._busy_with = None
        raise SidecarGone

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _keep(self) -> None:
        """Start the process, and end it once it is idle or has died, or this is cancelled."""
        if self._threads < 2 or not kernels_cached():
            cause = "this worker has one core; see the setting threads"
            if self._threads >= 2:
                cause = "it would have to compile the kernels again; let NUMBA_CACHE_DIR be writable"
            log.warning("the sidecar cannot start, so threads do its work", extra={"cause": cause})
            return
        self._pool = pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _tie_to_parent)
        others = set(multiprocessing.active_children())
        self._busy_with = pool.submit(_start, self._warm_up)
        own = set(multiprocessing.active_children()) - others
        try:
            while self._busy_with and perf_counter() < self._last_slot_s + IDLE_S:
                await asyncio.sleep(IDLE_S)
        finally:
            self._busy_with = None
            for process in own:  # Otherwise a stop would wait for one that gets no time.
                process.kill()
            await asyncio.to_thread(pool.shutdown)
        self._task = None


# The rest runs in the sidecar.


def _tie_to_parent() -> None:
    def end_with_it() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service.
    threading.Thread(target=end_with_it, daemon=True).start()


def _start(warm_up: Callable[[], None]) -> None:
    keep_freed_memory()
    warm_up()
    threadpool_limits(1)
    freeze_heap()
    with contextlib.suppress(OSError):  # On Linux, `nice` would not give way to a slot at once.
        if hasattr(os, "SCHED_IDLE"):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        elif hasattr(os, "nice"):
            os.nice(19)
