"""Bounds on what one process takes in at a time. The bounds on computing are in `runtime.executor`."""

from blindbeam.errors import Unavailable

MAX_FIELDS_BYTES = 1 << 20
"""The largest body that holds no sounding."""

MAX_HELD_BYTES = 128 << 20
"""The bodies of all requests in progress, together."""

BODY_TIMEOUT_S = 60.0


class Intake:
    """Counts the requests in progress, which may wait on a body or the store, and the bytes they hold."""

    def __init__(self, max_requests: int) -> None:
        self._max_requests = max_requests
        self._requests = 0
        self._bytes = 0

    def enter(self) -> None:
        """Admit a request, which must later `leave`."""
        if self._requests >= self._max_requests:
            raise Unavailable(f"overloaded: {self._requests} requests are in progress; retry shortly")
        self._requests += 1

    def hold(self, size: int) -> None:
        """Account for a piece of a body."""
        if self._bytes + size > MAX_HELD_BYTES:
            raise Unavailable("overloaded: too many large bodies are in progress; retry shortly")
        self._bytes += size

    def leave(self, held_bytes: int) -> None:
        self._requests -= 1
        self._bytes -= held_bytes
