"""The beam sets that a cell keeps, and when one is out of date."""

import functools
import hashlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac import records
from blindbeam.mac.options import Options
from blindbeam.mac.tables import KEPT_PLANS, NOBODY, Table
from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Integers
from blindbeam.phy import Cell

INTERFERERS = 4

SET = np.dtype(
    [
        ("id", "<i8"),
        ("made", "<i8"),  # the cell's count of plans when it entered
        ("named", "<i8"),  # and after the last plan that named it; 0 if none has
        ("noise", "<f8"),  # sigma^2 / P in its design
        ("digest", "<u4"),  # of its weights; 0 if not known
        ("place", "<i4"),  # where its weights are stored
        ("first", "<i4"),  # its first row among the paired users
        ("size", "<i4"),  # how many those are; 0 once it is retired
        ("common_layers", "<i4"),
        ("joint", "<u4"),  # shared with the other cells' sets that it was designed with; 0 if there are none
    ]
)

PAIRED = np.dtype(
    [
        ("user", "<i4"),  # the row of its context, or NOBODY once the user has left or moved
        ("sinr", "<f4", 2),  # of a common and of a private layer, as predicted with all beams on
        ("local", "<f4", 2),  # the per-beam offset of link adaptation in dB, and its variance
        ("factor", "<f4"),  # that offset as a ratio
        ("signal", "<f4"),  # the mean power that its own beam brings it
        ("noise_share", "<f4"),  # of its noise and interference together
        ("leak_shares", "<f4", INTERFERERS),  # likewise, of its strongest interferers
        ("interferers", "u1", INTERFERERS),  # their places in the set
        ("layers", "<i4"),
    ]
)
"""A paired user: one user's beam in one set."""

MAX_SETS = 96

MAX_NEW_SETS = 36
"""How many can enter in one slot."""

PLACES = MAX_SETS + MAX_NEW_SETS * (KEPT_PLANS + 2)
"""How many can be stored at once, with the retired ones that a kept plan still names."""

_FEWEST_SETS = 48
_MAX_WEIGHTS = 2**19  # of the sets in use, unless that would leave too few to cover newcomers
_SNR_TOLERANCE_DB = 3.0
_UNLIMITED = 24, None  # DMRS ports and grants, which stored digests leave out


@dataclass(frozen=True, eq=False)
class BeamSet:
    """Precoders for the whole band, as callers get them. They never change.

    Attributes:
        weights: [users + 1, 2 layers, N], the common beam first; zeros for a layer that is never sent.
    """

    id: int
    users: list[str]
    weights: NDArray[np.complex64]

    @functools.cached_property
    def digest(self) -> int:
        """It tells two sets of one id apart, as there can be after the store has lost a write."""
        return zlib.crc32(self.to_bytes()) or 1

    def to_bytes(self) -> bytes:
        weights = self.weights.astype("<c8", copy=False).tobytes()
        return records.pack(b"BBSW", self.id.to_bytes(8, "little"), records.pack_ids(self.users), weights)

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        with records.unpacking(record, b"BBSW") as (number, ids, data):
            users = records.unpack_ids(ids)
            weights = np.frombuffer(data, "<c8").reshape(len(users) + 1, 2, -1)
        return cls(int.from_bytes(number, "little"), users, weights)


class Place(NamedTuple):
    """Where a set is stored."""

    number: int
    digest: int

    def holds(self, beams: BeamSet | None) -> bool:
        return beams is not None and self.digest in (0, beams.digest)


class Design(NamedTuple):
    """A set that has no id yet. Its `paired` users lack their rows."""

    users: list[str]
    weights: NDArray[np.complex64]
    paired: Table
    common_layers: int
    noise: float
    metric: float  # the sum of its users' rates times their priorities
    joint: int = 0


@dataclass(eq=False)
class Pool:
    """What slots need to know of the sets. Their weights are stored apart.

    Attributes:
        paired: Set by set.
        skipped_id: The last that was passed over, since a caller held it from a state that is lost.
        designed: The cell's count of plans when a design in the background was last begun.
        purpose: A digest of what the sets in use were designed for, at roughly `snr_db`.
    """

    next_id: int = 0
    skipped_id: int = -1
    designed: int = 0
    purpose: int = 0
    snr_db: float = 0.0
    sets: Table = field(default_factory=lambda: np.zeros(0, SET))
    paired: Table = field(default_factory=lambda: np.zeros(0, PAIRED))

    @property
    def set_ids(self) -> Integers:
        """That of each paired user's set."""
        return np.repeat(self.sets["id"], self.sets["size"])

    def places(self, *, after: int = -1, in_use: bool = False) -> dict[int, Place]:
        """Where the sets above an id are stored, by id. Retired ones count unless `in_use`."""
        rows = zip(*(self.sets[name].tolist() for name in ("id", "size", "place", "digest")), strict=True)
        return {
            n: Place(place, digest) for n, size, place, digest in rows if n > after and (size or not in_use)
        }

    def whole_sets(self) -> set[int]:
        """The ids of those in use of which no beam has been given up."""
        ids = self.set_ids
        return set(ids.tolist()).difference(ids[self.paired["user"] == NOBODY].tolist())

    def repurpose(self, cell: Cell, options: Options, plans: int) -> bool:
        """Retire the sets if they were designed for something else, and say whether they were."""
        purpose = _purpose(cell, options.method, options.ecm, options.layers, options.max_users)
        changed = purpose != self.purpose or abs(options.snr_db - self.snr_db) > _SNR_TOLERANCE_DB
        if changed:
            self.purpose, self.snr_db = purpose, options.snr_db
            self.retire(0, plans)
        return changed

    def retire(self, keep: int, plans: int) -> None:
        """Keep at most so many sets in use: those with users that were named or made last.

        A retired set stays listed, without users, for as long as a kept plan names it.
        """
        sets, owners = self.sets, np.repeat(np.arange(len(self.sets)), self.sets["size"])
        in_use = np.bincount(owners, self.paired["user"] != NOBODY, len(sets)) > 0
        by_age = np.argsort(np.where(in_use, -np.maximum(sets["named"], sets["made"]), 1), kind="stable")
        in_use[by_age[keep:]] = False
        sets["size"] *= in_use
        sets["first"] = np.cumsum(sets["size"]) - sets["size"]
        self.sets = sets[in_use | (sets["named"] > max(plans - KEPT_PLANS, 0))]
        self.paired = self.paired[in_use[owners]]

    def add(
        self, designs: Sequence[Design], rows: Mapping[str, int], plans: int, spare: int = 0
    ) -> dict[int, BeamSet]:
        """Make room for these designs, and return them as sets, by the places in which to store them.

        Args:
            spare: How many more sets to keep than usual, for users who may each need one alone.
        """
        room = _MAX_WEIGHTS // max(design.weights.size for design in designs)
        capacity = max(min(max(len(rows) // 4, _FEWEST_SETS) + spare, MAX_SETS, room), MAX_NEW_SETS)
        self.retire(capacity - len(designs), plans)
        taken, first, new, entries = set(self.sets["place"].tolist()), len(self.paired), {}, []
        free = (place for place in range(PLACES) if place not in taken)
        for design, place in zip(designs, free, strict=False):
            size = len(design.users)
            design.paired["user"] = [rows.get(user, NOBODY) for user in design.users]
            new[place] = made = BeamSet(self.next_id, design.users, design.weights)
            about = size, design.common_layers, design.joint
            entries.append((made.id, plans, 0, design.noise, made.digest, place, first, *about))
            first, self.next_id = first + size, self.next_id + 1
        self.sets = np.append(self.sets, np.array(entries, SET))
        self.paired = np.concatenate([self.paired, *(design.paired for design in designs)])
        return new

    def is_whole(self) -> bool:
        """Kernels check no bounds, so every index that they follow must lie within its table."""
        sizes = self.sets["size"]
        return bool(
            sizes.min(initial=0) >= 0
            and sizes.sum() == len(self.paired)
            and (self.sets["first"] == sizes.cumsum() - sizes).all()
            and (self.paired["interferers"] < np.repeat(sizes, sizes)[:, None]).all()
        )


@leaf
def paired_row(sets: Table, paired: Table, set_id: int, user: int) -> int:
    """The row of a user's beam in a set, if that is still in use."""
    for beams in sets:
        if beams["id"] == set_id:
            for row in range(beams["first"], beams["first"] + beams["size"]):
                if paired[row]["user"] == user:
                    return row
    return NOBODY


def _purpose(cell: Cell, *options: object) -> int:
    """A digest of all that beams depend on, but for the estimates and the SNR."""
    band = cell.dl_carrier_hz, cell.resource_blocks, cell.rb_spacing_hz, cell.dl_element_spacing_m or 0
    if (limits := (cell.nr.dmrs_ports, cell.max_grants)) != _UNLIMITED:
        options += limits
    numbers = np.array([*band, *(cell.dl_calibration or ())], "<c16")
    return int.from_bytes(hashlib.sha256(numbers.tobytes() + repr(options).encode()).digest()[:7], "little")
