import numpy as np
import pytest

from blindbeam.mac.mu_mimo.pool import PAIRED
from blindbeam.mac.nr.mcs import MCS_TABLES
from blindbeam.mac.subband.state import SUBBANDS, SubbandState
from blindbeam.mac.tables import COMMON, NOBODY, PRIVATE
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.contexts import charge

TABLE = MCS_TABLES["qam256"]


def users(count):
    state = SubbandState()
    state.enrol(list(map(str, range(count))))
    return state


def offsets_db(state):
    return state.ues["offsets_db"][0, PRIVATE]


def learn(state, subbands, excess_db, acked, target=0.1):
    reports = np.zeros(len(subbands), link_adaptation.REPORT)
    reports["stream"], reports["paired"], reports["subband"] = PRIVATE, NOBODY, subbands
    reports["excess_db"], reports["acked"] = excess_db, acked
    link_adaptation.learn(state.ues, np.zeros(0, PAIRED), reports, (target, target))


def send(state, predicted_db, true_db, target=0.1):
    """One transport block on each subband, at the lowest MCS if need be. Returns the MCS and the ACKs."""
    mcs = TABLE.choose(predicted_db + offsets_db(state)).clip(0)
    acked = true_db >= TABLE.thresholds_db[mcs]
    learn(state, range(SUBBANDS), predicted_db - TABLE.thresholds_db[mcs], acked, target)
    return mcs, acked


@pytest.mark.parametrize("target", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("error_db", [-12, 6])
def test_the_error_rate_settles_on_the_target(target, error_db):
    state, rng = users(1), np.random.default_rng(0)
    acks = [send(state, 10 - error_db, rng.normal(10, 3, SUBBANDS), target)[1] for _ in range(900)]
    assert 1 - np.mean(acks[400:]) == pytest.approx(target, rel=0.2)


def test_each_subband_learns_its_own_fade():
    state, true_db = users(1), np.linspace(2, 16, SUBBANDS)
    for _ in range(300):
        send(state, 10.0, true_db)
    assert 10 + offsets_db(state) == pytest.approx(true_db, abs=1.6)


@pytest.mark.parametrize("extreme_db", [60.0, -60.0])
def test_a_long_stay_at_either_end_of_the_table_winds_nothing_up(extreme_db):
    state = users(1)
    for _ in range(600):
        mcs, _ = send(state, 10.0, extreme_db)
    assert set(mcs) == {27 if extreme_db > 0 else 0}
    believed_db = 10 + offsets_db(state)
    assert np.all((believed_db > TABLE.thresholds_db[0] - 6) & (believed_db < TABLE.thresholds_db[27] + 6))


def test_a_prediction_far_above_the_table_is_corrected_within_a_few_failures():
    state = users(1)
    chosen = [send(state, 70.0, 15.0)[0] for _ in range(5)]
    assert chosen[-1].max() < chosen[0].min() == 27


def test_a_flood_of_late_reports_on_one_rate_moves_an_offset_only_a_little():
    state = users(2)
    before = state.ues.copy()
    learn(state, np.zeros(16000), -link_adaptation.START_DB, False)
    assert 3 < (before["offsets_db"] - state.ues["offsets_db"])[0].max() <= 8
    assert state.ues[1] == before[1]


def test_the_common_streams_offsets_drift_back():
    state = users(1)
    state.ues["offsets_db"] = -30
    for _ in range(1000):
        charge(state.ues, np.zeros(1, bool), np.zeros(1))
    assert offsets_db(state).max() == -30
    assert state.ues["offsets_db"][0, COMMON].min() > -10
