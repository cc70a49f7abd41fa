"""A set of beams, as callers get it and as it is stored."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac import records


@dataclass(frozen=True, eq=False)
class BeamSet:
    """Precoders for the whole band. They never change.

    Attributes:
        weights: [users + 1, 2 layers, N], the common beam first; zeros for a layer that is never sent.
    """

    id: int
    users: list[str]
    weights: NDArray[np.complex64]

    def to_bytes(self) -> bytes:
        weights = self.weights.astype("<c8", copy=False).tobytes()
        return records.pack(b"BBSW", self.id.to_bytes(8, "little"), records.pack_ids(self.users), weights)

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        number, ids, weights = records.unpack(record, b"BBSW", (8, 1, 8))
        users = records.unpack_ids(ids)
        if len(weights) % (16 * (len(users) + 1)):
            raise records.RecordError("its parts do not fit together")
        shape = len(users) + 1, 2, -1
        return cls(int.from_bytes(number, "little"), users, np.frombuffer(weights, "<c8").reshape(shape))
