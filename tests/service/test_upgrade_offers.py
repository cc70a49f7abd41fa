"""An offer to upgrade a connection is declined, and its request is answered."""

import http.client
import json
import socket

import httpx
import pytest

OFFER = {
    "Connection": "Upgrade, HTTP2-Settings",
    "Upgrade": "h2c",
    "HTTP2-Settings": "AAMAAABkAAQCAAAAAAIAAAAA",
}
BODY = b'{"antennas": 6}'


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_of_http_2_is_declined_and_the_request_answered(server, chunked):
    """`curl --http2` and Java's client make it."""
    with httpx.Client(base_url=server.url, headers=OFFER, trust_env=False) as client:
        for path in (f"/cells/offer{chunked}", f"/cells/again{chunked}"):
            assert client.put(path, content=iter([BODY[:4], BODY[4:]]) if chunked else BODY).is_success
            assert client.get(path).json()["antennas"] == 6
    assert "upgrade" not in server.log()


def test_a_head_may_come_in_pieces_and_the_body_after_it(server):
    head = b"PUT /cells/pieces HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n" % len(BODY)
    with socket.create_connection(("127.0.0.1", server.port), 30) as peer:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in (head, b"Connection: upgrade\r\nUpg", b"rade: h2c\r\n\r", b"\n", BODY):
            peer.sendall(piece)
            server.http.get("/healthz")  # By its answer, the service has read that piece.
        with http.client.HTTPResponse(peer) as answer:
            answer.begin()
            assert json.load(answer)["antennas"] == 6


def test_a_body_that_a_later_offer_loses_is_not_taken_for_an_empty_one(server):
    with socket.create_connection(("127.0.0.1", server.port), 30) as peer:
        for request in (
            b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n",
            b"PUT /cells/late HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: h2c\r\n"
            b"Content-Length: 2\r\n\r\n{}",
        ):
            peer.sendall(request)
            with http.client.HTTPResponse(peer) as answer:
                answer.begin()
                said = answer.read()
    assert answer.status == 400
    assert b"first request" in said


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (
            b"PUT /cells/offer HTTP/1.1\r\nConnection: close, upgrade\r\nUpgrade: h2c\r\nContent-Length: 2",
            200,
        ),
        (b"GET /healthz HTTP/1.0\r\nConnection: upgrade\r\nUpgrade: websocket", 200),
        (b"\x16\x03\x01 TLS", 400),
        (b"CONNECT /healthz HTTP/1.1\r\nConnection: close", 405),
    ],
)
def test_other_upgrades_get_a_plain_answer(server, head, status):
    with socket.create_connection(("127.0.0.1", server.port), 30) as peer, peer.makefile("rb") as answer:
        peer.sendall(head + b"\r\nHost: localhost\r\n\r\n" + b"{}" * head.startswith(b"PUT"))
        assert int(answer.readline().split()[1]) == status
