import numpy as np
import pytest
from scipy.optimize import minimize

from blindbeam.mac.mu_mimo.pairing import choose_users
from blindbeam.mac.options import Options
from blindbeam.mac.subband.scheduler import Draft
from blindbeam.mac.subband.state import SubbandState
from blindbeam.mac.subband.streams import share_out
from blindbeam.mac.tables import PRIVATE
from blindbeam.phy import Cell, Sounding, estimate_downlink, extract_paths, precode
from tests.service.api.radio import Paths, draw_paths

CELL = Cell()
PRBS = range(24, 28)


def at_sines(*sines, gain=32**-0.5):
    paths = (Paths(np.array([3e-7]), np.array([sine]), np.array([gain])) for sine in sines)
    return [extract_paths(Sounding(one.sounding(seed=seed)), CELL) for seed, one in enumerate(paths)]


def pick(estimates, averages=1.0, factors=((1.0,),), groups=None, levelling=0.0, **options):
    """The users of each group. `factors` are those of link adaptation, by group and user."""
    state, users, groups = SubbandState(), list(map(str, range(len(estimates)))), groups or len(factors)
    state.enrol(users)
    state.ues["average_rate"] = averages
    wanted_db = np.repeat(10 * np.log10(factors), 16 // len(factors), axis=0).T
    state.ues["locals"][:, PRIVATE, :, 0] = wanted_db - state.offsets_db(np.arange(1), 0.1)[0, PRIVATE]
    bands = [range(first, first + 48 // groups) for first in range(0, 48, 48 // groups)]
    options = Options(snr_db=25, levelling=levelling, **options)
    draft = Draft(state, dict(zip(users, estimates, strict=True)), CELL, bands, options)
    return [row.nonzero()[0].tolist() for row in draft._priorities]


def test_users_in_one_direction_are_kept_apart_and_the_needier_is_served():
    estimates = at_sines(-0.5, -0.5, 0.0, 0.0, 0.5)
    assert pick(estimates, [1, 0.9, 0.9, 1, 1], max_users=5) == [[1, 2, 4]]


def test_a_slots_groups_go_round_equal_users():
    groups = pick(at_sines(0.1, 0.1, 0.1), [0, 0, 0], groups=6, max_users=1)
    assert sorted(groups) == [[0], [0], [1], [1], [2], [2]]


def test_users_get_the_groups_where_link_adaptation_has_done_well():
    assert pick(at_sines(0.1, 0.1), factors=[[0.1, 1], [1, 0.1]], max_users=1) == [[1], [0]]


def test_a_user_under_the_lowest_rate_is_left_out_however_needy():
    assert pick(at_sines(-0.4, 0.4), [0, 2], [[1e-4, 1]], max_users=2) == [[1]]


def test_levelling_holds_back_a_strong_user_who_is_ahead():
    case = at_sines(0.1, 0.1), [1, 0.5], [[1, 0.03]]
    assert pick(*case, max_users=1) == [[0]]
    assert pick(*case, max_users=1, levelling=1.0) == [[1]]


def test_the_chosen_users_beat_as_many_at_random():
    users = [draw_paths(seed) for seed in range(80)]
    estimates = [extract_paths(Sounding(user.sounding(seed=seed)), CELL) for seed, user in enumerate(users)]
    chosen = choose_users(estimates, CELL, 25, 25, max_users=16)

    def rate(indices):
        csit = estimate_downlink([estimates[index] for index in indices], CELL, 25)
        return precode(csit, 25, "sdma").predicted.sum_rate

    rng = np.random.default_rng(0)
    assert chosen == sorted(set(chosen))
    assert 8 <= len(chosen) <= 16
    assert rate(chosen) > max(rate(rng.permutation(80)[: len(chosen)]) for _ in range(10))


@pytest.mark.parametrize(("gain", "snr_db"), [(1e-9, -300), (1e6, 300), (1e-9, 190), (0.2, -20)])
def test_somebody_is_chosen_at_any_level(gain, snr_db):
    assert set(choose_users(at_sines(-0.3, 0.3, gain=gain), CELL, PRBS, snr_db)) in ({0}, {1}, {0, 1})


@pytest.mark.parametrize("seed", range(5))
def test_shares_maximise_the_proportional_fair_utility(seed):
    averages, amount = np.random.default_rng(seed).uniform(0.1, 1, 5), 0.5
    best = minimize(
        lambda shares: -np.log(averages + amount * shares).sum(),
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-12,
    )
    assert share_out(averages, amount) == pytest.approx(best.x, abs=1e-4)
