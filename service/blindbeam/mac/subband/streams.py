"""Which streams one group of resource blocks sends, on which beams and at which rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blindbeam.mac.mu_mimo.design import precode_for
from blindbeam.mac.nr.mcs import NOT_SENT, sinr_db_for
from blindbeam.mac.options import Options
from blindbeam.mac.subband.plan import GRANT
from blindbeam.mac.tables import COMMON, PRIVATE, Table
from blindbeam.mac.ue.contexts import FORGETTING
from blindbeam.numerics.types import Complexes, Reals
from blindbeam.phy import Csit, Precoders, Rates, precode, predict_rates

_NEGLIGIBLE = 0.02
"""A share of the power whose removal is not worth a new prediction."""

_REDESIGN = 0.2
"""Private beams that were designed beside a common one with this much power are poor without it."""


class Streams(NamedTuple):
    """What a group sends to K users."""

    beams: Complexes  # [K + 1, N], the common one first; zeros for a stream that is not sent
    grants: Table  # a `plan.GRANT` for each, but for its place
    metric: float  # the sum of the users' rates times their priorities


@dataclass(frozen=True, eq=False)
class Group:
    """The users who were selected for one group of resource blocks.

    Attributes:
        averages: Their average rates, [K], like their `priorities`.
        offsets_db: Their link adaptation's offsets on this subband, [K, 2].
        width: The group's share of the band.
    """

    csit: Csit
    priorities: Reals
    averages: Reals
    offsets_db: Reals
    width: float
    options: Options

    def serve(self) -> Streams:
        """Precode and choose rates. The common stream is sent only if the group is worth more with it."""
        precoders = precode_for(self.csit, self.priorities, self.options.method, self.options)
        common_power = _powers(precoders.beams[:1]).sum()
        best = self._adapt(precoders, common=True) if common_power > 0 else None
        if common_power > _REDESIGN:
            precoders = precode_for(self.csit, self.priorities, "sdma", self.options)
        plain = self._adapt(precoders, common=False)
        if best is None or best.grants["mcs"][:, COMMON].max() == NOT_SENT or best.metric <= plain.metric:
            best = plain
        return best if best.metric > 0 else self.probe()

    def _adapt(self, precoders: Precoders, *, common: bool) -> Streams:
        """Give each stream its MCS, after handing the power of those that have none to the others."""
        table, beams, predicted_db = self.options.table, precoders.beams, _sinrs_db(precoders.predicted)
        sent = np.empty(len(beams), np.bool_)
        sent[0] = common
        sent[1:] = predicted_db[:, PRIVATE] + self.offsets_db[:, PRIVATE] >= table.thresholds_db[0]
        power = _powers(beams) @ sent
        beams = beams * (sent / np.sqrt(power or 1.0))[:, None]
        if 0 < power < 1 - _NEGLIGIBLE:
            predicted_db = _sinrs_db(predict_rates(self.csit, beams, self.options.snr_db))

        believed_db = predicted_db + self.offsets_db
        grants = _idle(predicted_db)
        mcs, shares = grants["mcs"], grants["share"]
        mcs[:, PRIVATE] = np.where(sent[1:], table.choose(believed_db[:, PRIVATE]).clip(0), NOT_SENT)
        own = table.rates[mcs[:, PRIVATE]]
        if common:
            listeners = sent[1:].copy()
            listeners[self.averages.argmin()] = True
            heard_db = believed_db[listeners, COMMON]
            index = table.choose(heard_db.min(keepdims=True))[0]
            if index != NOT_SENT:
                rate = table.rates[index]
                mcs[listeners, COMMON] = index
                shares[listeners] = share_out(self.averages[listeners], FORGETTING * self.width * rate)
                mcs[(shares == 0) & ~sent[1:], COMMON] = NOT_SENT
                # Whoever misses the common block loses the private one too. A fade is ten times as rare
                # for each 10 dB of margin.
                margins_db = heard_db - table.thresholds_db[index]
                own[listeners] *= 1 - self.options.target_bler * 10 ** (-margins_db / 10)
                own += shares * rate
        return Streams(beams, grants, float(self.priorities @ own))

    def probe(self) -> Streams:
        """Serve the neediest user alone, at the lowest MCS if need be: only feedback can say better."""
        user = int(self.averages.argmin())
        alone = precode(self.csit.take([user]), self.options.snr_db, "mrt")
        beams = np.zeros((len(self.priorities) + 1, alone.beams.shape[1]), np.complex128)
        beams[1 + user] = alone.beams[1]
        predicted_db = np.zeros(self.offsets_db.shape)
        predicted_db[user] = _sinrs_db(alone.predicted)[0]
        index = self.options.table.choose((predicted_db + self.offsets_db)[user])[PRIVATE]
        grants = _idle(predicted_db)
        if beams.any():  # With a reciprocity of 0, the paper's estimate is no direction at all.
            grants["mcs"][user, PRIVATE], grants["probe"] = max(index, 0), index <= 0
        return Streams(beams, grants, 0.0)


def share_out(averages: Reals, amount: float) -> Reals:
    """The fairest shares of `amount`: the lowest averages are levelled up."""
    level = np.min((amount + np.sort(averages).cumsum()) / np.arange(1, len(averages) + 1))
    gifts: Reals = np.maximum(level - averages, 0.0)
    return gifts / float(gifts.sum())


def _idle(predicted_db: Reals) -> Table:
    grants = np.zeros(len(predicted_db), GRANT)
    grants["mcs"], grants["predicted_db"] = NOT_SENT, predicted_db
    return grants


def _powers(beams: Complexes) -> Reals:
    powers: Reals = np.vecdot(beams, beams).real
    return powers


def _sinrs_db(rates: Rates) -> Reals:
    return sinr_db_for(np.array([rates.common_rates, rates.private_rates]).T)
