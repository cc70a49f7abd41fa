"""The servers of docker-compose.yml as plain processes on loopback, with the same configuration files."""

import contextlib
import http.client
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

DEPLOY = Path(__file__).parent

_START_TIMEOUT_S = 600.0  # a first start compiles the kernels
_STOP_TIMEOUT_S = 15.0
_ports_given: set[int] = set()


class MissingProgram(RuntimeError):
    """A server is not installed."""


def program(name: str) -> str:
    """The path of a server. Debian keeps nginx in /usr/sbin, which is not on an ordinary user's PATH."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        raise MissingProgram(f"{name} is not installed; on Debian or Ubuntu, apt-get install {name}")
    return path


def free_port() -> int:
    """A loopback port that nothing listens on, and that no earlier call has returned."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port: int = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


class Process:
    """A server that can be killed, frozen and started again on its port. It ends with its `with` block."""

    def __init__(
        self,
        command: Sequence[str],
        *,
        port: int,
        url: str,
        directory: Path,
        ready: Callable[[], bool],
        env: Mapping[str, str] | None = None,
    ) -> None:
        self.port, self.url = port, url
        self._command, self._directory, self._ready, self._env = command, directory, ready, env
        self._child: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start(wait=False)

    def __exit__(self, *exc_info: object) -> None:
        self.stop()

    def start(self, *, wait: bool = True) -> Self:
        self._directory.mkdir(parents=True, exist_ok=True)
        with open(self._directory / "log", "ab") as log:
            self._child = subprocess.Popen(
                self._command,
                cwd=self._directory,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        return self.wait_ready() if wait else self

    def wait_ready(self) -> Self:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while self.running and time.monotonic() < deadline:
            if self._ready():
                return self
            time.sleep(0.02)
        raise RuntimeError(f"{' '.join(self._command)} did not become ready. It said:\n{self.log()[-2000:]}")

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self) -> int:
        assert self._child is not None
        return self._child.pid

    def log(self) -> str:
        return (self._directory / "log").read_text(errors="replace")

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Hang the process for the block: its connections stay open, and it answers nothing."""
        assert self._child is not None
        self._child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._child.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        """`kill -9`."""
        assert self._child is not None
        self._child.kill()
        self._child.wait()

    def stop(self) -> None:
        if self._child is not None:
            self._child.terminate()
            try:
                self._child.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                self.kill()


def redis(directory: Path, *options: str) -> Process:
    """Redis with deploy/redis.conf and further command-line options, keeping its data in `directory`."""
    port = free_port()

    def ready() -> bool:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1) as connection:
            connection.sendall(b"PING\r\n")
            return connection.recv(64).startswith((b"+PONG", b"-NOAUTH"))
        return False

    command = [
        program("redis-server"),
        str(DEPLOY / "redis.conf"),
        "--bind",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    url = f"redis://127.0.0.1:{port}"
    return Process([*command, *options], port=port, url=url, directory=directory, ready=ready)


def replica(directory: Path, store_url: str, **settings: object) -> Process:
    """`blindbeam serve` with these settings and none from the environment."""
    env = {name: value for name, value in os.environ.items() if not name.upper().startswith("BLINDBEAM_")}
    for name, value in {"store_url": store_url, **settings}.items():
        if value is not None:
            env[f"BLINDBEAM_{name.upper()}"] = str(value)
    port = free_port()
    return _web_server(
        [sys.executable, "-m", "blindbeam", "serve", "--port", str(port)], port, directory, env
    )


def nginx(directory: Path, replicas: Sequence[Process], port: int | None = None) -> Process:
    """nginx with deploy/nginx.conf, in front of two replicas."""
    port = port or free_port()
    socket.create_server(("127.0.0.1", port)).close()  # fails now if the port is someone else's
    first, second = replicas
    config = (DEPLOY / "nginx.conf").read_text()
    addresses = {"listen 8080": port, "server replica1:8000": first.port, "server replica2:8000": second.port}
    for shipped, local_port in addresses.items():
        assert config.count(shipped) == 1, f"nginx.conf no longer has one '{shipped}'"
        config = config.replace(shipped, f"{shipped.split()[0]} 127.0.0.1:{local_port}")
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "nginx.conf").write_text(config)
    command = [program("nginx"), "-p", f"{directory}/", "-e", "stderr", "-c", "nginx.conf"]
    if os.geteuid() == 0:
        command += ["-g", "user root;"]  # or its worker becomes nobody, who cannot enter a private directory
    return _web_server(command, port, directory)


def _web_server(
    command: list[str], port: int, directory: Path, env: Mapping[str, str] | None = None
) -> Process:
    url = f"http://127.0.0.1:{port}"

    def ready() -> bool:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
        with contextlib.suppress(OSError), contextlib.closing(connection):
            connection.request("GET", "/readyz")
            with connection.getresponse() as response:
                return response.status == 200
        return False

    return Process(command, port=port, url=url, directory=directory, ready=ready, env=env)


@dataclass(frozen=True)
class Topology:
    """Redis, two replicas on it, and nginx in front."""

    redis: Process
    replicas: tuple[Process, Process]
    nginx: Process


@contextlib.contextmanager
def topology(directory: Path, port: int | None = None, **settings: object) -> Iterator[Topology]:
    """Run the whole testbed for the block. `port` is nginx's, and `settings` go to both replicas."""
    store = redis(directory / "redis")
    first, second = (replica(directory / name, store.url, **settings) for name in ("replica1", "replica2"))
    front = nginx(directory / "nginx", (first, second), port)
    with contextlib.ExitStack() as stack:
        for stage in ([store], [first, second], [front]):
            for process in stage:
                stack.enter_context(process)
            for process in stage:
                process.wait_ready()
        yield Topology(store, (first, second), front)
