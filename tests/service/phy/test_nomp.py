from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blindbeam.phy import Cell, PathEstimate, Sounding, extract_paths
from tests.service.phy.oracles import PAPER, as_rows, channel, draw_paths, gaussian, pilots_hz


def assert_paths(estimate, paths, cell, tolerance=2e-3):
    units = np.array([cell.pilot_spacing_hz, 1, 1, 1])
    np.testing.assert_allclose(as_rows(estimate) * units, paths * units, atol=tolerance)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(24, 300), st.integers(2, 70), st.integers(1, 4), st.integers(0, 999))
def test_noise_free_paths_are_recovered_at_any_size(pilots, antennas, count, seed):
    cell = Cell(antennas=antennas)
    paths = draw_paths(np.random.default_rng(seed), cell, count)
    estimate = extract_paths(Sounding(channel(cell, paths, pilots_hz(cell, pilots))), cell)
    assert_paths(estimate, paths, cell)
    assert estimate.snr_db == pytest.approx(40, abs=0.1)


def test_gains_are_the_least_squares_fit():
    rng, f = np.random.default_rng(0), pilots_hz(PAPER)
    y = channel(PAPER, draw_paths(rng, PAPER, 5), f) + 0.3 * gaussian(rng, 128, 32)
    estimate = extract_paths(Sounding(y), PAPER)
    atoms = np.column_stack([channel(PAPER, [(*row[:2], 1, 0)], f).ravel() for row in as_rows(estimate)])
    np.testing.assert_allclose(estimate.gains, np.linalg.lstsq(atoms, y.ravel())[0], rtol=3e-4)


def test_paths_within_one_resolution_cell_are_told_apart():
    paths = np.array([[1e-6, 0.3, 0.8, 0.0], [1.012e-6, 0.33, 0.0, 0.6]])
    estimate = extract_paths(Sounding(channel(PAPER, paths, pilots_hz(PAPER))), PAPER)
    assert_paths(estimate, paths, PAPER, tolerance=0.01)
    assert estimate.reciprocity < 0.6


def test_neighbouring_paths_get_a_third_atom_no_more_often_than_noise_gives_one():
    """Twin atoms on one path would make its covariance, and so the user's ECM, enormous."""
    rng, cell, twins = np.random.default_rng(8), replace(PAPER, reciprocity=1.0), 0
    for _ in range(1000):
        gains, turn = gaussian(rng, 2), np.exp(2j * np.pi * rng.random()) * rng.uniform(1.1, 1.6)
        gains /= np.linalg.norm(gains)
        places = np.array([[1e-6, 0.3], [1e-6 + turn.real / 51.2e6, 0.3 + turn.imag / 16]])
        y = channel(cell, np.column_stack([places, gains.real, gains.imag]), pilots_hz(cell))
        found = extract_paths(Sounding(y + 0.3 * gaussian(rng, 128, 32)), cell)
        twins += np.sum(abs(found.delays_s - 1e-6) < 5e-8) > 2
    assert twins <= 1000 * cell.false_alarm_rate


def test_strong_squint_is_followed():
    cell = Cell(antennas=128, ul_carrier_hz=680e6, dl_carrier_hz=634e6)
    paths = draw_paths(np.random.default_rng(1), cell, 4)
    assert_paths(extract_paths(Sounding(channel(cell, paths, pilots_hz(cell, 100))), cell), paths, cell)


@pytest.mark.parametrize("sine", [-1.0, -0.9995, 0.9995, 1.0])
def test_end_fire_is_found_on_its_own_side(sine):
    paths = np.array([[1e-6, sine, 1.0, 0.0]])
    estimate = extract_paths(Sounding(channel(PAPER, paths, pilots_hz(PAPER))), PAPER)
    assert_paths(estimate, paths, PAPER)
    assert abs(estimate.angles_deg[0]) > 88


def test_a_path_at_the_start_of_the_window_is_not_wrapped_to_its_end():
    rng, clean = np.random.default_rng(2), channel(PAPER, [(0.0, 0.2, 1.0, 0.0)], pilots_hz(PAPER))
    delays = [extract_paths(Sounding(clean + gaussian(rng, 128, 32)), PAPER).delays_s[0] for _ in range(40)]
    assert min(delays) < 0
    assert max(np.abs(delays)) < 1e-9


def test_negative_delays_and_a_band_off_centre():
    cell, f = Cell(), 3.1e6 + np.arange(60) * 240e3
    paths = np.array([[-2e-7, 0.5, 0.6, -0.5], [9e-7, -0.2, -0.1, 0.4]])
    sounding = Sounding(channel(cell, paths, f), pilot_spacing_hz=240e3, first_pilot_hz=3.1e6)
    assert_paths(extract_paths(sounding, cell), paths, cell)


@pytest.mark.parametrize(
    "empty",
    [np.s_[:, 5], np.s_[:, :3], np.s_[64], np.s_[:9], np.s_[-20:], np.s_[40:55], np.s_[::2], np.s_[1::3]],
)
def test_empty_pilots_and_dead_antennas_are_not_fitted(empty):
    rng, cell = np.random.default_rng(3), Cell(false_alarm_rate=1e-4)
    paths = np.array([[-5e-8, 0.4, 0.7, 0.3], [4e-7, -0.3, -0.2, 0.5], [8e-7, 0.1, 0.3, 0.0]])
    y = channel(cell, paths, pilots_hz(cell)) + 0.03 * gaussian(rng, 128, 32)
    y[empty] = 0
    estimate = extract_paths(Sounding(y), cell)
    assert_paths(estimate, paths, cell, tolerance=6e-3)
    assert estimate.noise_variance == pytest.approx(0.03**2, rel=0.1)


def test_a_comb_shortens_the_delay_window():
    y = np.ones((128, 32), complex)
    y[np.arange(128) % 4 != 1] = 0
    window = 1 / (4 * 360e3)
    assert extract_paths(Sounding(y), Cell()).delay_window_s == pytest.approx((-window / 8, 7 * window / 8))


@pytest.mark.parametrize("noise_variance", [None, 1.0])
@pytest.mark.parametrize(("pilots", "antennas", "rate"), [(128, 32, 0.01), (128, 32, 0.1), (24, 4, 0.05)])
def test_noise_alone_gives_a_path_at_the_false_alarm_rate(pilots, antennas, rate, noise_variance):
    rng, cell = np.random.default_rng(4), Cell(antennas=antennas, false_alarm_rate=rate)
    soundings = (
        Sounding(gaussian(rng, pilots, antennas), noise_variance=noise_variance)
        for _ in range(int(60 / rate))
    )
    assert 36 <= sum(len(extract_paths(sounding, cell)) > 0 for sounding in soundings) <= 84


def test_noise_is_estimated_when_paths_are_left_over():
    rng = np.random.default_rng(5)
    y = channel(PAPER, draw_paths(rng, PAPER, 8), pilots_hz(PAPER)) + 0.1 * gaussian(rng, 128, 32)
    estimate = extract_paths(Sounding(y), replace(PAPER, max_paths=3))
    assert len(estimate) == 3
    assert estimate.noise_variance == pytest.approx(0.01, rel=0.2)
    assert estimate.snr_db == pytest.approx(20, abs=1)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_level_and_gain_db_scale_only_the_gains(scale):
    rng = np.random.default_rng(6)
    y = channel(PAPER, draw_paths(rng, PAPER, 3), pilots_hz(PAPER)) + 0.3 * gaussian(rng, 128, 32)
    expected = extract_paths(Sounding(y), PAPER)
    for sounding in (Sounding(y * scale), Sounding(y, gain_db=20 * np.log10(scale))):
        estimate = extract_paths(sounding, PAPER)
        np.testing.assert_allclose(as_rows(estimate), as_rows(expected) * [1, 1, scale, scale], rtol=1e-7)
        assert estimate.noise_variance == pytest.approx(expected.noise_variance * scale**2, rel=1e-7, abs=0)


def test_uplink_calibration_multiplies_the_samples():
    rng = np.random.default_rng(7)
    paths, chain = draw_paths(rng, PAPER, 2), 1 + 0.4 * gaussian(rng, 32)
    cell = replace(PAPER, ul_calibration=tuple(1 / chain))
    assert_paths(extract_paths(Sounding(channel(cell, paths, pilots_hz(cell)) * chain), cell), paths, cell)


def test_all_zeros_give_no_paths():
    estimate = extract_paths(Sounding(np.zeros((16, 32), np.complex64)), Cell())
    assert (len(estimate), estimate.snr_db, estimate.covariance.shape) == (0, None, (0, 0))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.integers(8, 40),
    st.integers(2, 9),
    st.floats(0.05, 1),
    st.sampled_from([None, 0.0]),
    st.integers(0, 999),
)
def test_anything_finite_gives_a_finite_estimate(pilots, antennas, density, noise_variance, seed):
    rng = np.random.default_rng(seed)
    y = gaussian(rng, pilots, antennas) ** 3 * (rng.random((pilots, antennas)) < density)
    y[:2, 0] = 1
    cell = Cell(antennas=antennas, max_paths=64)
    estimate = extract_paths(Sounding(y, noise_variance=noise_variance), cell)
    assert np.isfinite(estimate.values).all()
    assert (estimate.covariance.diagonal() > 0).all()


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (np.ones((16, 31)), {}, "31 antennas"),
        (np.ones(32), {}, "pilots, antennas"),
        (np.full((16, 32), np.nan), {}, "NaN"),
        (np.full((16, 32), 1e200), {}, "level"),
        (np.eye(16, 1) * np.ones(32), {}, "all pilots but one"),
        (np.ones((16, 32)), {"first_pilot_hz": 7.25e9}, "offset from the carrier"),
        (np.ones((16, 32)), {"noise_variance": -1}, "noise_variance"),
    ],
)
def test_bad_soundings_are_refused_by_cause(samples, options, cause):
    with pytest.raises(ValueError, match=cause):
        extract_paths(Sounding(samples.astype(complex), **options), Cell())


def test_an_estimate_is_rebuilt_from_its_bytes_and_refuses_a_cut():
    estimate = extract_paths(Sounding(np.ones((16, 32), complex), reciprocity=0.7), Cell())
    values = np.frombuffer(estimate.values.tobytes())
    assert (PathEstimate(values).gains == estimate.gains).all()
    assert PathEstimate(values).reciprocity == 0.7
    with pytest.raises(ValueError, match="1 paths"):
        PathEstimate(values[:-1])
