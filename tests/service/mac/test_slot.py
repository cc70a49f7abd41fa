"""The steps of a slot on made-up sets: against dense equations, an exhaustive search, and pinned bytes."""

import itertools
import struct

import numpy as np
import pytest

from blindbeam.mac.mu_mimo.design import propose
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.records import RecordError
from blindbeam.mac.slot.buffers import FULL
from blindbeam.mac.slot.history import PastPlan
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.ue.link_adaptation import COMMON_STREAM, ONE_LAYER
from blindbeam.phy import Cell, Sounding, extract_paths
from blindbeam.phy.cell import Nr
from tests.service.api.radio import Paths
from tests.service.mac.made_up import TABLE, offer, plan, state_of


def record(kind, *parts):
    return kind + b"\x01\x00\x00\x00" + b"".join(struct.pack("<I", len(part)) + part for part in parts)


def test_the_band_is_shared_nearly_as_well_as_by_trying_every_split():
    shares, cell = [], Cell(resource_blocks=12, nr=Nr(max_grants=None))
    for seed in range(60):
        rng, state, prbs = np.random.default_rng(seed), state_of(6, cell), 12
        sets = [{user: rng.integers(2, 26) for user in rng.permutation(6)[:3]} for _ in range(4)]
        for members in sets:
            offer(state, members)
        buffers = np.where(rng.random(6) < 0.3, FULL, rng.integers(0, 600, 6))
        rates = np.array([[TABLE.rates[members.get(user, -1)] for user in range(6)] for members in sets])
        splits = np.array([w for w in itertools.product(range(prbs + 1), repeat=4) if sum(w) == prbs])
        best = np.minimum((132 * splits[:, :, None] * rates).max(axis=1), 8 * buffers).sum(axis=1).max()
        grants = [grant for allocation in plan(state, buffers, cell=cell) for grant in allocation["grants"]]
        shares.append(
            sum(min(grant["tb_bits"], 8 * buffers[int(grant["user_id"])]) for grant in grants) / best
        )
    assert np.mean(shares) > 0.93
    assert min(shares) > 0.7


@pytest.mark.parametrize("sent", [(0, 1, 2), (0, 1), (2,)])
def test_rates_count_only_the_beams_that_are_on(sent):
    """Users of one path each, whose channels are known, under beams that ignore each other."""
    cell, options = Cell(antennas=8, reciprocity=1.0), Options(snr_db=22, method="mrt", levelling=0)
    users = [Paths(np.array([2e-7]), np.array([sine]), np.array([8**-0.5])) for sine in (-0.35, 0.0, 0.33)]
    estimates = {
        str(k): extract_paths(Sounding(one.sounding(64, 8, 60)), cell) for k, one in enumerate(users)
    }
    state = state_of(3, cell, options)
    request = state.design_request(np.ones(3, bool), options)
    (beams,) = state.admit(propose(request, estimates, cell, options, {}, {})).values()
    assert beams.users == ["0", "1", "2"]
    (allocation,) = plan(state, [FULL * (user in sent) for user in range(3)], cell=cell, options=options)
    channels = np.array([users[user].downlink(25, 8) for user in sent])
    powers = np.abs(channels @ beams.weights[1:, 0][list(sent)].T) ** 2
    sinrs_db = 10 * np.log10(powers.diagonal() / (10**-2.2 + powers.sum(axis=1) - powers.diagonal()))
    granted_db = TABLE.thresholds_db[[grant["mcs"] for grant in allocation["grants"]]]
    assert state.tbs["excess_db"] + granted_db == pytest.approx(sinrs_db, abs=0.3)


def test_a_failure_teaches_its_own_set_more_than_the_users_others():
    state = state_of(1)
    offer(state, {0: 15})
    offer(state, {0: 14})
    assert plan(state, [FULL])[0]["beams"] == 0
    plan(state, [0], [{"slot": 0, "user_id": "0", "private": False}])
    assert state.pool.paired["factor"][0] < state.pool.paired["factor"][1] == 1


def test_a_block_behind_a_missed_common_one_is_sent_again_and_teaches_nothing():
    state = state_of(1)
    offer(state, {0: 10})
    state.pool.sets["common_layers"], state.pool.paired["sinr"][:, 0] = 1, 10
    state.ues["covariance"][0, COMMON_STREAM, COMMON_STREAM] = 1
    (allocation,) = plan(state, [FULL])
    assert allocation["common"]["shares"] == {"0": allocation["common"]["tb_bits"]}
    (again,) = plan(state, [0], [{"slot": 0, "user_id": "0", "private": False, "common": False}])
    assert state.ues["belief_db"][0, COMMON_STREAM] < -0.5
    assert state.ues["belief_db"][0, ONE_LAYER] == pytest.approx(0, abs=0.1)
    (first,), (second,) = allocation["grants"], again["grants"]
    assert (again["common"], second["transmission"], second["rv"]) == (None, 2, 0)
    assert (again["num_rbs"], second["dci_mcs"]) == (51, first["mcs"])  # It decodes by itself.


def test_the_pool_keeps_the_sets_in_use_and_those_that_kept_plans_name():
    state = state_of(2)
    offer(state, {0: 20})
    named = []
    for _ in range(200):
        offer(state, {1: 5})
        state.pool.paired["user"][state.pool.sets["first"][-2]] = -1 if state.plans else 0
        named.append([allocation["beams"] for allocation in plan(state, [100, 100])])
        state.tbs = state.tbs[:0]
        assert {0, *itertools.chain(*named[-32:])} <= state.pool.places().keys()
    assert len(state.pool.sets) <= 35
    assert len(set(state.pool.places().values())) == len(state.pool.sets)
    for _ in range(200):
        offer(state, {0: 3, 1: 3})
    assert len(state.pool.places(in_use=True)) == 48


def slot_record(paired_user=0):
    loop = struct.pack("<fB?", -2.5, 7, True)
    return record(
        b"BBSS",
        struct.pack("<2q", 1, 812),  # the count of plans, and the ring of slots
        b"ue1",
        struct.pack("<dfIq", 1.5, 6.25, 3, 1) + 2 * loop + struct.pack("<fd??", 0.5, 1.7e9, True, False),
        struct.pack("<4qdqd4q", 1, 141, 0, 99, 25.0, 1, 0.0, 5000, 9, 1, 0),
        struct.pack("<3qd4i", 140, 0, 1, 0.01, 5, 0, 1, 2),
        struct.pack("<i9f4B2H", paired_user, 3, 30, 0.5, 0.25, 0.75, 0.125, 0, 0, 0, 0, 0, 0, 0, 11, 2),
        struct.pack("<3q3i2f3B3?", 812, 0, 140, 0, 36896, 80, 1, 2, 3, 2, 11, True, False, True),
    )


def test_version_1_of_the_state():
    state = SlotState.from_bytes(SlotState.from_bytes(slot_record()).to_bytes())

    def fields(table):
        return {name: table[name][0].tolist() for name in table.dtype.names}.items()

    assert (state.plans, state.slots, state.rows) == (1, [812], {"ue1": 0})
    assert (
        fields(state.ues)
        >= {
            "average_rate": 1.5,
            "peak_rate": 6.25,
            "passed_over": 3,
            "considered": 1,
            "fair_share_rate": 0.5,
            "sounded_s": 1.7e9,
            "backlogged": 1,
            "unserved": 0,
            "belief_db": [0, -1.5, -1.5, -1.5],
        }.items()
    )
    pool = state.pool
    assert (pool.next_id, pool.designed, pool.purpose, pool.snr_db, state.roster) == (141, 0, 99, 25, (1, 0))
    assert (
        fields(state.counters)
        >= {
            "acked_bits": 5000,
            "first_acks": 9,
            "first_nacks": 1,
            "lost_blocks": 0,
        }.items()
    )
    assert (
        fields(state.pool.sets)
        >= {
            "id": 140,
            "made": 0,
            "named": 1,
            "noise": 0.01,
            "place": 5,
            "first": 0,
            "size": 1,
            "common_layers": 2,
        }.items()
    )
    assert (
        fields(state.pool.paired)
        >= {
            "user": 0,
            "sinr": [3, 30],
            "factor": 0.5,
            "signal": 0.25,
            "noise_share": 0.75,
            "leak_shares": [0.125, 0, 0, 0],
            "interferers": [0] * 4,
            "layers": 2,
        }.items()
    )
    assert (
        fields(state.tbs)
        >= {
            "slot": 812,
            "plan": 0,
            "set": 140,
            "user": 0,
            "bits": 36896,
            "share": 80,
            "common_excess_db": 1,
            "excess_db": 2,
            "harq": 3,
            "transmission": 2,
            "mcs": 11,
            "nacked": True,
            "missed_common": False,
            "probe": True,
        }.items()
    )


def test_a_state_that_points_outside_its_tables_is_refused():
    with pytest.raises(RecordError, match="do not fit"):
        SlotState.from_bytes(slot_record(paired_user=1))


def test_each_version_of_a_set_and_of_a_plan():
    stored = record(b"BBSW", struct.pack("<q", 140), b"ue1", struct.pack("<8f", *range(8)))
    beams = BeamSet.from_bytes(stored)
    assert (beams.id, beams.users, beams.to_bytes()) == (140, ["ue1"], stored)
    assert beams.weights.tolist() == [[[1j], [2 + 3j]], [[4 + 5j], [6 + 7j]]]
    stored = record(b"BBSG", struct.pack("<2q2d", 812, 2, 1.7e9, 3e-4), b"[]")
    assert PastPlan.from_bytes(stored) == (812, 2, 1.7e9, 3e-4, b"[]", b"[]", b"")
    second = b"BBSG\2" + stored[5:] + b"\3\0\0\0[1]"
    assert PastPlan.from_bytes(second) == (812, 2, 1.7e9, 3e-4, b"[]", b"[1]", b"")
    third, plan = (
        b"BBSG\3" + second[5:] + b"\4\0\0\0abcd",
        PastPlan(812, 2, 1.7e9, 3e-4, b"[]", b"[1]", b"abcd"),
    )
    assert (PastPlan.from_bytes(third), plan.to_bytes()) == (plan, third)
