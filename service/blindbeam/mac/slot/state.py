"""All that the slots of one cell remember, and the steps of a slot on it."""

import functools
import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from blindbeam.mac import links, records
from blindbeam.mac.fairness import tilt_for
from blindbeam.mac.ledger import Accounts
from blindbeam.mac.mcs import MCS_TABLES, NOT_SENT
from blindbeam.mac.plan import Policy
from blindbeam.mac.slot import harq, pool
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.design import Proposal
from blindbeam.mac.slot.grants import fill_slot
from blindbeam.mac.slot.needs import NEED, survey
from blindbeam.mac.slot.offers import Rules
from blindbeam.mac.slot.tables import BLOCK, HEAD, MEMBER, NOBODY, SET, USER, Table, Tables
from blindbeam.numerics.types import Integers
from blindbeam.phy import Cell

Ack = tuple[int, str, bool | None, bool | None]
"""The slot, the user, and whether it decoded the common and its private block."""

_OUTCOMES = {True: 1, False: 0, None: harq.UNSAID}
_SNR_TOLERANCE_DB = 3.0
_OWN = HEAD, SET, MEMBER, BLOCK


class Survey(NamedTuple):
    """Each user's `NEED`, and the counts that `needs.survey` returns."""

    needs: Table
    waiting: int
    unsettled: int
    urgent: int


@dataclass(eq=False)
class SlotState(Accounts):
    """The accounts of all the cell's users, its beam sets, and the blocks in flight."""

    head: Table = field(default_factory=lambda: np.zeros(1, HEAD))
    sets: Table = field(default_factory=lambda: np.zeros(0, SET))
    members: Table = field(default_factory=lambda: np.zeros(0, MEMBER))
    blocks: Table = field(default_factory=lambda: np.zeros(0, BLOCK))

    @classmethod
    def new(cls, first_set: int) -> Self:
        state = cls(accounts=np.zeros(0, USER))
        state.head["next_set"] = first_set
        return state

    @functools.cached_property
    def ids(self) -> list[str]:
        """The users, by row."""
        return list(self.rows)

    @property
    def tables(self) -> Tables:
        return Tables(self.head, self.accounts, self.sets, self.members, self.blocks)

    @property
    def purpose(self) -> int:
        """A digest of what the sets in use were designed for."""
        return int(self.head[0]["purpose"])

    @property
    def _held_blocks(self) -> Table:
        """The rows of `blocks` that are in use."""
        return self.blocks[: self.head["blocks"].item()]

    @property
    def _set_ids(self) -> Integers:
        """That of each member's set."""
        return np.repeat(self.sets["id"], self.sets["size"]).astype(np.int64, copy=False)

    def places(self, *, after: int = -1, in_use: bool = False) -> dict[int, int]:
        """Where the sets above an id are stored, by id. Retired ones count unless `in_use`."""
        columns = (self.sets[name].tolist() for name in ("id", "place", "size"))
        return {
            n: place for n, place, size in zip(*columns, strict=True) if n > after and (size or not in_use)
        }

    def enrol(self, users: Collection[str]) -> None:
        """Keep accounts for these users and no others. The beams and blocks of those who left go unused."""
        gone, before = self.rows.keys() - users, self.ids
        if not gone and len(users) == len(before):
            return
        self.close(gone)
        self.open([user for user in users if user not in self.rows])
        del self.ids
        rows = np.array([*(self.rows.get(user, NOBODY) for user in before), NOBODY])
        for table in self.members, self._held_blocks:
            table["user"] = rows[table["user"]]

    def acknowledge(self, acks: Sequence[Ack], target_bler: float) -> int:
        """Apply acknowledgements, and return how many matched no grant."""
        if not acks:
            return 0
        row_of = self.rows.get
        rows = [
            (slot, row_of(user, NOBODY), _OUTCOMES[common], _OUTCOMES[own])
            for slot, user, common, own in acks
        ]
        return harq.acknowledge(self.tables, np.array(rows, np.int64), target_bler, np.zeros(1, links.REPORT))

    def aim(self, cell: Cell, policy: Policy) -> None:
        """Retire the sets if they were designed for something else."""
        head, purpose = (
            self.head[0],
            _purpose(cell, policy.method, policy.ecm, policy.layers, policy.max_users),
        )
        if purpose != head["purpose"] or abs(policy.snr_db - head["snr_db"]) > _SNR_TOLERANCE_DB:
            head["purpose"], head["snr_db"] = purpose, policy.snr_db
            self.accounts["backlogged"] = False  # so that nobody waits for the background
            self.retire(keep=0)

    def retire(self, keep: int) -> None:
        """Keep at most so many sets in use."""
        self.sets, self.members = pool.retire(self.sets, self.members, self.plans, keep)

    def admit(self, proposal: Proposal) -> dict[int, BeamSet]:
        """Take in what a designer found. Returns the new sets, by the places in which to store them."""
        rows = np.array([self.rows.get(user, NOBODY) for user in proposal.users], np.int64)
        here = rows != NOBODY
        for name, values in (("peak", proposal.peaks), ("due", proposal.dues)):
            self.accounts[name][rows[here]] = values[here]
        self.accounts["considered"][rows[here]] = self.plans + 1
        for user, time_s in proposal.sounded_s.items():
            if user in self.rows:
                self.accounts["sounded_s"][self.rows[user]] = time_s
        if proposal.moved:
            self._strike(proposal.moved)
        if not proposal.designs:
            return {}
        weights = max(design.weights.size for design in proposal.designs)
        self.retire(pool.capacity(len(self.rows), weights) - len(proposal.designs))
        first_id = self.head["next_set"].item()
        self.sets, self.members, new = pool.add(
            self.sets, self.members, proposal.designs, self.rows, first_id, self.plans
        )
        self.head["next_set"] += len(new)
        return new

    def _strike(self, moved: Sequence[tuple[int, str]]) -> None:
        """Give up these beams. A user left with none gets one as quickly as a newcomer."""
        owners = self._set_ids
        for set_id, user in moved:
            if (row := self.rows.get(user)) is not None:
                self.members["user"][(owners == set_id) & (self.members["user"] == row)] = NOBODY
                self.accounts["backlogged"][row] &= row in self.members["user"]

    def give_up_on(self, users: Collection[str]) -> None:
        """Stop hurrying for users for whom no beam can be designed, and drop the blocks that wait for one."""
        blocks = self._held_blocks
        for row in map(self.rows.__getitem__, users):
            self.accounts["unserved"][row], self.accounts["passed_over"][row] = False, 0
            lost = (blocks["user"] == row) & blocks["nacked"]
            blocks["user"][lost] = NOBODY
            self.head["lost_blocks"] += lost.sum()

    def signals(self, users: Collection[str]) -> dict[str, list[tuple[int, float]]]:
        """For each of these users who is in some set, those sets' ids and its `signal` in them."""
        found: dict[str, list[tuple[int, float]]] = {}
        asked = np.zeros(len(self.rows) + 1, np.bool_)
        asked[[self.rows[user] for user in users if user in self.rows]] = True
        chosen = asked[self.members["user"]]
        columns = (self.members["user"], self._set_ids, self.members["signal"])
        for row, set_id, signal in zip(*(column[chosen].tolist() for column in columns), strict=True):
            found.setdefault(self.ids[row], []).append((set_id, signal))
        return found

    def survey(self, buffers: Integers, policy: Policy) -> Survey:
        """Find what each user needs, from the bytes that wait for it."""
        needs, tilt = (
            np.zeros(len(buffers), NEED),
            tilt_for(self.accounts["average"].copy(), float(policy.levelling)),
        )
        return Survey(needs, *survey(self.tables, buffers, self.plans, tilt, needs))

    def allocate(
        self, slot: int, found: Survey, resource_blocks: int, policy: Policy
    ) -> list[dict[str, Any]]:
        """Fill a slot and enter it. Returns its allocations in the form of the API."""
        room = self.head["blocks"].item() + found.waiting
        if room > len(self.blocks):
            self.blocks = np.frombuffer(
                bytearray(self.blocks.tobytes().ljust(2 * room * BLOCK.itemsize)), BLOCK
            )
        noise, ladder = 10 ** (-policy.snr_db / 10), MCS_TABLES[policy.mcs_table].ladder
        rules = Rules(slot, self.plans, int(resource_blocks), noise, ladder)
        allocations, grants = fill_slot(self.tables, found.needs, rules)
        self.count_plan(slot)
        return _described(allocations.tolist(), grants.tolist(), self.ids)

    def to_bytes(self) -> bytes:
        tables = self.head, self.sets, self.members, self._held_blocks
        return records.pack(b"BBSS", *self._parts(), *[table.tobytes() for table in tables])

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        parts = records.unpack(record, b"BBSS", (8, 1, USER.itemsize, *(dtype.itemsize for dtype in _OWN)))
        state = cls._from_parts(parts[:3], USER)
        state.head, state.sets, state.members, state.blocks = (
            np.frombuffer(bytearray(part), dtype) for part, dtype in zip(parts[3:], _OWN, strict=True)
        )
        if not state._is_whole():
            raise records.RecordError("its parts do not fit together")
        return state

    def _is_whole(self) -> bool:
        """Kernels check no bounds, so every index that they follow must lie within its table."""
        sizes, rows = self.sets["size"], np.concatenate([self.members["user"], self.blocks["user"]])
        return bool(
            self.head["blocks"].tolist() == [len(self.blocks)]
            and sizes.min(initial=0) >= 0
            and sizes.sum() == len(self.members)
            and (self.sets["first"] == sizes.cumsum() - sizes).all()
            and (self.members["interferers"] < np.repeat(sizes, sizes)[:, None]).all()
            and NOBODY <= rows.min(initial=NOBODY) <= rows.max(initial=NOBODY) < len(self.rows)
        )


@functools.lru_cache(maxsize=1024)
def _purpose(cell: Cell, *policy: object) -> int:
    """A digest of all that beams depend on, but for the estimates and the SNR."""
    band = cell.dl_carrier_hz, cell.resource_blocks, cell.rb_spacing_hz, cell.dl_element_spacing_m or 0
    numbers = np.array([*band, *(cell.dl_calibration or ())], "<c16")
    return int.from_bytes(hashlib.sha256(numbers.tobytes() + repr(policy).encode()).digest()[:7], "little")


def _described(
    allocations: Sequence[tuple[int, ...]], grants: Sequence[tuple[int, ...]], ids: Sequence[str]
) -> list[dict[str, Any]]:
    described, first = [], 0
    for first_rb, num_rbs, set_id, count, mcs, layers, bits in allocations:
        own, first = grants[first : first + count], first + count
        common: Mapping[str, object] | None = None
        if mcs != NOT_SENT:
            shares = {ids[user]: share for user, *_, share, _ in own if share}
            common = {"mcs": mcs, "layers": layers, "tb_bits": bits, "shares": shares}
        listed = [
            {
                "user_id": ids[user],
                "harq": harq,
                "transmission": n,
                "mcs": mcs,
                "layers": layers,
                "tb_bits": bits,
            }
            for user, harq, n, mcs, layers, bits, _, _ in own
        ]
        described.append(
            {"first_rb": first_rb, "num_rbs": num_rbs, "beams": set_id, "common": common, "grants": listed}
        )
    return described
