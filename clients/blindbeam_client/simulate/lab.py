"""Runs draws, in this process or on every core."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.queues import SimpleQueue
from typing import TypeVar

from threadpoolctl import threadpool_limits

from blindbeam_client.client import Client
from blindbeam_client.service import PATIENT_TIMEOUT_S, connect, local_service
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.results import Results
from blindbeam_client.simulate.trial import run_trial
from blindbeam_client.terminal import progress

T = TypeVar("T")
Task = Callable[[Client, Experiment, int], T]

_worker_client: Client  # in a worker process: its connection, made once


class Lab:
    """A service to experiment on. Results do not depend on how many processes share the draws."""

    def __init__(self, client: Client, pool: ProcessPoolExecutor | None = None) -> None:
        self.client = client
        self._pool = pool

    def alone(self) -> "Lab":
        """The same service, one request at a time, as timings need."""
        return Lab(self.client)

    def run(self, experiments: Sequence[Experiment], label: str) -> list[Results]:
        """Score each experiment's methods."""
        trials = self.map(run_trial, experiments, label)
        return [Results(*pair) for pair in zip(experiments, trials, strict=True)]

    def map(self, task: Task[T], experiments: Sequence[Experiment], label: str) -> list[list[T]]:
        """Call a module-level function on each draw of each experiment, showing progress under `label`."""
        calls = [(task, experiment, draw) for experiment in experiments for draw in range(experiment.draws)]
        outcomes: Iterator[T]
        if self._pool is None:
            outcomes = (task(self.client, experiment, draw) for _, experiment, draw in calls)
        else:
            outcomes = self._pool.map(_call_in_worker, calls)
        # The matrices are small: BLAS threads would only spin on the cores that the service needs.
        with progress() as bars, threadpool_limits(1):
            done = iter(list(bars.track(outcomes, total=len(calls), description=label)))
        return [[next(done) for _ in range(experiment.draws)] for experiment in experiments]


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def open_lab(url: str | None, *, api_key: str | None = None, jobs: int = 1) -> Iterator[Lab]:
    """Yield a lab of `jobs` processes. They share the service at `url` or, given None, have one each."""
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(connect(url, api_key=api_key))
        if jobs == 1:
            yield Lab(client)
            return
        # The first service has compiled the kernels by now, so the others only load them.
        with ThreadPoolExecutor(jobs - 1) as starter:
            others = list(starter.map(stack.enter_context, [local_service(url) for _ in range(jobs - 1)]))
        context = multiprocessing.get_context("spawn")
        addresses: SimpleQueue[str] = stack.enter_context(contextlib.closing(context.SimpleQueue()))
        pool = ProcessPoolExecutor(jobs, context, _start_worker, (addresses, api_key))
        stack.callback(pool.shutdown, cancel_futures=True)
        for address in (client.url, *others):
            addresses.put(address)
        yield Lab(client, pool)


def _start_worker(addresses: "SimpleQueue[str]", api_key: str | None) -> None:
    global _worker_client
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # finish the draw and delete its cell; the parent stops us
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    threadpool_limits(1)
    _worker_client = Client(addresses.get(), api_key=api_key, timeout_s=PATIENT_TIMEOUT_S)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


def _call_in_worker(call: tuple[Task[T], Experiment, int]) -> T:
    task, experiment, draw = call
    return task(_worker_client, experiment, draw)
