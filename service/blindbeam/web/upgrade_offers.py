"""Choosing one of uvicorn's two HTTP protocols for each connection.

httptools loses the body of a request that offers an upgrade, as `curl --http2` and Java's client do from
their first request on. h11 declines the offer and keeps the body, but takes a quarter longer for a request.
"""

import asyncio
from typing import Any, cast

from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_MAX_HEAD_BYTES = 2**14


class ProtocolChooser(asyncio.Protocol):
    """For uvicorn's option `http`. It waits for the head of the first request, and then steps aside."""

    def __init__(self, **arguments: Any) -> None:
        self._arguments = arguments
        self._received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._received += data
        head, end, _ = self._received[:_MAX_HEAD_BYTES].partition(b"\r\n\r\n")
        # What does not begin with a method, such as TLS, is passed on at once, to be refused.
        if not end and len(head) < _MAX_HEAD_BYTES and head[:1].isalpha():
            return
        chosen = H11Protocol if b"\nupgrade:" in head.lower() else HttpToolsProtocol
        protocol = chosen(**self._arguments)
        self._transport.set_protocol(protocol)
        protocol.connection_made(self._transport)
        protocol.data_received(self._received)
