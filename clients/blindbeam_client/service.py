"""A service and a cell to simulate against, both cleaned up afterwards."""

import contextlib
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from blindbeam_client.client import Client
from blindbeam_client.errors import ClientError, UnreachableError
from blindbeam_client.processes import StartError, service_process

PATIENT_TIMEOUT_S = 120.0

_SLOW_START_S = 8.0


@contextlib.contextmanager
def local_service(url: str | None = None) -> Iterator[str]:
    """Yield `url` or, given None, the address of a new service on loopback that ends with the block.

    That service ignores the `BLINDBEAM_*` variables, so it never touches a deployment's store.
    """
    if url is not None:
        yield url
        return
    with service_process(tied=True) as process:
        try:
            process.wait_ready(_telling_if_slow(lambda: process.answers("/readyz")))
        except StartError as error:
            raise UnreachableError(str(error)) from None
        yield process.url


@contextlib.contextmanager
def connect(url: str | None = None, *, api_key: str | None = None) -> Iterator[Client]:
    """Yield a client of the service at `url`, once it is ready, or of a local one given None."""
    with (
        local_service(url) as address,
        Client(address, api_key=api_key, timeout_s=PATIENT_TIMEOUT_S) as client,
    ):
        ready, deadline = _telling_if_slow(client.ready), time.monotonic() + PATIENT_TIMEOUT_S
        while client.alive() and not ready() and time.monotonic() < deadline:
            time.sleep(0.1)
        yield client


@contextlib.contextmanager
def own_cell(client: Client, **fields: Any) -> Iterator[Client]:
    """Yield a client for a new cell with these fields and a name nobody else uses, and delete it after."""
    cell = client.for_cell(f"sim-{uuid.uuid4().hex[:12]}")
    try:
        cell.put_cell(**fields)
        yield cell
    finally:
        with contextlib.suppress(ClientError):  # a failure here must not hide the one that brought us here
            cell.delete_cell()


def _telling_if_slow(ready: Callable[[], bool]) -> Callable[[], bool]:
    """The same test, which explains once why it has failed for so long."""
    tell_at: float | None = time.monotonic() + _SLOW_START_S

    def test() -> bool:
        nonlocal tell_at
        if tell_at is not None and time.monotonic() > tell_at:
            print("Waiting for the service. Its first start compiles the kernels.", file=sys.stderr)
            tell_at = None
        return ready()

    return test
