import numpy as np
import pytest

from blindbeam.mac.ledger import KEPT_PLANS, SHORTLIST, Ledger
from blindbeam.mac.mcs import NOT_SENT
from blindbeam.mac.plan import GRANT, Beams, Plan
from blindbeam.mac.records import RecordError


def plan_for(users, served, slot=0, mcs=(NOT_SENT, 10)):
    """One group, whose predictions sit just over what the rates need."""
    grants = np.zeros(len(served), GRANT)
    grants["user"], grants["mcs"], grants["share"] = served, mcs, 1 / max(len(served), 1)
    plan = Plan(slot=slot, target_bler=0.1, mcs_table="qam256", users=users, groups=[range(4)], grants=grants)
    grants["predicted_db"] = plan.table.thresholds_db[grants["mcs"]] + 2.5
    return plan


def moves(mcs, *batches):
    """The sign of each loop's move after feedback (common, private) on one grant, and the news counted."""
    ledger, plan = Ledger(), plan_for(["a"], [0], mcs=mcs)
    ledger.enter(plan, np.ones(1))
    before, counts = ledger.accounts["loops"]["offsets_db"][0, :, 0].copy(), []
    for flags in batches:
        plan = Plan.from_bytes(plan.to_bytes())
        reported, decoded = np.array([[flag is not None for flag in flags]]), np.array([flags], bool)
        counts.append(ledger.acknowledge(plan, reported, decoded))
    return np.sign(ledger.accounts["loops"]["offsets_db"][0, :, 0] - before).tolist(), counts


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
def test_feedback_moves_only_the_loop_that_it_speaks_of_and_only_once(mcs, batches, signs, counts):
    assert moves(mcs, *batches) == (signs, counts)


def test_averages_follow_the_granted_rates_and_fade_when_idle():
    ledger = Ledger()
    for slot in range(700):
        plan = plan_for(["a", "b", "c"], [0, 1], slot, mcs=(3, 10))
        ledger.enter(plan, np.ones(3))
    rate = plan.table.rates[3] / 2 + plan.table.rates[10]
    assert ledger.accounts["average"] == pytest.approx([rate, rate, 0], rel=2e-3)
    assert ledger.accounts["passed_over"].tolist() == [0, 0, 700]
    for slot in range(100):
        ledger.enter(plan_for([], [], slot), np.ones(0))
    assert ledger.accounts["average"][0] == pytest.approx(rate / np.e, rel=0.02)


def test_feedback_for_a_closed_account_touches_nobody_else():
    ledger, plan = Ledger(), plan_for(["a", "b"], [0])
    ledger.enter(plan, np.ones(2))
    ledger.close({"a"})
    before = ledger.to_bytes()
    ledger.acknowledge(plan, np.ones((1, 2), bool), np.zeros((1, 2), bool))
    assert (ledger.to_bytes(), ledger.rows) == (before, {"b": 0})


def test_a_full_cell_is_all_considered_in_turn_and_its_record_stays_under_a_megabyte():
    ledger, users, seen = Ledger(), [f"{index:064}" for index in range(4096)], []
    for slot in range(200):
        seen.append(ledger.shortlist(users))
        assert len(seen[-1]) == SHORTLIST
        # Nobody is ever served, and the first users always look the most deserving.
        ledger.enter(plan_for(seen[-1], [], slot), np.array([1 / (1 + int(user)) for user in seen[-1]]))
    assert set().union(*seen[:64]) == set().union(*seen[64:]) == set(users)
    assert set(users[:16]) <= set(seen[-1])
    assert len(ledger.slots) == KEPT_PLANS
    assert len(ledger.to_bytes()) < 2**20


@pytest.fixture
def records():
    ledger, plan = Ledger(), plan_for(["a", "b"], [1], slot=2**53)
    ledger.enter(plan, np.ones(2))
    beams = Beams(np.ones((1, 3), np.complex64), np.full((1, 3), 1j, np.complex64))
    return {type(item): item.to_bytes() for item in (ledger, plan, beams)}


@pytest.mark.parametrize("kind", [Ledger, Plan, Beams])
def test_records_come_back_whole_and_damage_or_another_version_is_named(records, kind):
    record = records[kind]
    assert kind.from_bytes(record).to_bytes() == record
    with pytest.raises(RecordError, match="format version 2"):
        kind.from_bytes(record[:4] + b"\x02" + record[5:])
    for length in range(len(record)):
        with pytest.raises(RecordError):
            kind.from_bytes(record[:length])
