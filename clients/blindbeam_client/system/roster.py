"""Which cell serves whom."""

from collections.abc import Mapping, Sequence

from blindbeam_client.client import Client
from blindbeam_client.grants import Buffer, HarqAck

Cells = Mapping[Client, Mapping[str, int]]
"""A client for each cell, with its users and their counts of antennas."""

Buffers = Mapping[str, Buffer] | None
"""What waits for each user, or None for full buffers."""


def bytes_by_flow(buffer: Buffer) -> dict[str, int]:
    if not isinstance(buffer, Mapping):
        return {"default": buffer}
    return {name: int(one["bytes"]) if isinstance(one, Mapping) else one for name, one in buffer.items()}


class Roster:
    def __init__(self, cells: Cells) -> None:
        self.cell_of = {user: index for index, users in enumerate(cells.values()) for user in users}
        self._cells = len(cells)

    def split(self, buffers: Buffers, acks: Sequence[HarqAck]) -> list[tuple[Buffers, list[HarqAck]]]:
        """Each cell's own."""
        parts: list[tuple[dict[str, Buffer], list[HarqAck]]] = [({}, []) for _ in range(self._cells)]
        for user, size in (buffers or {}).items():
            parts[self.cell_of[user]][0][user] = size
        for ack in acks:
            parts[self.cell_of[ack.user_id]][1].append(ack)
        return [(None if buffers is None else waiting, own) for waiting, own in parts]
