import numpy as np
import pytest

from blindbeam.mac import links
from blindbeam.mac.mcs import MCS_TABLES

TABLE = MCS_TABLES["qam256"]
SUBBANDS = np.arange(links.SUBBANDS)


def send(loops, predicted_db, true_db, target=0.1):
    """One block on each subband, at the lowest MCS if need be. Returns the MCS and the ACKs."""
    mcs = TABLE.choose(predicted_db + loops["offsets_db"][0]).clip(0)
    acked = true_db >= TABLE.thresholds_db[mcs]
    links.learn(loops, 0 * SUBBANDS, SUBBANDS, predicted_db - TABLE.thresholds_db[mcs], acked, target)
    return mcs, acked


@pytest.mark.parametrize("target", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("error_db", [-12, 6])
def test_the_error_rate_settles_on_the_target(target, error_db):
    loops, rng = links.new_loops((1,)), np.random.default_rng(0)
    acks = [send(loops, 10 - error_db, rng.normal(10, 3, len(SUBBANDS)), target)[1] for _ in range(900)]
    assert 1 - np.mean(acks[400:]) == pytest.approx(target, rel=0.2)


def test_each_subband_learns_its_own_fade():
    loops, true_db = links.new_loops((1,)), np.linspace(2, 16, len(SUBBANDS))
    for _ in range(300):
        send(loops, 10.0, true_db)
    assert 10 + loops["offsets_db"][0] == pytest.approx(true_db, abs=1.6)


@pytest.mark.parametrize("extreme_db", [60.0, -60.0])
def test_a_long_stay_at_either_end_of_the_table_winds_nothing_up(extreme_db):
    loops = links.new_loops((1,))
    for _ in range(600):
        mcs, _ = send(loops, 10.0, extreme_db)
    assert set(mcs) == {27 if extreme_db > 0 else 0}
    believed_db = 10 + loops["offsets_db"][0]
    assert np.all((believed_db > TABLE.thresholds_db[0] - 6) & (believed_db < TABLE.thresholds_db[27] + 6))


def test_a_prediction_far_above_the_table_is_corrected_within_a_few_failures():
    loops = links.new_loops((1,))
    chosen = [send(loops, 70.0, 15.0)[0] for _ in range(5)]
    assert chosen[-1].max() < chosen[0].min() == 27


def test_a_flood_of_late_reports_on_one_rate_moves_a_loop_only_a_little():
    loops, rows = links.new_loops((2,)), np.zeros(500, int)
    before = loops.copy()
    for _ in range(32):
        links.learn(loops, rows, rows, -before["offsets_db"][rows, 0], np.zeros(500, bool), 0.1)
    assert 3 < (before["offsets_db"] - loops["offsets_db"])[0].max() <= 8
    assert loops[1] == before[1]


def test_idle_loops_drift_back():
    loops = links.new_loops((2,))
    loops["offsets_db"] = -30
    for _ in range(1000):
        links.relax(loops, np.array([1]))
    assert loops["offsets_db"][0].max() == -30
    assert loops["offsets_db"][1].min() > -10


@pytest.mark.parametrize(("blocks", "size"), [(1, 1), (51, 4), (273, 16), (4096, 1), (51, 51)])
def test_groups_spread_over_the_subbands(blocks, size):
    groups = [range(first, min(first + size, blocks)) for first in range(0, blocks, size)]
    subbands = {links.subband_of(group, blocks) for group in groups}
    assert subbands <= set(SUBBANDS)
    assert len(subbands) == min(len(groups), links.SUBBANDS)
