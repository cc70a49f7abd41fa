import numpy as np
import pytest

from blindbeam.phy import Cell, Sounding, extract_paths
from tests.service.phy.oracles import PAPER, as_rows, channel, draw_paths, gaussian, jacobian, pilots_hz


@pytest.mark.parametrize(("first_pilot_hz", "empty"), [(-4e6, []), (2e6, []), (-4e6, [7, 8, 15])])
def test_covariance_inverts_the_hessian_of_the_log_likelihood(first_pilot_hz, empty):
    """Lemma 1 against finite differences, with squint, and noise enough for its second term to matter."""
    rng, cell = np.random.default_rng(0), Cell(antennas=11, ul_carrier_hz=7e8, dl_carrier_hz=7.5e8)
    f, noise = first_pilot_hz + np.arange(25) * 360e3, 0.5
    paths = np.array([[3e-7, 0.3, 0.7, 0.4], [4.7e-7, 0.45, -0.3, 0.6]])
    live = ~np.isin(np.arange(25), empty)[:, None]
    y = (channel(cell, paths, f) + np.sqrt(noise) * gaussian(rng, 25, 11)) * live
    estimate = extract_paths(Sounding(y, first_pilot_hz=first_pilot_hz, noise_variance=noise), cell)
    found = as_rows(estimate)
    assert len(found) == 2

    def from_centre(point):
        """Refer gains from the grid's middle, where the likelihood is near quadratic, to the carrier."""
        middle = [channel(cell, [(*row[:2], 1, 0)], f[12])[0, 5] for row in point]
        gains = (point[:, 2] + 1j * point[:, 3]) / middle
        return np.column_stack([point[:, :2], gains.real, gains.imag])

    gains = [channel(cell, [row], f[12])[0, 5] for row in found]
    found[:, 2], found[:, 3] = np.real(gains), np.imag(gains)

    def model(point):
        return (channel(cell, from_centre(point), f) * live).ravel()

    def error(point):
        return np.sum(abs(y.ravel() - model(point)) ** 2)

    variance = max(noise, error(found) / (live.sum() * 11 - 4))
    steps = np.tile([1e-11, 1e-5, 1e-4, 1e-4], (2, 1))
    observed = jacobian(lambda point: jacobian(error, point, steps), found, steps) / variance
    slopes = jacobian(model, found, steps)
    first_term = 2 / variance * (slopes.conj().T @ slopes).real

    back = np.linalg.inv(jacobian(lambda point: from_centre(point).ravel(), found, steps))

    def mismatch(information):
        root = np.linalg.cholesky(information)
        return abs(np.linalg.eigvalsh(root.T @ back @ estimate.covariance @ back.T @ root) - 1).max()

    assert mismatch(observed) < 0.015
    assert mismatch(first_term) > 0.06


def test_covariance_is_that_of_repeated_soundings():
    rng = np.random.default_rng(1)
    paths = draw_paths(rng, PAPER, 3)
    clean = channel(PAPER, paths, pilots_hz(PAPER))
    estimates = [extract_paths(Sounding(clean + 0.3 * gaussian(rng, 128, 32)), PAPER) for _ in range(1500)]
    errors = np.array([(as_rows(estimate)[:3] - paths).ravel() for estimate in estimates])
    claimed = np.mean([estimate.covariance[:12, :12] for estimate in estimates], axis=0)
    white = np.linalg.solve(np.linalg.cholesky(claimed), errors.T)
    np.testing.assert_allclose(white @ white.T / len(errors), np.eye(12), atol=0.13)
