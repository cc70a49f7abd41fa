from dataclasses import replace

import numpy as np
import pytest

from blindbeam.phy import Cell, Sounding, cramer_rao_bound, estimate_downlink, extract_paths
from tests.service.phy.oracles import (
    PAPER,
    as_rows,
    channel,
    downlink,
    draw_paths,
    gaussian,
    jacobian,
    pilots_hz,
)

SMALL = Cell(antennas=12, ul_carrier_hz=1.95e9, dl_carrier_hz=1.76e9)


def sound(rng, cell, paths, noise=0.1, **options):
    y = channel(cell, paths, pilots_hz(cell)) + np.sqrt(noise) * gaussian(rng, 128, cell.antennas)
    return extract_paths(Sounding(y, **options), cell)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize("eta", [None, 1.0, 0.8, 0.0])
def test_diagonal_is_proposition_1_with_corollary_1(eta):
    rng = np.random.default_rng(0)
    estimate = sound(rng, SMALL, draw_paths(rng, SMALL, 3), reciprocity=eta)
    found, kept = as_rows(estimate), 1.0 if eta is None else eta**2
    slopes = jacobian(
        lambda point: downlink(SMALL, point, 7), found, np.tile([1e-14, 1e-7, 1, 1], (len(found), 1))
    )
    variances = kept * (slopes @ estimate.covariance @ slopes.conj().T).diagonal().real
    expected = np.diag(variances + (1 - kept) * np.sum(abs(estimate.gains) ** 2))
    diagonal, none = (estimate_downlink([estimate], SMALL, 7, ecm) for ecm in ("diagonal", "none"))
    for csit in (diagonal, none):
        np.testing.assert_allclose(csit.channels[0], np.sqrt(kept) * downlink(SMALL, found, 7), atol=1e-9)
    np.testing.assert_allclose(diagonal.error_covariances[0], expected, rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(none.error_covariances, 0, atol=1e-12)


@pytest.mark.parametrize("gap_hz", [20e6, 150e6, 500e6])
def test_error_meets_the_cramer_rao_bound_and_the_diagonal_trace(gap_hz):
    rng, cell = np.random.default_rng(1), replace(PAPER, dl_carrier_hz=PAPER.ul_carrier_hz + gap_hz)
    errors, bounds, traces = [], [], []
    for _ in range(40):
        paths = draw_paths(rng, cell, 4)
        csit = estimate_downlink([sound(rng, cell, paths) for _ in range(5)], cell, 25, "diagonal")
        errors.append(np.sum(abs(csit.channels - downlink(cell, paths, 25)) ** 2, axis=1).mean())
        traces.append(csit.error_covariances.trace(0, 1, 2).real.mean())
        truth = {"delays_s": paths[:, 0], "sines": paths[:, 1], "gains": paths[:, 2] + 1j * paths[:, 3]}
        bounds.append(cramer_rao_bound(cell, **truth, pilots=128, noise_variance=0.1, rb=25).trace().real)
    assert abs(10 * np.log10(np.mean(errors) / np.mean(bounds))) < 0.6
    assert abs(10 * np.log10(np.mean(errors) / np.mean(traces))) < 0.6


def test_the_bound_is_the_covariance_and_not_its_conjugate():
    rng, cell = np.random.default_rng(2), replace(SMALL, dl_carrier_hz=2e9)
    paths = draw_paths(rng, cell, 2)
    estimates = [sound(rng, cell, paths, noise=0.01) for _ in range(800)]
    errors = estimate_downlink(estimates, cell, 3, "none").channels - downlink(cell, paths, 3)
    truth = {"delays_s": paths[:, 0], "sines": paths[:, 1], "gains": paths[:, 2] + 1j * paths[:, 3]}
    bound = cramer_rao_bound(cell, **truth, pilots=128, noise_variance=0.01, rb=3)
    assert distance(errors.T @ errors.conj() / len(errors), bound) < 0.12


@pytest.mark.parametrize(("noise", "eta"), [(0.01, 1.0), (0.5, 1.0), (3.0, 1.0), (0.1, 0.7), (0.1, 0.0)])
def test_structured_is_the_second_moment_of_channels_drawn_from_the_estimate(noise, eta):
    rng = np.random.default_rng(3)
    estimate = sound(rng, SMALL, draw_paths(rng, SMALL, 3), noise, reciprocity=eta)
    found = as_rows(estimate)
    errors = rng.normal(size=(4000, found.size)) @ np.linalg.cholesky(estimate.covariance).T
    draws = found + errors.reshape(-1, *found.shape)
    fresh = np.sqrt(1 - eta**2) * abs(estimate.gains) * gaussian(rng, 4000, len(found))
    draws[:, :, 2:] = eta * draws[:, :, 2:] + np.stack([fresh.real, fresh.imag], axis=-1)
    h = np.array([downlink(SMALL, paths, 40) for paths in draws])
    csit = estimate_downlink([estimate], SMALL, 40)
    assert distance(csit.second_moments[0], h.T @ h.conj() / len(h)) < 0.06

    values = np.linalg.eigvalsh(csit.second_moments[0])
    assert np.linalg.norm(csit.channels) ** 2 == pytest.approx(values[-1], rel=0.01)
    assert np.linalg.eigvalsh(csit.error_covariances[0])[0] > -1e-12 * values[-1]


@pytest.mark.parametrize("ecm", ["structured", "diagonal", "none"])
def test_a_group_has_the_mean_second_moment_of_its_blocks(ecm):
    rng = np.random.default_rng(4)
    estimates = [sound(rng, SMALL, draw_paths(rng, SMALL, count)) for count in (1, 9, 3)]
    blocks = [estimate_downlink(estimates, SMALL, rb, ecm).second_moments for rb in range(8, 12)]
    assert (
        distance(estimate_downlink(estimates, SMALL, range(8, 12), ecm).second_moments, np.mean(blocks, 0))
        < 0.01
    )


def test_a_cluster_keeps_its_power_but_not_its_phase():
    rng, powers, etas = np.random.default_rng(5), [], []
    for _ in range(20):
        gains = gaussian(rng, 30)
        rays = np.column_stack(
            [rng.normal(5e-7, 8e-9, 30), rng.normal(0.3, 0.04, 30), gains.real, gains.imag]
        )
        estimate = sound(rng, SMALL, rays, noise=0)
        powers.append(
            estimate_downlink([estimate], SMALL, 0).second_moments[0].trace().real / 12 / estimate.power
        )
        etas.append(estimate.reciprocity)
    assert 0.6 < np.mean(powers) < 1.2
    assert np.mean(etas) < 0.5
    assert sound(rng, SMALL, draw_paths(rng, SMALL, 4)).reciprocity == 1


def test_downlink_calibration_gives_the_channel_through_the_transmit_chains():
    rng = np.random.default_rng(6)
    estimates, chain = [sound(rng, SMALL, draw_paths(rng, SMALL, 2))], 1 + 0.3 * gaussian(rng, 12)
    plain = estimate_downlink(estimates, SMALL, 0)
    through = estimate_downlink(estimates, replace(SMALL, dl_calibration=tuple(1 / chain)), 0)
    np.testing.assert_allclose(through.channels, plain.channels * chain)
    np.testing.assert_allclose(through.second_moments, plain.second_moments * np.outer(chain, chain.conj()))


@pytest.mark.parametrize("ecm", ["structured", "diagonal"])
def test_a_user_does_not_depend_on_the_others(ecm):
    rng = np.random.default_rng(7)
    estimates = [sound(rng, SMALL, draw_paths(rng, SMALL, count)) for count in (10, 2, 5)]
    estimates.append(extract_paths(Sounding(np.zeros((8, 12), complex)), SMALL))
    together = estimate_downlink(estimates, SMALL, 9, ecm)
    for user, estimate in enumerate(estimates):
        alone = estimate_downlink([estimate], SMALL, 9, ecm)
        np.testing.assert_array_equal(together.second_moments[[user]], alone.second_moments)
        np.testing.assert_array_equal(together.channels[[user]], alone.channels)


@pytest.mark.parametrize(
    ("blocks", "ecm", "cause"),
    [
        (51, "none", "0 to 50"),
        (range(0), "none", "blocks"),
        (range(0, 9, 2), "none", "neighbours"),
        (0, "x", "ecm"),
    ],
)
def test_bad_requests_are_refused_by_cause(blocks, ecm, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_downlink([], SMALL, blocks, ecm)
