"""`blindbeam-sim load` against a real service. No test here depends on how fast that is."""

import json

import pytest
from typer.testing import CliRunner

from blindbeam_client.cli import app
from blindbeam_client.load import capacity

SHORT = "--slot-ms 10 --duration 0.2 --timeout-s 60 --users 4 --srs-period 2 --keep-going"


@pytest.fixture
def load(server):
    cells = server.http.get("/cells").json()
    yield lambda flags: CliRunner().invoke(app, ["load", "--url", server.url, *SHORT.split(), *flags.split()])
    assert server.http.get("/cells").json() == cells


@pytest.mark.parametrize(
    ("flags", "counts"),
    [
        ("--cells 2 --blocks 3", {"GET /precoder": 120, "POST /sounding": 80}),
        ("--format json --channels sample", {"GET /precoder": 20, "POST /sounding": 40}),
        ("--channels munich --layers 2", {"GET /precoder": 20, "POST /sounding": 40}),
        ("--array 4x2x2 --layers 2 --mode band --format json", {"GET /precoders": 20, "POST /soundings": 20}),
        ("--mode slot --cells 2 --blocks 106 --scheduled 2", {"POST /slot": 40, "POST /sounding": 80}),
        ("--mode slot --channels munich --layers 2", {"POST /slot": 20, "POST /sounding": 40}),
        ("--mode band", {"GET /precoders": 20, "POST /soundings": 20}),
        ("--mode band --format json --blocks 8", {"GET /precoders": 20, "POST /soundings": 20}),
    ],
)
def test_every_request_is_answered_and_reported(load, flags, counts):
    result = load(f"{flags} --json")
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    assert report["failures"] == []
    assert {name: route["count"] for name, route in report["routes"].items()} == counts
    assert report["slots"]["count"] == 20
    for name, route in report["routes"].items():
        assert list(route["latency_ms"]) == ["p50", "p90", "p99", "p99.9", "max"]
        assert 0 < route["server_ms"]["p50"] < route["latency_ms"]["max"]
        if name == "POST /slot" or "POST /slot" not in counts:
            assert route["latency_ms"]["max"] <= report["slots"]["latency_ms"]["max"]


def test_slots_that_no_service_keeps_end_the_test_early_with_advice(server):
    flags = (
        f"load --url {server.url} --mode slot --slot-ms 0.02 --duration 60 --timeout-s 60 --users 2 --json"
    )
    result = CliRunner().invoke(app, flags.split())
    report = json.loads(result.stdout)
    assert (result.exit_code, report["stopped_early"], report["settings"]["srs_period"]) == (0, True, 80)
    assert report["miss_rate"] > 0.99
    assert "backlog only grew" in result.stderr
    assert "--find-capacity" in result.stderr


def test_table_and_plot(load, tmp_path):
    result = load(f"--plot {tmp_path}/load.png")
    assert all(text in result.stdout for text in ("GET /precoder", "whole slot", "transport", "lag p50"))
    assert (tmp_path / "load.png").read_bytes().startswith(b"\x89PNG")


def test_the_capacity_is_the_shortest_trial_that_held(load, monkeypatch):
    """Every slot is missed at 10 microseconds; a lenient limit lets a busy machine hold at some length."""
    monkeypatch.setattr(capacity, "MISS_LIMIT", 0.5)
    monkeypatch.setattr(capacity, "_RESOLUTION", 2.0)
    flags = "--find-capacity --slot-ms 0.01 --duration 0.001 --users 1 --srs-period 0 --method mrt --json"
    report = json.loads(load(flags).stdout)
    assert not report["trials"][0]["held"]
    assert report["capacity_slot_ms"] == min(trial["slot_ms"] for trial in report["trials"] if trial["held"])
    assert report["slots"]["count"] == 200
    assert report["miss_rate"] < 0.5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--method best", "method"),
        ("--slot-ms 0", "positive"),
        ("--slot-ms nan", "positive"),
        ("--duration 1e9", "shorten --duration"),
        ("--channels absent.npz", "absent.npz"),
        ("--url https://127.0.0.1:1", "plain HTTP"),
    ],
)
def test_a_bad_flag_is_explained(load, flags, cause):
    result = load(flags)
    assert isinstance(result.exception, SystemExit)
    assert cause in result.stderr


def test_planning_ahead_reports_late_plans_beside_the_strict_figure(load):
    flags = "--mode slot --cells 2 --count 4 --lead 12 --warm-up-s 0"
    report = json.loads(load(f"{flags} --json").stdout)
    assert (report["routes"]["POST /slots"]["count"], report["plans"], report["failures"]) == (10, 40, [])
    assert report["late_rate"] <= report["miss_rate"]
    printed = load(flags).stdout
    assert "began on air, with a lead of 12 slots" in printed
    assert "Strictly, with no lead" in printed
    assert "need --mode slot" in load("--count 4").stderr
