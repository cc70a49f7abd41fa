import dataclasses
import math

import numpy as np
import pytest

from blindbeam_client.load.capacity import LONGEST_SLOT_S, SHORTEST_SLOT_S, find_capacity
from blindbeam_client.load.clock import TIMED_OUT, Deadlines, Trace
from blindbeam_client.load.plot import plot_latency
from blindbeam_client.load.report import Report, percentiles_ms, render, verdict


def trace_of(rows, lag_ms=0.01, busy=0.1):
    """Rows of slot, route, status and latency in ms."""
    slot, route, status, done_ms = map(np.array, zip(*rows, strict=True))
    same = np.full(len(rows), 1e-3)
    return Trace(
        routes=("a", "b"),
        route=route,
        slot=slot,
        status=status,
        sent_s=0.1 * same,
        done_s=done_ms / 1e3,
        lag_s=lag_ms * same,
        server_s=0.3 * same,
        causes={code: "why" for code in status.tolist() if code != 200},
        elapsed_s=2.0,
        busy=busy,
    )


ROWS = [
    (0, 0, 200, 0.5),
    (0, 1, 200, 0.9),
    (1, 0, 200, 1.5),
    (1, 1, 200, 1.2),
    (2, 0, 200, 0.6),
    (2, 1, 503, 0.1),
    (3, 0, TIMED_OUT, 2000),
    (4, 0, 200, 0.7),
]


def test_a_slot_is_as_late_as_its_last_answer_and_fails_with_any():
    report = Report(trace_of(ROWS), 1e-3)
    assert (report.slots.count, report.slots.missed, report.slots.errors, report.miss_rate) == (5, 3, 2, 0.6)
    assert report.slots.latency_ms["p50"] == pytest.approx(0.9)  # of 0.7, 0.9, 1.5 and 2000
    assert [(r.count, r.missed, r.errors) for r in report.routes.values()] == [(5, 2, 1), (3, 2, 1)]
    assert [(failure.kind, failure.count) for failure in report.failures] == [
        ("timed out", 1),
        ("HTTP 503", 1),
    ]
    assert report.answers_per_s == 3


def test_a_timeout_lengthens_the_tail_and_a_quick_refusal_does_not_shorten_it():
    routes = Report(trace_of([*ROWS, (4, 1, 503, 0.1)]), 1e-3).routes
    assert routes["a"].latency_ms["max"] == pytest.approx(2000)
    assert routes["b"].latency_ms["p50"] == pytest.approx(0.9)  # of 0.9 and 1.2


def test_the_parts_add_up():
    route = Report(trace_of(ROWS), 1e-3).routes["b"]
    assert [ms["max"] for ms in (route.waiting_ms, route.server_ms, route.transport_ms)] == pytest.approx(
        [0.1, 0.3, 0.8]
    )


def test_percentiles():
    seconds = np.random.default_rng(0).permutation(1001) / 1e3
    expected = {"p50": 500, "p90": 900, "p99": 990, "p99.9": 999, "max": 1000}
    assert percentiles_ms(seconds) == pytest.approx(expected)


@pytest.mark.parametrize(("lag_ms", "busy", "warns"), [(0.1, 0.3, False), (0.4, 0.3, True), (0.1, 0.9, True)])
def test_a_slow_generator_is_called_out(lag_ms, busy, warns):
    lines = [line for line in render(Report(trace_of(ROWS, lag_ms, busy), 1e-3)) if isinstance(line, str)]
    assert any("generator is a bottleneck" in line for line in lines) == warns


def test_the_generator_is_not_blamed_for_the_backlog_of_the_service():
    assert Report(trace_of([(0, 0, 200, 500), (1, 1, 200, 600)], lag_ms=0.4), 1e-3).warnings == []


def test_a_run_without_one_answer_is_still_reported_and_drawn(tmp_path):
    trace = trace_of([(0, 0, 503, 0.1), (1, 1, 503, 0.1)])
    report = Report(trace, 1e-3)
    assert report.miss_rate == 1
    assert math.isnan(report.slots.latency_ms["p50"])
    assert "2 x HTTP 503: why" in list(render(report))
    plot_latency(tmp_path / "load.png", trace, 1e-3)
    assert (tmp_path / "load.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("true_s", [3e-5, 7e-4, 1e-3, 0.0123, 0.45])
def test_the_search_finds_the_threshold_in_few_trials(true_s):
    tried = []
    found_s = find_capacity(lambda slot_s: tried.append(slot_s) or slot_s >= true_s, 1e-3)
    assert true_s <= found_s <= 1.05 * true_s
    assert found_s in tried
    assert len(tried) <= 14


def test_the_search_ends_at_its_bounds():
    assert find_capacity(lambda slot_s: slot_s > LONGEST_SLOT_S, 1e-3) is None
    assert find_capacity(lambda slot_s: True, 1e-3) == SHORTEST_SLOT_S


def test_a_background_request_may_be_late_but_must_not_fail():
    rows = [
        (0, 0, 200, 0.5),
        (0, 1, 200, 3),
        (1, 0, 200, 0.6),
        (1, 1, 503, 0.1),
        (2, 0, 200, 2),
        (3, 0, 200, 0.7),
    ]
    report = Report(dataclasses.replace(trace_of(rows), deadlines=Deadlines("b")), 1e-3)
    assert (report.miss_rate, report.strict_miss_rate) == (0.5, 0.75)
    assert report.slots.latency_ms["max"] == pytest.approx(2)
    assert any("75.00%" in line for line in render(report) if isinstance(line, str))


def test_a_service_that_does_not_keep_the_slot_is_pointed_to_the_search():
    trace = trace_of([(0, 0, 200, 0.5), (0, 1, 200, 1.5), (1, 0, 200, 0.5)])
    assert verdict(Report(trace, 2e-3)) is None
    assert "missed 50.0% of them. Add --find-capacity" in verdict(Report(trace, 1e-3))
    assert "stopped after 2 slots" in verdict(Report(dataclasses.replace(trace, stopped_early=True), 1e-3))


def test_a_plan_is_late_only_after_its_own_slot_has_begun():
    deadlines = Deadlines(count=4, lead=12)
    assert [deadlines.late_plans(ms * 1e-3, 1e-3) for ms in (11.9, 12.1, 14.5, 15.1, 99)] == [0, 1, 3, 4, 4]
