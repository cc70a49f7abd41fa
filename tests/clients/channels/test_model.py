import cmath
import dataclasses
import math

import numpy as np
import pytest
from scipy.special import j0

from blindbeam_client.channels.model import SCENARIOS, Scenario, add_noise

C = 299_792_458.0


def draw(**fields):
    return Scenario(**fields).draw(np.random.default_rng(1))


def element(paths, gains, user, offset_hz, n):
    """The contract's formula for one element, term by term."""
    rays, site = paths.rays, paths.rays.site
    return sum(
        gain
        * cmath.exp(-2j * math.pi * offset_hz * delay)
        * cmath.exp(-2j * math.pi * n * site.element_spacing_m * sine * (site.ul_carrier_hz + offset_hz) / C)
        for gain, delay, sine in zip(
            gains[user].flat, rays.delays_s[user], rays.horizontal[user], strict=True
        )
    )


@pytest.mark.parametrize("pilots", [16, 17])
def test_both_bands_follow_the_formula_with_beam_squint(pilots):
    paths = draw(users=2, pilots=pilots, resource_blocks=6, eta2_min=0.5)
    uplink, downlink = paths.uplink(), paths.downlink()
    assert (uplink.shape, downlink.shape) == ((2, pilots, 32), (2, 6, 32))
    for user, index, n in [(0, 0, 0), (1, 5, 31), (1, 3, 7)]:
        expected = element(paths, paths.rays.ul_gains, user, (index - 8) * 400e3, n)
        assert uplink[user, index, n] == pytest.approx(expected)
        expected = element(paths, paths.rays.dl_gains, user, 500e6 + (index - 2.5) * 360e3, n)
        assert downlink[user, index, n] == pytest.approx(expected)


def test_scenarios_keep_to_their_ranges():
    paper = draw(users=2000).rays
    assert 0.85 < np.abs(paper.horizontal).max() <= 0.9
    assert 0.19 < np.ptp(paper.horizontal, axis=1).max() <= 0.2
    assert 0 <= paper.delays_s.min() < 2.49e-6 < paper.delays_s.max() < 2.5e-6
    np.testing.assert_allclose(np.sum(np.abs(paper.ul_gains) ** 2, axis=1), 1 / 32)
    np.testing.assert_array_equal(paper.ul_gains, paper.dl_gains)
    scattered = dataclasses.replace(SCENARIOS["scattered"], users=2000).draw(np.random.default_rng(1))
    assert 1.6 < np.ptp(scattered.rays.horizontal, axis=1).max() <= 2 * 0.866


def test_rician_gains_have_the_stated_mean_and_variance():
    gains = draw(users=20000, rician_factor=3, normalise="mean").rays.ul_gains * math.sqrt(32 * 4)
    assert gains.mean() == pytest.approx(math.sqrt(3 / 4), abs=0.01)
    assert gains.var() == pytest.approx(1 / 4, rel=0.02)


def test_downlink_gains_correlate_by_eta_and_keep_their_power():
    scenario = Scenario(users=20000, eta2_min=0.64, eta2_max=0.64)
    paths = scenario.draw(np.random.default_rng(1)).rays
    assert np.mean(paths.dl_gains * paths.ul_gains.conj()) * 128 == pytest.approx(0.8, abs=0.01)
    assert np.mean(np.abs(paths.dl_gains) ** 2) * 128 == pytest.approx(1, rel=0.01)
    assert scenario.cell_fields()["reciprocity"] == pytest.approx(0.8)


def test_fewer_downlink_paths_change_nothing_else():
    whole, cut = draw(paths=5).rays, draw(paths=5, dl_paths=2).rays
    np.testing.assert_array_equal(whole.uplink(), cut.uplink())
    np.testing.assert_array_equal(whole.dl_gains[:, :2], cut.dl_gains[:, :2])
    assert not cut.dl_gains[:, 2:].any()


def test_moving_users_decorrelate_as_in_clarkes_model():
    paths = draw(users=5000, antennas=2, speed_m_s=10)
    now, later = paths.downlink([25]), paths.downlink([25], time_s=1e-3)
    expected = j0(2 * math.pi * 10 * 7.75e9 / C * 1e-3)
    assert np.vdot(now, later) / np.vdot(now, now) == pytest.approx(expected, abs=0.03)


def test_noise_has_the_stated_snr_and_inf_adds_none():
    clean, rng = draw().uplink(), np.random.default_rng(2)
    noise = add_noise(clean, 10, rng) - clean
    assert np.mean(np.abs(clean) ** 2) / np.mean(np.abs(noise) ** 2) == pytest.approx(10, rel=0.03)
    np.testing.assert_array_equal(add_noise(clean, math.inf, rng), clean)


@pytest.mark.parametrize(
    "fields",
    [
        {"users": 0},
        {"pilot_spacing_hz": math.nan},
        {"dl_paths": 5},
        {"sine_spread": 0.5},
        {"eta2_max": 0.5},
        {"rician_factor": -1},
        {"normalise": "peak"},
    ],
)
def test_a_bad_parameter_is_named(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        Scenario(**fields)


def test_a_panel_has_the_same_paths_and_gains_of_its_own_for_each_pair():
    rays = draw(users=4, array="4x2x2", user_antennas=(2, 1), paths=1).rays
    assert rays.site.element_spacing_m == pytest.approx(C / 7.75e9 / 2)
    uplink = rays.uplink().reshape(4, 128, 2, 2, 8)
    assert not uplink[1::2, :, 1].any()
    assert np.mean(np.abs(uplink[::2]) ** 2) == pytest.approx(1 / 16)
    on_pairs = np.moveaxis(uplink[0], 0, -1).reshape(4, -1)
    assert np.linalg.matrix_rank(on_pairs, tol=1e-9) == 1
    assert np.linalg.matrix_rank(rays.ul_gains[0, 0]) == 2
    assert (np.hypot(rays.horizontal, rays.vertical) <= 1).all()
