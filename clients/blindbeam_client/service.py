"""A service and a cell to simulate against, both cleaned up afterwards."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator

from blindbeam_client.client import Client
from blindbeam_client.errors import ClientError, UnreachableError

PATIENT_TIMEOUT_S = 120.0

_START_TIMEOUT_S = 900.0
_SLOW_START_S = 8.0
_STOP_TIMEOUT_S = 10.0


@contextlib.contextmanager
def local_service(url: str | None = None) -> Iterator[str]:
    """Yield `url` or, given None, the address of a new service on loopback that ends with the block.

    That service ignores the `BLINDBEAM_*` variables, so it never touches a deployment's store.
    """
    if url is not None:
        yield url
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-m", "blindbeam", "serve", "--host", "127.0.0.1", "--port", str(port)]
    env = {name: value for name, value in os.environ.items() if not name.upper().startswith("BLINDBEAM_")}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process,
    ):
        try:
            if not _await_ready(url, lambda: process.poll() is None):
                log.seek(0)
                said = log.read()[-2000:].decode(errors="replace")
                raise UnreachableError(f"the local service did not start. It said:\n{said}")
            yield url
        finally:
            process.terminate()
            try:
                process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


@contextlib.contextmanager
def connect(url: str | None = None, *, api_key: str | None = None) -> Iterator[Client]:
    """Yield a client of the service at `url`, once it is ready, or of a local one given None."""
    with (
        local_service(url) as address,
        Client(address, api_key=api_key, timeout_s=PATIENT_TIMEOUT_S) as client,
    ):
        if client.alive():
            _await_ready(address, client.alive, timeout_s=PATIENT_TIMEOUT_S)
        yield client


@contextlib.contextmanager
def own_cell(client: Client, **fields: object) -> Iterator[Client]:
    """Yield a client for a new cell with these fields and a name nobody else uses, and delete it after."""
    cell = client.for_cell(f"sim-{uuid.uuid4().hex[:12]}")
    try:
        cell.put_cell(**fields)
        yield cell
    finally:
        with contextlib.suppress(ClientError):  # a failure here must not hide the one that brought us here
            cell.delete_cell()


def _await_ready(url: str, running: Callable[[], bool], timeout_s: float = _START_TIMEOUT_S) -> bool:
    started = time.monotonic()
    told = False
    with Client(url, timeout_s=5) as client:
        while not client.ready():
            waited_s = time.monotonic() - started
            if not running() or waited_s > timeout_s:
                return False
            if waited_s > _SLOW_START_S and not told:
                print("Waiting for the service. Its first start compiles the kernels.", file=sys.stderr)
                told = True
            time.sleep(0.1)
    return True
