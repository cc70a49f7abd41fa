"""What `/schedule` remembers of a cell, and how plans and their feedback change it."""

import numpy as np

from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.subband.plan import Plan
from blindbeam.mac.tables import COMMON, NOBODY, PRIVATE, Table, take
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.contexts import UeContexts, charge, newcomer
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Flags, Integers, Reals

SUBBANDS = 16
"""The fading that a sounding cannot predict differs across the band, so each part has its own offsets."""


_WEIGHT = 0.3  # of a report, since those of one slot have much in common
_MOST_DOUBT = 1.0  # the variance that a margin allows for the belief; more would leave newcomers unserved
_KINDS = link_adaptation.COMMON_STREAM, link_adaptation.ONE_LAYER  # by stream
REPORT = np.dtype(
    [*link_adaptation.REPORT, ("user", "<i8"), ("stream", "<i8"), ("subband", "<i8"), ("acked", "?")]
)


class SubbandState(UeContexts):
    KIND, NEWCOMER = b"BBSL", newcomer(("locals", "<f4", (2, SUBBANDS, 2)))
    NEWCOMER["locals"] = 0.0, link_adaptation.SUBBAND_VARIANCE

    def offsets_db(self, rows: Integers, target: float) -> Reals:
        """What to add to these users' predicted SINRs, to meet an error rate, [users, streams, subbands]."""
        return _offsets_db(take(self.ues, rows), link_adaptation.quantile(target))

    def enter(self, plan: Plan, rates: Reals) -> int:
        """Record a plan with its users' peak and fair-share rates, and return its place in the ring."""
        rows = self.rows_of(plan.users)
        self.consider(plan.users, *rates)
        granted = np.bincount(rows[plan.grants["user"]], plan.throughputs(), len(self.ids))
        charge(self.ues, np.isin(np.arange(len(self.ids)), rows), granted.astype(np.float64), self.plans)
        return self.end_slot(plan.slot)

    def acknowledge(self, plan: Plan, reported: Flags, decoded: Flags) -> int:
        """Learn from feedback on a plan, and mark it there so that it counts once.

        Args:
            reported: Per grant and stream, whether the feedback says anything of it, [grants, 2].
            decoded: What it says, [grants, 2].

        Returns:
            How many grants there was news of.
        """
        grants = plan.grants
        news = reported & (grants["mcs"] != NOT_SENT) & ~grants["reported"]
        grants["reported"] |= news
        grants["missed_common"] |= news[:, COMMON] & ~decoded[:, COMMON]
        count = int(news.any(axis=1).sum())

        rows = self.rows_of(plan.users)[grants["user"]]
        # A private stream behind a missed common one never had its chance, and says nothing of its rate.
        news[:, PRIVATE] &= decoded[:, PRIVATE] | ~grants["missed_common"]
        told = grant, stream = np.nonzero(news & (rows != NOBODY)[:, None])
        reports, mcs = np.zeros(len(grant), REPORT), grants["mcs"][told]
        reports["user"], reports["stream"], reports["subband"] = rows[grant], stream, grants["subband"][grant]
        reports["excess_db"] = grants["predicted_db"][told] - plan.table.thresholds_db[mcs]
        reports["kind"], reports["acked"], reports["probe"] = (
            np.take(_KINDS, stream),
            decoded[told],
            grants["probe"][grant],
        )
        reports["aimed"] = ~reports["probe"] & (plan.table.rates[mcs] < plan.table.highest_rate)
        learn(self.ues, reports, plan.target_bler)
        return count


@kernel
def learn(ues: Table, reports: Table, target: float) -> None:
    for report in reports:
        ue = ues[report["user"]]
        local = ue["locals"][report["stream"]][report["subband"]]
        link_adaptation.learn(ue, local, report, report["acked"], target, _WEIGHT)


@kernel
def _offsets_db(ues: Table, deviations: float) -> Reals:
    out, report = np.empty((len(ues), 2, SUBBANDS)), np.zeros(1, REPORT)[0]
    for row, stream, subband in np.ndindex(out.shape):
        report["kind"], ue = _KINDS[stream], ues[row]
        mean_db, variance, _ = link_adaptation.believed_db(ue, ue["locals"][stream][subband], report)
        variance = min(variance, ue["chance"] + _MOST_DOUBT)
        out[row, stream, subband] = mean_db - link_adaptation.back_off_db(
            ue, report["kind"], variance, deviations
        )
    return out
