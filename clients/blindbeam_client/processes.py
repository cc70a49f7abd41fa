"""Servers as child processes on loopback, for the simulator, the testbed, benchmarks and tests alike."""

import contextlib
import http.client
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

_START_TIMEOUT_S = 900.0  # a first start compiles the kernels
_STOP_TIMEOUT_S = 15.0
_ports_given: set[int] = set()


class StartError(RuntimeError):
    """A server ended or timed out before it was ready. The message quotes its log."""


def free_port() -> int:
    """A loopback port that nothing listens on, and that no earlier call has returned."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port: int = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


class Process:
    """A server that can be killed, frozen and started again on its port. It ends with its `with` block.

    Args:
        url: None is HTTP on the port.
        directory: Where it runs and keeps its log. Given None, it runs here and its log ends with the block.
        ready: None asks `/readyz`.
        stdin: With `subprocess.PIPE` the server reads the end of its input when this process ends.
    """

    def __init__(
        self,
        command: Sequence[str],
        *,
        port: int,
        url: str | None = None,
        directory: Path | None = None,
        ready: Callable[[], bool] | None = None,
        env: Mapping[str, str] | None = None,
        stdin: int = subprocess.DEVNULL,
    ) -> None:
        self.port, self.url = port, url or f"http://127.0.0.1:{port}"
        self._command, self._directory, self._env, self._stdin = command, directory, env, stdin
        self._ready = ready or (lambda: self.answers("/readyz"))
        self._scratch = contextlib.ExitStack()
        folder = directory or Path(self._scratch.enter_context(tempfile.TemporaryDirectory()))
        self._log = folder / "log"
        self._child: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start(wait=False)

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop it for good."""
        with self._scratch:
            self.stop()

    def start(self, *, wait: bool = True) -> Self:
        self._log.parent.mkdir(parents=True, exist_ok=True)
        with open(self._log, "ab") as log:
            self._child = subprocess.Popen(
                self._command,
                cwd=self._directory,
                env=self._env,
                stdin=self._stdin,
                stdout=log,
                stderr=log,
            )
        if self._child.stdin:
            self._scratch.enter_context(self._child.stdin)
        return self.wait_ready() if wait else self

    def wait_ready(self, ready: Callable[[], bool] | None = None) -> Self:
        """Wait for the server's own sign of readiness, or for another.

        Raises:
            StartError: The process ended first, or never gave the sign.
        """
        deadline = time.monotonic() + _START_TIMEOUT_S
        while self.running and time.monotonic() < deadline:
            if (ready or self._ready)():
                return self
            time.sleep(0.02)
        raise StartError(f"{' '.join(self._command)} did not become ready. It said:\n{self.log()[-2000:]}")

    def wait_for(self, path: str) -> Self:
        """Wait until a route answers 200."""
        return self.wait_ready(lambda: self.answers(path))

    def answers(self, path: str) -> bool:
        """Whether a route answers 200."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=5)
        with contextlib.suppress(OSError, http.client.HTTPException), contextlib.closing(connection):
            connection.request("GET", path)
            with connection.getresponse() as response:
                return response.status == 200
        return False

    @property
    def child(self) -> "subprocess.Popen[bytes]":
        """The process last started."""
        assert self._child is not None
        return self._child

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self) -> int:
        return self.child.pid

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Hang the process for the block: its connections stay open, and it answers nothing."""
        self.child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.child.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        """`kill -9`."""
        self.child.kill()
        self.child.wait()

    def stop(self, timeout_s: float = _STOP_TIMEOUT_S) -> None:
        """Ask it to end, and kill it if it has not in time."""
        if self._child is not None:
            self._child.terminate()
            try:
                self._child.wait(timeout_s)
            except subprocess.TimeoutExpired:
                self.kill()


def service_process(
    *arguments: str,
    port: int | None = None,
    directory: Path | None = None,
    env: Mapping[str, str] | None = None,
    settings: Mapping[str, object] | None = None,
    tied: bool = False,
) -> Process:
    """`blindbeam serve` on loopback, not yet started.

    It has these settings and inherits no `BLINDBEAM_*` variable, so it never touches a deployment's store.
    If it is `tied`, it ends with this process, even if that is killed.
    """
    port = port or free_port()
    variables = {name: text for name, text in os.environ.items() if not name.upper().startswith("BLINDBEAM_")}
    for name, value in (settings or {}).items():
        if value is not None:
            variables[f"BLINDBEAM_{name.upper()}"] = str(value)
    module, stdin = ("blindbeam_client.tied", subprocess.PIPE) if tied else ("blindbeam", subprocess.DEVNULL)
    command = [sys.executable, "-m", module, "serve", "--host", "127.0.0.1", "--port", str(port), *arguments]
    return Process(command, port=port, directory=directory, env={**variables, **(env or {})}, stdin=stdin)


def memory_mb(pid: int, kind: str = "VmRSS") -> float:
    """A process's resident memory on Linux; `VmHWM` is its peak."""
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(kind)) / 1024
