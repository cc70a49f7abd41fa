"""A second process, which extracts paths and designs beams while this one keeps the slots.

A thread would not do: it needs the interpreter lock between its kernels, and a slot would wait for that.
The sidecar keeps nothing that matters, runs at the lowest priority, and ends when its pipe closes.

Jobs and their outcomes cross the pipes as pickles behind their lengths, and are answered in order.
"""

import asyncio
import contextlib
import copyreg
import io
import logging
import os
import pickle
import signal
import sys
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from blindbeam.interpreter import freeze_heap, keep_freed_memory
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.phy import PathEstimate
from blindbeam.station import cores

R = TypeVar("R")

_LENGTH = 4
_PATIENCE_S = 0.25
_HELD = 512  # estimates and beam sets that the sidecar holds, so that each crosses once
_HELD_BYTES = 1 << 17  # a larger one is sent every time
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

log = logging.getLogger("blindbeam")


class SidecarGone(Exception):
    """The job could not be sent, or the process ended or got no time to run before it had answered."""


class Sidecar(asyncio.SubprocessProtocol):
    """One run of the process. It takes jobs while it is `ready`."""

    def __init__(self) -> None:
        self.ready = False
        self._transport: asyncio.SubprocessTransport
        self._pipe: asyncio.WriteTransport
        self._answers: deque[asyncio.Future[bytes]] = deque()
        self._received = bytearray()
        self._ended = asyncio.Event()
        self._held: list[object] = [None] * _HELD
        self._places: dict[int, int] = {}
        self._sent = 0

    @property
    def jobs(self) -> int:
        return len(self._answers)

    async def serve_while(self, needed: Callable[[], bool]) -> None:
        """Start the process, and end it once it is no longer needed or this is cancelled."""
        command = sys.executable, "-P", "-c", f"import {__name__} as sidecar; sidecar.work()"
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.subprocess_exec(lambda: self, *command, stderr=None, env=environment)
        self._pipe = self._transport.get_pipe_transport(0)  # type: ignore[assignment]
        try:
            with cores.apart_from(self._transport.get_pid()):
                while not self._ended.is_set() and needed():
                    oldest = self._answers[0] if self._answers else None
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._ended.wait(), _PATIENCE_S)
                    if oldest and not oldest.done():  # Busy cores starve it. It resumes once it catches up.
                        self._give_up()
            if self._ended.is_set():
                log.warning("the sidecar has ended; its work goes to threads until it is started again")
        finally:
            self.ready = False
            self._transport.close()
            await self._ended.wait()

    async def run(self, job: Callable[[], R]) -> R:
        """Run a job that can be pickled, and changes none of its arguments."""
        file = io.BytesIO()
        pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
        pickler.dispatch_table = copyreg.dispatch_table | dict.fromkeys((PathEstimate, BeamSet), self._once)
        try:
            pickler.dump(job)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            self._places.clear()  # The sidecar will not get what was just noted as held.
            raise SidecarGone from error
        self._pipe.write(file.tell().to_bytes(_LENGTH, "little") + file.getbuffer())
        self._answers.append(answer := asyncio.get_running_loop().create_future())
        result: R
        result, failure = pickle.loads(await answer)
        if failure is not None:
            raise failure
        return result

    def _once(self, value: PathEstimate | BeamSet) -> tuple[Any, ...]:
        """Pickle something that never changes. Both ends keep the last few in a ring."""
        if (place := self._places.get(id(value))) is not None:
            return _recall, (place,)
        fields = (
            (value.values,) if isinstance(value, PathEstimate) else (value.id, value.users, value.weights)
        )
        if fields[-1].nbytes > _HELD_BYTES:
            return type(value), fields
        place, self._sent = self._sent % _HELD, self._sent + 1
        self._places.pop(id(self._held[place]), None)
        self._held[place], self._places[id(value)] = value, place
        return _hold, (place, type(value), fields)

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        received = self._received
        received += data
        while len(received) >= (end := _LENGTH + int.from_bytes(received[:_LENGTH], "little")):
            # The first message is empty, and says that the kernels are loaded.
            if end > _LENGTH and not (answer := self._answers.popleft()).done():
                answer.set_result(bytes(received[_LENGTH:end]))
            del received[:end]
            self.ready |= not self._answers and not self._transport.is_closing()

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        self.ready = False

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended.set()
        self._give_up()
        self._answers.clear()
        self._held.clear()

    def _give_up(self) -> None:
        self.ready = False
        for answer in self._answers:
            if not answer.done():
                answer.set_exception(SidecarGone())


# The rest runs in the sidecar.

_ring: dict[int, object] = {}


def _hold(place: int, kind: Callable[..., object], fields: tuple[object, ...]) -> object:
    _ring[place] = kind(*fields)
    return _ring[place]


def _recall(place: int) -> object:
    return _ring[place]


def work() -> None:
    """Answer each job on standard input."""
    from blindbeam.station.core import warm_up  # which imports this module

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service, which then closes the pipe.
    jobs, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed is taken for an answer
    keep_freed_memory()
    warm_up()
    freeze_heap()
    cores.yield_to_others()
    answer = b""
    with contextlib.suppress(BrokenPipeError, ConnectionResetError):
        while True:
            answers.write(len(answer).to_bytes(_LENGTH, "little") + answer)
            answers.flush()
            length = int.from_bytes(jobs.read(_LENGTH), "little")
            if not length or len(message := jobs.read(length)) < length:
                break
            job = pickle.loads(message)
            try:
                answer = pickle.dumps((job(), None), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                answer = pickle.dumps((None, error))
    os._exit(0)
