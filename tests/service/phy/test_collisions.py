import numpy as np
import pytest

from blindbeam.phy import Cell, Sounding, extract_paths
from blindbeam.phy.uplink.collisions import without_collisions
from tests.service.api.radio import Paths, draw_paths

CELL = Cell(antennas=16)


@pytest.mark.parametrize("seed", range(5))
def test_a_louder_user_with_another_sequence_leaves_no_false_paths(seed):
    wanted = Paths(np.array([3e-7, 9e-7]), np.array([0.5, 0.1]), np.array([1, 0.7j]))
    louder = Paths(np.array([1e-7, 5e-7]), np.array([-0.6, -0.3]), np.array([10, 8j]))
    sequence = np.exp(2j * np.pi * np.random.default_rng(seed).random((96, 1)))
    samples = wanted.sounding(96, 16, 5) + sequence * louder.sounding(96, 16, 100)

    def powers(samples):
        """Those found in the wanted user's directions, and in the other's."""
        found = extract_paths(Sounding(samples), CELL)
        return [np.sum(abs(found.all_gains[side * found.angles_deg > 0]) ** 2) for side in (1, -1)]

    assert powers(samples)[1] > 10
    assert powers(without_collisions(samples, CELL)) == pytest.approx([1.49, 0], abs=0.25)


@pytest.mark.parametrize("snr_db", [-10, 15, 300])
def test_a_sounding_without_collisions_hardly_changes(snr_db):
    samples = draw_paths(1).sounding(96, 16, snr_db)
    samples[:, 3] = 0
    cleaned = without_collisions(samples, CELL)
    assert np.linalg.norm(cleaned - samples) < 0.01 * np.linalg.norm(samples)
    assert not cleaned[:, 3].any()
    assert not without_collisions(0 * samples, CELL).any()
