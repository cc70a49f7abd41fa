"""The load generator's medians beside wrk's, for the same bytes to the same service on one connection.

Needs wrk. wrk is closed loop, so the like-for-like figure is the generator's closed loop. The slot clock's
figure is higher by its lag, and by the time that an idle core takes to wake.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import report, service

from blindbeam_client.client import Client
from blindbeam_client.load.clock import Request, drive
from blindbeam_client.load.traffic import Traffic, Workload
from blindbeam_client.load.wire import Target

SCRIPT = """
local file = io.open("request", "rb")
local bytes = file:read("*a")
file:close()
function request() return bytes end
function done(summary, latency)
  local errors = summary.errors
  print(latency:percentile(50), summary.requests, errors.status + errors.timeout + errors.read + errors.write)
end
"""


def wrk(url: str, request: Request) -> tuple[float, int]:
    """The median in seconds, and how many requests were sent, in one second."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "request").write_bytes(request.data)
        Path(folder, "script.lua").write_text(SCRIPT)
        command = ["wrk", "-t1", "-c1", "-d1s", "-s", "script.lua", url]
        median_us, count, errors = subprocess.check_output(command, cwd=folder, text=True).split()[-3:]
    if int(errors):
        raise RuntimeError(f"{errors} of wrk's requests to {request.route} failed")
    return float(median_us) / 1e6, int(count)


def compare(url: str, request: Request, rounds: int) -> dict[str, object]:
    medians = []
    for _ in range(rounds):
        wrk_s, count = wrk(url, request)
        repeated = [request._replace(slot=slot) for slot in range(count)]
        closed = drive(Target(url), repeated, slot_s=0, connections=1)
        slot_s = max(1e-3, 3 * wrk_s)
        clocked = drive(Target(url), repeated[: round(1 / slot_s)], slot_s=slot_s, connections=1)
        if closed.causes or clocked.causes:
            raise RuntimeError(closed.causes | clocked.causes)
        ours = (closed.done_s - closed.sent_s, clocked.done_s, clocked.lag_s)
        medians.append([wrk_s, *map(np.median, ours)])
    wrk_ms, closed_ms, clocked_ms, lag_ms = (np.median(medians, axis=0) * 1e3).tolist()
    return {
        "request": request.route,
        "wrk, ms": wrk_ms,
        "closed loop, ms": closed_ms,
        "closed loop / wrk": closed_ms / wrk_ms,
        "slot clock, ms": clocked_ms,
        "its lag, ms": lag_ms,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if shutil.which("wrk") is None:
        sys.exit("wrk is not installed; on Debian or Ubuntu, apt-get install wrk")
    with service() as worker, Client(f"http://127.0.0.1:{worker.port}") as client:
        traffic = Traffic(Workload(), Target(client.url))
        with traffic.cells(client):
            requests = [Request(0, "GET /healthz", traffic.target.get("/healthz")), *traffic.requests(1)]
            rows = [compare(client.url, request, arguments.rounds) for request in requests]
    report(rows, arguments.json)


if __name__ == "__main__":
    main()
