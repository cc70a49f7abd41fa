import asyncio
import itertools
import threading
import time
from functools import partial

import pytest

from blindbeam.errors import Invalid, Unavailable
from blindbeam.runtime.executor import TURN_S, Executor


@pytest.fixture
def executor():
    executor = Executor(threads=2, max_queue=8, max_work_s=10)
    yield executor
    asyncio.run(executor.close())


def on_loop():
    return threading.current_thread() is threading.main_thread()


def test_only_small_jobs_run_on_the_loop(executor):
    assert asyncio.run(executor.run(on_loop, 1e-4))
    assert not asyncio.run(executor.run(on_loop, 0.05))
    with pytest.raises(Invalid, match="limit is 10 s"):
        asyncio.run(executor.run(on_loop, 11))


def test_a_burst_of_small_jobs_waits_in_order_in_a_bounded_queue_and_lets_the_loop_turn(executor):
    events = []

    def job(number):
        time.sleep(TURN_S)
        events.append(number)
        if number == 3:
            raise Invalid("its own error")
        return on_loop()

    async def health_checks():
        while executor.jobs:
            events.append("turn")
            await asyncio.sleep(0)

    async def burst():
        jobs = [asyncio.create_task(executor.run(partial(job, number), 1e-3)) for number in range(30)]
        await asyncio.sleep(0)
        jobs[5].cancel()
        await health_checks()
        return await asyncio.gather(*jobs, return_exceptions=True), await executor.run(on_loop, 1e-3)

    results, accepted_again = asyncio.run(burst())
    assert [results[number] for number in (0, 1, 2, 4, *range(6, 11))] == [True] * 9
    assert str(results[3]) == "its own error"
    assert all(isinstance(result, Unavailable) for result in results[11:])
    assert [event for event in events if event != "turn"] == [0, 1, 2, 3, 4, *range(6, 11)]
    assert all("turn" in pair for pair in itertools.pairwise(events))
    assert accepted_again


def test_map_keeps_the_order_and_uses_every_thread(executor):
    both = threading.Barrier(2, timeout=30)

    def job(item):
        both.wait()
        return item * 2

    assert asyncio.run(executor.map(job, range(10), 0.05)) == list(range(0, 20, 2))


def test_a_failure_stops_the_rest_of_a_map(executor):
    done = []

    def job(item):
        if item == 0:
            raise Invalid("first")
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(Invalid, match="first"):
        asyncio.run(executor.map(job, range(1000), 5))
    assert len(done) < 500
    assert executor.jobs == 0


def test_a_job_waits_only_for_those_that_are_as_urgent(executor):
    started, released = [], threading.Event()

    def job(name):
        started.append(name)
        assert released.wait(30)

    async def main():
        jobs = []
        for name, cost_s, count in (("long", 1, 3), ("short", 0.1, 3), ("slot", 0.1, 1)):
            run = partial(executor.run, partial(job, name), cost_s, urgent=name == "slot")
            jobs += [asyncio.create_task(run()) for _ in range(count)]
            while started.count(name) < min(count, 2):
                await asyncio.sleep(0.01)
        jobs.pop(0).cancel()
        jobs.pop(1).cancel()
        at_once = list(started)
        released.set()
        await asyncio.gather(*jobs)
        return at_once

    assert asyncio.run(main()) == ["long", "long", "short", "short", "slot"]
    assert (started[5:], executor.jobs, executor._running) == (["short"], 0, [0, 0, 0])
