"""The slot clock: sends each request when it is due, whatever became of the earlier ones.

One thread waits in `select`, whose timeout has microseconds. asyncio's timers round to a millisecond,
which is a whole slot.
"""

import gc
import math
import select
import time
from array import array
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import orjson
from numpy.typing import NDArray

from blindbeam_client.arrays import Real
from blindbeam_client.load.backlog import Backlog
from blindbeam_client.load.wire import Answer, Connection, Target

MAX_CONNECTIONS = 500  # select takes 512 sockets on Windows, and descriptors below 1024 elsewhere

# What stands for the HTTP status of a request that got no answer.
BROKEN, TIMED_OUT, NOT_SENT = -1, -2, -3

_WAKE_EARLY_S = 120e-6  # a sleep overshoots by about this much, so the end of it is spent polling
_SWEEP_S = 0.05


class Dialogue(Protocol):
    """Requests that depend on the answers before them. Each is sent only once the last has ended."""

    def ask(self) -> bytes:
        """The next request."""

    def hear(self, body: bytes | bytearray) -> None:
        """Take the successful answer to the last one. Raises ValueError if it makes no sense."""


class Request(NamedTuple):
    """The bytes to send at the start of a slot, or the dialogue that makes them, and a name to report."""

    slot: int
    route: str
    data: bytes = b""
    dialogue: Dialogue | None = None


@dataclass(frozen=True)
class Deadlines:
    """When answers are needed. A request plans `count` slots, of which the first is on air `lead` later."""

    background: Collection[str] = ()  # routes that count against a slot only if they fail
    count: int = 1
    lead: int = 1

    def late_plans(self, latency_s: float, slot_s: float) -> int:
        """How many of a request's plans come after their slots have begun."""
        return sum(latency_s > (self.lead + plan) * slot_s for plan in range(self.count))


@dataclass(frozen=True, eq=False)
class Trace:
    """What happened to each request, in the order they were due. Times count from when it was due.

    Attributes:
        routes: The names that `route` indexes.
        status: The HTTP status, or BROKEN, TIMED_OUT or NOT_SENT.
        sent_s: When it was sent, or given up unsent.
        done_s: When its answer was whole, or it was given up.
        lag_s: The part of `sent_s` during which a connection was free, which is the generator's fault.
        server_s: The service's own time for it, NaN if unknown.
        causes: The first explanation seen for each status that is a failure.
        busy: The share of the run that the generator spent working.
        stopped_early: Whether the run was cut short because its backlog only grew.
    """

    routes: tuple[str, ...]
    route: NDArray[np.int64]
    slot: NDArray[np.int64]
    status: NDArray[np.int64]
    sent_s: Real
    done_s: Real
    lag_s: Real
    server_s: Real
    causes: dict[int, str]
    elapsed_s: float
    busy: float
    deadlines: Deadlines = Deadlines()
    stopped_early: bool = False

    @property
    def ok(self) -> NDArray[np.bool_]:
        return (self.status >= 200) & (self.status < 300)


class Limits(NamedTuple):
    """The terms of a run."""

    slot_s: float  # 0 makes everything due at once, so that the connections run closed loop at full speed
    timeout_s: float = 2.0  # for a request's answer and, on a running clock, for a connection
    max_missed_slots: float = math.inf  # nothing more is sent once more have had a late plan or a failure
    deadlines: Deadlines = Deadlines()
    stop_early: bool = False  # whether nothing more is sent once the backlog clearly only grows


def drive(target: Target, requests: Iterable[Request], *, connections: int = 32, **terms: Any) -> Trace:
    """Send requests, given in slot order, on the slot clock. The `terms` are those of `Limits`.

    A request that finds every connection busy, or its dialogue unanswered, waits, and the wait
    is part of its latency. Background requests leave a quarter of the connections to the others.
    """
    limits = Limits(**terms)
    family, address = target.resolve()
    pool = [Connection(family, address) for _ in range(connections)]
    collecting = gc.isenabled()
    gc.disable()  # a full collection takes many slots, and the loop makes no cycles
    try:
        for connection in pool:
            select.select([], [connection.open()], [], limits.timeout_s)
        return _Run(pool, iter(requests), limits).finish()
    finally:
        for connection in pool:
            connection.close()
        if collecting:
            gc.enable()


class _Flight(NamedTuple):
    number: int
    request: Request
    sent: float
    lag_s: float


class _Run:
    def __init__(self, pool: list[Connection], requests: Iterator[Request], limits: Limits) -> None:
        self._requests, self._limits = requests, limits
        self._slot_s, self._timeout_s = limits.slot_s, limits.timeout_s
        self._backlog = Backlog(limits.slot_s)
        self._end_slot = math.inf
        # For each dialogue with a request in flight, the later ones that are due, with their numbers.
        self._held: dict[Dialogue, deque[tuple[int, Request]]] = {}
        self._idle = deque((connection, -math.inf) for connection in pool)  # each with when it came free
        self._deferred: deque[tuple[int, Request]] = deque()  # background requests that wait likewise
        self._reserved = len(pool) // 4
        self._flights: dict[Connection, _Flight] = {}
        self._routes: dict[str, int] = {}
        self._rows = array("d")
        self._causes: dict[int, str] = {}
        self._missed: set[int] = set()
        self._taken = 0
        self._waited_s = 0.0
        self._next = next(requests, None)
        self._start = time.perf_counter() + (0.005 if limits.slot_s else 0.0)

    def finish(self) -> Trace:
        began = swept = time.perf_counter()
        while self._next is not None or self._flights or self._deferred:
            self._send_due()
            self._wait()
            if (now := time.perf_counter()) - swept > _SWEEP_S:
                self._sweep(now)
                swept = now
        now = time.perf_counter()
        rows = np.frombuffer(self._rows).reshape(-1, 8)
        rows = rows[rows[:, 2] < self._end_slot]
        columns = rows[np.argsort(rows[:, 0])].T
        route, slot, status = columns[1:4].astype(np.int64)
        sent_s, done_s, lag_s, server_s = columns[4:]
        return Trace(
            routes=tuple(self._routes),
            route=route,
            slot=slot,
            status=status,
            sent_s=sent_s,
            done_s=done_s,
            lag_s=lag_s,
            server_s=server_s,
            causes={code: cause for code, cause in self._causes.items() if code in status},
            elapsed_s=now - self._start,
            busy=1 - self._waited_s / (now - began),
            deadlines=self._limits.deadlines,
            stopped_early=self._end_slot < math.inf,
        )

    def _due(self, request: Request) -> float:
        return self._start + request.slot * self._slot_s

    def _send_due(self) -> None:
        while self._deferred and len(self._idle) > self._reserved:
            self._send(*self._deferred.popleft(), held_until=time.perf_counter())
        while (request := self._next) is not None and self._idle:
            if time.perf_counter() < self._due(request):
                return
            if request.dialogue is not None and request.dialogue in self._held:
                self._held[request.dialogue].append((self._taken, request))
            elif request.route in self._limits.deadlines.background and len(self._idle) <= self._reserved:
                self._deferred.append((self._taken, request))
            elif self._send(self._taken, request) and request.dialogue is not None:
                self._held[request.dialogue] = deque()
            self._taken += 1
            over = len(self._missed) > self._limits.max_missed_slots
            self._next = None if over else next(self._requests, None)

    def _send(self, number: int, request: Request, held_until: float = -math.inf) -> bool:
        """Put a request on the connection that has been idle longest, and say whether it is in flight."""
        data = request.data if request.dialogue is None else request.dialogue.ask()
        now, due = time.perf_counter(), self._due(request)
        connection, free_since = self._idle[0]
        flight = _Flight(number, request, now, now - max(due, free_since, held_until))
        if self._slot_s and now - due > self._timeout_s:
            self._record(flight, NOT_SENT, "earlier requests kept it waiting until the timeout")
            return False
        self._idle.popleft()  # in turn, which spreads the load over a service's workers
        try:
            connection.begin(data)
        except OSError as error:
            connection.close()
            self._idle.append((connection, time.perf_counter()))
            self._record(flight, BROKEN, str(error))
            return False
        self._flights[connection] = flight
        return True

    def _wait(self) -> None:
        """Sleep until a socket or the next request needs attention, and serve the sockets."""
        before = time.perf_counter()
        pause_s = _SWEEP_S if self._flights else 0.0
        if self._next is not None and self._idle:
            pause_s = min(_SWEEP_S, max(0.0, self._due(self._next) - before - _WAKE_EARLY_S))
        if not self._flights:
            if pause_s:
                time.sleep(pause_s)
            self._waited_s += time.perf_counter() - before
            return
        unsent = [connection for connection in self._flights if connection.unsent]
        readable, writable, _ = select.select(list(self._flights), unsent, [], pause_s)
        self._waited_s += time.perf_counter() - before
        for connection in {*readable, *writable}:
            try:
                if connection not in readable:
                    connection.write()
                elif answer := connection.read():
                    self._hear(connection, answer)
            except (OSError, ValueError) as error:
                self._fail(connection, BROKEN, str(error))

    def _hear(self, connection: Connection, answer: Answer) -> None:
        done, dialogue = time.perf_counter(), self._flights[connection].request.dialogue
        cause = _detail(answer.body) if answer.status >= 300 else None
        if dialogue is not None and cause is None:
            dialogue.hear(answer.body)
        self._land(connection, answer.status, cause, answer.server_s, done)

    def _sweep(self, now: float) -> None:
        """Give up on a hopeless run and on overdue answers, and drop idle connections that were closed."""
        if self._limits.stop_early and self._backlog.only_grows and self._next is not None:
            self._stop(self._next)
        for connection, flight in list(self._flights.items()):
            if now - flight.sent > self._timeout_s:
                self._fail(connection, TIMED_OUT, f"no answer within {self._timeout_s:g} s")
        if idle := [connection for connection, _ in self._idle if connection.fileno() >= 0]:
            for connection in select.select(idle, [], [], 0)[0]:
                connection.close()

    def _stop(self, following: Request) -> None:
        """Send nothing more. The trace ends before the first slot of which something was not sent."""
        self._end_slot = max(
            1, min([following.slot, *(held[0][1].slot for held in self._held.values() if held)])
        )
        self._next = None
        self._deferred.clear()
        for held in self._held.values():
            held.clear()

    def _fail(self, connection: Connection, status: int, cause: str) -> None:
        connection.close()
        self._land(connection, status, cause, math.nan, time.perf_counter())

    def _land(
        self, connection: Connection, status: int, cause: str | None, server_s: float, done: float
    ) -> None:
        self._idle.append((connection, done))
        flight = self._flights.pop(connection)
        self._record(flight, status, cause, server_s, done)
        if (dialogue := flight.request.dialogue) is not None:
            held = self._held[dialogue]
            while held:
                if self._send(*held.popleft(), held_until=done):
                    return
            del self._held[dialogue]

    def _record(
        self,
        flight: _Flight,
        status: int,
        cause: str | None,
        server_s: float = math.nan,
        done: float | None = None,
    ) -> None:
        number, request, sent, lag_s = flight
        due = self._due(request)
        done_s = (done or time.perf_counter()) - due
        route = self._routes.setdefault(request.route, len(self._routes))
        self._rows.extend((number, route, request.slot, status, sent - due, done_s, lag_s, server_s))
        if cause is not None:
            self._causes.setdefault(status, cause)
            self._missed.add(request.slot)
            return
        self._backlog.add(request.route, due + done_s - self._start, done_s)
        if request.route not in self._limits.deadlines.background:
            late = self._limits.deadlines.late_plans(done_s, self._slot_s)
            self._missed.update(range(request.slot, request.slot + late))


def _detail(body: bytes | bytearray) -> str:
    try:
        return str(orjson.loads(body)["detail"])
    except (ValueError, KeyError, TypeError):
        return body[:120].decode(errors="replace")
