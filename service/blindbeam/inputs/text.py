"""Text and JSON as editors, Windows shells and MATLAB write them."""

import codecs
import json
from typing import Any

import numpy as np
import orjson

from blindbeam.errors import Invalid, TooLarge

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, the zero bytes of a first character in ASCII give the encoding away.
_ZERO_PATTERNS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
# A parsed value takes some 50 bytes and a list 100, however short their text is.
_MAX_VALUES = 2**21 + 2**16
_SHORT_BYTES = 1 << 14
_MAX_CONTAINERS = 2**18


def encoding_of(data: bytes) -> str:
    """The Unicode encoding that the first bytes show; UTF-8 where they show none."""
    if data[:2] == b'{"':
        return "utf-8"
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return _ZERO_PATTERNS.get(tuple(byte == 0 for byte in data[:4]), "utf-8")


def decode_text(data: bytes, what: str = "the body") -> str:
    """Decode UTF-8, -16 or -32, with or without a byte-order mark, and end every line with a line feed."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Invalid(
            f"{what} is not {encoding.removesuffix('-sig').upper()} text "
            f"(byte {error.object[error.start]:#04x} on line {line}); save it as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def decode_json(body: bytes) -> Any:
    """Parse JSON in any Unicode encoding, and refuse a field that is given twice.

    `NaN` and `Infinity`, which Python and Octave can write, come through as floats, so that the caller's
    validation can name the field.
    """
    body = checked_utf8(body)
    try:
        document = orjson.loads(body)
        # A short body is quicker to write out again than to walk.
        colons = _count(orjson.dumps(document), ":") if len(body) < _SHORT_BYTES else _colons(document)
        if colons == _count(body, ":"):
            return document
    except (orjson.JSONDecodeError, orjson.JSONEncodeError, RecursionError):
        pass
    return _parse_slowly(decode_text(body))


def checked_utf8(body: bytes) -> bytes:
    """A JSON body as UTF-8, unless it has more values than may be parsed."""
    if encoding_of(body) != "utf-8":
        body = decode_text(body).encode()
    if len(body) > _MAX_CONTAINERS and (
        _count(body, "[") + _count(body, "{") + _count(body, ":") > _MAX_CONTAINERS
        or _count(body, ",") > _MAX_VALUES
    ):
        raise TooLarge("the JSON body holds too many values; send fewer, or send a sounding as .npy")
    return body


def as_list(value: Any) -> Any:
    """Undo MATLAB's `jsonencode`, which writes a list of one as its bare element."""
    return value if value is None or isinstance(value, list | tuple) else [value]


def _count(body: bytes, character: str) -> int:
    if len(body) < 8192:
        return body.count(ord(character))
    return int(np.count_nonzero(np.frombuffer(body, np.uint8) == ord(character)))  # a tenth of count()'s time


def _colons(value: Any) -> int:
    """How many colons the text of `value` has. A text with more had a field that a later one replaced."""
    if isinstance(value, str):
        return value.count(":")
    if isinstance(value, dict):
        return sum(1 + _colons(item) for item in value.values())
    if isinstance(value, list) and value and isinstance(value[0], str | dict):
        return sum(map(_colons, value))
    return 0


def _parse_slowly(text: str) -> Any:
    """The standard parser, which sees repeated fields and takes NaN."""
    if not text.strip():
        raise Invalid("the body is empty; send a JSON object")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats, parse_int=_integer)
        if "\\u" in text:
            json.dumps(document, ensure_ascii=False).encode()  # no answer could quote half a character
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 12, 0) : error.pos + 12]
        raise Invalid(
            f"the body is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}, "
            f"near {near!r}{_advice(text, error.pos)}"
        ) from None
    except UnicodeEncodeError:
        raise Invalid("the body is not valid JSON: a \\u escape is half of a surrogate pair") from None
    except RecursionError:
        raise Invalid("the JSON body is nested too deeply") from None
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise Invalid(f"the field {name[:64]!r} is given twice; send it once")
        fields[name] = value
    return fields


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) <= 20 else float(digits)


def _advice(text: str, position: int) -> str:
    found = text[position : position + 1]
    if found in ("/", "#"):
        return "; JSON has no comments"
    if found in ("'", "\u201c", "\u201d"):
        return '; JSON takes plain double quotes (")'
    if found in ("}", "]") and text[:position].rstrip().endswith(","):
        return "; JSON allows no comma before a closing bracket"
    if found in ("i", "j") and text[position - 1 : position].isdigit():
        return '; write complex arrays as {"real": [...], "imag": [...]}'
    return ""
