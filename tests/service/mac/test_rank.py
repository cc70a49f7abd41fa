"""What the paths say of the eigenmodes, against channels that are drawn from them."""

from types import SimpleNamespace

import numpy as np
import pytest

from blindbeam.mac.mu_mimo import rank
from tests.service.api.radio import noise


@pytest.mark.parametrize(("paths", "ports"), [(1, 2), (2, 2), (6, 2), (3, 4)])
def test_the_conditioning_is_the_mean_product_of_the_eigenvalues(monkeypatch, paths, ports):
    monkeypatch.setattr(rank, "_DEPOLARISED", 0.0)
    gains = noise((paths, ports, 2), paths)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((100_000, paths)))
    channels = np.tensordot(phases, gains, 1)
    grams = channels.conj().mT @ channels
    expected = np.linalg.det(grams).real.mean() / (np.trace(grams, axis1=1, axis2=2).real.mean() / 2) ** 2
    assert rank.conditioning([SimpleNamespace(all_gains=gains)]) == pytest.approx(expected, rel=0.02)


def test_a_dead_antenna_leaves_one_eigenmode():
    gains = noise((5, 2, 2), 0) * [[1], [0]]
    assert rank.conditioning([SimpleNamespace(all_gains=gains)]) == pytest.approx(0, abs=1e-12)


def test_one_layer_has_the_power_of_two_on_the_mix_that_is_heard_best():
    rows, beams = noise((3, 8), 1), noise((1, 2, 8), 2)
    beams = np.linalg.qr(beams[0].T)[0].T[None] / 3
    moments = (rows.T @ rows.conj())[None]
    single, gains = rank.best_single_layers(moments, beams)
    heard = np.linalg.norm(rows @ single[0]) ** 2
    assert np.linalg.norm(single) == pytest.approx(np.linalg.norm(beams))
    assert heard == pytest.approx(2 * np.linalg.norm(rows @ beams[0].T, 2) ** 2)
    assert gains[0] == pytest.approx(2 * heard / np.linalg.norm(rows @ beams[0].T) ** 2)


def test_the_sinr_behind_mmse_is_that_of_two_equally_strong_layers():
    channel = np.array([[1.5, 0.9j], [0.9j, 1.5]]) + 0.4 * np.eye(2)[::-1]
    gram = channel.conj().T @ channel
    each = gram[0, 0].real
    exact = 1 / np.linalg.inv(np.eye(2) + gram)[0, 0].real - 1
    assert rank.behind_mmse(each, np.linalg.det(gram).real / each**2) == pytest.approx(exact)
