"""Scheduler records written by one release must be read by the next, so their bytes are pinned here."""

import struct

from blindbeam.mac.subband.plan import Beams, Plan
from blindbeam.mac.subband.state import SubbandState
from blindbeam.mac.tables import COMMON, PRIVATE
from blindbeam.mac.ue.link_adaptation import COMMON_STREAM, ONE_LAYER


def record(kind, *parts):
    return kind + b"\x01\x00\x00\x00" + b"".join(struct.pack("<I", len(part)) + part for part in parts)


def loop(first_db, failed):
    """An offset and a count of reports for each of 16 subbands, and whether there has been a NACK."""
    return struct.pack("<16f16B?", *range(first_db, first_db + 16), *range(16), failed)


STATE = record(
    b"BBSL",
    struct.pack("<3q", 34, 812, 2**53),  # the count of plans, and the ring of slots
    b"ue1",
    struct.pack("<dfIq", 1.5, 6.25, 3, 33) + loop(-20, False) + loop(-2, True),
)
PLAN = record(
    b"BBSP",
    struct.pack("<qd8s", 812, 0.1, b"qam64"),
    b"ue1,7",
    struct.pack("<4H", 0, 4, 4, 3),
    struct.pack("<HHB?2b2??2fd", 1, 0, 9, True, -1, 27, False, True, False, -3.5, 21.0, 0.25),
)
BEAMS = record(b"BBSB", struct.pack("<I", 2), struct.pack("<4f", 1, 2, 3, 4), struct.pack("<4f", 5, 6, 7, 8))


def test_version_1_of_the_state_of_schedule():
    state = SubbandState.from_bytes(SubbandState.from_bytes(STATE).to_bytes())
    assert (state.plans, state.slots, state.rows) == (34, [812, 2**53], {"ue1": 0})
    (ue,) = state.ues
    assert [ue[name] for name in ("average_rate", "peak_rate", "passed_over", "considered")] == [
        1.5,
        6.25,
        3,
        33,
    ]
    means_db = ue["belief_db"][[COMMON_STREAM, ONE_LAYER], None] + ue["locals"][..., 0]
    assert (means_db[COMMON, 1], means_db[PRIVATE, 15]) == (-19 + 1, 13 + 1)


def test_version_1_of_a_plan():
    plan = Plan.from_bytes(PLAN)
    assert (plan.slot, plan.target_bler, plan.mcs_table, plan.users) == (812, 0.1, "qam64", ["ue1", "7"])
    assert plan.groups == [range(4), range(4, 7)]
    assert {name: plan.grants[name][0].tolist() for name in plan.grants.dtype.names} == {
        "group": 1,
        "user": 0,
        "subband": 9,
        "probe": True,
        "mcs": [-1, 27],
        "reported": [False, True],
        "missed_common": False,
        "predicted_db": [-3.5, 21.0],
        "share": 0.25,
    }
    assert plan.to_bytes() == PLAN


def test_version_1_of_beams():
    beams = Beams.from_bytes(BEAMS)
    assert (beams.common.tolist(), beams.private.tolist()) == ([[1 + 2j, 3 + 4j]], [[5 + 6j, 7 + 8j]])
    assert beams.to_bytes() == BEAMS
