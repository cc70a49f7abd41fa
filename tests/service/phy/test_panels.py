"""2D-NOMP with rows, polarisations and ports."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blindbeam.phy import Cell, Panel, PathEstimate, Sounding, extract_paths
from tests.service.phy.oracles import (
    LIGHT,
    as_places,
    draw_panel_paths,
    gaussian,
    jacobian,
    panel_cell,
    panel_uplink,
)
from tests.service.phy.twins.nomp import nomp

CELL = panel_cell()
ORDERS = ["polarization,column,row", "column,row,polarization", "row,polarization,column"]


def assert_found(estimate, places, gains, cell, tolerance=3e-3):
    units = [cell.pilot_spacing_hz, 1, 1]
    np.testing.assert_allclose(as_places(estimate) * units, places * units, atol=tolerance)
    np.testing.assert_allclose(estimate.all_gains, gains, atol=10 * tolerance)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([(8, 2, 2), (3, 3, 1), (1, 5, 2), (7, 1, 2), (1, 1, 2), (2, 9, 1), (8, 8, 2)]),
    st.sampled_from(ORDERS),
    st.booleans(),
    st.integers(1, 4),
    st.integers(33, 130),
    st.integers(0, 999),
)
def test_noise_free_paths_are_recovered_on_any_panel(shape, order, squint, ports, pilots, seed):
    cell = panel_cell(*shape, order, beam_squint=squint)
    places, gains = draw_panel_paths(np.random.default_rng(seed), cell, 3, ports)
    estimate = extract_paths(Sounding(panel_uplink(cell, places, gains, pilots)), cell)
    assert_found(estimate, places, gains, cell)
    assert (estimate.ports, estimate.receive_antennas) == (ports, ports)
    assert estimate.power == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(estimate.gains, estimate.all_gains[:, 0, 0])


@pytest.mark.parametrize(("shape", "ports"), [((12, 1, 1), 1), ((5, 3, 2), 2), ((6, 1, 2), 3)])
def test_the_kernels_find_what_their_twin_finds(shape, ports):
    rng, cell = np.random.default_rng(0), panel_cell(*shape, false_alarm_rate=1e-4, reciprocity=1.0)
    (columns, rows, polarizations), pilots = shape, 41
    y = panel_uplink(cell, *draw_panel_paths(rng, cell, 3, ports), pilots)
    y += 0.7 * gaussian(rng, *y.shape)
    estimate = extract_paths(Sounding(y), cell)
    by_pair = y.reshape(pilots, ports * polarizations, columns, rows).swapaxes(0, 1)
    points, gains, covariance = nomp(np.ascontiguousarray(by_pair), 120e3 / 1.95e9)

    axes, order = points.shape[1], np.argsort(-np.linalg.norm(gains, axis=1))
    turns = np.array([120e3, 0.07 * 1.95e9 / LIGHT, 0.112 * 1.95e9 / LIGHT])[:axes]
    deviations = np.sqrt(covariance.diagonal()).reshape(axes, -1).T[order]
    apart = (as_places(estimate)[:, :axes] * turns - points[order] + 0.5) % 1 - 0.5
    assert abs(apart[:, 1:] / deviations[:, 1:]).max() < 0.2
    assert abs(apart[:, 0]).max() < 0.2 * deviations[:, 0].max() + 2e-4  # the twin's delay is at the centre
    np.testing.assert_allclose(abs(estimate.all_gains).reshape(3, -1), abs(gains[order]), atol=2e-3)
    own = np.sqrt(estimate.covariance.diagonal()).reshape(3, -1)[:, [0, 1, 4][:axes]]
    np.testing.assert_allclose(own * turns, deviations, rtol=0.01)


def test_the_covariance_inverts_the_hessian_over_all_gains():
    """Lemma 1 by finite differences, for two paths that overlap, and noise enough for its second term."""
    rng, cell, noise = np.random.default_rng(1), panel_cell(4, 2, 2, reciprocity=1.0), 1.0
    places, gains = np.array([[5e-7, 0.3, 0.1], [1.1e-6, 0.55, -0.2]]), gaussian(rng, 2, 2, 2)
    y = panel_uplink(cell, places, gains, 17) + np.sqrt(noise) * gaussian(rng, 17, 2, 16)
    estimate = extract_paths(Sounding(y, noise_variance=noise), cell)
    assert len(estimate) == 2

    def split(point):
        """Gains are counted from the array's centre, where the likelihood is nearly quadratic."""
        centre = np.exp(2j * np.pi * point[:, 1:3] @ [1.5 * 0.07, 0.5 * 0.112] * 1.95e9 / LIGHT)
        return point[:, :3], ((point[:, 3:7] + 1j * point[:, 7:]) * centre[:, None]).reshape(2, 2, 2)

    def error(point):
        return np.sum(abs(y - panel_uplink(cell, *split(point), 17)) ** 2)

    def reported(point):
        factors = np.mean(patterns.conj() * split(point)[1], axis=(1, 2))
        return np.column_stack([point[:, :2], factors.real, factors.imag, point[:, 2]]).ravel()

    found = np.column_stack([as_places(estimate), np.ones((2, 4)), np.zeros((2, 4))])
    centred = (estimate.all_gains / split(found)[1]).reshape(2, 4)
    found[:, 3:7], found[:, 7:] = centred.real, centred.imag
    size = np.sqrt(np.mean(abs(estimate.all_gains) ** 2, axis=(1, 2)))
    patterns = estimate.all_gains / (size * np.exp(1j * np.angle(estimate.gains)))[:, None, None]

    steps = np.tile([1e-10, 1e-4, 1e-4, *[1e-3] * 8], (2, 1))
    variance = max(noise, error(found) / (y.size - 2 * 5.5))
    hessian = jacobian(lambda point: jacobian(error, point, steps), found, steps) / variance
    scale, slopes = np.outer(steps, steps), jacobian(reported, found, steps)
    expected = slopes @ (np.linalg.inv(hessian * scale) * scale) @ slopes.T
    white = np.linalg.inv(np.linalg.cholesky(expected))
    assert abs(np.linalg.eigvalsh(white @ estimate.covariance @ white.T) - 1).max() < 0.04


@pytest.mark.parametrize("snr_db", [-10, 10])
def test_delay_and_both_angles_meet_the_cramer_rao_bound(snr_db):
    rng, noise = np.random.default_rng(2), 10 ** (-snr_db / 10)
    places, gains = draw_panel_paths(rng, CELL, 3, 2)

    def model(point):
        return panel_uplink(CELL, point[:, :3], (point[:, 3:7] + 1j * point[:, 7:]).reshape(3, 2, 2)).ravel()

    truth = np.column_stack([places, gains.real.reshape(3, 4), gains.imag.reshape(3, 4)])
    steps = np.tile([1e-12, 1e-6, 1e-6, *[1e-6] * 8], (3, 1))
    slopes = jacobian(model, truth, steps) * steps.ravel()
    bound = np.linalg.inv(2 / noise * (slopes.conj().T @ slopes).real).diagonal().reshape(3, -1) * steps**2

    clean, errors = panel_uplink(CELL, places, gains), []
    for _ in range(1000):
        found = as_places(extract_paths(Sounding(clean + np.sqrt(noise) * gaussian(rng, *clean.shape)), CELL))
        errors.append(found[abs(found[:, 0] - places[:, :1]).argmin(axis=1)] - places)
    assert abs(10 * np.log10(np.mean(np.square(errors) / bound[:, :3], axis=(0, 1)))).max() < 0.5


@pytest.mark.parametrize("noise_variance", [None, 1.0])
@pytest.mark.parametrize(
    ("shape", "ports", "pilots", "rate"),
    [((8, 2, 2), 2, 96, 0.05), ((8, 2, 2), 1, 12, 0.01), ((4, 4, 2), 4, 24, 0.1), ((8, 1, 1), 2, 32, 0.05)],
)
def test_noise_alone_gives_a_path_at_the_false_alarm_rate(shape, ports, pilots, rate, noise_variance):
    rng, cell = np.random.default_rng(3), panel_cell(*shape, false_alarm_rate=rate)
    noises = (gaussian(rng, pilots, ports, cell.antennas) for _ in range(int(60 / rate)))
    alarms = sum(len(extract_paths(Sounding(y, noise_variance=noise_variance), cell)) > 0 for y in noises)
    assert 36 <= alarms <= 84


def test_an_elevation_that_aliases_is_taken_nearest_the_horizon():
    places, gains = np.array([[1e-6, 0.2, 0.9]]), np.ones((1, 1, 2))
    estimate = extract_paths(Sounding(panel_uplink(CELL, places, gains)), CELL)
    assert as_places(estimate)[0, 2] == pytest.approx(0.9 - LIGHT / 1.95e9 / 0.112, abs=1e-3)


@pytest.mark.parametrize(
    "empty", [np.s_[:, :, 5], np.s_[:, 1, 20], np.s_[30:37], np.s_[::2], np.s_[7, 0], np.s_[:, :, 1::2]]
)
def test_what_is_zero_on_a_panel_is_not_fitted(empty):
    """The last case leaves one row, and so no elevation."""
    rng, cell = np.random.default_rng(4), panel_cell(false_alarm_rate=1e-4)
    places, gains = np.array([[2e-7, 0.4, 0.0], [1.5e-6, -0.3, 0.0]]), gaussian(rng, 2, 2, 2) * [[[2]], [[1]]]
    y = panel_uplink(cell, places, gains) + 0.03 * gaussian(rng, 96, 2, 32)
    y[empty] = 0
    estimate = extract_paths(Sounding(y), cell)
    assert_found(estimate, places, gains, cell)
    assert estimate.noise_variance == pytest.approx(0.03**2, rel=0.1)


def test_a_dead_port_is_dropped_and_a_dead_polarization_has_no_gain():
    rng = np.random.default_rng(5)
    places, gains = draw_panel_paths(rng, CELL, 1, 2)
    y = panel_uplink(CELL, places, gains) + 0.03 * gaussian(rng, 96, 2, 32)
    y[:, 0], y[:, :, :16] = 0, 0
    estimate = extract_paths(Sounding(y, receive_antennas=2), CELL)
    assert (estimate.ports, estimate.receive_antennas) == (1, 2)
    assert_found(estimate, places, gains[:, 1:] * [0, 1], CELL)
    assert estimate.noise_variance == pytest.approx(0.03**2, rel=0.1)


def test_calibration_is_in_the_cell_s_order():
    rng, cell = np.random.default_rng(6), panel_cell(order=ORDERS[1])
    (places, gains), chains = draw_panel_paths(rng, cell, 2, 2), 1 + 0.4 * gaussian(rng, 32)
    cell = replace(cell, ul_calibration=tuple(1 / chains))
    assert_found(
        extract_paths(Sounding(panel_uplink(cell, places, gains) * chains), cell), places, gains, cell
    )


def test_paths_after_the_last_delay_are_left_out_and_take_no_places():
    cell, gains = panel_cell(max_delay_s=2e-6, max_paths=2), np.array([0.5, 0.3, 2.0, 1.0])[:, None, None]
    places = np.array([[2e-7, 0.4, 0.1], [9e-7, -0.2, 0.0], [4.4e-6, 0.1, 0.2], [5e-6, 0.6, 0.0]])
    estimate = extract_paths(Sounding(panel_uplink(cell, places, gains * np.ones(2))), cell)
    assert_found(estimate, places[:2], gains[:2] * np.ones(2), cell)
    assert estimate.power == pytest.approx(0.34, rel=0.05)
    assert estimate.covariance.shape == (10, 10)


@pytest.mark.parametrize(
    ("name", "spelt"),
    [("3gpp", ORDERS[0]), ("Sionna", ORDERS[0]), ("matlab", ORDERS[0]), ("quadriga", ORDERS[1])],
)
def test_a_tool_s_name_is_an_order(name, spelt):
    named, plain = (Panel(columns=3, rows=2, polarizations=2, order=order) for order in (name, spelt))
    np.testing.assert_array_equal(named.positions, plain.positions)
    assert Panel(columns=3, rows=2, order="deepmimo").positions.tolist() == [[[0, 3], [1, 4], [2, 5]]]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Panel(columns=4, order="zigzag"), "order 'zigzag' is unknown"),
        (lambda: Panel(columns=4, polarizations=2, order="deepmimo"), "no polarization axis"),
        (lambda: Panel(columns=4, polarizations=3), "1 or 2"),
        (lambda: Cell(antennas=32, array=Panel(columns=8)), "antennas is 32"),
        (lambda: Sounding(np.ones((8, 5, 32), complex)), "5 ports"),
        (lambda: Sounding(np.ones((8, 2, 32), complex), receive_antennas=1), "2 ports were sounded"),
        (lambda: Sounding(np.ones((8, 32), complex), receive_antennas=3), "1, 2 or 4"),
        (
            lambda: extract_paths(Sounding(np.tile(np.eye(2), (4, 1))[..., None] * np.ones(32)), CELL),
            "common",
        ),
    ],
)
def test_what_does_not_fit_is_refused_by_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_only_panels_and_ports_extend_the_layout_and_a_damaged_prefix_is_refused():
    plain = extract_paths(Sounding(np.ones((16, 1, 32), complex)), Cell(array=Panel(columns=32)))
    assert (plain.extended, len(plain.values)) == (False, 29)
    values = extract_paths(Sounding(np.ones((16, 2, 32), complex)), CELL).values
    assert PathEstimate(values.copy()).all_gains.shape == (1, 2, 2)
    for place in range(1, 7):
        damaged = values.copy()
        damaged[place] = -1
        with pytest.raises(ValueError, match="not those of an estimate"):
            PathEstimate(damaged)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.sampled_from([(2, 2, 2), (1, 3, 1), (3, 1, 2)]),
    st.integers(1, 4),
    st.floats(0.05, 1),
    st.integers(0, 999),
)
def test_anything_finite_gives_a_finite_estimate(shape, ports, density, seed):
    rng, cell = np.random.default_rng(seed), panel_cell(*shape, max_paths=64)
    size = rng.integers(8, 30), ports, cell.antennas
    y = gaussian(rng, *size) ** 3 * (rng.random(size) < density)
    y[:2] = 1
    estimate = extract_paths(Sounding(y, noise_variance=0.0 if seed % 2 else None), cell)
    assert np.isfinite(estimate.values).all()
    assert (estimate.covariance.diagonal() > 0).all()
