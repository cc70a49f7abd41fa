"""A second process, which extracts paths and designs beams while this one keeps the slots.

A thread would not do: it needs the interpreter lock between its kernels, and a slot would wait for that.
The sidecar keeps nothing that matters, runs at the lowest priority, and ends when its pipe closes.

Jobs and their outcomes cross the pipes as pickles behind their lengths, and are answered in order.
"""

import asyncio
import contextlib
import copyreg
import functools
import io
import logging
import os
import pickle
import signal
import sys
from collections import deque
from collections.abc import Callable, Collection
from time import perf_counter
from typing import Any, TypeVar, cast

from blindbeam.interpreter import freeze_heap, keep_freed_memory
from blindbeam.phy import kernels_cached
from blindbeam.runtime import cores

R = TypeVar("R")

STEADY_SLOTS = 128
"""So many slots without a pause start it."""

IDLE_S = 60.0
"""It ends when there has been no slot for this long, and one that died is replaced no sooner."""

_MAX_JOBS = 64  # Past these it is falling behind, and the threads help.
_LENGTH = 4
_PATIENCE_S = 0.25
_HELD = 512  # constants that the sidecar holds, so that each crosses once
_HELD_BYTES = 1 << 17  # a larger one is sent every time
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# uvloop hands on the listening socket, which would then take connections that nobody answers.
_PROGRAM = f"import os; os.closerange(3, 2**16); import {__name__} as sidecar; sidecar.work()"

log = logging.getLogger("blindbeam")


class SidecarGone(Exception):
    """The job could not be sent, or the process ended or got no time to run before it had answered."""


class Sidecar(asyncio.SubprocessProtocol):
    """The process, which runs while slots do. It takes jobs while it is `free`.

    Args:
        warm_up: Its first job.
        constants: Kinds of large arguments that never change, and so need to be sent only once.
        threads: The cores that the service may use. It needs two.
        pinned: Whether it and the event loop each get their own.
    """

    def __init__(
        self, warm_up: Callable[[], None], constants: Collection[type], threads: int = 2, pinned: bool = False
    ) -> None:
        self._warm_up, self._threads, self._pinned = warm_up, threads, pinned
        self._reducers = copyreg.dispatch_table | dict.fromkeys(constants, self._once)
        self._task: asyncio.Task[None] | None = None
        self._slots, self._last_slot_s, self._ready = 0, 0.0, False
        self._answers: deque[asyncio.Future[bytearray]] = deque()

    @property
    def free(self) -> bool:
        return self._ready and len(self._answers) < _MAX_JOBS

    def note_slots(self, count: int, *, steady: bool) -> None:
        """Count some slots, which are `steady` if they followed the last without a pause."""
        self._slots, self._last_slot_s = self._slots * steady + count, perf_counter()
        if self._slots >= STEADY_SLOTS and self._task is None:
            self._task = asyncio.create_task(self._keep())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _keep(self) -> None:
        began_s = perf_counter()
        try:
            if self._threads < 2:
                raise OSError("this worker has one core; see the setting threads")
            if not kernels_cached():
                raise OSError("it would have to compile the kernels again; let NUMBA_CACHE_DIR be writable")
            await self._serve()
        except (OSError, NotImplementedError) as error:
            log.warning("the sidecar cannot start, so threads do its work", extra={"cause": repr(error)})
            return
        await asyncio.sleep(began_s + IDLE_S - perf_counter())
        self._task = None

    async def _serve(self) -> None:
        """Start the process, and end it once it is idle or this is cancelled."""
        command = sys.executable, "-P", "-c", _PROGRAM
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        self._received, self._ended = bytearray(), asyncio.Event()
        self._held: list[object] = [None] * _HELD
        self._places, self._sent = dict[int, int](), 0
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.subprocess_exec(lambda: self, *command, stderr=None, env=environment)
        self._pipe = cast(asyncio.WriteTransport, self._transport.get_pipe_transport(0))
        try:
            self._send(functools.partial(_start, self._warm_up)).cancel()
            with cores.apart_from(self._transport.get_pid()) if self._pinned else contextlib.nullcontext():
                while not self._ended.is_set() and perf_counter() < self._last_slot_s + IDLE_S:
                    oldest = self._answers[0] if self._answers else None
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._ended.wait(), _PATIENCE_S)
                    if oldest and not oldest.done():  # Busy cores starve it. It resumes once it catches up.
                        self._give_up()
            if self._ended.is_set():
                log.warning(
                    "the sidecar has ended; its work goes to threads until it is started again",
                    extra={"cause": f"exit status {self._transport.get_returncode()}"},
                )
        finally:
            self._ready = False
            self._transport.close()
            await self._ended.wait()

    async def run(self, job: Callable[[], R]) -> R:
        """Run a job that can be pickled, and changes none of its arguments."""
        result: R
        result, failure = pickle.loads(await self._send(job))
        if failure is not None:
            raise failure
        return result

    def _send(self, job: Callable[[], object]) -> asyncio.Future[bytearray]:
        file = io.BytesIO()
        pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
        pickler.dispatch_table = self._reducers
        try:
            pickler.dump(job)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            self._places.clear()  # The sidecar will not get what was just noted as held.
            raise SidecarGone from error
        self._pipe.writelines([file.tell().to_bytes(_LENGTH, "little"), file.getvalue()])
        self._answers.append(asyncio.get_running_loop().create_future())
        return self._answers[-1]

    def _once(self, constant: object) -> tuple[Any, ...]:
        """Pickle a constant. Both ends keep the last few in a ring."""
        if (place := self._places.get(id(constant))) is not None:
            return _recall, (place,)
        if len(pickled := pickle.dumps(constant, pickle.HIGHEST_PROTOCOL)) > _HELD_BYTES:
            return pickle.loads, (pickled,)
        place, self._sent = self._sent % _HELD, self._sent + 1
        self._places.pop(id(self._held[place]), None)
        self._held[place], self._places[id(constant)] = constant, place
        return _recall, (place, pickled)

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        received = self._received
        received += data
        while len(received) >= (end := _LENGTH + int.from_bytes(received[:_LENGTH], "little")):
            if not (answer := self._answers.popleft()).done():
                answer.set_result(received[_LENGTH:end])
            del received[:end]
            self._ready |= not self._answers and not self._transport.is_closing()

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        self._ready = False

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended.set()
        self._give_up()
        self._answers.clear()
        self._held.clear()

    def _give_up(self) -> None:
        self._ready = False
        for answer in self._answers:
            if not answer.done():
                answer.set_exception(SidecarGone())


# The rest runs in the sidecar.

_ring: dict[int, object] = {}


def _recall(place: int, pickled: bytes = b"") -> object:
    if pickled:
        _ring[place] = pickle.loads(pickled)
    return _ring[place]


def _start(warm_up: Callable[[], None]) -> None:
    keep_freed_memory()
    warm_up()
    freeze_heap()
    cores.yield_to_others()


def work() -> None:
    """Answer each job on standard input."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service, which then closes the pipe.
    jobs, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed is taken for an answer
    with contextlib.suppress(BrokenPipeError, ConnectionResetError):
        while (length := int.from_bytes(jobs.read(_LENGTH), "little")) and len(
            sent := jobs.read(length)
        ) == length:
            job = pickle.loads(sent)
            try:
                answer = pickle.dumps((job(), None), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                answer = pickle.dumps((None, error))
            answers.write(len(answer).to_bytes(_LENGTH, "little") + answer)
            answers.flush()
    os._exit(0)
