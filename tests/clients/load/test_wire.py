import math

import pytest

from blindbeam_client.load.wire import Target, parse_answer

BODY = b"0\r\n\r\n\x93NUMPY"  # looks like the end of a chunked body, and of a head
TIMING = b"Server-Timing: store;dur=9, total;dur=0.25\r\n"


@pytest.mark.parametrize(
    "wire",
    [
        b"HTTP/1.1 200 OK\r\nX-Content-Length: 1\r\n" + TIMING + b"Content-Length: 11\r\n\r\n" + BODY,
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n"
        + TIMING
        + b"\r\n1;a=b\r\n%b\r\nA\r\n%b\r\n0\r\n\r\n" % (BODY[:1], BODY[1:]),
    ],
    ids=["length", "chunked"],
)
def test_an_answer_is_whole_only_with_its_last_byte(wire):
    assert [parse_answer(wire[:length]) for length in range(len(wire))] == [None] * len(wire)
    assert parse_answer(wire) == (200, 0.00025, BODY, False)


def test_an_answer_without_body_or_timing():
    answer = parse_answer(b"HTTP/1.1 204 No Content\r\nConnection: Close\r\n\r\n")
    assert (answer.status, answer.body, answer.closes) == (204, b"", True)
    assert math.isnan(answer.server_s)


@pytest.mark.parametrize("wire", [b"-ERR unknown command\r\n\r\n", b"HTTP/1.0 200 OK\r\n\r\nuntil closed"])
def test_what_cannot_be_framed_is_refused(wire):
    with pytest.raises(ValueError, match="the answer"):
        parse_answer(wire)


def test_requests_carry_the_prefix_the_key_and_the_length():
    assert Target("http://127.0.0.1:81/ran/", "key").post("/x?a=1", "a/b", b"12", b"3") == (
        b"POST /ran/x?a=1 HTTP/1.1\r\nHost: 127.0.0.1:81\r\nAuthorization: Bearer key\r\n"
        b"Content-Type: a/b\r\nContent-Length: 3\r\n\r\n123"
    )
