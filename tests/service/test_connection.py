"""An answer leaves in one write, and a head is never left behind."""

import asyncio
from unittest.mock import Mock

import pytest
import uvicorn
from uvicorn.server import ServerState

from blindbeam.web.connection import ARRIVED, Connection


def writes_for(request, pause_s=0.0, scopes=None):
    async def app(scope, receive, send):
        if scopes is not None:
            scopes.append(scope)
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]})
        if pause_s:
            await asyncio.sleep(pause_s)
        await send({"type": "http.response.body", "body": b"ok"})

    async def run():
        transport = Mock(**{"get_extra_info.return_value": None})
        transport.is_closing = lambda: transport.close.called
        connection = Connection(uvicorn.Config(app, log_config=None, ws="none"), ServerState(), {})
        connection.connection_made(transport)
        connection.data_received(request)
        await asyncio.wait(connection.tasks)
        return [call.args[0] for call in transport.write.call_args_list]

    return asyncio.run(run())


@pytest.mark.parametrize("header", [b"", b"Connection: close\r\n"])
@pytest.mark.parametrize(("method", "body"), [(b"GET", b"ok"), (b"HEAD", b"")])
def test_an_answer_is_one_write(method, body, header):
    (written,) = writes_for(method + b" / HTTP/1.1\r\n" + header + b"\r\n")
    assert written.startswith(b"HTTP/1.1 200 OK\r\n")
    assert written.endswith(b"\r\n\r\n" + body)


def test_a_head_does_not_wait_for_a_slow_body():
    head, body = writes_for(b"GET / HTTP/1.1\r\n\r\n", pause_s=0.001)
    assert head.endswith(b"\r\n\r\n")
    assert body == b"ok"


@pytest.mark.parametrize(
    ("rest", "arrived"),
    [
        (b"Content-Length: 2\r\n\r\n{}", True),
        (b"Content-Length: 2\r\n\r\n{", False),
        (b"Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n", False),
        (b"Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n", True),
    ],
)
def test_only_a_whole_request_goes_without_a_timer(rest, arrived):
    writes_for(b"POST / HTTP/1.1\r\n" + rest, scopes=(scopes := []))
    assert [ARRIVED in scope for scope in scopes] == [arrived]
