"""A sounding in JSON: `srs` as nested lists of real and imaginary parts, beside the other fields.

A parser holds the interpreter lock until it is done, and with it the event loop. Long arrays are therefore
cut out of a large body, and parsed a few rows at a time.
"""

import struct
from itertools import chain, starmap
from typing import Any, NamedTuple

import numpy as np

from blindbeam.errors import Invalid, TooLarge
from blindbeam.inputs.limits import MAX_AXES, MAX_PILOTS, Array, check_claim
from blindbeam.inputs.parts import from_parts
from blindbeam.inputs.text import checked_utf8, decode_json

_LAYOUT = '{"real": [[...]], "imag": [[...]]}, each [pilots][antennas]'
_PIECE_BYTES = 2**17
_MAX_OTHER_VALUES = 2**18


class _LongList(NamedTuple):
    """A list that is not parsed yet: a body, and the places and signs of the list's brackets in it."""

    body: bytes
    brackets: Array
    steps: Array

    @property
    def start(self) -> int:
        return int(self.brackets[0])

    @property
    def end(self) -> int:
        return int(self.brackets[-1]) + 1

    def lists(self, depth: int) -> list[tuple[int, int]]:
        """The numbers of the opening and closing bracket of each list at this depth; 0 is the outermost."""
        after = np.cumsum(self.steps)
        opening = np.flatnonzero((after == depth + 1) & (self.steps > 0))
        closing = np.flatnonzero((after == depth) & (self.steps < 0))
        return list(zip(opening.tolist(), closing.tolist(), strict=False))

    def part(self, opening: int, closing: int) -> "_LongList":
        return _LongList(self.body, self.brackets[opening : closing + 1], self.steps[opening : closing + 1])


def read_json(body: bytes) -> tuple[Array, dict[str, Any]]:
    """Split a JSON body into its complex `srs` array and the rest of its fields."""
    body, long_lists = _cut_long_lists(checked_utf8(body)) if len(body) > 2 * _PIECE_BYTES else (body, {})
    fields = decode_json(body)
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

    real, imag = (
        _numbers_in_pieces(long_lists.pop(srs[part]), f"srs.{part}")
        if isinstance(srs[part], str) and srs[part] in long_lists
        else _numbers(srs[part], f"srs.{part}")
        for part in ("real", "imag")
    )
    if long_lists:
        raise Invalid(f"the body has a long list of lists outside srs; send the samples as {_LAYOUT}")
    if real.shape != imag.shape:
        raise Invalid(f"srs.real has shape {list(real.shape)} but srs.imag has {list(imag.shape)}")
    return from_parts(real, imag), fields


def _names(fields: dict[str, Any]) -> str:
    return ", ".join(repr(name[:32]) for name in list(fields)[:12]) or "no fields"


def _cut_long_lists(body: bytes) -> tuple[bytes, dict[str, _LongList]]:
    """The body with a name in place of each long list of lists, and the lists by those names."""
    text = np.frombuffer(body, np.uint8)
    brackets = np.flatnonzero((text == ord("[")) | (text == ord("]")))
    whole = _LongList(body, brackets, np.where(text[brackets] == ord("["), 1, -1))
    if whole.steps.sum():
        raise Invalid("the body is not valid JSON: its square brackets do not match; is it cut short?")
    rest, cut, at = [], {}, 0
    for opening, closing in whole.lists(0):
        if closing > opening + 1 and brackets[closing] - brackets[opening] > _PIECE_BYTES:
            name = f"(the list at byte {brackets[opening]})"
            cut[name] = found = whole.part(opening, closing)
            # The line ends stay, so that an error further on is given its right line.
            lines = np.count_nonzero(text[found.start : found.end] == ord("\n"))
            rest += [body[at : found.start], f'"{name}"'.encode(), b"\n" * lines]
            at = found.end
    body = b"".join([*rest, body[at:]])
    if body.count(b",") > _MAX_OTHER_VALUES:
        raise TooLarge(f"the JSON body holds too many values in a flat list; send the samples as {_LAYOUT}")
    return body, cut


def _numbers_in_pieces(text: _LongList, name: str, depth: int = 0) -> Array:
    """As `_numbers`, for a list that is still text."""
    rows = [text.part(*pair) for pair in text.lists(1)[: MAX_PILOTS + 1]]
    if len(rows) > MAX_PILOTS or (not rows and text.body.count(b",", text.start, text.end) >= MAX_PILOTS):
        raise Invalid(f"{name} lists more than {MAX_PILOTS} entries, the most that any axis has")
    if not rows or depth == MAX_AXES:
        return _numbers(_parsed(text.body[text.start : text.end], name) if not rows else None, name)

    ends = [text.start + 1, *(row.end for row in rows)]
    starts = [*(row.start for row in rows), text.end - 1]
    for index, (end, start) in enumerate(zip(ends, starts, strict=True)):
        if text.body[end:start].strip(b" \t\r\n") != (b"," if 0 < index < len(rows) else b""):
            raise Invalid(f"{name} must hold lists with commas between, but does not before {name}[{index}]")

    pieces, first = [], 0
    while first < len(rows):
        last = first
        while last + 1 < len(rows) and rows[last + 1].end - rows[first].start <= _PIECE_BYTES:
            last += 1
        if rows[last].end - rows[first].start > _PIECE_BYTES:
            pieces.append(_numbers_in_pieces(rows[first], f"{name}[{first}]", depth + 1)[None])
        else:
            piece = b"[" + text.body[rows[first].start : rows[last].end] + b"]"
            pieces.append(_numbers(_parsed(piece, f"{name}[{first}] and the rows after it"), name, first))
        if pieces[-1].shape[1:] != pieces[0].shape[1:]:
            raise Invalid(
                f"{name}[{first}] has shape {list(pieces[-1].shape[1:])}, unlike the first; "
                "every row must have the same length"
            )
        check_claim((len(rows), *pieces[0].shape[1:]), is_complex=True, what=name)
        first = last + 1
    return np.concatenate(pieces)


def _parsed(piece: bytes, where: str) -> Any:
    try:
        return decode_json(piece)
    except Invalid as error:
        raise Invalid(f"in {where}, counting from there: {error}") from None


def _numbers(nested: Any, name: str, first_row: int = 0) -> Array:
    """Nested lists as an array. `struct` packs rows faster than NumPy reads them, and takes no text.

    Args:
        first_row: The index that the first row has in `name`.
    """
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
                f"{name}{_subscripts(index, shape[:depth], first_row)} is not a list of {length} "
                "like the first; every row must have the same length"
            )
        if depth < len(shape) - 1:
            rows = list(chain.from_iterable(rows))
    try:
        values = np.frombuffer(b"".join(starmap(struct.Struct(f"{shape[-1]}d").pack, rows)))
    except struct.error:
        raise _not_a_number(rows, shape, name, first_row) from None
    # true and false pack as 1 and 0.
    if ((values == 0) | (values == 1)).any() and bool in set(map(type, chain.from_iterable(rows))):
        raise _not_a_number(rows, shape, name, first_row)
    return values.reshape(shape)


def _not_a_number(rows: list[Any], shape: list[int], name: str, first_row: int) -> Invalid:
    index, value = next(
        (i, value) for i, value in enumerate(chain.from_iterable(rows)) if type(value) not in (int, float)
    )
    where = f"{name}{_subscripts(index, shape, first_row)}"
    if value is None:
        return Invalid(f"{where} is null, which is how NaN and Inf are encoded; send 0 for a missing sample")
    if isinstance(value, str):
        return Invalid(f"{where} is the text {value[:32]!r}; send a number, without quotes")
    return Invalid(f"{where} is a {type(value).__name__}; send a number")


def _subscripts(index: int, shape: list[int], first_row: int) -> str:
    return "".join(f"[{i + first_row * (not axis)}]" for axis, i in enumerate(np.unravel_index(index, shape)))
