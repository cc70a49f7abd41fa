"""From a cell's contexts and estimates to the plan of one slot."""

from collections.abc import Mapping, Sequence

import numpy as np

from blindbeam.mac.mu_mimo.design import HEADROOM
from blindbeam.mac.mu_mimo.pairing import UNREACHABLE, couple, fair_share_rates, pair, peak_rates
from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.subband.plan import GRANT, Beams, Plan, band_shares
from blindbeam.mac.subband.state import SUBBANDS, SubbandState
from blindbeam.mac.subband.streams import Group, Streams
from blindbeam.mac.tables import PRIVATE, join
from blindbeam.mac.ue.contexts import FORGETTING, PROBE_AFTER, PROBE_EVERY
from blindbeam.phy import Cell, PathEstimate, estimate_downlink


class Draft:
    """A slot whose users are chosen. `serve` each of its `busy` groups, on any thread, then `finish`.

    Attributes:
        busy: The groups that have users.
        rates: The users' peak and fair-share rates, for `SubbandState.enter`.
    """

    def __init__(
        self,
        state: SubbandState,
        estimates: Mapping[str, PathEstimate],
        cell: Cell,
        groups: Sequence[range],
        options: Options,
    ) -> None:
        self._users, self._estimates = list(estimates), list(estimates.values())
        self._cell, self._groups, self._options = cell, list(groups), options
        self._widths = band_shares(groups)
        self._subbands = np.array(
            [(g.start + g.stop) * SUBBANDS // (2 * cell.resource_blocks) for g in groups]
        )
        rows = state.rows_of(estimates)
        offsets_db = state.offsets_db(rows, options.target_bler)[:, :, self._subbands]
        self._offsets_db = np.ascontiguousarray(offsets_db.transpose(2, 0, 1), np.float64)  # [G, C, 2]
        self._priorities, self._averages = np.zeros((2, len(groups), len(rows)))  # 0 for those left out
        self._probed = -1
        self.rates = np.zeros((2, len(rows)))
        if estimates:
            coupling = couple(self._estimates, cell, groups[len(groups) // 2], options.snr_db, options.ecm)
            factors, table = 10 ** (self._offsets_db[:, :, PRIVATE] / 10), options.table
            snrs = coupling.snrs * factors.mean(axis=0)
            self.rates[:] = peak_rates(snrs, table), fair_share_rates(snrs, table)
            state.consider(estimates, *self.rates)
            policy, users, most = policy_for(options), state.candidates(), options.most_paired(cell.antennas)
            for group, width in enumerate(self._widths):  # Each knows what those before it granted.
                priorities, self._averages[group] = policy.priorities(users)[rows], users.average_rate[rows]
                rates = pair(coupling, factors[group].copy(), priorities, most, table.span)
                self._priorities[group] = priorities * (rates > 0)
                users.average_rate[rows] += FORGETTING * width * rates
            passed_over = state.ues["passed_over"][rows] * (coupling.snrs > UNREACHABLE)
            turn, wait = divmod(state.plans, PROBE_EVERY)
            if not wait and passed_over.max() >= PROBE_AFTER:
                self._probed = turn % len(groups)
                self._priorities[self._probed] = np.arange(len(rows)) == passed_over.argmax()
        self.busy: list[int] = np.flatnonzero(self._priorities.any(axis=1)).tolist()

    def serve(self, group: int) -> Streams:
        """Precode one group and choose its rates."""
        chosen = self._priorities[group].nonzero()[0]
        estimates = [self._estimates[user] for user in chosen.tolist()]
        csit = estimate_downlink(estimates, self._cell, self._groups[group], self._options.ecm)
        priorities, averages, offsets_db = (
            values[group, chosen] for values in (self._priorities, self._averages, self._offsets_db)
        )
        selected = Group(csit, priorities, averages, offsets_db, self._widths[group], self._options)
        return selected.probe() if group == self._probed else selected.serve()

    def finish(self, slot: int, served: Sequence[Streams]) -> tuple[Plan, Beams]:
        """Gather the busy groups' streams. Users who were left with none are no part of the plan."""
        groups, chosen = self._priorities.nonzero()
        grants = join(np.zeros(0, GRANT), *(streams.grants for streams in served))
        grants["group"], grants["user"], grants["subband"] = groups, chosen, self._subbands[groups]
        common = np.zeros((len(self._groups), self._cell.antennas), np.complex64)
        common[self.busy] = [streams.beams[0] for streams in served] or 0
        private = np.concatenate([common[:0], *(streams.beams[1:] for streams in served)], dtype=np.complex64)
        kept = (grants["mcs"] != NOT_SENT).any(axis=1)
        options = self._options
        plan = Plan(slot, options.target_bler, options.mcs_table, self._users, self._groups, grants[kept])
        return plan, Beams(common * HEADROOM, private[kept] * HEADROOM)
