"""A sounding in JSON: `srs` as nested lists of real and imaginary parts, beside the other fields."""

import re
import struct
import sys
from itertools import chain, starmap
from typing import Any

import numpy as np
import orjson

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_AXES, Array, check_claim
from blindbeam.inputs.parts import from_parts
from blindbeam.inputs.text import decode_json, refuse_repeats

_LAYOUT = '{"real": [[...]], "imag": [[...]]}, each [pilots][antennas]'
_FIELD_NAME = re.compile(rb'"(\w+)"\s*:')
# A parsed value takes some 50 bytes and a list 100, however short their text is.
_MAX_VALUES = 2**21 + 2**16
_MAX_CONTAINERS = 2**18


def read_json(body: bytes) -> tuple[Array, dict[str, Any]]:
    """Split a JSON body into its complex `srs` array and the rest of its fields."""
    fields = _parse(body)
    if not isinstance(fields, dict):
        raise Invalid(f'the JSON body must be an object with "srs": {_LAYOUT}')
    if "srs" not in fields:
        raise Invalid(f'the field "srs" is missing (the body has {_names(fields)}); send it as {_LAYOUT}')
    srs = fields.pop("srs")
    if not isinstance(srs, dict):
        raise Invalid(f"srs must be an object with a real and an imaginary part: {_LAYOUT}")
    if srs.keys() == {"real"}:
        raise Invalid(f"srs has no imaginary part, which has probably been lost; send {_LAYOUT}")
    if srs.keys() != {"real", "imag"}:
        raise Invalid(f'srs has {_names(srs)}; it takes exactly "real" and "imag": {_LAYOUT}')

    real, imag = _numbers(srs["real"], "srs.real"), _numbers(srs["imag"], "srs.imag")
    if real.shape != imag.shape:
        raise Invalid(f"srs.real has shape {list(real.shape)} but srs.imag has {list(imag.shape)}")
    return from_parts(real, imag), fields


def _parse(body: bytes) -> Any:
    """orjson reads samples ten times as quickly as `decode_json`, but only from strict JSON in UTF-8."""
    if len(body) > _MAX_CONTAINERS and (
        sum(map(body.count, b"[{:")) > _MAX_CONTAINERS or body.count(b",") > _MAX_VALUES
    ):
        raise TooLarge("the JSON body holds too many values; send fewer, or send the sounding as .npy")
    try:
        document = orjson.loads(body)
    except orjson.JSONDecodeError:
        return decode_json(body)
    refuse_repeats(name.decode() for name in _FIELD_NAME.findall(body))  # No two objects share a name here.
    return document


def _names(fields: dict[str, Any]) -> str:
    return ", ".join(repr(name[:32]) for name in list(fields)[:12]) or "no fields"


def _numbers(nested: Any, name: str) -> Array:
    """Nested lists as an array. `struct` packs rows faster than NumPy reads them, and takes no text."""
    shape: list[int] = []
    first = nested
    while isinstance(first, list) and len(shape) <= MAX_AXES:
        shape.append(len(first))
        first = first[0] if first else None
    if not shape:
        raise Invalid(f"{name} must be nested lists of numbers, [pilots][antennas]")
    check_claim(shape, is_complex=True, what=name)

    rows = [nested]
    for depth, length in enumerate(shape):
        if set(map(type, rows)) != {list} or set(map(len, rows)) != {length}:
            index = next(i for i, row in enumerate(rows) if not isinstance(row, list) or len(row) != length)
            raise Invalid(
                f"{name}{_subscripts(index, shape[:depth])} is not a list of {length} "
                "like the first; every row must have the same length"
            )
        if depth < len(shape) - 1:
            rows = list(chain.from_iterable(rows))
    try:
        values = np.frombuffer(b"".join(starmap(struct.Struct(f"{shape[-1]}d").pack, rows)))
    except struct.error:
        raise _not_a_number(rows, shape, name) from None
    # true and false pack as 1 and 0.
    if ((values == 0) | (values == 1)).any() and bool in set(map(type, chain.from_iterable(rows))):
        raise _not_a_number(rows, shape, name)
    return values.reshape(shape)


def _not_a_number(rows: list[Any], shape: list[int], name: str) -> Invalid:
    index, value = next(
        (index, value)
        for index, value in enumerate(chain.from_iterable(rows))
        if not (type(value) is float or (type(value) is int and abs(value) <= sys.float_info.max))
    )
    where = f"{name}{_subscripts(index, shape)}"
    if type(value) is int:
        return Invalid(f"{where} is too large for a float; rescale the sounding")
    if value is None:
        return Invalid(f"{where} is null, which is how NaN and Inf are encoded; send 0 for a missing sample")
    if isinstance(value, str):
        return Invalid(f"{where} is the text {value[:32]!r}; send a number, without quotes")
    return Invalid(f"{where} is a {type(value).__name__}; send a number")


def _subscripts(index: int, shape: list[int]) -> str:
    return "".join(f"[{i}]" for i in np.unravel_index(index, shape))
