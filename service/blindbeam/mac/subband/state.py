"""What `/schedule` remembers of a cell, and how plans and their feedback change it."""

import numpy as np

from blindbeam.mac.mu_mimo.pool import PAIRED
from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.subband.plan import Plan
from blindbeam.mac.tables import COMMON, NOBODY, PRIVATE
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.contexts import UeContexts, charge, newcomer
from blindbeam.numerics.types import Flags, Reals

SUBBANDS = 16
"""The fading that a sounding cannot predict differs across the band, so each part has its own offsets."""


class SubbandState(UeContexts):
    KIND, NEWCOMER = b"BBSL", newcomer(SUBBANDS)

    def enter(self, plan: Plan, rates: Reals) -> int:
        """Record a plan with its users' peak and fair-share rates, and return its place in the ring."""
        rows = self.rows_of(plan.users)
        self.consider(plan.users, *rates)
        granted = np.bincount(rows[plan.grants["user"]], plan.throughputs(), len(self.ids))
        charge(self.ues, np.isin(np.arange(len(self.ids)), rows), granted.astype(np.float64))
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
        reports = np.zeros(len(grant), link_adaptation.REPORT)
        reports["user"], reports["stream"], reports["subband"] = rows[grant], stream, grants["subband"][grant]
        reports["excess_db"] = (grants["predicted_db"] - plan.table.thresholds_db[grants["mcs"]])[told]
        reports["paired"], reports["acked"], reports["probe"] = NOBODY, decoded[told], grants["probe"][grant]
        link_adaptation.learn(self.ues, np.zeros(0, PAIRED), reports, (plan.target_bler, plan.target_bler))
        return count
