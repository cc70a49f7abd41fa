"""What the scheduler remembers of a cell: an account per user, and which slots it planned last.

Time is counted in plans. Slot numbers are only names, so they may jump, wrap or start again.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac import links, records
from blindbeam.mac.fairness import FLOOR, FORGETTING
from blindbeam.mac.mcs import NOT_SENT
from blindbeam.mac.plan import COMMON, PRIVATE, Plan
from blindbeam.numerics.types import Flags, Integers, Reals

KEPT_PLANS = 32
"""How many plans can be asked for again and acknowledged: NR's largest count of HARQ processes."""

SHORTLIST = 64
"""The most users whose estimates are weighed for one slot."""

STANDING = [
    ("average", "<f8"),  # throughput, in bit/s/Hz of the whole band
    ("peak", "<f4"),  # the rate if served alone, when last considered
    ("passed_over", "<u4"),  # plans that could have served the user since the last that did
    ("considered", "<i8"),  # the cell's count of plans after the last that considered the user
]
"""The fields with which every kind of account starts. Its `loops` follow."""

ACCOUNT = np.dtype([*STANDING, ("loops", links.LOOP, 2)])


@dataclass(eq=False)
class Accounts:
    """The part of the scheduler's state that does not depend on how slots are filled.

    Attributes:
        rows: Each user's place in `accounts`, in that order.
        slots: A ring of the last slots planned: plan number n is at `n % KEPT_PLANS`.
    """

    rows: dict[str, int] = field(default_factory=dict)
    accounts: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, ACCOUNT))
    plans: int = 0
    slots: list[int] = field(default_factory=list)

    def place_of(self, slot: int) -> int | None:
        """Where in the ring a slot's plan is, if it is still kept."""
        return self.slots.index(slot) if slot in self.slots else None

    def open(self, users: Sequence[str]) -> Integers:
        """The rows of these users, with a new account for each that has none."""
        rows = np.array([self.rows.setdefault(user, len(self.rows)) for user in users], np.int64)
        if len(self.rows) > len(self.accounts):
            accounts = np.zeros(len(self.rows), self.accounts.dtype)
            accounts["loops"] = links.new_loops((1, 2), accounts["loops"].dtype)
            accounts[: len(self.accounts)] = self.accounts
            self.accounts = accounts
        return rows

    def close(self, users: Collection[str]) -> None:
        """Drop these users' accounts."""
        if users:
            kept = [user for user in self.rows if user not in users]
            self.accounts = self.accounts[[self.rows[user] for user in kept]]
            self.rows = {user: row for row, user in enumerate(kept)}

    def shortlist(self, users: Sequence[str]) -> list[str]:
        """At most `SHORTLIST` of these users, chosen without their estimates.

        Half are those that have waited longest for a look, so nobody is forgotten; the others have the
        highest peak rate for their average.
        """
        if len(users) <= SHORTLIST:
            return list(users)
        rows = np.array([self.rows.get(user, -1) for user in users])
        accounts = self.accounts
        considered = np.append(accounts["considered"], 0)[rows]  # Row -1 stands for all newcomers.
        priority = np.append(accounts["peak"] / (accounts["average"] + FLOOR), np.inf)[rows]
        priority[np.argsort(considered, kind="stable")[: SHORTLIST // 2]] = np.inf
        priority[np.append(accounts["passed_over"], 0)[rows].argmax()] = np.inf  # next in line for a probe
        best = np.lexsort((considered, -priority))[:SHORTLIST]
        return [users[index] for index in np.sort(best)]

    def count_plan(self, slot: int) -> int:
        """Give a slot's plan its place in the ring, and return that."""
        place = self.plans % KEPT_PLANS
        self.plans += 1
        self.slots[place : place + 1] = [slot]
        return place

    def _parts(self) -> list[bytes]:
        counters = np.array([self.plans, *self.slots], "<i8")
        return [counters.tobytes(), records.pack_ids(self.rows), self.accounts.tobytes()]

    @classmethod
    def _from_parts(cls, parts: Sequence[memoryview], account: np.dtype[np.void]) -> Self:
        counters, ids, accounts = parts
        rows = {user: row for row, user in enumerate(records.unpack_ids(ids))}
        if not counters or len(rows) * account.itemsize != len(accounts):
            raise records.RecordError("its parts do not fit together")
        plans, *slots = np.frombuffer(counters, "<i8").tolist()
        return cls(rows, np.frombuffer(bytearray(accounts), account), plans, slots)


class Ledger(Accounts):
    """The scheduler's state in a cell whose slots are planned group by group."""

    def enter(self, plan: Plan, peaks: Reals) -> int:
        """Record a plan and charge its users for what it grants.

        They are charged whether or not they decode it. Fairness then needs no feedback, and a user who
        decodes nothing cannot claim more than its share.

        Args:
            peaks: The rate that each of the plan's users would have alone.

        Returns:
            The plan's place in the ring.
        """
        place = self.count_plan(plan.slot)
        rows = self.open(plan.users)
        accounts, members = self.accounts, plan.grants["user"]
        granted = np.bincount(members, plan.throughputs(), len(rows))
        accounts["average"] *= 1 - FORGETTING
        accounts["average"][rows] += FORGETTING * granted
        accounts["peak"][rows] = peaks
        accounts["considered"][rows] = self.plans
        accounts["passed_over"][rows] = np.where(granted > 0, 0, accounts["passed_over"][rows] + 1)
        common = np.bincount(members, plan.grants["mcs"][:, COMMON] != NOT_SENT, len(rows))
        links.relax(accounts["loops"][:, COMMON], rows[common == 0])
        return place

    def acknowledge(self, plan: Plan, reported: Flags, decoded: Flags) -> int:
        """Learn from feedback on a plan, and mark it there so that it counts once.

        Args:
            reported: Per grant and stream, whether the feedback says anything of it, [grants, 2].
            decoded: What it says, [grants, 2].

        Returns:
            How many grants there was news of.
        """
        grants = plan.grants
        sent = grants["mcs"] != NOT_SENT
        news = reported & sent & ~grants["reported"]
        grants["reported"] |= news
        grants["missed_common"] |= news[:, COMMON] & ~decoded[:, COMMON]
        count = int(news.any(axis=1).sum())

        rows = np.array([self.rows.get(user, -1) for user in plan.users], np.int64)[grants["user"]]
        news &= (rows >= 0)[:, None]
        # A private block behind a missed common one never had its chance, and says nothing of its rate.
        news[:, PRIVATE] &= decoded[:, PRIVATE] | ~grants["missed_common"]
        excess_db = grants["predicted_db"] - plan.table.thresholds_db[grants["mcs"]]
        for stream in (COMMON, PRIVATE):
            told = np.flatnonzero(news[:, stream])
            if told.size:
                loops, subbands = self.accounts["loops"][:, stream], grants["subband"][told]
                acked = decoded[told, stream]
                links.learn(loops, rows[told], subbands, excess_db[told, stream], acked, plan.target_bler)
        back = grants["probe"] & news[:, PRIVATE] & decoded[:, PRIVATE]
        if back.any():
            links.restart(self.accounts["loops"][:, PRIVATE], rows[back])
        return count

    def to_bytes(self) -> bytes:
        return records.pack(b"BBSL", *self._parts())

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        return cls._from_parts(records.unpack(record, b"BBSL", (8, 1, ACCOUNT.itemsize)), ACCOUNT)
