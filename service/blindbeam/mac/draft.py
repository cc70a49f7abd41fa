"""From a cell's ledger and estimates to the plan of one slot."""

from collections.abc import Mapping, Sequence

import numpy as np

from blindbeam.mac import links
from blindbeam.mac.fairness import PROBE_AFTER, PROBE_EVERY, dues_for
from blindbeam.mac.ledger import Ledger
from blindbeam.mac.mcs import MCS_TABLES, NOT_SENT
from blindbeam.mac.plan import GRANT, HEADROOM, PRIVATE, Beams, Plan, Policy, band_shares
from blindbeam.mac.selection import UNREACHABLE, couple, select
from blindbeam.mac.streams import Group, Streams
from blindbeam.phy import Cell, PathEstimate, estimate_downlink


class Draft:
    """A slot whose users are chosen. `serve` each of its `busy` groups, on any thread, then `finish`.

    Attributes:
        busy: The groups that have users.
        peaks: The rate that each user would have alone, for `Ledger.enter`.
    """

    def __init__(
        self,
        ledger: Ledger,
        estimates: Mapping[str, PathEstimate],
        cell: Cell,
        groups: Sequence[range],
        policy: Policy,
    ) -> None:
        self._users, self._estimates = list(estimates), list(estimates.values())
        self._cell, self._groups, self._policy = cell, list(groups), policy
        self._widths = band_shares(groups)
        self._subbands = np.array([links.subband_of(blocks, cell.resource_blocks) for blocks in groups])
        rows = ledger.open(self._users)
        accounts = ledger.accounts[rows]
        offsets_db = accounts["loops"]["offsets_db"][:, :, self._subbands]
        self._offsets_db = np.ascontiguousarray(offsets_db.transpose(2, 0, 1), np.float64)  # [G, C, 2]
        self._weights = np.zeros((len(groups), len(rows)))
        self._probed = -1
        self.peaks = np.zeros(len(rows))
        if estimates:
            table = MCS_TABLES[policy.mcs_table]
            coupling = couple(self._estimates, cell, groups[len(groups) // 2], policy.snr_db, policy.ecm)
            factors = 10 ** (self._offsets_db[:, :, PRIVATE] / 10)
            snrs = coupling.snrs * factors.mean(axis=0)
            self.peaks = np.log2(1 + snrs).clip(max=table.highest_rate)
            self._weights, self._averages = select(
                coupling,
                factors,
                accounts["average"],
                self._widths,
                max_users=policy.group_limit(cell.antennas),
                levelling=policy.levelling,
                dues=dues_for(snrs, table),
                rates=(table.lowest_rate, table.highest_rate),
            )
            passed_over = accounts["passed_over"] * (coupling.snrs > UNREACHABLE)
            overdue = passed_over.argmax()
            turn, wait = divmod(ledger.plans, PROBE_EVERY)
            if not wait and passed_over[overdue] >= PROBE_AFTER:
                self._probed = turn % len(groups)
                self._weights[self._probed] = np.arange(len(rows)) == overdue
        self.busy: list[int] = np.flatnonzero(self._weights.any(axis=1)).tolist()

    def serve(self, group: int) -> Streams:
        """Precode one group and choose its rates."""
        members = self._weights[group].nonzero()[0]
        estimates = [self._estimates[member] for member in members.tolist()]
        csit = estimate_downlink(estimates, self._cell, self._groups[group], self._policy.ecm)
        weights, averages, offsets_db = (
            values[group, members] for values in (self._weights, self._averages, self._offsets_db)
        )
        selected = Group(csit, weights, averages, offsets_db, self._widths[group], self._policy)
        return selected.probe() if group == self._probed else selected.serve()

    def finish(self, slot: int, served: Sequence[Streams]) -> tuple[Plan, Beams]:
        """Gather the busy groups' streams. Users who were left with none are no part of the plan."""
        groups, members = self._weights.nonzero()
        grants = np.zeros(len(groups), GRANT)
        grants["group"], grants["user"], grants["subband"] = groups, members, self._subbands[groups]
        common = np.zeros((len(self._groups), self._cell.antennas), np.complex64)
        private = common[:0]
        if served:
            grants["mcs"] = np.concatenate([streams.mcs for streams in served])
            grants["predicted_db"] = np.concatenate([streams.predicted_db for streams in served])
            grants["share"] = np.concatenate([streams.shares for streams in served])
            grants["probe"] = np.repeat([s.probe for s in served], [len(s.mcs) for s in served])
            common[self.busy] = [streams.beams[0] for streams in served]
            private = np.concatenate([streams.beams[1:] for streams in served], dtype=np.complex64)
        kept = (grants["mcs"] != NOT_SENT).any(axis=1)
        plan = Plan(
            slot=slot,
            target_bler=self._policy.target_bler,
            mcs_table=self._policy.mcs_table,
            users=self._users,
            groups=self._groups,
            grants=grants[kept],
        )
        return plan, Beams(common * HEADROOM, private[kept] * HEADROOM)
