import numpy as np
import pytest

from blindbeam.inputs.diagnosis.delays import path_warnings
from blindbeam.phy import Cell, Sounding, extract_paths
from blindbeam_client.channels.files import load_channels
from tests.service.inputs.bodies import clean, noisy

WINDOW_S = 1 / 360e3


def verdict(channel, cell, seed=0):
    (text,) = path_warnings(extract_paths(Sounding(noisy(channel, 10, seed)), cell), cell) or [""]
    return "conjugated" if "conjugated" in text else "aliased" if "aliased" in text else text


def fading(delays):
    """Paths at these delays, in windows, each 3 dB under the last."""
    return clean(paths=[(0.7**i, delay * WINDOW_S, 50 - 11 * i) for i, delay in enumerate(delays)])


@pytest.mark.parametrize(
    ("delays", "min_delay_s", "expected"),
    [
        ([0], None, ""),
        ([0.6], None, ""),
        ([0, 0.1, 0.7], None, ""),
        ([0.2, 0.05], None, ""),
        ([-0.05], None, ""),
        ([-0.08, -0.03, 0.1], None, ""),
        ([0.9, 0.4, 0.1], 0.0, ""),
        ([-0.3, -0.2], -0.5 * WINDOW_S, ""),
        ([0, -0.03, -0.1], None, "conjugated"),
        ([-0.04, -0.15, -0.3], None, "conjugated"),
        ([-0.15], None, "conjugated"),
        ([-0.02, -0.05, -0.08, -0.1], 0.0, "conjugated"),
        ([0.7, 0.8, 1.05], None, "aliased"),
        ([0.2, 0.95], None, "aliased"),
        ([0.1, 0.87], None, "aliased"),
        ([-0.02, 0.02, 0.05], 0.0, "aliased"),
    ],
)
def test_verdicts(delays, min_delay_s, expected):
    assert verdict(fading(delays), Cell(min_delay_s=min_delay_s)) == expected


def test_noise_alone_gets_no_verdict():
    assert verdict(np.zeros((64, 32)), Cell()) == ""


def test_ray_traced_channels_are_doubted_only_when_conjugated():
    file = load_channels("sample")
    cell = Cell(ul_carrier_hz=file.ul_carrier_hz, pilot_spacing_hz=file.pilot_spacing_hz)
    assert {verdict(h, cell, seed) for seed, h in enumerate(file.h_ul)} == {""}
    verdicts = [verdict(h.conj(), cell, seed) for seed, h in enumerate(file.h_ul)]
    assert verdicts.count("conjugated") > file.users / 2


def test_delays_spread_over_a_set_window_are_rarely_doubted():
    rng, cell = np.random.default_rng(0), Cell(min_delay_s=0.0)
    assert sum(verdict(fading(rng.random(1 + seed % 4)), cell, seed) != "" for seed in range(200)) <= 6
