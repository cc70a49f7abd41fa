"""All that the slots of one cell remember."""

import secrets
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from blindbeam.mac import kpm, records
from blindbeam.mac.mu_mimo.design import Demand, DesignRequest, Goal, Proposal
from blindbeam.mac.mu_mimo.pool import PAIRED, SET, BeamSet, Pool
from blindbeam.mac.nr.mcs import MCS_TABLES, McsTableName
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot import qos
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.mac.ue import harq, link_adaptation
from blindbeam.mac.ue.contexts import SHORTLIST, newcomer
from blindbeam.mac.ue.link_adaptation import quantile
from blindbeam.numerics.types import Flags, Integers

_COLUMNS = (
    ("sounded_s", "<f8"),  # the time of the estimate that its beams were last checked against
    ("granted", "<i8"),  # the cell's count of plans at its last grant
    ("answered", "<i8"),  # and at its last ACK or NACK
    ("ndis", "<i8"),  # a bit for each HARQ process
    ("interference", "<f4"),  # from the cluster's other cells at its recent grants, over the stated noise
    ("unanswered", "<i4"),  # grants since then that drew neither
    ("guessed", "?"),  # whether its noise has had a guess from the cells that overhear it
    ("backlogged", "?"),  # whether it had data in the last slot
)


class SlotState(qos.QosContexts):
    """The contexts of all the cell's users, its beam sets, and its transport blocks in flight.

    Attributes:
        epoch: Within one, an id never stands for two beam sets.
        answering: Whether the caller has ever acknowledged a grant.
        mcs_table: The one that the transport blocks' MCS are of, if known.
        dropped: What has been given up since the last plan, as the API lists it.
    """

    KIND, NEWCOMER = b"BBSS", newcomer(*_COLUMNS, *qos.COLUMNS)
    NEWCOMER[["weight", "round_trip"]] = 1, 4

    def __init__(self, first_set: int = 0) -> None:
        super().__init__()
        self.pool = Pool(first_set)
        self.counters = np.zeros(1, harq.COUNTERS)
        self.answering = False
        self.mcs_table: McsTableName | None = None
        self.dropped: list[dict[str, object]] = []
        self.new_epoch()

    def new_epoch(self) -> None:
        """It is random, since the last may have been lost, and fits any client's integers."""
        self.epoch = secrets.randbits(30) + 1

    def afresh(self) -> Self:
        """A new state, with only what outlives it outside: the callers' ids of sets, and the phones' NDIs."""
        state = type(self)(self.pool.next_id)
        state.enrol(self.ids)
        state.roster, state.ues["ndis"] = self.roster, self.ues["ndis"]
        harq.release(self.tbs[self.tbs["user"] != NOBODY], state.ues)
        return state

    def use_table(self, name: McsTableName) -> None:
        if name != self.mcs_table:
            harq.change_table(self.tbs, MCS_TABLES[self.mcs_table or name], MCS_TABLES[name])
            self.mcs_table = name

    def drop(self, which: Flags, reason: int = 0) -> None:
        """Give up these transport blocks, for one of `harq.REASONS` or else for their own."""
        gone, self.tbs = self.tbs[which], self.tbs[~which]
        harq.release(gone, self.ues)
        self.count_lost(gone)
        self.counters["lost_blocks"] += len(gone)
        for user, process, bits, own in gone[["user", "harq", "bits", "dropped"]].tolist():
            why = harq.REASONS[own or reason]
            self.dropped.append({"user_id": self.ids[user], "harq": process, "tb_bits": bits, "reason": why})
        for tb in gone[(gone["share"] > 0) & ~np.isnan(gone["common_excess_db"])]:
            self.count(self.ues["first_flow"][tb["user"]] + tb["share_flow"], kpm.LOST, tb["share"] / 8)
            self.drop_share(self.ids[tb["user"]], int(tb["slot"]), int(tb["share"]))

    def drop_share(self, user: str, slot: int, bits: int) -> None:
        """List a user's bits in a slot's common block as lost."""
        self.dropped.append(
            {"user_id": user, "harq": None, "tb_bits": bits, "reason": "common_missed", "slot": slot}
        )

    def _renumber(self, before: Integers) -> None:
        """The beams of those who left go unused."""
        rows = np.full(len(self.ids) + 1, NOBODY)
        rows[before[before != NOBODY]] = np.flatnonzero(before != NOBODY)
        self.drop((rows[self.tbs["user"]] == NOBODY) & (self.tbs["user"] != NOBODY), harq.USER_DELETED)
        for table in self.pool.paired, self.tbs:
            table["user"] = rows[table["user"]]

    def design_request(
        self, chosen: Flags, options: Options, goal: Goal = Goal.BEST, most: int = SHORTLIST
    ) -> DesignRequest:
        """One for a shortlist of these users. Later slots change nothing in it."""
        (rows,) = chosen.nonzero()
        if goal in (Goal.CHECK, Goal.RECALL):
            times_s = zip(rows.tolist(), self.ues["sounded_s"][rows].tolist(), strict=True)
            return DesignRequest({self.ids[row]: Demand(1, 1, 1, 1, time_s) for row, time_s in times_s}, goal)
        alike = goal is Goal.FALLBACK
        priorities = np.ones(len(self.ids)) if alike else self.design_priorities(policy_for(options))
        rows = self.shortlist(rows, priorities, most)
        factors = link_adaptation.factors(self.ues[rows], quantile(options.target_bler))
        if goal is not Goal.JOINT:
            factors[:, link_adaptation.NOISE] += self.ues["interference"][rows]
        demands = np.column_stack([priorities[rows], factors, self.ues["sounded_s"][rows]]).tolist()
        users = [self.ids[row] for row in rows.tolist()]
        return DesignRequest(dict(zip(users, map(Demand._make, demands), strict=True)), goal)

    def signals(self, users: Collection[str]) -> dict[str, list[tuple[int, float]]]:
        """For each of these users who is in some set, those sets' ids and its `signal` in them."""
        found: dict[str, list[tuple[int, float]]] = {}
        paired, named = self.pool.paired, np.zeros(len(self.ids) + 1, np.bool_)
        named[self.rows_of(users)], named[NOBODY] = True, False
        chosen = named[paired["user"]]
        columns = (paired["user"], self.pool.set_ids, paired["signal"])
        for row, set_id, signal in zip(*(column[chosen].tolist() for column in columns), strict=True):
            found.setdefault(self.ids[row], []).append((set_id, signal))
        return found

    def admit(self, proposal: Proposal) -> dict[int, BeamSet]:
        """Take in what a designer found. Returns the new sets, by the places in which to store them."""
        if proposal.users:
            self.consider(proposal.users, proposal.peak_rates, proposal.fair_share_rates)
        for user in self.rows.keys() & proposal.sounded_s:
            self.ues["sounded_s"][self.rows[user]] = proposal.sounded_s[user]
        for user in self.rows.keys() & {user for _, user in proposal.moved}:
            self._give_up_beams(
                self.rows[user], [set_id for set_id, other in proposal.moved if other == user]
            )
        for user in self.rows.keys() & proposal.unheard:
            if not self.ues["guessed"][row := self.rows[user]]:
                self.ues["guessed"][row] = True
                link_adaptation.expect_noise(self.ues[row : row + 1], 1 + proposal.unheard[user])
                self.tbs["kind"][self.tbs["user"] == row] = link_adaptation.OUTDATED
        if proposal.unreachable:
            rows = self.rows_of(proposal.unreachable)
            self.ues["unserved"][rows], self.ues["passed_over"][rows] = False, 0
            self.drop(np.isin(self.tbs["user"], rows) & self.tbs["nacked"], harq.UNREACHABLE)
        return (
            self.pool.add(proposal.designs, self.rows, self.plans, len(self.given))
            if proposal.designs
            else {}
        )

    def _give_up_beams(self, row: int, set_ids: list[int]) -> None:
        """If that is most of a user's, it has moved: the rest go too, and it starts again as a newcomer."""
        own = self.pool.paired["user"] == row
        unfit = own & np.isin(self.pool.set_ids, set_ids)
        if 2 * unfit.sum() > own.sum():
            unfit, self.ues["backlogged"][row], self.ues["guessed"][row] = own, False, False
            self.ues["solo_rate"][row] = 0
            link_adaptation.start(self.ues[row : row + 1])
            self.tbs["kind"][self.tbs["user"] == row] = link_adaptation.OUTDATED
        self.pool.paired["user"][unfit] = NOBODY

    def _own_state(self) -> records.State:
        pool = vars(self.pool).copy()
        tables = {name: pool.pop(name) for name in ("sets", "paired")}
        fields, own = super()._own_state()
        fields |= {
            "pool": pool,
            "epoch": self.epoch,
            "answering": self.answering,
            "mcs_table": self.mcs_table,
            "dropped": self.dropped,
        }
        return fields, tables | own | {"counters": self.counters}

    def _restore(self, fields: dict[str, Any], tables: dict[str, Table]) -> None:
        kinds = {"sets": SET, "paired": PAIRED, "counters": harq.COUNTERS}
        super()._restore(fields, tables)
        sets, paired, counters = (
            records.as_table(tables[name], np.zeros(1, dtype)) for name, dtype in kinds.items()
        )
        self.pool, self.counters = Pool(**fields["pool"], sets=sets, paired=paired), counters.reshape(1)
        self.epoch, self.answering, self.mcs_table = fields["epoch"], fields["answering"], fields["mcs_table"]
        self.dropped = fields.get("dropped", [])
        rows = np.concatenate([paired["user"], self.tbs["user"], [NOBODY]])
        if not (self.pool.is_whole() and rows.min() >= NOBODY and rows.max() < len(self.ids)):
            raise ValueError("an index lies outside its table")
