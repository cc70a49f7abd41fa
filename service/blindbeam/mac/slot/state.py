"""All that the slots of one cell remember."""

from collections.abc import Collection
from typing import Any

import numpy as np

from blindbeam.mac import records
from blindbeam.mac.mu_mimo.design import Demand, DesignRequest, Proposal
from blindbeam.mac.mu_mimo.pool import PAIRED, SET, BeamSet, Pool
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.tables import NOBODY, PRIVATE, Table
from blindbeam.mac.ue import harq
from blindbeam.mac.ue.contexts import UeContexts, newcomer
from blindbeam.numerics.types import Flags


class SlotState(UeContexts):
    """The contexts of all the cell's users, its beam sets, and its transport blocks in flight.

    Attributes:
        roster: The store's count of users and its last deletion, when the contexts last matched its users.
    """

    KIND, NEWCOMER = b"BBSS", newcomer(subbands=1)

    def __init__(self, first_set: int = 0) -> None:
        super().__init__()
        self.pool = Pool(first_set)
        self.tbs = np.zeros(0, harq.TB)
        self.counters = np.zeros(1, harq.COUNTERS)
        self.roster = 0, 0.0

    def enrol(self, users: Collection[str]) -> None:
        """The beams and the transport blocks of those who left go unused."""
        before = self.ids
        super().enrol(users)
        if self.ids is not before:
            rows = np.append(self.rows_of(before), NOBODY)
            for table in self.pool.paired, self.tbs:
                table["user"] = rows[table["user"]]

    def design_request(self, chosen: Flags, options: Options, *, cover: bool = False) -> DesignRequest:
        """One for a shortlist of these users. Later slots change nothing in it."""
        priorities = policy_for(options).design_priorities(self.candidates())
        rows = self.shortlist(np.flatnonzero(chosen), priorities)
        factors = 10 ** (self.ues["offsets_db"][rows, PRIVATE, 0] / 10)
        demands = map(
            Demand, priorities[rows].tolist(), factors.tolist(), self.ues["sounded_s"][rows].tolist()
        )
        return DesignRequest(dict(zip([self.ids[row] for row in rows.tolist()], demands, strict=True)), cover)

    def signals(self, users: Collection[str]) -> dict[str, list[tuple[int, float]]]:
        """For each of these users who is in some set, those sets' ids and its `signal` in them."""
        found: dict[str, list[tuple[int, float]]] = {}
        paired = self.pool.paired
        chosen = np.isin(paired["user"], self.rows_of(users), kind="table") & (paired["user"] != NOBODY)
        columns = (paired["user"], self.pool.set_ids, paired["signal"])
        for row, set_id, signal in zip(*(column[chosen].tolist() for column in columns), strict=True):
            found.setdefault(self.ids[row], []).append((set_id, signal))
        return found

    def admit(self, proposal: Proposal) -> dict[int, BeamSet]:
        """Take in what a designer found. Returns the new sets, by the places in which to store them."""
        self.consider(proposal.users, proposal.peak_rates, proposal.fair_share_rates)
        for user in self.rows.keys() & proposal.sounded_s:
            self.ues["sounded_s"][self.rows[user]] = proposal.sounded_s[user]
        for set_id, user in proposal.moved:
            if (row := self.rows.get(user)) is not None:
                owners = self.pool.paired["user"]
                owners[(self.pool.set_ids == set_id) & (owners == row)] = NOBODY
                self.ues["backlogged"][row] &= row in owners  # Left with none, it counts as a newcomer.
        if proposal.unreachable:
            rows = self.rows_of(proposal.unreachable)
            self.ues["unserved"][rows], self.ues["passed_over"][rows] = False, 0
            harq.give_up(self.tbs, rows, self.counters)
        return self.pool.add(proposal.designs, self.rows, self.plans) if proposal.designs else {}

    def _own_state(self) -> records.State:
        pool = vars(self.pool).copy()
        tables = {name: pool.pop(name) for name in ("sets", "paired")}
        return {"pool": pool, "roster": self.roster}, tables | {"tbs": self.tbs, "counters": self.counters}

    def _restore(self, fields: dict[str, Any], tables: dict[str, Table]) -> None:
        kinds = {"sets": SET, "paired": PAIRED, "tbs": harq.TB, "counters": harq.COUNTERS}
        sets, paired, self.tbs, counters = (
            records.as_table(tables[name], np.zeros(1, dtype)) for name, dtype in kinds.items()
        )
        self.pool, self.counters = Pool(**fields["pool"], sets=sets, paired=paired), counters.reshape(1)
        self.roster = tuple(fields["roster"])
        rows = np.concatenate([paired["user"], self.tbs["user"], [NOBODY]])
        if not (self.pool.is_whole() and rows.min() >= NOBODY and rows.max() < len(self.ids)):
            raise ValueError("an index lies outside its table")
