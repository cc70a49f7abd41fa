"""What is kept of a slot that has been planned, so that it can be asked for again or looked at."""

import struct
from typing import Any, NamedTuple, Self

import orjson

from blindbeam.mac import records

_HEAD = struct.Struct("<qqdd")


class PastPlan(NamedTuple):
    """One slot's answer, without the weights.

    Attributes:
        time_s: When it was planned, by the store's clock.
        service_s: How long the service had been at the request by then.
        encoded: Its allocations as JSON, like the transport blocks that were `dropped`.
    """

    slot: int
    ignored_acks: int
    time_s: float
    service_s: float
    encoded: bytes
    dropped: bytes = b"[]"

    @property
    def allocations(self) -> list[dict[str, Any]]:
        return list(orjson.loads(self.encoded))

    def to_bytes(self) -> bytes:
        """Version 2 adds `dropped`, and is written only if there are any."""
        parts = self[4:5] if self.dropped == b"[]" else self[4:]
        return records.pack(b"BBSG", _HEAD.pack(*self[:4]), *parts, version=len(parts))

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        with records.unpacking(record, b"BBSG", 2) as (head, *parts):
            return cls(*_HEAD.unpack(head), *map(bytes, parts))
