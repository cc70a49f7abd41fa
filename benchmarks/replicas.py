"""What Redis and nginx add to latency, how two replicas scale, and what a request costs each process.

Needs Linux, redis-server and nginx. 32 antennas, 16 users a precoder, 128 pilots, .npy, the default method.
"""

import argparse
import contextlib
import itertools
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import Row, print_table
from redis import Redis

from blindbeam_client.arrays import NPY
from blindbeam_client.client import Client
from blindbeam_client.load.clock import Request, Trace, drive
from blindbeam_client.load.traffic import Traffic, Workload
from blindbeam_client.load.wire import Target

sys.path.append(str(Path(__file__).parents[1]))
from deploy.processes import Process, Topology, replica, topology

Kind = Callable[[Traffic, int], Iterator[Request]]

ROUNDS = 5
CHANNELS = {"4 paths": None, "ray-traced": "sample"}


def precoders(traffic: Traffic, turn: int) -> Iterator[Request]:
    return traffic.precoder_requests(turn, traffic.cell_ids[0])


def soundings(traffic: Traffic, turn: int) -> Iterator[Request]:
    return traffic.sounding_requests(turn, traffic.cell_ids[0])


def after_soundings(traffic: Traffic, turn: int) -> Iterator[Request]:
    """A replica fetches only the estimates that changed; here they all have."""
    for user in range(16):
        yield from soundings(traffic, user)
    yield from precoders(traffic, turn)


def unnamed(traffic: Traffic, turn: int) -> Iterator[Request]:
    path = f"/precoder?cell_id={traffic.cell_ids[0]}&rb={turn % 51}"
    yield Request(turn, "GET /precoder", traffic.target.get(path, NPY))


@contextlib.contextmanager
def filled(server: Process, channels: str | None, users: int = 16) -> Iterator[Traffic]:
    traffic = Traffic(Workload(channels=channels, users=users, srs_period=users), Target(server.url))
    with Client(server.url) as client, traffic.cells(client):
        yield traffic


def closed_loop(target: Target, traffic: Traffic, kind: Kind, connections: int, seconds: float) -> Trace:
    end = time.perf_counter() + seconds
    turns = itertools.takewhile(lambda _: time.perf_counter() < end, itertools.count())
    requests = (request for turn in turns for request in kind(traffic, turn))
    trace = drive(target, requests, slot_s=0, connections=connections, timeout_s=30)
    if trace.causes:
        raise RuntimeError(trace.causes)
    return trace


def latency(name: str, traffics: Mapping[str, Traffic], kind: Kind, rounds: int) -> Row:
    """Median round trips of a turn's last route on one connection, the deployments taking turns."""
    seconds: dict[str, list[float]] = {deployment: [] for deployment in traffics}
    for _ in range(rounds):
        for deployment, traffic in traffics.items():
            trace = closed_loop(traffic.target, traffic, kind, 1, 0.15)
            seconds[deployment] += (trace.done_s - trace.sent_s)[trace.route == trace.route[-1]].tolist()
    medians = {f"{deployment}, ms": float(np.median(each)) * 1e3 for deployment, each in seconds.items()}
    memory_ms, redis_ms, *_ = medians.values()
    return {"request": name, **medians, "Redis / memory": redis_ms / memory_ms}


def cpu_s(pid: int) -> float:
    """The processor time of a process and its living children, which for nginx do the work."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + sum(
        map(cpu_s, map(int, children))
    )


def throughput(
    servers: Sequence[Process], traffic: Traffic, kind: Kind, pids: Mapping[str, list[int]], seconds: float
) -> dict[str, float]:
    """Answers a second with eight requests in flight, and the processor time that each one takes."""

    def used_s() -> dict[str, float]:
        return {part: sum(map(cpu_s, each)) for part, each in pids.items()} | {"client": time.process_time()}

    def load(server: Process) -> Trace:
        return closed_loop(Target(server.url), traffic, kind, 8 // len(servers), seconds)

    before = used_s()
    with ThreadPoolExecutor() as pool:
        traces = list(pool.map(load, servers))
    count = sum(len(trace.slot) for trace in traces)
    costs = {f"{part} CPU, ms": (used - before[part]) / count * 1e3 for part, used in used_s().items()}
    return {"per second": count / max(trace.elapsed_s for trace in traces), **costs}


def measure(alone: Process, bed: Topology, seconds: float) -> dict[str, list[Row]]:
    tables: dict[str, list[Row]] = {"latency": [], "throughput": [], "memory": []}
    deployments = {"memory": alone, "Redis": bed.replicas[0], "nginx and Redis": bed.nginx}
    pids = {
        "service": [alone.pid, *(each.pid for each in bed.replicas)],
        "Redis": [bed.redis.pid],
        "nginx": [bed.nginx.pid],
    }
    for label, channels in CHANNELS.items():
        with contextlib.ExitStack() as stack:
            traffics = {name: stack.enter_context(filled(s, channels)) for name, s in deployments.items()}
            name = f"precoder, {label}, all 16 just sounded"
            tables["latency"].append(latency(name, traffics, after_soundings, rounds=8))
            for route, kind in (("precoder", precoders), ("sounding", soundings)):
                name = f"{route}, {label}"
                tables["latency"].append(latency(name, traffics, kind, rounds=5))
                setups = {
                    "1 in memory": ([alone], "memory"),
                    "1 on Redis": (bed.replicas[:1], "Redis"),
                    "2 on Redis": (bed.replicas, "Redis"),
                    "2 behind nginx": ([bed.nginx], "Redis"),
                }
                runs: dict[str, list[dict[str, float]]] = {setup: [] for setup in setups}
                for _ in range(ROUNDS):
                    for setup, (servers, store) in setups.items():
                        runs[setup].append(throughput(servers, traffics[store], kind, pids, seconds))
                for setup, each in runs.items():
                    medians = {figure: float(np.median([run[figure] for run in each])) for figure in each[0]}
                    tables["throughput"].append({"request": name, "replicas": setup, **medians})

        with contextlib.ExitStack() as stack, Redis(port=bed.redis.port, host="127.0.0.1") as redis:
            before = redis.info("memory")["used_memory"]
            traffics = {
                name: stack.enter_context(filled(deployments[name], channels, 4096))
                for name in ("memory", "Redis")
            }
            held = redis.info("memory")["used_memory"] - before
            tables["memory"].append({"soundings": label, "Redis, kB a user": held / 4096 / 1e3})
            tables["latency"].append(latency(f"precoder, {label}, none of 4,096 named", traffics, unnamed, 4))
    return tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.6, help=f"of each of {ROUNDS} throughput runs")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        topology(Path(scratch), threads=1, store_timeout_s=10) as bed,
        replica(Path(scratch, "alone"), "memory://", threads=1) as alone,
    ):
        tables = measure(alone.wait_ready(), bed, arguments.seconds)
    if arguments.json:
        print(json.dumps(tables, indent=2))
    else:
        for rows in tables.values():
            print_table(rows)


if __name__ == "__main__":
    main()
