"""What the benchmarks share: server processes, one keep-alive client, interleaved timing and tables.

Run as a script, this is the floor: a plain FastAPI app with one empty route.
"""

import argparse
import contextlib
import http.client
import io
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from blindbeam_client.processes import Process, free_port, memory_mb, service_process

NPY = "application/x-npy"
JSON = "application/json"

Row = dict[str, object]
Part = Callable[[argparse.Namespace], Iterable[Row]]


class Connection:
    """One keep-alive connection to a server process, through the standard library's client."""

    def __init__(self, port: int, pid: int = 0, process: Process | None = None) -> None:
        self.port, self.pid, self._process = port, pid, process
        self.url = f"http://127.0.0.1:{port}"
        self._http = http.client.HTTPConnection("127.0.0.1", port, timeout=600)
        self._timing = ""

    def request(
        self, method: str, path: str, body: bytes | None = None, headers: Mapping[str, str] | None = None
    ) -> tuple[int, bytes]:
        """The status and the body of the answer."""
        try:
            self._http.request(method, path, body, dict(headers or {}))
            response = self._http.getresponse()
        except OSError:
            self._http.close()
            raise
        self._timing = response.getheader("server-timing", "")
        return response.status, response.read()

    def call(
        self, method: str, path: str, body: bytes | None = None, headers: Mapping[str, str] | None = None
    ) -> bytes:
        """The body of an answer that must be a success."""
        status, content = self.request(method, path, body, headers)
        if status >= 300:
            raise RuntimeError(f"{method} {path[:80]}: {status} {content[:300]!r}")
        return content

    def call_json(self, method: str, path: str, content: object = None) -> Any:
        body = None if content is None else json.dumps(content).encode()
        return json.loads(self.call(method, path, body, {"Content-Type": JSON}))

    def stages(self) -> dict[str, float]:
        """The last answer's Server-Timing, in seconds."""
        entries = (entry.split(";dur=") for entry in self._timing.split(", ") if entry)
        return {name: float(ms) / 1e3 for name, ms in entries}

    def memory_mb(self, kind: str = "VmRSS") -> float:
        """The server's resident memory on Linux; `VmHWM` is its peak."""
        return memory_mb(self.pid, kind)

    def processor_s(self) -> float:
        return processor_s(self.pid)

    def wait_for(self, path: str) -> None:
        """Poll a route of the server that this connection was started with until it answers 200."""
        assert self._process is not None
        self._process.wait_for(path)


def processor_s(pid: int) -> float:
    """The processor time that a process has used, on Linux."""
    with open(f"/proc/{pid}/stat") as stat:
        user, system = stat.read().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


@contextlib.contextmanager
def _connected(process: Process, path: str) -> Iterator[Connection]:
    with process:
        yield Connection(process.port, process.wait_for(path).pid, process)


def service(until: str = "/readyz", **env: str) -> contextlib.AbstractContextManager[Connection]:
    """A new `blindbeam serve` on loopback, with these environment variables."""
    return _connected(service_process(env={"BLINDBEAM_LOG_LEVEL": "warning"} | env), until)


@contextlib.contextmanager
def service_on(store: str, checkout: Path | None = None) -> Iterator[Connection]:
    """That of this checkout or another, on the store `memory` or on a `redis` of its own."""
    env = {"PYTHONPATH": str(checkout.resolve() / "service")} if checkout else {}
    with contextlib.ExitStack() as stack:
        if store == "redis":
            port, folder = free_port(), stack.enter_context(tempfile.TemporaryDirectory())
            flags = ["--bind", "127.0.0.1", "--port", str(port), "--dir", folder, "--save", ""]
            stack.enter_context(Process(["redis-server", *flags], port=port))
            env |= {"BLINDBEAM_STORE_URL": f"redis://127.0.0.1:{port}", "BLINDBEAM_STORE_TIMEOUT_S": "10"}
        yield stack.enter_context(service(**env))


def floor() -> contextlib.AbstractContextManager[Connection]:
    """A plain FastAPI app on the same uvicorn, whose route `/empty` does nothing."""
    return script(__file__, "/empty")


def script(path: str, until: str) -> contextlib.AbstractContextManager[Connection]:
    """A script that serves on the port given as its argument."""
    port = free_port()
    return _connected(Process([sys.executable, path, str(port)], port=port), until)


def to_npy(array: Any) -> bytes:
    """An array as the .npy file of its complex64 form."""
    file = io.BytesIO()
    np.save(file, np.asarray(array, np.complex64))
    return file.getvalue()


@dataclass
class Case:
    """A request to time. `send(i)` makes the i-th, which should differ from the others."""

    connection: Connection
    send: Callable[[int], object]
    seconds: list[float] = field(default_factory=list)
    stages: list[dict[str, float]] = field(default_factory=list)

    def ms(self, percentile: float = 50) -> float:
        """A percentile of the round trips."""
        return float(np.percentile(self.seconds, percentile)) * 1e3

    def stage_ms(self, *names: str) -> float:
        """The median of the time that the server reported for these stages together."""
        return float(np.median([sum(stages.get(name, 0) for name in names) for stages in self.stages])) * 1e3


def interleave(cases: Sequence[Case], rounds: int, burst: int = 20, pause_s: float = 0.0) -> None:
    """Time the cases in turns of `burst` requests, so that a drift in the machine's speed meets all alike.

    Each turn starts with one request that is not timed: it pays for waking a process that has sat idle.
    To time just that, give a pause before each request.
    """
    for turn in range(rounds):
        for case in cases:
            first = turn * (burst + 1)
            case.send(first)
            for index in range(first + 1, first + 1 + burst):
                if pause_s:
                    time.sleep(pause_s)
                start = time.perf_counter()
                case.send(index)
                case.seconds.append(time.perf_counter() - start)
                case.stages.append(case.connection.stages())


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Print rows as Markdown."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    print("| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns))
    for row in rows:
        print("| " + " | ".join(_cell(row.get(name, "")) for name in columns) + " |")
    print(flush=True)


def report(rows: Sequence[Mapping[str, object]], as_json: bool) -> None:
    """Print rows as JSON or as Markdown."""
    if as_json:
        print(json.dumps(rows, indent=2))
    else:
        print_table(rows)


def run_parts(
    parser: argparse.ArgumentParser,
    parts: Mapping[str, Part],
    usual: Iterable[str] | None = None,
    channels: Sequence[str] = ("sample",),
) -> None:
    """Run the parts named on the command line, or the usual ones, and print each under its docstring."""
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--channels", nargs="+", default=list(channels), metavar="FILE")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--progress", action="store_true", help="show each row as it comes, on stderr")
    options = parser.parse_args()
    if not parts.keys() >= set(options.parts):
        parser.error(f"the parts are {', '.join(parts)}")
    tables: dict[str, list[Row]] = {}
    for name in options.parts or usual or parts:
        for row in parts[name](options):
            tables.setdefault(name, []).append(row)
            if options.progress:
                print(*map(_cell, row.values()), sep=" | ", file=sys.stderr)
        if not options.json:
            print(f"{parts[name].__doc__}\n")
            print_table(tables.get(name, []))
    if options.json:
        print(json.dumps(tables, indent=2))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def _serve_floor(port: int) -> None:
    import uvicorn
    from fastapi import FastAPI

    app = FastAPI()

    @app.get("/empty")
    async def empty() -> None:
        return None

    uvicorn.run(app, port=port, log_level="warning", access_log=False, timeout_keep_alive=600)


if __name__ == "__main__":
    _serve_floor(int(sys.argv[1]))
