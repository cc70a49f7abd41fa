import asyncio
import threading
import time
from functools import partial

import pytest

from blindbeam.errors import Invalid, Unavailable
from blindbeam.station import Workers
from blindbeam.station.workers import TURN_S


@pytest.fixture
def workers():
    workers = Workers(threads=2, max_queue=8, max_work_s=10)
    yield workers
    asyncio.run(workers.close())


def on_loop():
    return threading.current_thread() is threading.main_thread()


def test_only_small_jobs_run_on_the_loop(workers):
    assert asyncio.run(workers.run(on_loop, 1e-4))
    assert not asyncio.run(workers.run(on_loop, 0.05))
    with pytest.raises(Invalid, match="limit is 10 s"):
        asyncio.run(workers.run(on_loop, 11))


def test_a_burst_of_small_jobs_waits_in_order_in_a_bounded_queue_and_lets_the_loop_turn(workers):
    events = []

    def job(number):
        time.sleep(TURN_S)
        events.append(number)
        if number == 3:
            raise Invalid("its own error")
        return on_loop()

    async def health_checks():
        while workers.jobs:
            events.append("turn")
            await asyncio.sleep(0)

    async def burst():
        jobs = [asyncio.create_task(workers.run(partial(job, number), 1e-3)) for number in range(30)]
        await asyncio.sleep(0)
        jobs[5].cancel()
        await health_checks()
        return await asyncio.gather(*jobs, return_exceptions=True), await workers.run(on_loop, 1e-3)

    results, accepted_again = asyncio.run(burst())
    assert [results[number] for number in (0, 1, 2, 4, 6, 7, 8)] == [True] * 7
    assert str(results[3]) == "its own error"
    assert all(isinstance(result, Unavailable) for result in results[9:])
    assert events[::2] == [0, 1, 2, 3, 4, 6, 7, 8]
    assert set(events[1::2]) == {"turn"}
    assert accepted_again


def test_map_keeps_the_order_and_uses_every_thread(workers):
    both = threading.Barrier(2, timeout=30)

    def job(item):
        both.wait()
        return item * 2

    assert asyncio.run(workers.map(job, range(10), 0.05)) == list(range(0, 20, 2))


def test_a_failure_stops_the_rest_of_a_map(workers):
    done = []

    def job(item):
        if item == 0:
            raise Invalid("first")
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(Invalid, match="first"):
        asyncio.run(workers.map(job, range(1000), 5))
    assert len(done) < 500
    assert workers.jobs == 0
