from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

from blindbeam.phy import Cell, PathEstimate, Sounding, estimate_downlink, extract_paths, remember
from tests.service.phy.oracles import draw_panel_paths, gaussian, panel_cell, panel_uplink

CELL = panel_cell(memory=8)


def sound(rng, cell, sines, ports=2, level=1.0, noise=0.1):
    """Paths at these sines, with new delays, gains and phases."""
    places, gains = draw_panel_paths(rng, cell, len(sines), ports)
    places[:, 1], places[:, 2] = sines, places[:, 2] / 4
    y = panel_uplink(cell, places, gains)
    return extract_paths(Sounding(level * (y + np.sqrt(noise) * gaussian(rng, *y.shape))), cell)


def pooled(estimates, cell):
    return reduce(lambda older, newer: remember(older, newer, cell), estimates)


def moment(estimate, cell, ecm="structured"):
    return estimate_downlink([estimate], cell, 25, ecm).second_moments[0]


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize(("shape", "ports"), [((8, 2, 2), 2), ((8, 2, 2), 1), ((16, 1, 1), 1)])
@pytest.mark.parametrize("paths", [3, 12])
def test_the_moment_is_the_mean_of_the_soundings(shape, ports, paths):
    """With twelve paths each, directions have to be merged."""
    rng, cell = np.random.default_rng(0), panel_cell(*shape, memory=8, reciprocity=0.0)
    estimates = [sound(rng, cell, rng.normal(0.3, 0.1, paths), ports) for _ in range(6)]
    result = pooled(estimates, cell)
    assert result.soundings == 6
    assert distance(moment(result, cell), np.mean([moment(each, cell) for each in estimates], axis=0)) < 0.03
    np.testing.assert_array_equal(result.all_gains, estimates[-1].all_gains)
    np.testing.assert_array_equal(moment(result, cell, "diagonal"), moment(estimates[-1], cell, "diagonal"))


def test_the_polarization_is_pooled_too():
    rng = np.random.default_rng(1)
    estimates = [sound(rng, CELL, [sine], ports=1) for sine in (0.3, 0.33, 0.28)]
    expected = np.mean([moment(each, CELL) for each in estimates], axis=0)
    assert distance(moment(pooled(estimates, CELL), CELL), expected) < 1e-3


def test_the_record_is_bounded_and_old_soundings_fade():
    rng, sizes = np.random.default_rng(2), []
    result = sound(rng, CELL, np.zeros(4))
    for sine in np.linspace(0, 0.6, 60):
        result = remember(result, sound(rng, CELL, rng.normal(sine, 0.02, 4)), CELL)
        sizes.append(len(result.values) - len(sound(rng, CELL, np.zeros(len(result)), noise=0).values))
    assert (result.soundings, max(sizes)) == (8, 32 * 8)
    beams = np.exp(2j * np.pi * np.outer([0.0, 0.55], np.arange(32) // 2 % 8 / 2))
    first, last = np.einsum("pa,ab,pb->p", beams, moment(result, CELL), beams.conj()).real
    assert last > 20 * first
    np.testing.assert_array_equal(moment(PathEstimate(result.values.copy()), CELL), moment(result, CELL))


def test_a_sounding_that_arrives_late_counts_as_an_older_one():
    rng, cell = np.random.default_rng(3), replace(CELL, reciprocity=0.0)
    first, second, third = (sound(rng, cell, rng.normal(0.3, 0.1, 3)) for _ in range(3))
    late = remember(second, remember(first, third, cell), cell)
    assert distance(moment(late, cell), moment(pooled([first, second, third], cell), cell)) < 1e-9


def test_phases_that_can_be_trusted_are_not_averaged_away():
    rng, cell = np.random.default_rng(4), Cell(antennas=16, memory=8, reciprocity=1.0)
    estimates = [sound(rng, cell, [0.1, -0.3, 0.5], ports=1, noise=1e-4) for _ in range(8)]
    result = pooled(estimates, cell)
    assert result.soundings == 8
    assert distance(moment(result, cell), moment(estimates[-1], cell)) < 1e-3


@pytest.mark.parametrize(
    ("sines", "options", "memory"),
    [
        ([-0.4, -0.5], {}, 8),
        ([0.3, 0.4], {"level": 10}, 8),
        ([0.3, 0.4], {"ports": 1}, 8),
        ([0.3, 0.4], {}, 1),
    ],
)
def test_a_user_who_has_plainly_changed_starts_afresh(sines, options, memory):
    rng, cell = np.random.default_rng(5), replace(CELL, memory=memory)
    older, newer = (
        pooled([sound(rng, CELL, [0.3, 0.4]) for _ in range(4)], CELL),
        sound(rng, cell, sines, **options),
    )
    assert older.soundings == 4
    assert remember(older, newer, cell) is newer
