"""The steps of a slot on made-up sets: against dense equations, an exhaustive search, and pinned bytes."""

import itertools
import struct

import numpy as np
import pytest

from blindbeam.mac.mcs import MCS_TABLES
from blindbeam.mac.plan import Policy
from blindbeam.mac.records import RecordError
from blindbeam.mac.slot import pool
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.design import Design, Designer, Proposal
from blindbeam.mac.slot.history import PastPlan
from blindbeam.mac.slot.needs import FULL
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.slot.tables import MEMBER
from blindbeam.phy import Cell, Sounding, extract_paths
from tests.service.api.radio import Paths
from tests.service.mac.test_records import record

POLICY = Policy(snr_db=20, levelling=0)
TABLE = MCS_TABLES["qam256"]


def state_of(users):
    """Users of equal weight, whose loops add nothing and who have been served before."""
    state = SlotState.new(0)
    state.enrol([str(user) for user in range(users)])
    state.accounts["average"], state.accounts["backlogged"] = 1, True
    state.accounts["loops"]["offsets_db"] = 0
    return state


def offer(state, mcs_by_user):
    """Add a set without interference, in which these users just reach these MCS."""
    members = np.zeros(len(mcs_by_user), MEMBER)
    members["sinr"][:, 1] = 1.01 * 10 ** (TABLE.thresholds_db[list(mcs_by_user.values())] / 10)
    members["trim"] = members["layers"] = members["noise_share"] = 1
    weights = np.zeros((len(members) + 1, 2, 4), np.complex64)
    design = Design([str(user) for user in mcs_by_user], weights, members, 0, 0.01, 0.0)
    return state.admit(Proposal([design], [], np.zeros(0), np.zeros(0)))


def plan(state, buffers, blocks=51, policy=POLICY):
    return state.allocate(state.plans, state.survey(np.array(buffers), policy), blocks, policy)


def test_the_band_is_shared_nearly_as_well_as_by_trying_every_split():
    shares = []
    for seed in range(60):
        rng, state, blocks = np.random.default_rng(seed), state_of(6), 12
        sets = [{user: rng.integers(2, 26) for user in rng.permutation(6)[:3]} for _ in range(4)]
        for members in sets:
            offer(state, members)
        buffers = np.where(rng.random(6) < 0.3, FULL, rng.integers(0, 600, 6))
        rates = np.array([[TABLE.rates[members.get(user, -1)] for user in range(6)] for members in sets])
        splits = np.array([w for w in itertools.product(range(blocks + 1), repeat=4) if sum(w) == blocks])
        best = np.minimum((132 * splits[:, :, None] * rates).max(axis=1), 8 * buffers).sum(axis=1).max()
        grants = [grant for allocation in plan(state, buffers, blocks) for grant in allocation["grants"]]
        shares.append(
            sum(min(grant["tb_bits"], 8 * buffers[int(grant["user_id"])]) for grant in grants) / best
        )
    assert np.mean(shares) > 0.93
    assert min(shares) > 0.7


@pytest.mark.parametrize("sent", [(0, 1, 2), (0, 1), (2,)])
def test_rates_count_only_the_beams_that_are_on(sent):
    """Users of one path each, whose channels are known, under beams that ignore each other."""
    cell, policy = Cell(antennas=8, reciprocity=1.0), Policy(snr_db=22, method="mrt", levelling=0)
    users = [Paths(np.array([2e-7]), np.array([sine]), np.array([8**-0.5])) for sine in (-0.35, 0.0, 0.33)]
    estimates = {
        str(k): extract_paths(Sounding(one.sounding(64, 8, 60)), cell) for k, one in enumerate(users)
    }
    state = state_of(3)
    (beams,) = state.admit(Designer(estimates, state.accounts, cell, policy).best()).values()
    assert beams.users == ["0", "1", "2"]
    (allocation,) = plan(state, [FULL * (user in sent) for user in range(3)], policy=policy)
    channels = np.array([users[user].downlink(25, 8) for user in sent])
    powers = np.abs(channels @ beams.weights[1:, 0][list(sent)].T) ** 2
    sinrs_db = 10 * np.log10(powers.diagonal() / (10**-2.2 + powers.sum(axis=1) - powers.diagonal()))
    granted_db = TABLE.thresholds_db[[grant["mcs"] for grant in allocation["grants"]]]
    assert state.blocks["excess_db"][: len(sent), 1] + granted_db == pytest.approx(sinrs_db, abs=0.3)


def test_a_failure_teaches_its_own_set_more_than_the_users_others():
    state = state_of(1)
    offer(state, {0: 15})
    offer(state, {0: 14})
    assert plan(state, [FULL])[0]["beams"] == 0
    state.acknowledge([(0, "0", None, False)], 0.1)
    assert state.members["trim"][0] < state.members["trim"][1] == 1


def test_a_block_behind_a_missed_common_one_is_sent_again_and_teaches_nothing():
    state = state_of(1)
    offer(state, {0: 10})
    state.sets["common_layers"], state.members["sinr"][:, 0] = 1, 10
    (allocation,) = plan(state, [FULL])
    assert allocation["common"]["shares"] == {"0": allocation["common"]["tb_bits"]}
    state.acknowledge([(0, "0", False, False)], 0.1)
    common_db, private_db = state.accounts["loops"]["offsets_db"][0, :, 0]
    assert common_db < -3
    assert private_db == 0
    (again,) = plan(state, [0])
    assert (again["common"], again["grants"][0]["transmission"]) == (None, 2)


def test_the_pool_keeps_the_sets_in_use_and_those_that_kept_plans_name():
    state = state_of(2)
    offer(state, {0: 20})
    named = []
    for _ in range(200):
        offer(state, {1: 5})
        state.members["user"][state.sets["first"][-2]] = -1 if state.plans else 0
        named.append([allocation["beams"] for allocation in plan(state, [100, 100])])
        state.head["blocks"] = 0
        assert {0, *itertools.chain(*named[-32:])} <= state.places().keys()
    assert len(state.sets) <= 35
    assert len(set(state.places().values())) == len(state.sets)
    for _ in range(200):
        offer(state, {0: 3, 1: 3})
    assert len(state.places(in_use=True)) == pool.capacity(2, 1)


def slot_record(member_user=0):
    loop = struct.pack("<fB?", -2.5, 7, True)
    return record(
        b"BBSS",
        struct.pack("<2q", 1, 812),  # the count of plans, and the ring of slots
        b"ue1",
        struct.pack("<dfIq", 1.5, 6.25, 3, 1) + 2 * loop + struct.pack("<fd??", 0.5, 1.7e9, True, False),
        struct.pack("<4qdqd4q", 1, 141, 0, 99, 25.0, 1, 0.0, 5000, 9, 1, 0),
        struct.pack("<3qd4i", 140, 0, 1, 0.01, 5, 0, 1, 2),
        struct.pack("<i9f4B2H", member_user, 3, 30, 0.5, 0.25, 0.75, 0.125, 0, 0, 0, 0, 0, 0, 0, 11, 2),
        struct.pack("<3q3i2f3B3?", 812, 0, 140, 0, 36896, 80, 1, 2, 3, 2, 11, True, False, True),
    )


def test_version_1_of_the_state():
    state = SlotState.from_bytes(slot_record())

    def fields(table):
        return {name: table[name][0].tolist() for name in table.dtype.names if name != "loops"}

    assert (state.plans, state.slots, state.rows) == (1, [812], {"ue1": 0})
    assert fields(state.accounts) == {
        "average": 1.5,
        "peak": 6.25,
        "passed_over": 3,
        "considered": 1,
        "due": 0.5,
        "sounded_s": 1.7e9,
        "backlogged": 1,
        "unserved": 0,
    }
    assert fields(state.head) == {
        "blocks": 1,
        "next_set": 141,
        "designed": 0,
        "purpose": 99,
        "snr_db": 25,
        "user_count": 1,
        "last_deletion": 0,
        "acked_bits": 5000,
        "first_acks": 9,
        "first_nacks": 1,
        "lost_blocks": 0,
    }
    assert fields(state.sets) == {
        "id": 140,
        "made": 0,
        "named": 1,
        "noise": 0.01,
        "place": 5,
        "first": 0,
        "size": 1,
        "common_layers": 2,
    }
    assert fields(state.members) == {
        "user": 0,
        "sinr": [3, 30],
        "trim": 0.5,
        "signal": 0.25,
        "noise_share": 0.75,
        "leak_shares": [0.125, 0, 0, 0],
        "interferers": [0] * 4,
        "reports": 11,
        "layers": 2,
    }
    assert fields(state.blocks) == {
        "slot": 812,
        "plan": 0,
        "set": 140,
        "user": 0,
        "bits": 36896,
        "share": 80,
        "excess_db": [1, 2],
        "harq": 3,
        "transmission": 2,
        "mcs": 11,
        "nacked": True,
        "missed_common": False,
        "probe": True,
    }
    assert state.to_bytes() == slot_record()


def test_a_state_that_points_outside_its_tables_is_refused():
    with pytest.raises(RecordError, match="do not fit"):
        SlotState.from_bytes(slot_record(member_user=1))


def test_version_1_of_a_set_and_of_a_plan():
    stored = record(b"BBSW", struct.pack("<q", 140), b"ue1", struct.pack("<8f", *range(8)))
    beams = BeamSet.from_bytes(stored)
    assert (beams.id, beams.users, beams.to_bytes()) == (140, ["ue1"], stored)
    assert beams.weights.tolist() == [[[1j], [2 + 3j]], [[4 + 5j], [6 + 7j]]]
    stored = record(b"BBSG", struct.pack("<2q2d", 812, 2, 1.7e9, 3e-4), b"[]")
    assert PastPlan.from_bytes(stored) == (812, 2, 1.7e9, 3e-4, b"[]")
    assert PastPlan.from_bytes(stored).to_bytes() == stored
