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
        encoded: Its allocations as JSON.
    """

    slot: int
    ignored_acks: int
    time_s: float
    service_s: float
    encoded: bytes

    @property
    def allocations(self) -> list[dict[str, Any]]:
        return list(orjson.loads(self.encoded))

    def to_bytes(self) -> bytes:
        return records.pack(b"BBSG", _HEAD.pack(*self[:4]), self.encoded)

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        with records.unpacking(record, b"BBSG") as (head, encoded):
            return cls._make((*_HEAD.unpack(head), bytes(encoded)))
