"""The data that users are offered, their queues, and the ledger of what became of every byte."""

from collections import deque
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from blindbeam_client.arrays import Integers

Kind: TypeAlias = Literal["full", "files", "periodic"]

PACKET_BYTES = {"files": 50_000, "periodic": 1500}

_MOST_PACKETS_A_SLOT = 1000


@dataclass(frozen=True)
class Traffic:
    """What a cell is offered, in equal parts for its users.

    Attributes:
        kind: `full` buffers never run out. `files` arrive as a Poisson process, and `periodic` packets
            evenly, from a random start for each user.
    """

    kind: Kind = "full"
    load_mbit_s: float = 0.0
    packet_bytes: int = 0

    def __str__(self) -> str:
        if self.kind == "full":
            return "full buffers"
        what = "files" if self.kind == "files" else "periodic packets"
        return f"{self.load_mbit_s:.4g} Mbit/s in {what} of {self.packet_bytes} bytes"


class Arrivals:
    """How many packets each user is offered, slot after slot."""

    def __init__(self, traffic: Traffic, users: int, slot_s: float, rng: np.random.Generator) -> None:
        self._kind, self._rng = traffic.kind, rng
        packets = (
            0 if traffic.kind == "full" else traffic.load_mbit_s * 1e6 * slot_s / 8 / traffic.packet_bytes
        )
        if packets > _MOST_PACKETS_A_SLOT:
            raise ValueError(f"that is {packets:.0f} packets a slot; lower --load or raise --packet-bytes")
        self._rate = packets / users
        self._phases = rng.random(users)

    def draw(self) -> Integers:
        """The next slot's, [K]."""
        if self._kind == "files":
            return self._rng.poisson(self._rate, len(self._phases))
        whole, self._phases = np.divmod(self._phases + self._rate, 1)
        return np.asarray(whole, np.int64)


@dataclass(slots=True)
class Packet:
    """A packet or a file. `unsettled` counts its bytes that are neither delivered nor lost."""

    arrival_slot: int
    unsent: int
    unsettled: int
    damaged: bool = False


@dataclass(frozen=True, slots=True)
class Payload:
    """The bytes in one transport block, and the packets that they are parts of."""

    size: int
    parts: list[tuple[Packet, int]]


@dataclass(kw_only=True)
class Ledger:
    """Bytes. Each that was offered is in exactly one of the other four."""

    offered: int = 0
    delivered: int = 0
    lost: int = 0
    queued: int = 0
    in_flight: int = 0


class Queue:
    """One user's data at the base station. A full buffer is offered just what is taken from it."""

    def __init__(self, *, full: bool) -> None:
        self.full = full
        self.offered = self.delivered = self.lost = self.waiting = 0
        self._packets: deque[Packet] = deque()

    @property
    def busy(self) -> bool:
        """Whether the user is waiting for data."""
        return self.full or self.offered > self.delivered + self.lost

    def offer(self, slot: int, size: int) -> None:
        self._packets.append(Packet(slot, size, size))
        self.offered += size
        self.waiting += size

    def take(self, room: int) -> Payload:
        """The oldest bytes, up to `room`. The rest of a transport block is padding."""
        if self.full:
            self.offered += room
            return Payload(room, [])
        size = left = min(room, self.waiting)
        parts = []
        while left:
            packet = self._packets[0]
            part = min(left, packet.unsent)
            parts.append((packet, part))
            packet.unsent -= part
            left -= part
            if not packet.unsent:
                self._packets.popleft()
        self.waiting -= size
        return Payload(size, parts)

    def settle(self, payload: Payload, *, delivered: bool) -> list[Packet]:
        """Count a payload's bytes as delivered or as lost, and return the packets that this finishes."""
        if delivered:
            self.delivered += payload.size
        else:
            self.lost += payload.size
        for packet, part in payload.parts:
            packet.unsettled -= part
            packet.damaged |= not delivered
        return [packet for packet, _ in payload.parts if not packet.unsettled]

    def count_queued(self) -> int:
        """The bytes not yet sent, counted from the packets themselves."""
        return sum(packet.unsent for packet in self._packets)
