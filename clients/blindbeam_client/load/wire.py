"""Just enough HTTP/1.1 on a non-blocking socket. httpx spends a good part of a slot on each request."""

import errno
import os
import re
import socket
from types import SimpleNamespace
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import httptools

JSON = "application/json"

_FRAMED = re.compile(rb"\r\n(content-length|transfer-encoding):")
_SERVER_MS = re.compile(rb"\r\nserver-timing:[^\r]*?\btotal;dur=(\d+(?:\.\d+)?)")
_CONNECTING = (0, errno.EINPROGRESS, errno.EWOULDBLOCK)


class Target:
    """A service's address, and the requests to it as bytes."""

    def __init__(self, url: str, api_key: str | None = None) -> None:
        parts = urlsplit(url)
        if parts.scheme != "http" or not parts.hostname:
            raise ValueError("the load test speaks plain HTTP only: give --url as http://HOST:PORT")
        self._host = parts.hostname, parts.port or 80
        self._prefix = parts.path.rstrip("/")
        self._headers = f"Host: {parts.netloc.rpartition('@')[2]}\r\n"
        if api_key:
            self._headers += f"Authorization: Bearer {api_key}\r\n"

    def resolve(self) -> tuple[socket.AddressFamily, Any]:
        """The address family and socket address that answer, of those the host name has."""
        with socket.create_connection(self._host, timeout=10) as probe:
            return probe.family, probe.getpeername()

    def get(self, path: str, accept: str = "*/*") -> bytes:
        return f"GET {self._prefix}{path} HTTP/1.1\r\n{self._headers}Accept: {accept}\r\n\r\n".encode()

    def post(self, path: str, content_type: str, *body: bytes) -> bytes:
        head = (
            f"POST {self._prefix}{path} HTTP/1.1\r\n{self._headers}"
            f"Content-Type: {content_type}\r\nContent-Length: {sum(map(len, body))}\r\n\r\n"
        )
        return b"".join((head.encode(), *body))


class Answer(NamedTuple):
    """A whole response. `server_s` is the `total` of its Server-Timing, NaN without one."""

    status: int
    server_s: float
    body: bytes | bytearray
    closes: bool


def parse_answer(data: bytes | bytearray) -> Answer | None:
    """The response in `data`, or None while part of it is missing. Raises ValueError if it is not HTTP."""
    head, body, ends = bytes(data[: data.find(b"\r\n\r\n")]).lower(), bytearray(), list[bool]()
    listener = SimpleNamespace(on_body=body.extend, on_message_complete=lambda: ends.append(True))
    parser = httptools.HttpResponseParser(listener)
    try:
        parser.feed_data(data)
    except httptools.HttpParserError:
        raise ValueError("the answer is not HTTP") from None
    if not ends:
        if body and not _FRAMED.search(head):
            raise ValueError("the answer does not state its length")
        return None
    server_s = float(timing[1]) / 1e3 if (timing := _SERVER_MS.search(head)) else float("nan")
    return Answer(parser.get_status_code(), server_s, body, b"\r\nconnection: close" in head)


class Connection:
    """One keep-alive connection with at most one request in flight. It reopens itself when next used."""

    def __init__(self, family: socket.AddressFamily, address: Any) -> None:
        self._family, self._address = family, address
        self._socket: socket.socket | None = None
        self._received = bytearray()
        self.unsent = memoryview(b"")

    def fileno(self) -> int:
        """For `select`; -1 while it is closed."""
        return -1 if self._socket is None else self._socket.fileno()

    def open(self) -> socket.socket:
        """Start to connect, without waiting."""
        self._socket = socket.socket(self._family)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        code = self._socket.connect_ex(self._address)
        if code not in _CONNECTING:
            raise OSError(code, os.strerror(code))
        return self._socket

    def begin(self, request: bytes) -> None:
        """Send as much of a request as the socket takes; `write` sends the rest."""
        self.unsent = memoryview(request)
        if self._socket is None:
            self.open()
        else:
            self.write()

    def write(self) -> None:
        assert self._socket is not None
        try:
            self.unsent = self.unsent[self._socket.send(self.unsent) :]
        except BlockingIOError:
            return

    def read(self) -> Answer | None:
        """Take what has arrived, and return the answer once it is whole."""
        assert self._socket is not None
        try:
            data = self._socket.recv(1 << 16)
        except BlockingIOError:
            return None
        if not data:
            raise ConnectionResetError("the connection was closed before the answer")
        self._received += data
        answer = parse_answer(self._received)
        if answer is not None:
            self._received.clear()
            if answer.closes or self.unsent:  # a refusal may come before the body is all sent
                self.close()
        return answer

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self.unsent = None, memoryview(b"")
        self._received.clear()
