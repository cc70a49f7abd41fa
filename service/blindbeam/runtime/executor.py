"""Where computing runs: on the event loop if it is small, else beside it in the order of priority.

Handing a job to a thread costs about as much as a small kernel, so small jobs run on the loop, under load
too: a burst sent to threads would cost twice as much and never clear. While slots are being planned the loop
is theirs, and other jobs go to the threads or, if they are `Portable`, to the `sidecar`.
"""

import asyncio
import contextlib
import enum
import functools
import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any, TypeVar

from blindbeam.errors import Invalid, Unavailable
from blindbeam.runtime.sidecar import Sidecar, SidecarGone

T = TypeVar("T")
R = TypeVar("R")

TRIVIAL_S = 2e-4
"""The largest estimate that runs at once, since queueing it would cost as much."""

INLINE_S = 0.01
"""The largest estimate that runs on the event loop. Estimates are worst cases; a tenth of one is usual."""

TURN_S = 0.002
"""Once jobs have held the loop for this long, it takes a turn, so that health checks are answered."""

SHORT_S = 0.2
"""The largest estimate of a short job."""

SPREAD_S = 0.004
"""The least work that is worth a thread of its own."""

SLOTS_PAUSE_S = 0.25
"""For how long after a slot the next is expected."""


class Priority(enum.IntEnum):
    """A job starts once fewer than `threads` are running that are at least as urgent."""

    SLOT = 0  # a short job that a slot waits for
    SHORT = 1
    LONG = 2


class Portable(functools.partial[R]):
    """A job that another process can run: a module's function, on arguments that it does not change."""


def _each(job: Callable[[T], R], items: Sequence[T]) -> list[R]:
    return [job(item) for item in items]


class Executor:
    """Runs jobs by their estimated cost (see `costs`), in seconds of one core.

    Args:
        max_queue: Jobs of each priority that may wait; of long ones, an eighth of that.
        max_work_s: The largest estimate that one job may have.
    """

    def __init__(
        self, *, threads: int, max_queue: int, max_work_s: float, sidecar: Sidecar | None = None
    ) -> None:
        self.max_work_s = max_work_s
        self.may_compile = False  # While a job may have to compile a kernel, none runs on the loop.
        self._threads, self._max_queue, self._sidecar = threads, max_queue, sidecar
        self._pool = ThreadPoolExecutor(len(Priority) * threads, "blindbeam")
        self._queue: list[tuple[Priority, int, asyncio.Future[None]]] = []
        self._tickets = itertools.count()
        self._running = [0] * len(Priority)
        self._admitted: list[list[float]] = [[] for _ in Priority]  # the estimates of the unfinished jobs
        self._loop_lock, self._giving_way = asyncio.Lock(), asyncio.Lock()
        self._spent_s = self._slots_until = 0.0

    @property
    def jobs(self) -> int:
        """How many jobs wait or run."""
        return sum(map(len, self._admitted))

    @property
    def is_behind(self) -> bool:
        """Whether a new job would have to wait."""
        return self.jobs > self._threads

    def check(self, cost_s: float, advice: str = "ask for less at once") -> None:
        """Refuse work whose estimate is over the limit."""
        if cost_s > self.max_work_s:
            raise Invalid(
                f"this request could take {cost_s:.3g} s of computing and the limit is "
                f"{self.max_work_s:g} s (the setting max_work_s): {advice}"
            )

    def expect_slots(self, count: int = 1) -> None:
        """Count so many slots, and keep the event loop free for a while, but for trivial and urgent jobs."""
        if self._sidecar:
            self._sidecar.note_slots(count, steady=self.busy_with_slots)
        self._slots_until = perf_counter() + SLOTS_PAUSE_S

    async def give_way(self) -> None:
        """While slots run, go on only one to a turn of the loop, so that no slot waits for a whole burst."""
        if self.busy_with_slots:
            async with self._giving_way:
                await asyncio.sleep(0)

    async def run(
        self, job: Callable[[], R], cost_s: float, *, urgent: bool = False, aside: bool = False
    ) -> R:
        """Run one job. It is `urgent` if a slot waits for it. With `aside` it is never run on the loop.

        Raises:
            Invalid: The estimate is over the limit.
            Unavailable: Too many jobs are waiting.
        """
        aside = aside or self.may_compile
        if cost_s <= min(TRIVIAL_S, self.max_work_s) and not aside:
            return job()
        with self._admit(cost_s, urgent) as priority:
            if cost_s <= INLINE_S and not aside and (urgent or not self.busy_with_slots):
                return await self._on_loop(job)
            if self._sidecar and not urgent and self._suits_sidecar(job, cost_s):
                with contextlib.suppress(SidecarGone):
                    return await self._sidecar.run(job)
            return await self._on_thread(job, priority)

    async def map(self, job: Callable[[T], R], items: Sequence[T], cost_s: float) -> list[R]:
        """Run a job on each item, spread over the threads. `cost_s` is that of them all."""
        threads = min(self._threads, len(items), int(cost_s / SPREAD_S))
        whole = (Portable if isinstance(job, Portable) else functools.partial)(_each, job, items)
        if threads < 2 or self._suits_sidecar(whole, cost_s):
            return await self.run(whole, cost_s)
        waiting, results = deque(enumerate(items)), dict[int, R]()

        def drain() -> None:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = job(item)

        with self._admit(cost_s, urgent=False) as priority:
            try:
                await asyncio.gather(*(self._on_thread(drain, priority) for _ in range(threads)))
            finally:
                waiting.clear()  # After a failure or a cancellation the other threads stop too.
        return [results[index] for index in range(len(items))]

    async def close(self) -> None:
        """End the threads and the sidecar."""
        if self._sidecar:
            await self._sidecar.close()
        self._pool.shutdown(wait=False, cancel_futures=True)

    @property
    def busy_with_slots(self) -> bool:
        return perf_counter() < self._slots_until

    def _suits_sidecar(self, job: object, cost_s: float) -> bool:
        free = self._sidecar is not None and self._sidecar.free and self.busy_with_slots
        return free and cost_s <= SHORT_S and isinstance(job, Portable)

    @contextlib.contextmanager
    def _admit(self, cost_s: float, urgent: bool) -> Iterator[Priority]:
        self.check(cost_s)
        priority = Priority.LONG if cost_s > SHORT_S else Priority.SLOT if urgent else Priority.SHORT
        room, each_s = (
            (self._max_queue, 1.0) if cost_s <= SHORT_S else (self._max_queue // 8, self.max_work_s)
        )
        ahead = self._admitted[priority]
        if len(ahead) >= self._threads + room or sum(ahead) > 2 * self._threads * each_s:
            raise Unavailable(f"overloaded: {len(ahead)} jobs are ahead of this one; retry shortly")
        ahead.append(cost_s)
        try:
            yield priority
        finally:
            ahead.remove(cost_s)

    async def _on_loop(self, job: Callable[[], R]) -> R:
        async with self._loop_lock:  # It keeps the jobs in order.
            if self._spent_s > TURN_S:
                self._spent_s = 0.0
                await asyncio.sleep(0)
            start = perf_counter()
            try:
                return job()
            finally:
                self._spent_s += perf_counter() - start

    async def _on_thread(self, job: Callable[[], R], priority: Priority) -> R:
        loop = asyncio.get_running_loop()
        turn: asyncio.Future[Any] = loop.create_future()
        heapq.heappush(self._queue, (priority, next(self._tickets), turn))
        try:
            self._give_turns()
            await turn
            return await loop.run_in_executor(self._pool, job)
        finally:
            self._running[priority] -= not turn.cancelled()
            self._give_turns()

    def _give_turns(self) -> None:
        while self._queue and sum(self._running[: self._queue[0][0] + 1]) < self._threads:
            priority, _, turn = heapq.heappop(self._queue)
            if not turn.cancelled():
                self._running[priority] += 1
                turn.set_result(None)
