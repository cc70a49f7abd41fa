"""The downlink and the precoders on panels, with one layer and with two."""

from dataclasses import replace

import numpy as np
import pytest

from blindbeam.phy import (
    METHODS,
    Cell,
    PrecoderOptions,
    Sounding,
    cramer_rao_bound,
    estimate_downlink,
    extract_paths,
    precode,
)
from tests.service.phy.oracles import (
    as_places,
    draw_panel_paths,
    gaussian,
    log_det_rate,
    panel_cell,
    panel_downlink,
    panel_uplink,
)

CELL = panel_cell()
ECMS = ["structured", "diagonal", "none"]


def sound(rng, cell, paths, noise=0.1, **options):
    y = panel_uplink(cell, *paths)
    return extract_paths(Sounding(y + np.sqrt(noise) * gaussian(rng, *y.shape), **options), cell)


def users(seed, cell, antennas, noise=0.1, count=3):
    """Their paths, estimates and true downlinks."""
    rng = np.random.default_rng(seed)
    paths = [draw_panel_paths(rng, cell, count, ports) for ports in antennas]
    return paths, [sound(rng, cell, each, noise) for each in paths], [panel_downlink(cell, *p) for p in paths]


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize(
    "fields",
    [{}, {"order": "row,polarization,column"}, {"beam_squint": False}, {"dl_element_spacing_m": 0.0638}],
)
def test_the_channel_is_the_paths_at_the_block(fields):
    cell = panel_cell(5, 3, 2, **fields)
    _, (estimate,), _ = users(0, cell, [1])
    expected = panel_downlink(cell, as_places(estimate), estimate.all_gains, 3)
    np.testing.assert_allclose(estimate_downlink([estimate], cell, 3, "none").channels, expected, atol=1e-8)


def test_with_several_ports_the_paper_s_channels_are_the_eigenmodes():
    _, (estimate,), _ = users(1, CELL, [4])
    _, values, modes = np.linalg.svd(panel_downlink(CELL, as_places(estimate), estimate.all_gains))
    found = estimate_downlink([estimate], CELL, 25, "none", layers=2).channels
    np.testing.assert_allclose(abs(np.sum(found * modes[:2].conj(), axis=1)), values[:2], rtol=2e-3)
    np.testing.assert_array_equal(estimate_downlink([estimate], CELL, 25, "none").channels, found[:1])


@pytest.mark.parametrize("gap_hz", [1e6, 40e6])
def test_the_diagonal_and_the_bound_are_the_error_of_repeated_soundings(gap_hz):
    rng, cell = (
        np.random.default_rng(2),
        panel_cell(4, 2, 2, "column,row,polarization", dl_carrier_hz=1.95e9 + gap_hz),
    )
    places, gains = paths = draw_panel_paths(rng, cell, 3, 1)
    csit = estimate_downlink([sound(rng, cell, paths) for _ in range(600)], cell, 25, "diagonal")
    errors = csit.channels - panel_downlink(cell, *paths)
    claimed = csit.error_covariances.mean(axis=0).diagonal().real
    np.testing.assert_allclose(np.mean(abs(errors) ** 2, axis=0), claimed, rtol=0.2)
    truth = {"delays_s": places[:, 0], "sines": places[:, 1], "elevation_sines": places[:, 2], "gains": gains}
    bound = cramer_rao_bound(cell, **truth, pilots=96, noise_variance=0.1, rb=25)
    assert distance(errors.T @ errors.conj() / len(errors), bound) < 0.2


@pytest.mark.parametrize(
    ("noise", "eta", "ports"), [(0.01, 1.0, 1), (1.0, 1.0, 1), (0.1, 0.7, 2), (0.1, 0.0, 4)]
)
def test_structured_is_the_second_moment_at_one_of_the_user_s_antennas(noise, eta, ports):
    rng, cell = np.random.default_rng(3), panel_cell(3, 2, 2)
    estimate = sound(rng, cell, draw_panel_paths(rng, cell, 3, ports), noise, reciprocity=eta)
    size = np.sqrt(np.mean(abs(estimate.all_gains) ** 2, axis=(1, 2), keepdims=True))
    patterns = estimate.all_gains / (size * np.exp(1j * np.angle(estimate.gains))[:, None, None])
    errors = (rng.normal(size=(3000, 15)) @ np.linalg.cholesky(estimate.covariance).T).reshape(-1, 3, 5)
    h = []
    for error in errors:
        gains = estimate.all_gains + (error[:, 2] + 1j * error[:, 3])[:, None, None] * patterns
        gains = eta * gains + np.sqrt(1 - eta**2) * size * gaussian(rng, *gains.shape)
        h += list(panel_downlink(cell, as_places(estimate) + error[:, [0, 1, 4]], gains))
    expected = np.transpose(h) @ np.conj(h) / len(h)
    assert distance(estimate_downlink([estimate], cell, 25).second_moments[0], expected) < 0.06


def test_two_layers_are_one_beam_on_each_polarization_for_the_mean_moment():
    _, estimates, _ = users(4, CELL, [2, 2, 4])
    whole, halved = (estimate_downlink(estimates, CELL, 25, layers=layers) for layers in (1, 2))
    blocks = whole.second_moments.reshape(3, 2, 16, 2, 16)
    np.testing.assert_allclose(halved.second_moments, np.einsum("kpapb->kab", blocks) / 2, atol=1e-12)
    beams = precode(halved, 20).beams
    np.testing.assert_array_equal(beams[:, 0, :16], beams[:, 1, 16:])
    assert not np.any([beams[:, 0, 16:], beams[:, 1, :16]])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ecm", ECMS)
@pytest.mark.parametrize("shape", [(8, 2, 2), (12, 1, 1)])
def test_every_method_serves_users_of_one_two_and_four_antennas(method, ecm, shape):
    cell = panel_cell(*shape)
    _, estimates, channels = users(5, cell, [2, 1, 4], noise=1e-4)
    one, two = (precode(estimate_downlink(estimates, cell, 25, ecm, n), 10, method) for n in (1, 2))
    assert (one.beams.shape, two.beams.shape) == ((4, cell.antennas), (4, 2, cell.antennas))
    assert (np.linalg.norm(one.beams), np.linalg.norm(two.beams)) == pytest.approx((1, 1))
    assert not two.beams[[0, 2], 1].any()
    assert two.predicted.private_rates.shape == two.predicted.common_rates.shape == (3,)
    gain = 0.95 if (method, shape[2]) == ("rzf", 1) else 1.0  # it cannot turn a weak layer off
    assert log_det_rate(channels, two.beams, 10) > gain * log_det_rate(channels, one.beams[:, None], 10) > 10


def test_single_antennas_get_the_same_beams_whatever_the_layers():
    _, estimates, _ = users(6, CELL, [1, 1, 1])
    one, two = (precode(estimate_downlink(estimates, CELL, 25, layers=layers), 20) for layers in (1, 2))
    np.testing.assert_array_equal(two.beams, np.stack([one.beams, 0 * one.beams], axis=1))
    assert two.predicted.sum_rate == pytest.approx(one.predicted.sum_rate)


def test_one_antenna_in_a_mixed_group_gets_the_polarization_that_it_hears():
    rng, pattern = np.random.default_rng(7), np.array([0.6, 0.8j])
    lone = sound(rng, CELL, (np.array([[1e-6, 0.5, 0.1]]), pattern[None, None]), 1e-3)
    beam = precode(estimate_downlink([lone, *users(7, CELL, [2])[1]], CELL, 25, layers=2), 20).beams[1, 0]
    assert np.linalg.norm(pattern @ beam.reshape(2, 16)) == pytest.approx(np.linalg.norm(beam), rel=1e-3)


def test_known_phases_let_eigenmodes_cancel_interference():
    cell = panel_cell(reciprocity=1.0)
    paths, estimates, channels = users(8, cell, [2] * 6, noise=1e-4, count=4)
    unsure = [sound(np.random.default_rng(0), CELL, each, 1e-4) for each in paths]
    known, unknown = (
        precode(estimate_downlink(each, cell, 25, layers=2), 15) for each in (estimates, unsure)
    )
    scored = log_det_rate(channels, known.beams, 15)
    assert scored > 1.2 * log_det_rate(channels, unknown.beams, 15)
    assert known.predicted.sum_rate == pytest.approx(scored, rel=0.03)


@pytest.mark.parametrize("antennas", [[2] * 4, [1, 2, 4, 2], [4] * 3])
@pytest.mark.parametrize("layers", [1, 2])
def test_the_prediction_is_the_mean_over_the_fading(antennas, layers):
    rng, cell, predicted, scored = np.random.default_rng(9), panel_cell(reciprocity=0.0), 0.0, 0.0
    for seed in range(4):
        paths, estimates, _ = users(seed, cell, antennas, count=8)
        result = precode(estimate_downlink(estimates, cell, 25, layers=layers), 10)
        predicted += result.predicted.sum_rate
        for _ in range(40):
            sizes = [np.sqrt(np.mean(abs(gains) ** 2, axis=(1, 2), keepdims=True)) for _, gains in paths]
            fresh = [(p, s * gaussian(rng, *g.shape)) for (p, g), s in zip(paths, sizes, strict=True)]
            channels = [panel_downlink(cell, *each) for each in fresh]
            scored += log_det_rate(channels, result.beams.reshape(-1, layers, 32), 10) / 40
    assert predicted == pytest.approx(scored, rel=0.08)


def test_the_common_stream_has_two_layers_and_pays_when_users_share_a_direction():
    rng, cell = np.random.default_rng(10), panel_cell(2, 1, 2, reciprocity=0.8)
    paths = [(np.array([[1e-6, sine, 0.0]]), np.eye(2)[None] * np.sqrt(2)) for sine in (0.0, 0.12, 0.24)]
    csit = estimate_downlink([sound(rng, cell, each, 1e-3) for each in paths], cell, 25, layers=2)
    result = precode(csit, 30, "fp-hfpi")
    assert np.linalg.norm(result.beams[0], axis=1).min() > 0.1
    assert precode(csit, 30).predicted.sum_rate >= precode(csit, 30, "sdma").predicted.sum_rate
    split = precode(csit, 30, options=PrecoderOptions(keep_best=False))
    assert split.predicted.common_rate > 0
    np.testing.assert_array_equal(split.beams[0, 0, :2], split.beams[0, 1, 2:])


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("ecm", ECMS[:2])
def test_any_order_and_calibrated_chains_give_the_same_rate(layers, ecm):
    rates, chains = [], np.exp(2j * np.pi * np.random.default_rng(11).random(32))
    for order, factors in (("polarization,column,row", None), ("row,column,polarization", tuple(1 / chains))):
        cell = panel_cell(order=order, dl_calibration=factors)
        _, estimates, channels = users(11, cell, [2, 1, 2], noise=0)
        options = PrecoderOptions(tolerance=1e-4)
        beams = precode(estimate_downlink(estimates, cell, 25, ecm, layers), 20, "sdma", options).beams
        through = [h * (1 if factors is None else chains) for h in channels]
        rates.append(log_det_rate(through, beams.reshape(4, layers, 32), 20))
    assert rates[1] == pytest.approx(rates[0], rel=1e-6)


def test_weights_are_per_user():
    _, estimates, _ = users(12, CELL, [2, 2, 1])
    for ecm in ECMS:
        csit = estimate_downlink(estimates, CELL, 25, ecm, layers=2)
        rates = precode(csit, 10, "sdma", PrecoderOptions(weights=[1, 0, 2])).predicted.private_rates
        assert (rates > 0).tolist() == [True, False, True]


def test_what_cannot_be_done_is_refused_by_cause():
    _, estimates, _ = users(13, CELL, [2, 2])
    for attempt, cause in (
        (lambda: estimate_downlink(estimates, CELL, 25, layers=3), "1 or 2"),
        (lambda: estimate_downlink(estimates, Cell(), 25), "other rows or polarisations"),
        (
            lambda: estimate_downlink(
                estimates, replace(CELL, array=replace(CELL.array, columns=16, rows=1)), 0
            ),
            "rows",
        ),
    ):
        with pytest.raises(ValueError, match=cause):
            attempt()
