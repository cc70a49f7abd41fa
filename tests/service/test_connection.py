"""An answer leaves in one write, a head is never left behind, and an upgrade is declined."""

import asyncio
import socket
import time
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


OFFER = {
    "Connection": "Upgrade, HTTP2-Settings",
    "Upgrade": "h2c",
    "HTTP2-Settings": "AAMAAABkAAQCAAAAAAIAAAAA",
}


def test_an_offer_of_http_2_is_declined_and_the_request_answered(server):
    """`curl --http2` and Java's client make it. Bodies come with the head, after it, and in chunks."""

    def late(*pieces):
        for piece in pieces:
            time.sleep(0.05)
            yield piece

    body = b'{"antennas": 6}'
    ways = [(body, {}), (late(body), {"Content-Length": str(len(body))}), (late(body[:4], body[4:]), {})]
    for index, (content, headers) in enumerate(ways):
        path = f"/cells/offer{index}"
        assert server.http.put(path, content=content, headers=OFFER | headers).is_success
        assert server.http.get(path, headers=OFFER).json()["antennas"] == 6


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (
            b"PUT /cells/offer HTTP/1.1\r\nConnection: close, upgrade\r\nUpgrade: h2c\r\nContent-Length: 2",
            200,
        ),
        (b"GET /healthz HTTP/1.0\r\nConnection: upgrade\r\nUpgrade: websocket", 200),
        (b"CONNECT /healthz HTTP/1.1\r\nConnection: close", 405),
    ],
)
def test_other_upgrades_get_a_plain_answer(server, head, status):
    with socket.create_connection(("127.0.0.1", server.port), 30) as peer, peer.makefile("rb") as answer:
        peer.sendall(head + b"\r\nHost: localhost\r\n\r\n" + b"{}" * head.startswith(b"PUT"))
        assert int(answer.readline().split()[1]) == status
