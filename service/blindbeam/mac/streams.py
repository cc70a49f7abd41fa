"""Which streams one group of blocks sends, on which beams and at which rates."""

from dataclasses import dataclass

import numpy as np

from blindbeam.mac.fairness import FORGETTING, share_out
from blindbeam.mac.mcs import MCS_TABLES, NOT_SENT, sinr_db_for
from blindbeam.mac.plan import COMMON, PRIVATE, Policy
from blindbeam.numerics.types import Complexes, Integers, Reals
from blindbeam.phy import METHODS, Csit, PrecoderOptions, Rates, precode, predict_rates

_NEGLIGIBLE = 0.02
"""A share of the power whose removal is not worth a new prediction."""

_REDESIGN = 0.2
"""Private beams that were designed beside a common one with this much power are poor without it."""


@dataclass(frozen=True, eq=False)
class Streams:
    """What a group sends to K users. Arrays of [K, 2] hold the common stream, then the private one.

    Attributes:
        beams: [K + 1, N], the common one first; zeros for a stream that is not sent.
        predicted_db: The SINRs before the outer loops' offsets, [K, 2].
        mcs: [K, 2]; both are `NOT_SENT` for a user who gets nothing.
        shares: Whose bits the common stream carries, [K].
        worth: The fairness-weighted rate.
        probe: Whether this is a try at the lowest MCS, to see if the user is back.
    """

    beams: Complexes
    predicted_db: Reals
    mcs: Integers
    shares: Reals
    worth: float
    probe: bool = False


@dataclass(frozen=True, eq=False)
class Group:
    """The users who were selected for one group of blocks.

    Attributes:
        weights: Their fairness weights, [K].
        averages: Their throughputs so far, [K].
        offsets_db: Their outer loops' offsets on this subband, [K, 2].
        width: The group's share of the band.
    """

    csit: Csit
    weights: Reals
    averages: Reals
    offsets_db: Reals
    width: float
    policy: Policy

    def serve(self) -> Streams:
        """Precode and choose rates. The common stream is sent only if the group is worth more with it."""
        beams, rates = self._precode(self.policy.method)
        common_power = _powers(beams[:1]).sum()
        best = self._adapt(beams, rates, common=True) if common_power > 0 else None
        if common_power > _REDESIGN:
            beams, rates = self._precode("sdma")
        plain = self._adapt(beams, rates, common=False)
        if best is None or best.mcs[:, COMMON].max() == NOT_SENT or best.worth <= plain.worth:
            best = plain
        return best if best.worth > 0 else self.probe()

    def _precode(self, method: str) -> tuple[Complexes, Rates]:
        weights = self.weights if METHODS[method].optimises else None
        options = PrecoderOptions(weights=weights, max_iterations=self.policy.max_iterations)
        precoders = precode(self.csit, self.policy.snr_db, method, options)
        return precoders.beams, precoders.predicted

    def _adapt(self, beams: Complexes, rates: Rates, *, common: bool) -> Streams:
        """Give each stream its MCS, after handing the power of those that have none to the others."""
        table = MCS_TABLES[self.policy.mcs_table]
        predicted_db = _sinrs_db(rates)
        sent = np.empty(len(beams), np.bool_)
        sent[0] = common
        sent[1:] = predicted_db[:, PRIVATE] + self.offsets_db[:, PRIVATE] >= table.thresholds_db[0]
        power = _powers(beams) @ sent
        beams = beams * (sent / np.sqrt(power or 1.0))[:, None]
        if 0 < power < 1 - _NEGLIGIBLE:
            predicted_db = _sinrs_db(predict_rates(self.csit, beams, self.policy.snr_db))

        believed_db = predicted_db + self.offsets_db
        mcs = np.full(predicted_db.shape, NOT_SENT)
        mcs[:, PRIVATE] = np.where(sent[1:], table.choose(believed_db[:, PRIVATE]).clip(0), NOT_SENT)
        own = table.rates[mcs[:, PRIVATE]]
        shares = np.zeros(len(own))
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
                own[listeners] *= 1 - self.policy.target_bler * 10 ** (-margins_db / 10)
                own += shares * rate
        return Streams(beams, predicted_db, mcs, shares, float(self.weights @ own))

    def probe(self) -> Streams:
        """Serve the neediest user alone, at the lowest MCS if need be: only feedback can say better."""
        user = int(self.averages.argmin())
        alone = precode(self.csit.take([user]), self.policy.snr_db, "mrt")
        beams = np.zeros((len(self.weights) + 1, alone.beams.shape[1]), np.complex128)
        beams[1 + user] = alone.beams[1]
        predicted_db = np.zeros(self.offsets_db.shape)
        predicted_db[user] = _sinrs_db(alone.predicted)[0]
        index = MCS_TABLES[self.policy.mcs_table].choose((predicted_db + self.offsets_db)[user])[PRIVATE]
        mcs = np.full(predicted_db.shape, NOT_SENT)
        if beams.any():  # With a reciprocity of 0, the paper's estimate is no direction at all.
            mcs[user, PRIVATE] = max(index, 0)
        return Streams(beams, predicted_db, mcs, np.zeros(len(mcs)), 0.0, probe=index <= 0)


def _powers(beams: Complexes) -> Reals:
    powers: Reals = np.vecdot(beams, beams).real
    return powers


def _sinrs_db(rates: Rates) -> Reals:
    return sinr_db_for(np.array([rates.common_rates, rates.private_rates]).T)
