"""What was decided for one slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac import records
from blindbeam.mac.nr.mcs import MCS_TABLES, McsTable, McsTableName
from blindbeam.mac.tables import COMMON, PRIVATE
from blindbeam.numerics.types import Reals

GRANT = np.dtype(
    [
        ("group", "<u2"),
        ("user", "<u2"),  # indexes Plan.users
        ("subband", "u1"),
        ("probe", "?"),  # sent at the lowest MCS to see whether the user is back
        ("mcs", "i1", 2),
        ("reported", "?", 2),
        ("missed_common", "?"),
        ("predicted_db", "<f4", 2),  # the SINR before link adaptation's offset
        ("share", "<f8"),
    ]
)
"""One user's place in one group."""

_HEAD = np.dtype([("slot", "<i8"), ("target_bler", "<f8"), ("mcs_table", "S8")])
_SPAN = np.dtype([("first_rb", "<u2"), ("num_rbs", "<u2")])


def band_shares(groups: Sequence[range]) -> Reals:
    """Each group's share of the band."""
    widths = np.array([len(prbs) for prbs in groups], np.float64)
    return widths / float(widths.sum())


@dataclass(eq=False)
class Plan:
    """The decisions of one slot, without its beams.

    Attributes:
        users: The ids of the users that were considered.
        groups: The resource blocks of each group.
        grants: `GRANT` entries, sorted by group and then by user.
    """

    slot: int
    target_bler: float
    mcs_table: McsTableName
    users: list[str]
    groups: list[range]
    grants: NDArray[np.void]

    @property
    def table(self) -> McsTable:
        return MCS_TABLES[self.mcs_table]

    def bounds(self) -> list[int]:
        """Where each group's grants start, and where the last one's end."""
        return list(self.grants["group"].searchsorted(np.arange(len(self.groups) + 1)).tolist())

    def throughputs(self) -> Reals:
        """What each grant brings its user if decoded, in bit/s/Hz of the whole band."""
        rates = self.table.rates[self.grants["mcs"]]
        own = rates[:, PRIVATE] + rates[:, COMMON] * self.grants["share"]
        throughputs: Reals = own * band_shares(self.groups)[self.grants["group"]]
        return throughputs

    def to_bytes(self) -> bytes:
        head = np.array((self.slot, self.target_bler, self.mcs_table), _HEAD)
        spans = np.array([(prbs.start, len(prbs)) for prbs in self.groups], _SPAN)
        ids = records.pack_ids(self.users)
        return records.pack(b"BBSP", head.tobytes(), ids, spans.tobytes(), self.grants.tobytes())

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        with records.unpacking(record, b"BBSP") as (head, ids, spans, grants):
            slot, target_bler, mcs_table = np.frombuffer(head, _HEAD).tolist()[0]
            groups = [range(first, first + count) for first, count in np.frombuffer(spans, _SPAN).tolist()]
            table = np.frombuffer(bytearray(grants), GRANT)
            return cls(slot, target_bler, mcs_table.decode(), records.unpack_ids(ids), groups, table)


@dataclass(frozen=True, eq=False)
class Beams:
    """The precoders of one plan. They are stored apart from it, since feedback never needs them.

    Attributes:
        common: [groups, N].
        private: [grants, N].
    """

    common: NDArray[np.complex64]
    private: NDArray[np.complex64]

    def to_bytes(self) -> bytes:
        antennas = self.common.shape[1].to_bytes(4, "little")
        arrays = (beams.astype("<c8", copy=False).tobytes() for beams in (self.common, self.private))
        return records.pack(b"BBSB", antennas, *arrays)

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        with records.unpacking(record, b"BBSB") as (antennas, common, private):
            shape = -1, int.from_bytes(antennas, "little")
            return cls(*(np.frombuffer(part, "<c8").reshape(shape) for part in (common, private)))
