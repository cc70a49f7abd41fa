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
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from blindbeam_client.arrays import Real
from blindbeam_client.load.wire import Connection, Target

MAX_CONNECTIONS = 500  # select takes 512 sockets on Windows, and descriptors below 1024 elsewhere

# What stands for the HTTP status of a request that got no answer.
BROKEN, TIMED_OUT, NOT_SENT = -1, -2, -3

_WAKE_EARLY_S = 120e-6  # a sleep overshoots by about this much, so the end of it is spent polling
_SWEEP_S = 0.05


class Request(NamedTuple):
    """The bytes to send at the start of a slot, and the name to report them under."""

    slot: int
    route: str
    data: bytes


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

    @property
    def ok(self) -> NDArray[np.bool_]:
        return (self.status >= 200) & (self.status < 300)


def drive(
    target: Target,
    requests: Iterable[Request],
    *,
    slot_s: float,
    connections: int = 32,
    timeout_s: float = 2.0,
    max_missed_slots: float = math.inf,
) -> Trace:
    """Send requests, given in slot order, on the slot clock.

    A request that finds every connection busy waits, and the wait is part of its latency.

    Args:
        slot_s: 0 makes everything due at once, so that the connections run closed loop at full speed.
        timeout_s: How long a request may wait for its answer and, on a running clock, for a connection.
        max_missed_slots: Send nothing more once more slots than this have had a late or failed request.
    """
    family, address = target.resolve()
    pool = [Connection(family, address) for _ in range(connections)]
    collecting = gc.isenabled()
    gc.disable()  # a full collection takes many slots, and the loop makes no cycles
    try:
        for connection in pool:
            select.select([], [connection.open()], [], timeout_s)
        return _Run(pool, iter(requests), slot_s, timeout_s, max_missed_slots).finish()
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
    def __init__(
        self,
        pool: list[Connection],
        requests: Iterator[Request],
        slot_s: float,
        timeout_s: float,
        max_missed_slots: float,
    ) -> None:
        self._requests, self._slot_s, self._timeout_s = requests, slot_s, timeout_s
        self._max_missed_slots = max_missed_slots
        self._idle = deque((connection, -math.inf) for connection in pool)  # each with when it came free
        self._flights: dict[Connection, _Flight] = {}
        self._routes: dict[str, int] = {}
        self._rows = array("d")
        self._causes: dict[int, str] = {}
        self._missed: set[int] = set()
        self._taken = 0
        self._waited_s = 0.0
        self._next = next(requests, None)
        self._start = time.perf_counter() + (0.005 if slot_s else 0.0)

    def finish(self) -> Trace:
        began = swept = time.perf_counter()
        while self._next is not None or self._flights:
            self._send_due()
            self._wait()
            if (now := time.perf_counter()) - swept > _SWEEP_S:
                self._sweep(now)
                swept = now
        now = time.perf_counter()
        rows = np.frombuffer(self._rows).reshape(-1, 8)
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
            causes=self._causes,
            elapsed_s=now - self._start,
            busy=1 - self._waited_s / (now - began),
        )

    def _due(self, request: Request) -> float:
        return self._start + request.slot * self._slot_s

    def _send_due(self) -> None:
        while (request := self._next) is not None and self._idle:
            now, due = time.perf_counter(), self._due(request)
            if now < due:
                return
            connection, free_since = self._idle[0]
            flight = _Flight(self._taken, request, now, now - max(due, free_since))
            if self._slot_s and now - due > self._timeout_s:
                self._record(flight, NOT_SENT, "every connection stayed busy until the timeout")
            else:
                self._idle.popleft()  # in turn, which spreads the load over a service's workers
                self._flights[connection] = flight
                try:
                    connection.begin(request.data)
                except OSError as error:
                    self._fail(connection, BROKEN, str(error))
            self._taken += 1
            over = len(self._missed) > self._max_missed_slots
            self._next = None if over else next(self._requests, None)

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
        by_fd = {connection.fd: connection for connection in self._flights}
        unsent = [fd for fd, connection in by_fd.items() if connection.unsent]
        readable, writable, _ = select.select(list(by_fd), unsent, [], pause_s)
        self._waited_s += time.perf_counter() - before
        for fd in {*readable, *writable}:
            connection = by_fd[fd]
            try:
                if fd not in readable:
                    connection.write()
                elif answer := connection.read():
                    cause = _detail(answer.body) if answer.status >= 300 else None
                    self._land(connection, answer.status, cause, answer.server_s)
            except (OSError, ValueError) as error:
                self._fail(connection, BROKEN, str(error))

    def _sweep(self, now: float) -> None:
        """Give up on overdue answers, and drop idle connections that the other end has closed."""
        for connection, flight in list(self._flights.items()):
            if now - flight.sent > self._timeout_s:
                self._fail(connection, TIMED_OUT, f"no answer within {self._timeout_s:g} s")
        if idle := {connection.fd: connection for connection, _ in self._idle if connection.fd >= 0}:
            for fd in select.select(list(idle), [], [], 0)[0]:
                idle[fd].close()

    def _fail(self, connection: Connection, status: int, cause: str) -> None:
        connection.close()
        self._land(connection, status, cause)

    def _land(
        self, connection: Connection, status: int, cause: str | None, server_s: float = math.nan
    ) -> None:
        self._idle.append((connection, time.perf_counter()))
        self._record(self._flights.pop(connection), status, cause, server_s)

    def _record(self, flight: _Flight, status: int, cause: str | None, server_s: float = math.nan) -> None:
        number, request, sent, lag_s = flight
        due = self._due(request)
        done_s = time.perf_counter() - due
        route = self._routes.setdefault(request.route, len(self._routes))
        self._rows.extend((number, route, request.slot, status, sent - due, done_s, lag_s, server_s))
        if cause is not None:
            self._causes.setdefault(status, cause)
        if cause is not None or done_s > self._slot_s:
            self._missed.add(request.slot)


def _detail(body: bytes | bytearray) -> str:
    try:
        return str(orjson.loads(body)["detail"])
    except (ValueError, KeyError, TypeError):
        return body[:120].decode(errors="replace")
