"""The slot clock against a scripted server. Only lower bounds on time are asserted, which always hold."""

import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from blindbeam_client.load.backlog import Backlog
from blindbeam_client.load.clock import BROKEN, NOT_SENT, TIMED_OUT, Request, drive
from blindbeam_client.load.wire import Target


class Scripted(BaseHTTPRequestHandler):
    """Does what the path says."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.server.seen.append((time.perf_counter(), self.rfile.read(int(self.headers["Content-Length"]))))
        if self.path == "/stall":
            time.sleep(0.2)
        if self.path == "/meet":
            self.server.meeting.wait(30)
        if self.path == "/hang":
            self.rfile.read()
        if self.path in ("/drop", "/hang"):
            self.close_connection = True
            return
        body = b'{"detail": "too busy"}' if self.path == "/refuse" else bytes(200_000)
        self.send_response(503 if self.path == "/refuse" else 200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Server-Timing", "total;dur=1.5")
        if self.path == "/close":
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64


@pytest.fixture
def server():
    with Server(("127.0.0.1", 0), Scripted) as server:
        server.seen, server.meeting = [], threading.Barrier(4)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def run(server, paths, body=b"", **options):
    """One request a slot."""
    target = Target(f"http://127.0.0.1:{server.server_port}")
    requests = (Request(slot, path, target.post(path, "a/b", body)) for slot, path in enumerate(paths))
    return drive(target, requests, **{"slot_s": 0.01, "connections": 1, "timeout_s": 30} | options)


def test_no_request_is_sent_before_its_slot(server):
    before = time.perf_counter()
    trace = run(server, ["/ok"] * 10, connections=4)
    assert trace.ok.all()
    assert trace.slot.tolist() == list(range(10))
    assert all(arrived - before >= 0.01 * slot for slot, (arrived, _) in enumerate(server.seen))
    assert np.all((trace.lag_s >= 0) & (trace.lag_s <= trace.sent_s) & (trace.sent_s < trace.done_s))
    assert trace.server_s.tolist() == [0.0015] * 10


def test_requests_do_not_wait_for_earlier_answers(server):
    """The server answers none of the four until it has them all."""
    assert run(server, ["/meet"] * 4, connections=4).ok.all()


def test_a_stall_counts_against_every_request_behind_it_and_not_against_the_generator(server):
    trace = run(server, ["/stall"] + ["/ok"] * 9)
    stalled_s = 0.2 - 0.01 * trace.slot
    assert np.all(trace.done_s >= stalled_s)
    assert np.all((trace.sent_s - trace.lag_s)[1:] >= stalled_s[1:])


def test_failures_are_told_apart_and_the_connection_recovers(server):
    trace = run(server, ["/refuse", "/ok", "/drop", "/ok", "/close", "/ok"])
    assert trace.status.tolist() == [503, 200, BROKEN, 200, 200, 200]
    assert trace.causes[503] == "too busy"


def test_a_hung_service_ends_the_run(server):
    trace = run(server, ["/hang"] * 3, slot_s=1e-4, timeout_s=0.2)
    assert trace.status.tolist()[1:] == [NOT_SENT, NOT_SENT]
    assert TIMED_OUT in trace.status
    assert np.all(trace.done_s >= 0.2)


def test_a_body_larger_than_the_socket_buffer_arrives_whole(server):
    body = np.random.default_rng(0).bytes(8_000_000)
    assert run(server, ["/ok"] * 2, body).ok.all()
    assert [received == body for _, received in server.seen] == [True, True]


def test_a_trial_stops_once_it_has_missed_too_many_slots(server):
    trace = run(server, ["/refuse"] * 100, max_missed_slots=2)
    assert 3 <= len(trace.slot) <= 4


class Counting:
    """A dialogue whose every request says how many answers it has heard."""

    def __init__(self, target, paths):
        self.target, self.paths, self.heard = target, iter(paths), 0

    def ask(self):
        return self.target.post(next(self.paths), "a/b", b"%d" % self.heard)

    def hear(self, body):
        self.heard += 1


def test_a_dialogue_keeps_its_order_and_holds_up_nothing_else(server):
    """Its first answer comes only when three later requests of another kind have arrived."""
    target = Target(f"http://127.0.0.1:{server.server_port}")
    dialogue = Counting(target, ["/meet", "/drop", "/refuse", "/ok", "/ok"])
    requests = [Request(slot, "dialogue", dialogue=dialogue) for slot in range(5)]
    requests += [Request(4, "other", target.post("/meet", "a/b"))] * 3
    trace = drive(target, requests, slot_s=0.01, connections=5, timeout_s=30)
    assert trace.status.tolist() == [200, BROKEN, 503, 200, 200, 200, 200, 200]
    assert [body for _, body in server.seen if body] == [b"0", b"1", b"1", b"1", b"2"]
    assert (trace.sent_s - trace.lag_s)[1] >= 0.03


def test_a_run_stops_early_when_its_backlog_only_grows(server):
    trace = run(server, ["/stall"] * 1000, stop_early=True)
    assert trace.stopped_early
    assert len(trace.slot) < 20


@pytest.mark.parametrize(
    ("latency_s", "grows"),
    [
        (lambda due: 0.2 * due, True),
        (lambda due: 0.3, False),
        (lambda due: 1e-3 + 1e-4 * due, False),
        (lambda due: max(1e-3, 0.4 - 0.1 * (due - 0.5)) if due > 0.5 else 1e-3 + 1e-4 * due, False),
    ],
    ids=["too slow", "far away", "drifting", "catching up after a stall"],
)
def test_only_a_backlog_that_keeps_growing_counts(latency_s, grows):
    backlog = Backlog(1e-3)
    for due in np.arange(0, 3, 1e-3):
        backlog.add("slow", due + latency_s(due), latency_s(due))
        backlog.add("quick", due + latency_s(due), 1e-4)
    assert backlog.only_grows == grows
