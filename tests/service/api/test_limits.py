"""Overload and oversized input, against real processes on loopback."""

import asyncio
import collections
import contextlib
import io
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from blindbeam.phy import METHODS
from blindbeam.web import limits, routing
from tests.servers import Server, wait_until
from tests.service.api.radio import ok, precoder, refusal, sound_users
from tests.service.api.test_operations import scrape

THREADS, MAX_QUEUE = 2, 16
SLOW = "/precoder?rb=0&ecm=diagonal&snr_db=60&tolerance=0&keep_best=false&damping=1&max_iterations=25000"


@pytest.fixture(scope="module")
def server():
    with Server(threads=THREADS, max_queue=MAX_QUEUE) as server:
        sound_users(server.http, 16)
        yield server


@contextlib.contextmanager
def started_post(server, *headers, path="/sounding?user_id=u0"):
    """A socket on which the head of a request has been sent."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as link:
        link.sendall("\r\n".join([f"POST {path} HTTP/1.1", "Host: localhost", *headers, "", ""]).encode())
        yield link


def test_a_declared_oversize_is_refused_before_any_of_it_is_sent(server):
    with started_post(server, f"Content-Length: {2**40}", "Expect: 100-continue") as link:
        assert link.recv(4096).startswith(b"HTTP/1.1 413")
    assert "1 MiB" in refusal(server.http.put("/cells/big", content=b" " * (2**20 + 1)), 413)


def test_an_oversized_chunked_body_is_refused_without_being_kept(server):
    before, peak_mb = precoder(server.http), server.memory_mb("VmHWM")
    chunks = (bytes(2**20) for _ in range(300))
    assert "32 MiB" in refusal(server.http.post("/sounding?user_id=u0", content=chunks), 413)
    assert server.memory_mb("VmHWM") < peak_mb + 100
    assert precoder(server.http) == before


def test_a_header_that_claims_a_huge_array_is_refused(server):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (2**31, 32)}
    )
    assert "too large" in refusal(server.http.post("/sounding?user_id=u0", content=header.getvalue()), 413)


def bytes_in_sockets(port):
    """What Linux holds, sent but not yet read, of the connections to this port."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    queues = [row[4] for row in rows if f"{port:04X}" in (row[1][-4:], row[2][-4:])]
    return sum(int(size, 16) for pair in queues for size in pair.split(":"))


def test_unfinished_bodies_share_one_budget_and_give_it_back(server):
    size = 31 * 2**20
    with contextlib.ExitStack() as stack:
        for _ in range(limits.MAX_HELD_BYTES // size):
            stack.enter_context(started_post(server, f"Content-Length: {size + 1}")).sendall(bytes(size))
        wait_until(lambda: not bytes_in_sockets(server.port))  # They would race with the next request's.
        ok(server.http.get("/healthz"))
        assert "large bodies" in refusal(server.http.post("/sounding?user_id=u0", content=bytes(size)), 503)
        assert precoder(server.http)["users"]
    wait_until(lambda: server.http.post("/sounding?user_id=u0", content=bytes(size)).status_code == 415)


def test_a_body_that_never_ends_times_out(monkeypatch):
    monkeypatch.setattr(routing, "BODY_TIMEOUT_S", 0.01)
    call = routing.Call({"type": "http", "headers": []}, asyncio.Event().wait, None, None, limits.Intake(1))
    with pytest.raises(routing.HTTPException, match="408"):
        asyncio.run(call.read(10))


def test_work_beyond_the_limit_is_refused_before_it_starts(server):
    ok(server.http.put("/cells/wide", json={"antennas": 256, "resource_blocks": 4096}))
    sound_users(server.http, 8, antennas=256, pilots=8, cell_id="wide")
    for path, words in [
        ("/precoder?rb=0&max_iterations=100000", "lower max_iterations"),
        ("/precoders?rb_group_size=8&max_iterations=1000", "max_work_s"),
        ("/precoders?rb_group_size=1&method=mrt", "raise rb_group_size"),
    ]:
        assert words in refusal(server.http.get(f"{path}&cell_id=wide"), 422)


def test_a_costly_default_is_cut_to_the_limit_rather_than_refused(start_app):
    http = start_app(max_work_s=1)
    sound_users(http, 16)
    path = "/precoders?method=fp-hfpi&tolerance=0&ecm=diagonal&num_rbs=32"
    assert "max_work_s" in refusal(
        http.get(f"{path}&max_iterations={METHODS['fp-hfpi'].max_iterations}"), 422
    )
    groups = ok(http.get(path))["groups"]
    assert 10 <= max(group["iterations"] for group in groups) < METHODS["fp-hfpi"].max_iterations


def test_slow_requests_on_every_thread_do_not_hold_up_others(server):
    with ThreadPoolExecutor(THREADS) as pool:
        slow = [pool.submit(server.http.get, SLOW) for _ in range(THREADS)]
        wait_until(lambda: scrape(server.http)["blindbeam_jobs",] == THREADS)
        assert precoder(server.http)["users"]
        assert ok(server.http.get("/precoders"))["groups"]
        assert not any(request.done() for request in slow)
        assert [ok(request.result())["iterations"] for request in slow] == [25000] * THREADS


async def offer(port, path, rate, count):
    """Send requests on a clock, whatever comes back, and count the answers by status and `Retry-After`."""
    idle, answers, slots = [], collections.Counter(), asyncio.Semaphore(500)

    async def send():
        async with slots:
            reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
            writer.write(
                f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAccept: application/x-npy\r\n\r\n".encode()
            )
            head = await reader.readuntil(b"\r\n\r\n")
            await reader.readexactly(int(head.partition(b"content-length: ")[2].split()[0]))
            answers[int(head.split()[1]), b"retry-after: " in head] += 1
            idle.append((reader, writer))

    start = time.monotonic()
    async with asyncio.timeout(120), asyncio.TaskGroup() as tasks:
        for index in range(count):
            if (ahead_s := start + index / rate - time.monotonic()) > 0:
                await asyncio.sleep(ahead_s)
            tasks.create_task(send())
    for _, writer in idle:
        writer.close()
        await writer.wait_closed()
    return answers


@pytest.mark.parametrize("path", ["/precoder?rb=0", "/precoders"], ids=["on the loop", "on threads"])
def test_five_times_capacity_meets_a_bounded_queue(server, path):
    timings = [server.http.get(path).headers["Server-Timing"] for _ in range(20)]
    job_s = min(float(timing.rpartition("=")[2]) for timing in timings) / 1e3
    rate, before_mb, depths = 5 * THREADS / job_s, server.memory_mb(), []
    with ThreadPoolExecutor(1) as pool:
        flood = pool.submit(asyncio.run, offer(server.port, path, rate, min(4000, int(1.5 * rate) + 100)))
        while not flood.done():
            assert server.http.get("/healthz", timeout=5).status_code == 200
            depths.append(scrape(server.http)["blindbeam_jobs",])
            time.sleep(0.05)
    assert set(flood.result()) == {(200, False), (503, True)}
    assert 0 < max(depths) <= THREADS + MAX_QUEUE
    assert server.memory_mb() < before_mb + 50
    assert server.http.get(path).status_code == 200
