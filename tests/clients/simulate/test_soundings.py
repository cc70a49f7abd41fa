import math

import numpy as np
import pytest

from blindbeam_client.channels.sources import draw_channels
from blindbeam_client.simulate import Experiment, FileUsers
from blindbeam_client.simulate.soundings import sounding_series

USERS = FileUsers("uma", 2, array="2x1x2", speed_m_s=1)
DRAW = draw_channels(USERS, np.random.default_rng(0))


def series(**fields):
    experiment = Experiment(methods={"it": "rsma"}, channels=USERS, **fields)
    return list(sounding_series(experiment, DRAW, *np.random.default_rng(0).spawn(2)))


def test_hops_cover_the_band_and_differ_from_the_truth_by_a_timing_and_a_phase():
    hops = series(soundings=8, hop_pilots=12, ul_snr_db=math.inf, sounded_ports=1)
    assert sorted(hop.pilots.start for hop in hops) == list(range(0, 96, 12))
    for age, hop in enumerate(hops):
        jumps = hop.samples / DRAW.uplink(time_s=-0.01 - 0.04 * age)[:, hop.pilots, :1]
        np.testing.assert_allclose(jumps, np.broadcast_to(jumps[..., :1] / abs(jumps[..., :1]), jumps.shape))
        delays_s = -np.angle(jumps[:, 1:, 0, 0] / jumps[:, :-1, 0, 0]) / (2 * np.pi * 120e3)
        assert np.ptp(delays_s, axis=1).max() < 1e-15
        assert 1e-9 < abs(delays_s).max() <= 260e-9 if age else np.allclose(jumps, 1)


def test_a_longer_series_begins_with_a_shorter_one():
    for short, long in zip(
        series(soundings=2, hop_pilots=24), series(soundings=5, hop_pilots=24), strict=False
    ):
        np.testing.assert_array_equal(short.samples, long.samples)


def test_the_noise_is_that_of_the_snr_per_sample():
    noise = series(ul_snr_db=-10)[0].samples - DRAW.uplink(time_s=-0.01)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(10 / 4, rel=0.08)
