"""The belief against Bayes's rule on a grid, and the loop against made-up users."""

import numpy as np
import pytest
from scipy.stats import norm

from blindbeam.mac.nr.mcs import MCS_TABLES
from blindbeam.mac.subband import state as subband
from blindbeam.mac.subband.state import SUBBANDS, SubbandState
from blindbeam.mac.tables import PRIVATE
from blindbeam.mac.ue.contexts import charge
from blindbeam.mac.ue.link_adaptation import COMMON_STREAM, NOISE, ONE_LAYER

TABLE = MCS_TABLES["qam256"]


def users(count):
    state = SubbandState()
    state.enrol(list(map(str, range(count))))
    return state


def offsets_db(state, target=0.1):
    return state.offsets_db(np.arange(1), target)[0, PRIVATE]


def learn(state, subbands, excess_db, acked, target=0.1, **columns):
    reports = np.zeros(len(subbands), subband.REPORT)
    reports["stream"], reports["kind"], reports["subband"] = PRIVATE, ONE_LAYER, subbands
    reports["excess_db"], reports["acked"] = excess_db, acked
    for name, value in columns.items():
        reports[name] = value
    subband.learn(state.ues, reports, target)


def send(state, predicted_db, true_db, target=0.1):
    """One transport block on each subband, at the lowest MCS if need be. Returns the MCS and the ACKs."""
    chosen = TABLE.choose(predicted_db + offsets_db(state, target))
    mcs = chosen.clip(0)
    acked = true_db >= TABLE.thresholds_db[mcs]
    excess_db = predicted_db - TABLE.thresholds_db[mcs]
    learn(
        state,
        range(SUBBANDS),
        excess_db,
        acked,
        target,
        aimed=(chosen >= 0) & (chosen < 27),
        probe=chosen < 0,
    )
    charge(state.ues, np.ones(1, bool), np.ones(1), state.end_slot(state.plans))
    return mcs, acked


@pytest.mark.parametrize(("excess_db", "acked"), [(6.0, True), (6.0, False), (0.0, True), (12.0, False)])
def test_one_report_gives_the_mean_and_the_variance_of_bayess_rule(excess_db, acked):
    state = users(1)
    state.ues["floor"] = floor = 0.05
    ue = state.ues[0].copy()
    mean, variance = ue["belief_db"][ONE_LAYER], ue["covariance"][ONE_LAYER, ONE_LAYER]
    offset, local = np.meshgrid(*[np.linspace(-25, 25, 501)] * 2, indexing="ij")
    prior = norm.pdf(offset, mean, variance**0.5) * norm.pdf(local, 0, ue["locals"][PRIVATE, 0, 1] ** 0.5)
    success = (1 - floor) * norm.cdf(excess_db + offset + local, 0, ue["chance"] ** 0.5)
    posterior = prior * (success if acked else 1 - success)

    learn(state, [0], excess_db, acked)
    ue = state.ues[0]
    found = (ue["belief_db"][ONE_LAYER], ue["covariance"][ONE_LAYER, ONE_LAYER]), ue["locals"][PRIVATE, 0]
    for (mean, variance), values in zip(found, (offset, local), strict=True):
        assert mean == pytest.approx(exact := np.average(values, weights=posterior), abs=0.01)
        assert variance == pytest.approx(np.average((values - exact) ** 2, weights=posterior), abs=0.02)


@pytest.mark.parametrize("target", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("error_db", [-12, 6])
def test_the_error_rate_settles_on_the_target(target, error_db):
    state, rng = users(1), np.random.default_rng(0)
    acks = [send(state, 10 - error_db, rng.normal(10, 3, SUBBANDS), target)[1] for _ in range(900)]
    assert 1 - np.mean(acks[400:]) == pytest.approx(target, rel=0.25, abs=0.008)  # the least floor is on top


def test_each_subband_learns_its_own_fade():
    state, true_db = users(1), np.linspace(2, 16, SUBBANDS)
    for _ in range(300):
        send(state, 10.0, true_db)
    assert 10 + offsets_db(state) == pytest.approx(true_db, abs=1.6)


def test_noise_is_told_from_an_offset_by_its_share_of_the_disturbance():
    state, rng = users(1), np.random.default_rng(0)
    for _ in range(1500):
        share, excess_db = rng.choice([0.05, 0.9]), rng.uniform(0, 12)
        true_db = excess_db - 1 - 10 * np.log10(1 + share * (10**0.8 - 1)) + rng.normal(0, 0.7)
        learn(state, [0], excess_db, true_db > 0, noise_share=share)
        charge(state.ues, np.ones(1, bool), np.ones(1), state.plans)
        state.plans += 1
    assert state.ues["belief_db"][0, NOISE] == pytest.approx(8, abs=1.5)


@pytest.mark.parametrize("extreme_db", [60.0, -60.0])
def test_a_long_stay_at_either_end_of_the_table_is_soon_forgotten(extreme_db):
    state = users(1)
    for _ in range(600):
        mcs, _ = send(state, 10.0, extreme_db)
    assert set(mcs) == {27 if extreme_db > 0 else 0}
    for _ in range(60):
        send(state, 10.0, 10.0)
    assert 10 + offsets_db(state) == pytest.approx(10, abs=3)


def test_a_prediction_far_above_the_table_is_corrected_within_a_few_slots():
    state = users(1)
    chosen = [send(state, 70.0, 15.0)[0] for _ in range(5)]
    assert chosen[-1].max() < chosen[0].min() == 27


def test_a_flood_of_late_reports_on_one_rate_does_not_wind_the_belief_up():
    state = users(2)
    before, untouched = offsets_db(state)[0], state.ues[1].copy()
    learn(state, np.zeros(16000), -before, False)
    assert 1 < before - offsets_db(state)[0] < 25
    assert state.ues[1] == untouched


def test_an_unused_kind_of_stream_is_tried_again():
    state = users(1)
    state.ues["belief_db"][0, COMMON_STREAM] = -30
    for plans in range(2000):
        charge(state.ues, np.zeros(1, bool), np.zeros(1), plans)
    assert -7 < state.ues["belief_db"][0, COMMON_STREAM] < -2
