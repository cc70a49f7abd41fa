"""The rate that each paired user could achieve in this slot, and the metric of its bits."""

import math
from typing import Any

import numpy as np

from blindbeam.mac.mu_mimo.pool import INTERFERERS
from blindbeam.mac.nr.mcs import NOT_SENT, highest_mcs
from blindbeam.mac.nr.tbs import tb_size, with_rounding
from blindbeam.mac.slot.context import Slot
from blindbeam.mac.tables import COMMON, NOBODY, PRIVATE, Table
from blindbeam.mac.ue import harq, link_adaptation
from blindbeam.mac.ue.link_adaptation import COMMON_STREAM, NOISE
from blindbeam.numerics.jit import inlined, leaf

RATE = np.dtype(
    [
        ("bits", "<f8"),  # on each resource block; 0 if it has nothing that any width would suit
        ("wanted", "<f8"),  # the bits past which more resource blocks are of no use
        ("metric", "<f8"),  # of a bit
        ("urgency", "<f8"),  # what the first `urgent` bits have besides
        ("urgent", "<f8"),
        ("interference", "<f8"),  # from the cluster's other cells, over the stated noise
        ("sinr", "<f8"),  # as link adaptation corrects it
        ("mcs", "<i4"),  # the highest that this reaches
        ("user", "<i4"),
        ("prbs", "<i4"),  # a width at which it sends a retransmission that needs just that one, or 0
        ("fixed_metric", "<f8"),  # the whole metric of that
        ("on", "?"),  # whether its beam is taken to be sent
        ("retx", "?"),
        ("deadline", "?"),
    ],
    align=True,
)
"""One for each paired user."""

_ENOUGH = 0.6  # of the redundancy that is wanted, for a retransmission to be worth making
_ENOUGH_ALONE = 0.8  # where the user holds nothing of the block
_SOLO_STEP, _LEAST_RATE = 0.05, 0.01
_COMMON_DOUBT = 0.9
_HALF_BAND_VARIANCE, _FADING_VARIANCE = 0.6, 9.0


@leaf
def achievable_rates(slot: Slot, offers: Table, rates: Table) -> None:
    """Fill in each paired user's `RATE`, as if all of its set's users who wait were sent.

    Args:
        offers: As the cluster has filled them in; none if the cell is planned alone.
    """
    for beams in slot.sets:
        turn_on(slot, beams, rates)
        for row in range(beams["first"], beams["first"] + beams["size"]):
            beam, rate = slot.paired[row], rates[row]
            if rate["on"]:
                rate["interference"] = slot.ues[beam["user"]]["interference"]
                if len(offers):
                    rate["interference"] = offers[row]["interference"]
                sinr, share = predicted_sinr(slot, beams, row, rates)
                factors = slot.candidates[beam["user"]]["factors"]
                rate["sinr"] = sinr * (
                    beam["factor"] * factors[beam["layers"]] / (1 + share * (factors[NOISE] - 1))
                )
    for rate in rates:  # In short loops, the processor works on many rows at once.
        if rate["on"]:
            rate["mcs"] = highest_mcs(slot.mcs_table, rate["sinr"])
    for beams in slot.sets:
        neediest, most = NOBODY, -1.0
        for row in range(beams["first"], beams["first"] + beams["size"]):
            beam, rate = slot.paired[row], rates[row]
            rate["bits"] = rate["prbs"] = 0
            rate["retx"] = False
            if rate["on"]:
                _fill(rate, slot, beam, offers[row]["discount"] if len(offers) else 1.0)
                if beams["size"] == 1:
                    _note_solo_rate(slot, beam, rate["mcs"])
            if rate["bits"] > 0 and not rate["retx"] and rate["metric"] > most:
                neediest, most = row, rate["metric"]
        mcs = common_mcs(slot, beams, rates) if beams["common_layers"] and neediest != NOBODY else NOT_SENT
        if mcs != NOT_SENT:
            bits = slot.elements * beams["common_layers"] * slot.mcs_table[mcs]["rate"]
            rates[neediest]["bits"] += _COMMON_DOUBT * bits


@inlined
def turn_on(slot: Slot, beams: Any, rates: Table) -> None:
    """The beams of a set whose users wait, as far as the DMRS ports go."""
    ports = beams["common_layers"]
    for row in range(beams["first"], beams["first"] + beams["size"]):
        user, ports = slot.paired[row]["user"], ports + slot.paired[row]["layers"]
        rates[row]["user"] = user
        rates[row]["on"] = user != NOBODY and slot.candidates[user]["waiting"] and ports <= slot.ports


@inlined
def _fill(rate: Any, slot: Slot, beam: Any, discount: float) -> None:
    """A retransmission comes before new data, if the band could carry enough of it in this set."""
    candidate, layers, mcs = slot.candidates[rate["user"]], beam["layers"], rate["mcs"]
    bits = slot.elements * slot.mcs_table[max(mcs, 0)]["rate"]
    rate["metric"], rate["deadline"] = candidate["last_priority"] * discount, candidate["deadline"]
    rate["urgency"] = rate["urgent"] = 0.0
    if candidate["retx"] != NOBODY:
        tb = slot.tbs[candidate["retx"]]
        late, wanted = harq.lateness(tb, slot.plans), harq.redundancy(tb)
        metric = candidate["priority"] * discount * max(late, 1) * max(tb["bits"] / wanted, 1.0)
        least = 0.0 if late or rate["deadline"] else wanted * (_ENOUGH if tb["heard"] else _ENOUGH_ALONE)
        if mcs == NOT_SENT and least:
            return
        if slot.same_size or harq.must_decode_alone(tb, slot.ues[rate["user"]], slot.plans):
            prbs = _same_size(slot, tb, min(layers, tb["layers"]))
            carried = bits * min(layers, tb["layers"]) * prbs
            if prbs and carried >= least:
                rate["prbs"], rate["fixed_metric"] = prbs, metric * min(carried, wanted)
        elif bits * layers * slot.prbs >= least:
            rate["bits"], rate["wanted"], rate["metric"], rate["retx"] = bits * layers, wanted, metric, True
            return
    if candidate["bits"] and (mcs != NOT_SENT or rate["deadline"]):
        rate["bits"], rate["wanted"] = bits * layers, with_rounding(candidate["bits"])
        if candidate["urgency"]:
            rate["urgency"] = candidate["urgency"] * discount
            rate["urgent"] = min(with_rounding(candidate["urgent_bits"]), rate["wanted"])
        if rate["wanted"] < rate["bits"] * slot.prbs:  # It must fit at the MCS that it will really get.
            variance = beam["local"][1] + narrow_variance(slot, math.ceil(rate["wanted"] / rate["bits"]))
            sinr = rate["sinr"] * link_adaptation.sober_factor(
                slot.ues[rate["user"]], layers, variance, candidate["deviations"]
            )
            rate["bits"] = (
                slot.elements * layers * slot.mcs_table[max(highest_mcs(slot.mcs_table, sinr), 0)]["rate"]
            )


@leaf
def _note_solo_rate(slot: Slot, beam: Any, mcs: int) -> None:
    ue = slot.ues[beam["user"]]
    rate = beam["layers"] * slot.mcs_table[mcs]["rate"] if mcs != NOT_SENT else _LEAST_RATE
    ue["solo_rate"] += (rate - ue["solo_rate"]) * (_SOLO_STEP if ue["solo_rate"] else 1.0)


@leaf
def narrow_variance(slot: Slot, width: int) -> float:
    """That of the SINR in dB on so many resource blocks, about the SINR of the whole band."""
    return min(_HALF_BAND_VARIANCE * (slot.prbs / width - 1), _FADING_VARIANCE)


@leaf
def _same_size(slot: Slot, tb: Any, layers: int) -> int:
    """The width on which a block's MCS gives its size with so many layers, or 0."""
    if not tb["prbs"] or (slot.same_size and layers != tb["layers"]):
        return 0
    prbs = int(tb["prbs"]) * int(tb["layers"]) // layers
    size = tb_size(slot.mcs_table[tb["mcs"]]["rate"], slot.elements * prbs * layers)
    return prbs if prbs <= slot.prbs and size == tb["bits"] else 0


@inlined
def predicted_sinr(slot: Slot, beams: Any, row: int, rates: Table) -> tuple[float, float]:
    """That of a paired user's layers with the beams that are on, and the noise's share of its disturbance."""
    beam = slot.paired[row]
    leaks, noise = 1.0 - beam["noise_share"], beam["noise_share"] * slot.noise / beams["noise"]
    for i in range(INTERFERERS):
        if not rates[beams["first"] + beam["interferers"][i]]["on"]:
            leaks -= beam["leak_shares"][i]
    disturbance = max(noise + leaks, noise, 0.01) + noise * rates[row]["interference"]
    return beam["sinr"][PRIVATE] / disturbance, noise / disturbance


@leaf
def common_sinr(slot: Slot, beams: Any, beam: Any, rate: Any) -> float:
    """That of the common layers at a paired user, whose own beam disturbs them whoever else is off."""
    sinr = beam["sinr"][COMMON] * min(beams["noise"] / slot.noise, 1.0)
    return float(sinr / (1 + beam["noise_share"] * rate["interference"]))


@leaf
def common_mcs(slot: Slot, beams: Any, rates: Table) -> int:
    """The highest that all who are sent can decode."""
    least = math.inf
    for row in range(beams["first"], beams["first"] + beams["size"]):
        if rates[row]["on"]:
            beam, ue = slot.paired[row], slot.ues[rates[row]["user"]]
            variance = ue["covariance"][COMMON_STREAM, COMMON_STREAM] + ue["chance"]
            back_off_db = link_adaptation.back_off_db(ue, COMMON_STREAM, variance, slot.common_deviations)
            factor = 10 ** ((ue["belief_db"][COMMON_STREAM] - back_off_db) / 10)
            share = beam["noise_share"] / (1 + beam["noise_share"] * rates[row]["interference"])
            noise = 1 + share * (slot.candidates[beam["user"]]["factors"][NOISE] - 1)
            least = min(least, common_sinr(slot, beams, beam, rates[row]) * factor / noise)
    return highest_mcs(slot.mcs_table, least)
