"""The servers of docker-compose.yml as plain processes on loopback, with the same configuration files."""

import contextlib
import os
import shutil
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from blindbeam_client.processes import Process as Process
from blindbeam_client.processes import free_port as free_port
from blindbeam_client.processes import service_process

DEPLOY = Path(__file__).parent


class MissingProgram(RuntimeError):
    """A server is not installed."""


def program(name: str) -> str:
    """The path of a server. Debian keeps nginx in /usr/sbin, which is not on an ordinary user's PATH."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        raise MissingProgram(f"{name} is not installed; on Debian or Ubuntu, apt-get install {name}")
    return path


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
    return service_process(directory=directory, settings={"store_url": store_url, **settings})


def nginx(directory: Path, replicas: Sequence[Process], port: int | None = None) -> Process:
    """nginx with deploy/nginx.conf, in front of two replicas."""
    port = port or free_port()
    socket.create_server(("127.0.0.1", port)).close()  # fails now if the port is someone else's
    first, second = replicas
    config = (DEPLOY / "nginx.conf").read_text()
    addresses = {
        "server 127.0.0.1:8080": port,
        "listen 8080": port,
        "server replica1:8000": first.port,
        "server replica2:8000": second.port,
    }
    for shipped, local_port in addresses.items():
        assert shipped in config, f"nginx.conf no longer has '{shipped}'"
        config = config.replace(shipped, f"{shipped.split()[0]} 127.0.0.1:{local_port}")
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "nginx.conf").write_text(config)
    command = [program("nginx"), "-p", f"{directory}/", "-e", "stderr", "-c", "nginx.conf"]
    if os.geteuid() == 0:
        command += ["-g", "user root;"]  # or its worker becomes nobody, who cannot enter a private directory
    return Process(command, port=port, directory=directory)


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
