import numpy as np
import pytest

from blindbeam.mac.nr.mcs import NOT_SENT
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.records import RecordError
from blindbeam.mac.subband.plan import GRANT, Beams, Plan
from blindbeam.mac.subband.state import SubbandState
from blindbeam.mac.tables import KEPT_PLANS
from blindbeam.mac.ue.contexts import SHORTLIST


def state_of(users):
    state = SubbandState()
    state.enrol(users)
    return state


def plan_for(users, served, slot=0, mcs=(NOT_SENT, 10)):
    """One group, whose predictions sit just over what the rates need."""
    grants = np.zeros(len(served), GRANT)
    grants["user"], grants["mcs"], grants["share"] = served, mcs, 1 / max(len(served), 1)
    plan = Plan(slot=slot, target_bler=0.1, mcs_table="qam256", users=users, groups=[range(4)], grants=grants)
    grants["predicted_db"] = plan.table.thresholds_db[grants["mcs"]] + 2.5
    return plan


def moves(mcs, *batches):
    """The sign of each offset's move after feedback (common, private) on one grant, and the news counted."""
    state, plan = state_of(["a"]), plan_for(["a"], [0], mcs=mcs)
    state.enter(plan, np.ones((2, 1)))
    before, counts = state.ues["locals"][0, :, 0, 0].copy(), []
    for flags in batches:
        plan = Plan.from_bytes(plan.to_bytes())
        reported, decoded = np.array([[flag is not None for flag in flags]]), np.array([flags], bool)
        counts.append(state.acknowledge(plan, reported, decoded))
    return np.sign(state.ues["locals"][0, :, 0, 0] - before).tolist(), counts


@pytest.mark.parametrize(
    ("mcs", "batches", "signs", "counts"),
    [
        ((3, 10), [(True, True)], [1, 1], [1]),
        ((3, 10), [(True, False)], [1, -1], [1]),
        ((3, 10), [(False, False)], [-1, 0], [1]),
        ((3, 10), [(False, None), (None, False)], [-1, 0], [1, 1]),
        ((3, 10), [(True, True), (False, False)], [1, 1], [1, 0]),
        ((3, 10), [(None, None)], [0, 0], [0]),
        ((NOT_SENT, 10), [(False, False)], [0, -1], [1]),
        ((3, NOT_SENT), [(True, False)], [1, 0], [1]),
    ],
)
def test_feedback_moves_only_the_offset_that_it_speaks_of_and_only_once(mcs, batches, signs, counts):
    assert moves(mcs, *batches) == (signs, counts)


def test_averages_follow_the_granted_rates_and_fade_when_idle():
    state = state_of(["a", "b", "c"])
    for slot in range(700):
        plan = plan_for(["a", "b", "c"], [0, 1], slot, mcs=(3, 10))
        state.enter(plan, np.ones((2, 3)))
    rate = plan.table.rates[3] / 2 + plan.table.rates[10]
    assert state.ues["average_rate"] == pytest.approx([rate, rate, 0], rel=2e-3)
    assert state.ues["passed_over"].tolist() == [0, 0, 700]
    for slot in range(100):
        state.enter(plan_for([], [], slot), np.ones((2, 0)))
    assert state.ues["average_rate"][0] == pytest.approx(rate / np.e, rel=0.02)


def test_feedback_for_a_user_who_has_left_touches_nobody_else():
    state, plan = state_of(["a", "b"]), plan_for(["a", "b"], [0])
    state.enter(plan, np.ones((2, 2)))
    state.enrol(["b"])
    before = state.to_bytes()
    state.acknowledge(plan, np.ones((1, 2), bool), np.zeros((1, 2), bool))
    assert (state.to_bytes(), state.rows) == (before, {"b": 0})


def test_a_full_cell_is_all_considered_in_turn_and_its_record_stays_small():
    state, seen = state_of(users := [f"{index:064}" for index in range(4096)]), []
    for slot in range(200):
        priorities = policy_for(Options()).priorities(state.candidates())
        seen.append([users[row] for row in state.shortlist(np.arange(4096), priorities)])
        assert len(seen[-1]) == SHORTLIST
        # Nobody is ever served, and the first users always look the most deserving.
        state.enter(plan_for(seen[-1], [], slot), np.array([[1 / (1 + int(user)) for user in seen[-1]]] * 2))
    assert set().union(*seen[:64]) == set().union(*seen[64:]) == set(users)
    assert set(users[:16]) <= set(seen[-1])
    assert len(state.slots) == KEPT_PLANS
    assert len(state.to_bytes()) < 2 * 2**20


@pytest.fixture
def records():
    state, plan = state_of(["a", "b"]), plan_for(["a", "b"], [1], slot=2**53)
    state.enter(plan, np.ones((2, 2)))
    beams = Beams(np.ones((1, 3), np.complex64), np.full((1, 3), 1j, np.complex64))
    return {type(item): item.to_bytes() for item in (state, plan, beams)}


@pytest.mark.parametrize("kind", [SubbandState, Plan, Beams])
def test_records_come_back_whole_and_damage_or_another_version_is_named(records, kind):
    record = records[kind]
    assert kind.from_bytes(record).to_bytes() == record
    with pytest.raises(RecordError, match="format version 3"):
        kind.from_bytes(record[:4] + b"\x03" + record[5:])
    for length in range(len(record)):
        with pytest.raises(RecordError):
            kind.from_bytes(record[:length])


def test_a_policys_own_state_is_stored_and_follows_its_users():
    state = state_of(["a", "b"])
    state.candidates().state["credit"] += [1, 2]
    state = SubbandState.from_bytes(state.to_bytes())
    state.enrol(["c", "b"])
    assert state.candidates().state["credit"].tolist() == [0, 2]


def test_a_column_that_a_record_lacks_starts_as_a_newcomers(monkeypatch):
    state = state_of(["a"])
    state.ues["average_rate"] = 3
    with monkeypatch.context() as patch:
        patch.setattr(state, "ues", np.array([(7, 3.0)], [("unknown", "u1"), ("average_rate", "<f4")]))
        record = state.to_bytes()
    assert SubbandState.from_bytes(record).to_bytes() == state.to_bytes()
