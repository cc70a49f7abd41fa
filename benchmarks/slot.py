"""How long POST /slot takes, beside an empty FastAPI route (the floor) in the same run.

Unless a row says otherwise: a 32-port panel, 32 two-antenna users with full buffers, 51 blocks, and a
sounding of each user every 80 slots. Every call acknowledges an earlier slot, a tenth of it as failed.
"""

import argparse
import contextlib
import itertools
import re
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import orjson
from harness import JSON, NPY, Case, Connection, Row, floor, interleave, run_parts, service

from blindbeam_client.client import Client
from blindbeam_client.load.clock import Request, drive
from blindbeam_client.load.report import Report
from blindbeam_client.load.traffic import Traffic, Workload
from blindbeam_client.load.wire import Target
from blindbeam_client.processes import Process, free_port, memory_mb

WORKLOAD = Workload(mode="slot", channels="munich", layers=2, users=32, srs_period=80, snr_db=25.0)
AHEAD = replace(WORKLOAD, count=4, lead=12)
VARIANTS: dict[str, tuple[Workload, int | None]] = {
    "32 users, 51 blocks": (WORKLOAD, None),
    "32 users, 4 slots a call": (AHEAD, None),
    "320 users": (replace(WORKLOAD, users=320), None),
    "273 blocks": (replace(WORKLOAD, blocks=273), None),
    "buffers of up to 3 kB": (WORKLOAD, 3000),
    "320 users with such buffers": (replace(WORKLOAD, users=320), 3000),
}
_WARM_UP_SLOTS = 600
_ROUND_SLOTS = 640
_SIDECAR_START_S = 2.0


@contextlib.contextmanager
def loaded(link: Connection, workload: Workload) -> Iterator[Traffic]:
    """A cell whose users are sounded and whose pool of beam sets is full."""
    traffic = Traffic(workload, Target(link.url))
    with Client(link.url) as client, traffic.cells(client):
        drive(traffic.target, traffic.requests(_WARM_UP_SLOTS), slot_s=0, connections=1, timeout_s=60)
        time.sleep(_SIDECAR_START_S)
        yield traffic


class Slots:
    """A cell's slots and soundings, one after another through the harness's client. Slots are timed."""

    def __init__(self, link: Connection, traffic: Traffic, most_bytes: int | None) -> None:
        self.case, self.count = Case(link, print), traffic.workload.count
        self._requests = traffic.requests(2**62)
        users, rng = traffic.workload.users, np.random.default_rng(0)
        sizes = rng.integers(0, most_bytes or 1, (64, users)).tolist()
        buffers = [orjson.dumps({f"ue{user}": size for user, size in enumerate(row)}) for row in sizes]
        self._endings = itertools.cycle(
            [b',"buffers":%b}' % row for row in buffers] if most_bytes else [b"}"]
        )

    def run(self, slots: int) -> None:
        """The first is not timed, as in `interleave`."""
        link, timed = self.case.connection, -1
        while timed < slots:
            request = next(self._requests)
            head, _, body = (request.dialogue.ask() if request.dialogue else request.data).partition(
                b"\r\n\r\n"
            )
            path = head.split()[1].decode()
            if not request.dialogue:
                link.call("POST", path, body, {"Content-Type": NPY})
                continue
            body = body[:-1] + next(self._endings)
            start = time.perf_counter()
            answer = link.call("POST", path, body, {"Content-Type": JSON})
            if timed >= 0:
                self.case.seconds.append(time.perf_counter() - start)
                self.case.stages.append(link.stages())
            request.dialogue.hear(answer)
            timed += 1


def _empty(link: Connection) -> Case:
    return Case(link, lambda _: link.call("GET", "/empty"))


@contextlib.contextmanager
def _on_redis() -> Iterator[Connection]:
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--dir", folder, "--save", ""]
        with Process(command, port=port), service(BLINDBEAM_STORE_URL=f"redis://127.0.0.1:{port}") as link:
            yield link


def call(options: argparse.Namespace) -> Iterator[Row]:
    """Round trips, one request at a time."""
    with contextlib.ExitStack() as stack:
        empty, memory = _empty(stack.enter_context(floor())), stack.enter_context(service())
        cells = [(name, memory, *variant) for name, variant in VARIANTS.items()]
        if options.against:
            other = stack.enter_context(service(PYTHONPATH=str(options.against.resolve() / "service")))
            cells += [(f"{name}, other checkout", other, *variant) for name, variant in VARIANTS.items()]
        if shutil.which("redis-server"):
            redis = stack.enter_context(_on_redis())
            cells += [(f"{name}, on Redis", redis, *VARIANTS[name]) for name in list(VARIANTS)[:2]]
        runs, cells = {}, [cell for cell in cells if re.search(options.only, cell[0])]
        for name, link, workload, most_bytes in cells:
            traffic = stack.enter_context(loaded(link, replace(workload, channels=options.channels[0])))
            runs[name] = Slots(link, traffic, most_bytes)
        for _ in range(options.rounds):
            interleave([empty], 1, burst=100)
            for slots in runs.values():
                slots.run(100)
    rows = [("empty FastAPI route", empty, 1), *((name, run.case, run.count) for name, run in runs.items())]
    for name, case, count in rows:
        yield {
            "POST /slot": name,
            "median ms": case.ms(),
            "p99 ms": case.ms(99),
            "median / floor": case.ms() / empty.ms(),
            "for one slot": case.ms() / empty.ms() / count,
            "p99 / floor": case.ms(99) / empty.ms(),
            "in service ms": case.stage_ms("total") or "",
            "of that planning ms": case.stage_ms("plan") or "",
        }


def clock(options: argparse.Namespace) -> Iterator[Row]:
    """Slots missed on the slot clock, in the median round. The empty route shows the machine's part."""
    with floor() as plain, service() as link:
        for channels in options.channels:
            with loaded(link, replace(WORKLOAD, channels=channels)) as traffic:
                rounds: dict[float, list[dict[str, float]]] = {floors: [] for floors in options.floors}
                for _, floors in itertools.product(range(options.rounds), rounds):
                    rounds[floors].append(_round(plain, link, traffic, floors))
            for floors, results in rounds.items():
                medians = {name: statistics.median(one[name] for one in results) for name in results[0]}
                missed = [one["% missed"] for one in results]
                spread = {"over the rounds": f"{min(missed):.1f} to {max(missed):.1f}"}
                yield {"channels": Path(channels).stem, "slot, floors": floors, **medians, **spread}


def _round(plain: Connection, link: Connection, traffic: Traffic, floors: float) -> dict[str, float]:
    """Measure the floor, and run each server for 640 slots of so many floors."""
    interleave([empty := _empty(plain)], 1, burst=200)
    slot_s, target = floors * empty.ms() / 1e3, Target(plain.url)
    requests = (Request(slot, "empty", target.get("/empty")) for slot in range(_ROUND_SLOTS))
    control, busy_s = Report(drive(target, requests, slot_s=slot_s), slot_s), link.processor_s()
    trace = drive(traffic.target, traffic.requests(_ROUND_SLOTS), slot_s=slot_s, deadlines=traffic.deadlines)
    report = Report(trace, slot_s)
    return {
        "slot ms": report.slot_ms,
        "median ms": report.slots.latency_ms["p50"],
        "worker busy, %": 100 * (link.processor_s() - busy_s) / trace.elapsed_s,
        "% missed by the empty route": 100 * control.miss_rate,
        "% with any late answer": 100 * report.strict_miss_rate,
        "% missed": 100 * report.miss_rate,
    }


def soak(options: argparse.Namespace) -> Iterator[Row]:
    """The service's memory under slots and soundings, sent as fast as it answers. Needs Linux."""
    with service() as link, loaded(link, replace(WORKLOAD, channels=options.channels[0])) as traffic:
        start, slots, errors = time.monotonic(), 0, 0
        for part in range(1, 6):
            while time.monotonic() - start < options.seconds * part / 5:
                trace = drive(traffic.target, traffic.requests(800), slot_s=0, connections=1, timeout_s=30)
                slots, errors = slots + 800, errors + int((~trace.ok).sum())
            yield {
                "s": time.monotonic() - start,
                "slots": slots,
                "errors": errors,
                "worker, MB": f"{link.memory_mb():.1f}",
                "sidecar, MB": " ".join(f"{memory_mb(pid):.1f}" for pid in _children(link.pid)),
            }


def _children(pid: int) -> list[int]:
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument(
        "--floors", type=float, nargs="+", default=[4.0, 6.0, 8.0, 12.0], help="slots of `clock`"
    )
    parser.add_argument("--only", default="", help="a pattern for the rows of `call`")
    parser.add_argument("--against", type=Path, help="a checkout whose service takes turns in `call`")
    parser.add_argument("--seconds", type=float, default=600, help="of `soak`")
    run_parts(parser, {"call": call, "clock": clock, "soak": soak}, ["call", "clock"], channels=["munich"])


if __name__ == "__main__":
    main()
