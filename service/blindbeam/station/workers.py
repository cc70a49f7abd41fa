"""Where computing runs: on the event loop if it is small, else in one of two bounded lanes of threads.

Handing a job to a thread costs about as much as a small kernel, so small jobs run on the loop, under load
too: a burst sent to threads would cost twice as much and never clear. They get a budget for each turn of the
loop, and past it a bounded queue, so that health checks get their turn. Long jobs have a lane of their own so
that short ones never wait behind them. While slots are being planned the loop is theirs: other jobs go to
the threads or, if they are `Portable`, to the `sidecar`.
"""

import asyncio
import contextlib
import functools
import logging
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any, TypeVar

from blindbeam.errors import Invalid, Unavailable
from blindbeam.phy import kernels_cached
from blindbeam.station import cores
from blindbeam.station.sidecar import Sidecar, SidecarGone

T = TypeVar("T")
R = TypeVar("R")

TRIVIAL_S = 2e-4
"""The largest estimate that runs at once, since queueing it would cost as much."""

INLINE_S = 0.01
"""The largest estimate that runs on the event loop. Estimates are worst cases; a tenth of one is usual."""

TURN_S = 0.002
"""Once one turn of the loop has computed for this long, further jobs wait for the next."""

SHORT_S = 0.2
"""The largest estimate that takes the short lane."""

SPREAD_S = 0.004
"""The least work that is worth a thread of its own."""

SLOTS_PAUSE_S = 0.25
"""For how long after a slot the next is expected."""

STEADY_SLOTS = 128
"""So many slots without such a pause start the sidecar."""

SIDECAR_IDLE_S = 60.0
"""It ends when there has been no slot for about this long, and one that died is replaced no sooner."""

_SIDECAR_JOBS = 16  # Past these it is falling behind, and the threads help.

log = logging.getLogger("blindbeam")


class Portable(functools.partial[R]):
    """A job that another process can run: a module's function, on arguments that it does not change."""


def _each(job: Callable[[T], R], items: Sequence[T]) -> list[R]:
    return [job(item) for item in items]


def _overloaded(jobs: int) -> Unavailable:
    return Unavailable(f"overloaded: {jobs} jobs are ahead of this one; retry shortly")


class _Turns:
    """Runs jobs on the event loop, in order, for `TURN_S` in each turn."""

    def __init__(self, max_waiting: int) -> None:
        self.waiting: deque[tuple[Callable[[], Any], asyncio.Future[Any]]] = deque()
        self._max_waiting = max_waiting
        self._spent_s = 0.0

    async def run(self, job: Callable[[], R]) -> R:
        """Run a job now or in a later turn, or refuse it if too many wait."""
        if self._spent_s <= TURN_S:
            return self._timed(job)
        if len(self.waiting) >= self._max_waiting:
            raise _overloaded(len(self.waiting))
        result: asyncio.Future[R] = asyncio.get_running_loop().create_future()
        self.waiting.append((job, result))
        return await result

    def _timed(self, job: Callable[[], R]) -> R:
        if not self._spent_s:
            asyncio.get_running_loop().call_soon(self._next_turn)
        start = perf_counter()
        try:
            return job()
        finally:
            self._spent_s += max(perf_counter() - start, 1e-9)

    def _next_turn(self) -> None:
        self._spent_s = 0.0
        while self.waiting and self._spent_s <= TURN_S:
            job, result = self.waiting.popleft()
            if not result.cancelled():
                try:
                    result.set_result(self._timed(job))
                except Exception as error:
                    result.set_exception(error)


class _Lane:
    """Threads, and a count of the jobs that they run or have yet to."""

    def __init__(self, name: str, threads: int, max_jobs: int, max_backlog_s: float) -> None:
        self.pool = ThreadPoolExecutor(threads, f"blindbeam-{name}", cores.use_all)
        self.jobs = 0
        self._backlog_s = 0.0
        self._max_jobs = max_jobs
        self._max_backlog_s = max_backlog_s

    async def run(self, tasks: Sequence[Callable[[], R]], cost_s: float) -> list[R]:
        """Run the tasks of one job side by side, or refuse the job if the lane is full."""
        if self.jobs >= self._max_jobs or self._backlog_s > self._max_backlog_s:
            raise _overloaded(self.jobs)
        loop = asyncio.get_running_loop()
        self.jobs += 1
        self._backlog_s += cost_s
        try:
            if len(tasks) == 1:
                return [await loop.run_in_executor(self.pool, tasks[0])]
            return await asyncio.gather(*(loop.run_in_executor(self.pool, task) for task in tasks))
        finally:
            self.jobs -= 1
            self._backlog_s -= cost_s


class Workers:
    """Runs jobs by their estimated cost (see `costs`), in seconds of one core.

    Args:
        threads: Threads in each lane.
        max_queue: Jobs that may wait for the loop, and in the short lane; the long lane holds an eighth.
        max_work_s: The largest estimate that one job may have.
        sidecar: Whether one may be started. It needs a core of its own, so `threads` must be 2 or more.
    """

    def __init__(self, *, threads: int, max_queue: int, max_work_s: float, sidecar: bool = False) -> None:
        self._threads = threads
        self.max_work_s = max_work_s
        self._short = _Lane("short", threads, threads + max_queue, threads * 2.0)
        self._long = _Lane("long", threads, threads + max_queue // 8, threads * 2 * max_work_s)
        self._turns = _Turns(max_queue)
        self._slots_until = 0.0
        self._steady_slots = 0
        self._may_start_sidecar = sidecar and threads > 1
        self._sidecar = Sidecar()
        self._sidecar_task: asyncio.Task[None] | None = None

    @property
    def jobs(self) -> int:
        """How many jobs wait, or run beside the event loop."""
        return len(self._turns.waiting) + self._short.jobs + self._long.jobs + self._sidecar.jobs

    def check(self, cost_s: float, advice: str = "ask for less at once") -> None:
        """Refuse work whose estimate is over the limit."""
        if cost_s > self.max_work_s:
            raise Invalid(
                f"this request could take {cost_s:.3g} s of computing and the limit is "
                f"{self.max_work_s:g} s (the setting max_work_s): {advice}"
            )

    def expect_slots(self) -> None:
        """Keep the event loop free for a while, but for trivial and urgent jobs."""
        now_s = perf_counter()
        self._steady_slots = self._steady_slots + 1 if now_s < self._slots_until else 1
        self._slots_until = now_s + SLOTS_PAUSE_S
        if self._may_start_sidecar and self._steady_slots >= STEADY_SLOTS:
            self._may_start_sidecar = False
            self._sidecar_task = asyncio.create_task(self._keep_sidecar())

    async def _keep_sidecar(self) -> None:
        if not kernels_cached():  # It would have to compile them all again.
            return
        self._sidecar, began_s = Sidecar(), perf_counter()
        try:
            await self._sidecar.serve_while(lambda: perf_counter() < self._slots_until + SIDECAR_IDLE_S)
        except (OSError, NotImplementedError) as error:
            log.warning("the sidecar cannot start, so threads do its work", extra={"cause": repr(error)})
            return
        await asyncio.sleep(began_s + SIDECAR_IDLE_S - perf_counter())
        self._may_start_sidecar = True

    def _suits_sidecar(self, job: object, cost_s: float) -> bool:
        sidecar = self._sidecar
        free = sidecar.ready and sidecar.jobs < _SIDECAR_JOBS and perf_counter() < self._slots_until
        return free and cost_s <= SHORT_S and isinstance(job, Portable)

    async def run(self, job: Callable[[], R], cost_s: float, *, urgent: bool = False) -> R:
        """Run one job. It is `urgent` if a slot waits for it.

        Raises:
            Invalid: The estimate is over the limit.
            Unavailable: Too many jobs are waiting.
        """
        self.check(cost_s)
        if cost_s <= TRIVIAL_S:
            return job()
        if cost_s <= INLINE_S and (urgent or perf_counter() > self._slots_until):
            return await self._turns.run(job)
        return await self.run_aside(job, cost_s)

    async def run_aside(self, job: Callable[[], R], cost_s: float) -> R:
        """Run one job, however small, beside the event loop: on a thread, unless it suits the sidecar."""
        self.check(cost_s)
        if self._suits_sidecar(job, cost_s):
            with contextlib.suppress(SidecarGone):
                return await self._sidecar.run(job)
        return (await self._lane(cost_s).run([job], cost_s))[0]

    async def map(self, job: Callable[[T], R], items: Sequence[T], cost_s: float) -> list[R]:
        """Run a job on each item, spread over the threads. `cost_s` is that of them all."""
        threads = min(self._threads, len(items), int(cost_s / SPREAD_S))
        whole = (Portable if isinstance(job, Portable) else functools.partial)(_each, job, items)
        if threads < 2 or self._suits_sidecar(whole, cost_s):
            return await self.run(whole, cost_s)
        self.check(cost_s)
        waiting = deque(enumerate(items))
        results: dict[int, R] = {}

        def drain() -> None:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = job(item)

        try:
            await self._lane(cost_s).run([drain] * threads, cost_s)
        finally:
            waiting.clear()  # After a failure or a cancellation the other threads stop too.
        return [results[index] for index in range(len(items))]

    async def close(self) -> None:
        """Drop the jobs that have not started, and end the sidecar."""
        if self._sidecar_task:
            self._sidecar_task.cancel()
            await asyncio.wait([self._sidecar_task])
        for lane in (self._short, self._long):
            lane.pool.shutdown(wait=False, cancel_futures=True)

    def _lane(self, cost_s: float) -> _Lane:
        return self._short if cost_s <= SHORT_S else self._long
