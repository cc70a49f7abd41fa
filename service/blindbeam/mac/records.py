"""The bytes that the scheduler keeps in the store.

A record is a 4-byte kind and a format version, then its parts, each behind its length. All numbers are
little-endian; lengths and the version are u32.
"""

import struct
from collections.abc import Iterable, Sequence

FORMAT_VERSION = 1

_HEADER = struct.Struct("<4sI")
_LENGTH = struct.Struct("<I")


class RecordError(ValueError):
    """A stored record is damaged, or comes from a release with another format."""


def pack(kind: bytes, *parts: bytes) -> bytes:
    pieces = [_HEADER.pack(kind, FORMAT_VERSION)]
    for part in parts:
        pieces += _LENGTH.pack(len(part)), part
    return b"".join(pieces)


def unpack(record: bytes, kind: bytes, item_sizes: Sequence[int]) -> list[memoryview]:
    """The parts of a record, each a whole number of items of the given size."""
    if len(record) < _HEADER.size or not record.startswith(kind):
        raise RecordError("it is not a scheduler record")
    version = _HEADER.unpack_from(record)[1]
    if version != FORMAT_VERSION:
        raise RecordError(f"it has format version {version}, and this release reads {FORMAT_VERSION}")
    parts, start = [], _HEADER.size
    for item_size in item_sizes:
        length = int.from_bytes(record[start : start + _LENGTH.size], "little")
        start += _LENGTH.size + length
        if start > len(record) or length % item_size:
            raise RecordError("it is cut short")
        parts.append(memoryview(record)[start - length : start])
    return parts


def pack_ids(ids: Iterable[str]) -> bytes:
    return ",".join(ids).encode()


def unpack_ids(part: memoryview) -> list[str]:
    return str(part, "utf-8", "replace").split(",") if part else []
