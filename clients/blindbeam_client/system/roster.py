"""Which cell serves whom."""

from collections.abc import Mapping, Sequence

from blindbeam_client.client import Client
from blindbeam_client.grants import HarqAck

Cells = Mapping[Client, Mapping[str, int]]
"""A client for each cell, with its users and their counts of antennas."""

Buffers = Mapping[str, int] | None
"""The bytes that wait for each user, or None for full buffers."""


class Roster:
    def __init__(self, cells: Cells) -> None:
        self.cell_of = {user: index for index, users in enumerate(cells.values()) for user in users}
        self._cells = len(cells)

    def split(self, buffers: Buffers, acks: Sequence[HarqAck]) -> list[tuple[Buffers, list[HarqAck]]]:
        """Each cell's own."""
        parts: list[tuple[dict[str, int], list[HarqAck]]] = [({}, []) for _ in range(self._cells)]
        for user, size in (buffers or {}).items():
            parts[self.cell_of[user]][0][user] = size
        for ack in acks:
            parts[self.cell_of[ack.user_id]][1].append(ack)
        return [(None if buffers is None else waiting, own) for waiting, own in parts]
