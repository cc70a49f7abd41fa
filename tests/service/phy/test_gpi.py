import numpy as np
import pytest

from blindbeam.numerics import precision
from blindbeam.phy import Csit, PrecoderOptions, Sounding, estimate_downlink, extract_paths, precode
from tests.service.phy.oracles import (
    PAPER,
    channel,
    draw_panel_paths,
    draw_paths,
    gaussian,
    jacobian,
    panel_cell,
    panel_uplink,
    pilots_hz,
)
from tests.service.phy.twins.gpi import power_iteration, power_step


def uncertain(seed, users, antennas, error=0.05):
    rng = np.random.default_rng(seed)
    roots = gaussian(rng, users, antennas, 3) * np.sqrt(error / 3)
    return gaussian(rng, users, antennas), roots @ roots.conj().transpose(0, 2, 1)


@pytest.mark.parametrize("method", ["rsma", "sdma"])
@pytest.mark.parametrize(("users", "antennas", "weighted"), [(3, 4, False), (9, 10, True), (5, 2, False)])
def test_a_step_is_that_of_the_dense_matrices(method, users, antennas, weighted):
    h, errors = uncertain(0, users, antennas)
    weights = np.linspace(1, 3, users) if weighted else None

    def after(steps):
        options = PrecoderOptions(
            weights=weights, tolerance=0, max_iterations=steps, damping=1, keep_best=False
        )
        result = precode(Csit.from_channels(h, errors), 15, method, options)
        assert (result.iterations, result.converged) == (steps, False)
        return result.beams

    for steps in (1, 4):
        expected = power_step(h, errors, 10**-1.5, after(steps), weights=weights)
        np.testing.assert_allclose(after(steps + 1), expected, atol=1e-10)


@pytest.mark.parametrize("keep_best", [True, False])
@pytest.mark.parametrize("method", ["rsma", "sdma"])
def test_the_fixed_point_is_that_of_theorem_1(method, keep_best):
    """Damping, momentum and the shift change the way there, not the end."""
    h, errors = uncertain(1, 3, 3, error=0.02)
    options = PrecoderOptions(tolerance=1e-9, max_iterations=20000, alpha=0.5, keep_best=keep_best)
    result = precode(Csit.from_channels(h, errors), 25, method, options)
    assert result.converged
    assert result.beams[0].any() == (method == "rsma")
    if keep_best and method == "rsma":  # the best iterate by the true minimum need not be the last
        plain = PrecoderOptions(tolerance=1e-9, max_iterations=20000, alpha=0.5, keep_best=False)
        end = precode(Csit.from_channels(h, errors), 25, method, plain)
        assert result.predicted.sum_rate >= end.predicted.sum_rate - 1e-6
    else:
        np.testing.assert_allclose(
            power_step(h, errors, 10**-2.5, result.beams, alpha=0.5), result.beams, atol=1e-6
        )


def structured(seed, users):
    rng = np.random.default_rng(seed)
    soundings = [
        channel(PAPER, draw_paths(rng, PAPER, 3), pilots_hz(PAPER)) + 0.5 * gaussian(rng, 128, 32)
        for _ in range(users)
    ]
    return estimate_downlink(
        [extract_paths(Sounding(y, reciprocity=0.9), PAPER) for y in soundings], PAPER, 25
    )


def test_the_default_run_takes_the_steps_of_its_twin():
    csit = structured(1, 6)
    result = precode(csit, 20, "sdma", PrecoderOptions(tolerance=0, max_iterations=7))
    expected = power_iteration(csit.channels, csit.second_moments, 0.01, 7)
    np.testing.assert_allclose(result.beams[1:], expected, atol=1e-9)


def test_with_spare_antennas_it_ends_where_the_objective_with_their_gain_is_flat():
    rng, cell, antennas = np.random.default_rng(7), panel_cell(4, 1), np.array([1, 2, 4])
    soundings = [Sounding(panel_uplink(cell, *draw_panel_paths(rng, cell, 3, ports))) for ports in antennas]
    csit = estimate_downlink([extract_paths(sounding, cell) for sounding in soundings], cell, 25)

    def objective(parts):
        w = parts[0] + 1j * parts[1]
        heard = np.einsum("pa,kab,pb->kp", w, csit.second_moments, w.conj()).real
        interference = heard.sum(axis=1) - heard.diagonal() + 0.1 * np.sum(abs(w) ** 2)
        return np.log2(1 + antennas * heard.diagonal() / interference).sum()

    w = precode(csit, 10, "sdma", PrecoderOptions(tolerance=1e-10, max_iterations=9000)).beams[1:]
    parts = np.array([w.real, w.imag])
    assert np.linalg.norm(jacobian(objective, parts, np.full(parts.shape, 1e-6))) < 1e-5


def test_structured_ends_where_its_objective_is_flat():
    csit, weights = structured(2, 4), np.array([1.0, 0.5, 0.7, 0.9])

    def objective(parts):
        w = parts[0] + 1j * parts[1]
        heard = np.einsum("pa,kab,pb->kp", w, csit.second_moments, w.conj()).real
        total = heard.sum(axis=1) + 0.1 * np.sum(abs(w) ** 2)
        return weights @ np.log2(total / (total - heard.diagonal()))

    def slope(options):
        w = precode(csit, 10, "sdma", options).beams[1:]
        parts = np.array([w.real, w.imag])
        return np.linalg.norm(jacobian(objective, parts, np.full(parts.shape, 1e-6)))

    assert slope(PrecoderOptions(weights=weights, max_iterations=1)) > 0.1
    assert slope(PrecoderOptions(weights=weights, tolerance=1e-9, max_iterations=5000)) < 1e-5


@pytest.mark.parametrize("snr_db", [-10, 10, 30, 50])
def test_rsma_never_predicts_less_than_sdma(snr_db):
    for seed in range(6):
        for csit in (structured(seed, 2 + 3 * seed), Csit.from_channels(*uncertain(seed, 2 + seed, 4))):
            assert (
                precode(csit, snr_db).predicted.sum_rate >= precode(csit, snr_db, "sdma").predicted.sum_rate
            )


def test_splitting_pays_when_errors_limit_the_private_streams():
    csits = [Csit.from_channels(*uncertain(seed, 4, 4)) for seed in range(10)]
    rsma, sdma = (sum(precode(csit, 40, m).predicted.sum_rate for csit in csits) for m in ("rsma", "sdma"))
    assert rsma > 1.05 * sdma


@pytest.mark.parametrize("method", ["rsma", "sdma"])
@pytest.mark.parametrize("snr_db", [-25, 0, 20, 36.9, 60])
def test_single_precision_changes_no_rate(monkeypatch, method, snr_db):
    """The SNR is the strongest user's: 36.9 dB is the most that single precision takes on."""
    csits = [structured(3, 12), structured(4, 40), Csit.from_channels(*uncertain(5, 6, 8, error=1e-4))]
    levels = [snr_db - 10 * np.log10(csit.second_moments.trace(0, 1, 2).real.max()) for csit in csits]

    def rates():
        return [
            precode(csit, level, method).predicted.sum_rate for csit, level in zip(csits, levels, strict=True)
        ]

    chosen = rates()
    monkeypatch.setattr(precision, "_SINGLE_CONDITION", 0)
    np.testing.assert_allclose(chosen, rates(), rtol=1e-3)
