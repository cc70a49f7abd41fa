import asyncio
import threading
import time

import pytest

from blindbeam.errors import Invalid, Unavailable
from blindbeam.station import Workers
from blindbeam.station.workers import TURN_S


@pytest.fixture
def workers():
    workers = Workers(threads=2, max_queue=8, max_work_s=10)
    yield workers
    workers.close()


def on_loop():
    return threading.current_thread() is threading.main_thread()


def test_only_small_jobs_run_on_the_loop(workers):
    assert asyncio.run(workers.run(on_loop, 1e-4))
    assert not asyncio.run(workers.run(on_loop, 0.05))
    with pytest.raises(Invalid, match="limit is 10 s"):
        asyncio.run(workers.run(on_loop, 11))


def test_a_burst_of_small_jobs_spills_to_a_bounded_queue(workers):
    def job():
        time.sleep(TURN_S)
        return on_loop()

    async def burst():
        results = await asyncio.gather(*(workers.run(job, 1e-4) for _ in range(30)), return_exceptions=True)
        return results, await workers.run(on_loop, 1e-4)

    results, inline_again = asyncio.run(burst())
    assert results[:11] == [True] + [False] * 10
    assert all(isinstance(result, Unavailable) for result in results[11:])
    assert inline_again
    assert workers.jobs == 0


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
