"""The memory of a worker that holds 4,096 users under steady soundings and precoders.

Needs Linux. Each kind of sounding gets a worker, and they run side by side on the memory store. The users of
a panel sound two ports and get two layers.
"""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from harness import report, service

from blindbeam_client.client import Client
from blindbeam_client.load.clock import drive
from blindbeam_client.load.traffic import Traffic, Workload
from blindbeam_client.load.wire import Target

USERS = 4096
WORKLOADS = {
    "4 paths": Workload(),
    "ray-traced": Workload(channels="sample"),
    "8x2x2, munich": Workload(channels="munich", array="8x2x2", layers=2, scheduled=8),
    "8x2x2, uma": Workload(channels="uma", array="8x2x2", layers=2, scheduled=8),
}


def soak(label: str, seconds: float, memory: int) -> dict[str, object]:
    """Sound every user in turn, four to each precoder, as fast as the worker answers."""
    with service() as worker:
        empty_mb = worker.memory_mb()
        traffic = Traffic(replace(WORKLOADS[label], users=USERS, srs_period=USERS // 4), Target(worker.url))
        traffic.cell_fields["memory"] = memory
        with Client(worker.url) as client, traffic.cells(client):
            filled_mb = worker.memory_mb()
            requests = traffic.requests(sys.maxsize)
            resident_mb, count, errors = [], 0, 0
            start = time.monotonic()
            while time.monotonic() - start < seconds:
                batch = (next(requests) for _ in range(250))
                trace = drive(traffic.target, batch, slot_s=0, connections=4, timeout_s=30)
                count, errors = count + len(trace.slot), errors + int((~trace.ok).sum())
                resident_mb.append(worker.memory_mb())
            peak_mb = worker.memory_mb("VmHWM")
    quarters = np.quantile(np.arange(len(resident_mb)), [0.25, 0.5, 0.75, 1]).astype(int)
    at_quarters = [resident_mb[index] for index in quarters]
    return {
        "soundings": label,
        "requests": count,
        "errors": errors,
        "empty, MB": empty_mb,
        "filled, MB": filled_mb,
        "after each quarter, MB": " ".join(f"{mb:.1f}" for mb in at_quarters),
        "peak, MB": peak_mb,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=45, help="how long each worker is loaded")
    parser.add_argument("--memory", type=int, default=1, help="the cells' memory of soundings")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    with service():  # A worker that compiles keeps the compiler's memory, so another fills the cache first.
        pass
    with ThreadPoolExecutor() as pool:
        rows = list(pool.map(lambda label: soak(label, arguments.seconds, arguments.memory), WORKLOADS))
    report(rows, arguments.json)


if __name__ == "__main__":
    main()
