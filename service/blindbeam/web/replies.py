"""Answers as bytes: JSON, .npy and problem details."""

import asyncio
import functools
import io
from collections.abc import Iterable, Mapping, Sequence
from http import HTTPStatus
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from starlette.responses import Response

JSON = "application/json"
NPY = "application/x-npy"
PROBLEM = "application/problem+json"

RawHeaders = Sequence[tuple[bytes, bytes]]

_STATUS_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Reply(Response):
    """A successful answer that is encoded already, with headers that need no conversion."""

    def __init__(self, body: bytes, media_type: str, headers: RawHeaders = ()) -> None:
        self.body, self.status_code, self.background = body, 200, None
        length = b"content-length", b"%d" % len(body)
        self.raw_headers = [(b"content-type", media_type.encode()), length, *headers]


def complex_json(values: NDArray[np.complexfloating[Any, Any]]) -> dict[str, NDArray[Any]]:
    """A complex array in the form that JSON carries it."""
    return {"real": values.real.copy(), "imag": values.imag.copy()}


def to_json(content: Any) -> bytes:
    """Encode plain values and NumPy arrays. orjson itself takes contiguous ones only."""
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY, default=np.ndarray.tolist)


async def json_in_turns(items: Iterable[Any], per_turn: int) -> list[orjson.Fragment]:
    """Encode a long list, and give the event loop back after every so many."""
    encoded: list[orjson.Fragment] = []
    for item in items:
        if encoded and len(encoded) % per_turn == 0:
            await asyncio.sleep(0)
        encoded.append(orjson.Fragment(to_json(item)))
    return encoded


def json_response(content: Any) -> Response:
    """An answer that holds plain values and NumPy arrays."""
    return Reply(to_json(content), JSON)


def npy_response(values: NDArray[np.complexfloating[Any, Any]], headers: RawHeaders) -> Response:
    """An answer that holds one array, as complex64."""
    return Reply(_npy_header(values.shape) + values.astype("<c8").tobytes(), NPY, headers)


@functools.lru_cache(maxsize=256)
def _npy_header(shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": shape})
    return header.getvalue()


def problem_response(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    """An RFC 9457 answer."""
    content = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail.encode(errors="backslashreplace").decode(),  # It may quote a lone surrogate.
    }
    return Response(to_json(content), status, headers or _STATUS_HEADERS.get(status), PROBLEM)
