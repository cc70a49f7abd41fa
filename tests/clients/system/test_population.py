import numpy as np
import pytest
from scipy.special import j0

from blindbeam_client.channels.model import SPEED_OF_LIGHT_M_S, Scenario
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.system.population import draw_population, split_paths


def draw(source, speed_m_s):
    return draw_population(source, speed_m_s, np.random.default_rng(0))


def correlation(first, second):
    return np.vdot(first, second).real / np.vdot(first, first).real


def test_moving_users_of_the_model_follow_its_paths():
    scenario = Scenario(users=3, antennas=8, pilots=16, speed_m_s=5)
    paths, population = scenario.draw(np.random.default_rng(0)), draw(scenario, 5)
    assert population.downlink.at(2e-3) == pytest.approx(paths.rays.downlink(time_s=2e-3), abs=5e-3)
    assert population.uplink.at(2e-3, slice(1, 2)) == pytest.approx(
        paths.rays.uplink(time_s=2e-3)[1:2], abs=5e-3
    )


def test_a_files_users_start_as_they_are_and_decorrelate_as_clarke_says():
    source = FileUsers("sample", 24)
    still, moving = draw(source, 0), draw(source, 3)
    assert np.array_equal(still.downlink.at(1.0), still.downlink.at(0.0))
    assert np.allclose(moving.uplink.at(0.0), still.uplink.at(0.0), atol=1e-5)
    assert np.allclose(moving.downlink.at(0.0), still.downlink.at(0.0), atol=1e-5)
    for radians in (0.5, 1.5):
        time_s = radians * SPEED_OF_LIGHT_M_S / (2 * np.pi * 3 * source.file.dl_carrier_hz)
        found = correlation(moving.downlink.at(0.0), moving.downlink.at(time_s))
        assert found == pytest.approx(j0(radians), abs=0.1 * radians**2)
    # In both bands the strongest path is mostly the same one, and must then move alike.
    ratios = moving.downlink.doppler_hz[:, 0] / moving.uplink.doppler_hz[:, 0]
    assert np.mean(np.isclose(ratios, source.file.dl_carrier_hz / source.file.ul_carrier_hz)) > 0.5


def test_separate_paths_are_split_apart():
    places = np.array([[0.113, -0.271], [-0.31, 0.056]])
    waves = [
        gain * np.exp(-2j * np.pi * np.add.outer(across * np.arange(40), along * np.arange(16)))
        for gain, (across, along) in zip((1, 0.5j), places, strict=True)
    ]
    parts, found = split_paths(sum(waves))
    assert found[:2] == pytest.approx(places, abs=1e-3)
    assert np.abs(parts[:2] - waves).max() < 0.05


def test_moving_users_of_a_ray_file_follow_their_rays():
    source = FileUsers("uma", 3, array="4x2x2", speed_m_s=8)
    rays, population = source.pick(np.random.default_rng(0)), draw(source, 8)
    start, later = (rays.downlink(time_s=time_s) for time_s in (0, 0.01))
    assert np.linalg.norm(population.downlink.at(0.01) - later) < 0.06 * np.linalg.norm(later - start)


def test_every_antenna_follows_its_rays_and_users_keep_their_path_gains():
    source = FileUsers("munich", 3, array="2x1x2", user_antennas=(1, 2, 4), speed_m_s=8, among=3)
    rays = source.pick(np.random.default_rng(0))
    population = draw_population(source, 8, np.random.default_rng(0))
    start, later = (rays.downlink(time_s=time_s)[[2, 0], 5:9] for time_s in (0, 0.01))
    found = population.downlink.at(0.01, [2, 0], slice(5, 9))
    assert np.linalg.norm(found - later) < 0.06 * np.linalg.norm(later - start)
    rows = [np.argmin(np.abs(source.file.delay_s - delays).sum(axis=1)) for delays in rays.delays_s]
    gains_db = source.file.path_gain_db
    assert population.level_db == pytest.approx(gains_db[rows] - np.median(gains_db))
