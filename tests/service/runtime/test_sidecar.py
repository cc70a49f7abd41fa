"""The second process: that it computes what this one would, and that losing it loses nothing."""

import asyncio
import math
import os
import signal
import socket
import sys
import time

import numpy as np
import pytest
import uvloop

from blindbeam.phy import PathEstimate
from blindbeam.phy.startup import any_estimate
from blindbeam.runtime import executor, sidecar
from blindbeam.runtime.executor import Executor, Portable
from blindbeam.station.core import warm_up
from tests.servers import wait_until
from tests.service.api.caller import Caller
from tests.service.api.radio import draw_paths, ok, post_npy, refusal, sound_users

COST_S = 0.005


def with_sidecar(test, run=asyncio.run):
    """Run `test(executor, pid)` while slots are expected and the sidecar is up."""

    async def main():
        pool = Executor(threads=2, max_queue=16, max_work_s=10, sidecar=sidecar.Sidecar(warm_up))
        try:
            async with asyncio.timeout(120):
                while (pid := await pool.run(Portable(os.getpid), COST_S)) == os.getpid():
                    pool.expect_slots()
                    await asyncio.sleep(0.01)
                await test(pool, pid)
        finally:
            await pool.close()
        return pid

    warm_up()
    with pytest.raises(ProcessLookupError):
        os.kill(run(main()), 0)


@pytest.fixture(autouse=True)
def soon(monkeypatch):
    monkeypatch.setattr(sidecar, "STEADY_SLOTS", 3)
    monkeypatch.setattr(executor, "SLOTS_PAUSE_S", 60)


def test_it_answers_in_order_with_results_and_errors():
    estimates = [PathEstimate(any_estimate().values.copy()) for _ in range(8)]
    for number, estimate in enumerate(estimates):
        estimate.values[-1] = number

    async def test(pool, pid):
        assert await pool.run(lambda: os.getpid(), COST_S) == os.getpid()
        assert await pool.map(Portable(math.sqrt), [4, 9, 16], 3 * COST_S) == [2, 3, 4]
        with pytest.raises(ValueError, match=r"math domain|nonnegative"):
            await pool.run(Portable(math.sqrt, -1), COST_S)
        picks = np.random.default_rng(0).integers(0, 8, (12, 7)).tolist()
        jobs = [Portable(list, [estimates[number] for number in pick]) for pick in picks]
        echoes = await asyncio.gather(*(pool.run(job, COST_S) for job in jobs))
        assert [[estimate.values[-1] for estimate in echo] for echo in echoes] == picks

        abandoned = asyncio.create_task(pool.run(Portable(time.sleep, 0.05), COST_S))
        await asyncio.sleep(0)
        abandoned.cancel()
        assert await pool.run(Portable(os.getpid), COST_S) == pid

    with_sidecar(test)


def test_the_jobs_of_a_killed_sidecar_are_done_on_threads():
    async def test(pool, pid):
        os.kill(pid, signal.SIGSTOP)
        job = asyncio.create_task(pool.run(Portable(os.getpid), COST_S))
        await asyncio.sleep(0)
        os.kill(pid, signal.SIGKILL)
        assert await job == await pool.run(Portable(os.getpid), COST_S) == os.getpid()

    with_sidecar(test)


def test_a_sidecar_that_gets_no_time_holds_no_job_for_long():
    async def test(pool, pid):
        os.kill(pid, signal.SIGSTOP)
        assert await pool.run(Portable(os.getpid), COST_S) == os.getpid()
        os.kill(pid, signal.SIGCONT)
        while await pool.run(Portable(os.getpid), COST_S) != pid:
            await asyncio.sleep(0.01)

    with_sidecar(test)


def test_a_stop_does_not_wait_for_it():
    async def test(pool, pid):
        os.kill(pid, signal.SIGSTOP)

    with_sidecar(test)


def test_soundings_and_designs_come_out_the_same_through_it(start_app, monkeypatch):
    http, jobs, run = start_app(threads=2, sidecar=True), [], sidecar.Sidecar.run

    async def counted(self, job):
        result = await run(self, job)
        jobs.append(job.func.__name__)
        return result

    monkeypatch.setattr(sidecar.Sidecar, "run", counted)
    sound_users(http, 8)
    samples = draw_paths(3).sounding()
    before, caller = ok(post_npy(http, samples, user_id="u3")), Caller(http)
    wait_until(lambda: caller.run(4) and "propose" in jobs, 120)
    wait_until(lambda: ok(post_npy(http, samples, user_id="u3")) == before and "_each" in jobs, 120)
    assert "u3" in refusal(post_npy(http, samples, user_id="u3", max_delay_s=1e-12, first_pilot_hz=-9e9), 422)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_it_is_not_pinned_and_inherits_no_socket():
    async def test(pool, pid):
        assert os.sched_getaffinity(pid) == os.sched_getaffinity(0) == cores
        held = {os.stat(f"/proc/{pid}/fd/{fd}").st_ino for fd in os.listdir(f"/proc/{pid}/fd")}
        assert os.fstat(listening.fileno()).st_ino not in held

    cores = os.sched_getaffinity(0)
    with socket.create_server(("127.0.0.1", 0)) as listening:
        listening.set_inheritable(True)
        with_sidecar(test, uvloop.run)


@pytest.mark.parametrize(("threads", "cached", "cause"), [(1, True, "one core"), (2, False, "compile")])
def test_it_says_why_it_cannot_start(monkeypatch, caplog, threads, cached, cause):
    async def main():
        sidecar.Sidecar(warm_up, threads).note_slots(3, steady=True)
        await asyncio.sleep(0)

    monkeypatch.setattr(sidecar, "kernels_cached", lambda: cached)
    monkeypatch.setattr(sidecar.log, "handlers", [caplog.handler])
    asyncio.run(main())
    assert "cannot start" in caplog.records[0].message
    assert cause in caplog.records[0].cause
