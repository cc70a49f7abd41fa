import math

import numpy as np
import pytest

from blindbeam_client.channels.model import complex_normal
from blindbeam_client.scoring import (
    bound_rate,
    log_det_rates,
    mean_interval,
    percent_gain,
    sum_rate,
)


def test_rates_of_a_case_worked_by_hand():
    channels = np.array([[1, 1j], [0, 2]])
    beams = np.array([[0.5, -0.5j], [0.5, 0], [0, 0.25]])
    common, private = log_det_rates(channels[:, None], beams[:, None], 10)
    np.testing.assert_allclose(common, np.log2([1 + 1 / (0.25 + 0.0625 + 0.1), 1 + 1 / (0.25 + 0.1)]))
    np.testing.assert_allclose(private, np.log2([1 + 0.25 / (0.0625 + 0.1), 1 + 0.25 / 0.1]))
    assert sum_rate(channels, beams, 10) == pytest.approx(common[0] + private.sum())


def test_log_det_rates_are_those_of_mmse_receivers_that_cancel_layer_by_layer():
    rng = np.random.default_rng(0)
    channels, beams = complex_normal(rng, (2, 3, 4, 6)), complex_normal(rng, (2, 4, 2, 6))
    channels[:, 1, 1:] = beams[:, 2, 1] = 0  # a user with one antenna, and so one layer
    common, private = log_det_rates(channels, beams, 10)
    for block, user in np.ndindex(2, 3):
        rows = channels[block, user, : 1 if user == 1 else 4]
        turns = [0, 1 + user, *(other for other in (1, 2, 3) if other != 1 + user)]
        layers = [rows @ beam for stream in turns for beam in beams[block, stream]]
        rates = []
        for index, wanted in enumerate(layers[:4]):
            rest = 0.1 * np.eye(len(rows)) + sum(np.outer(v, v.conj()) for v in layers[index + 1 :])
            rates.append(math.log2(1 + (wanted.conj() @ np.linalg.inv(rest) @ wanted).real))
        assert (common[block, user], private[block, user]) == pytest.approx((sum(rates[:2]), sum(rates[2:])))


def test_the_bound_takes_each_streams_mean_leak_for_noise():
    rng = np.random.default_rng(0)
    channels, beams, roots = (complex_normal(rng, shape) for shape in [(2, 3), (3, 3), (2, 3, 3)])
    errors = np.einsum("kab,dkb->dka", roots, complex_normal(rng, (100_000, 2, 3)))
    leak = np.mean(np.abs(errors @ beams.T) ** 2, axis=0)
    signal = np.abs(channels @ beams.T) ** 2
    common = min(signal[k, 0] / (signal[k, 1:].sum() + leak[k].sum() + 0.1) for k in (0, 1))
    private = [signal[k, 1 + k] / (signal[k, 2 - k] + leak[k, 1:].sum() + 0.1) for k in (0, 1)]
    expected = sum(math.log2(1 + sinr) for sinr in [common, *private])
    covariances = roots @ roots.conj().transpose(0, 2, 1)
    assert bound_rate(channels, covariances, beams, 10) == pytest.approx(expected, rel=0.01)
    assert bound_rate(channels, 0 * covariances, beams, 10) == pytest.approx(sum_rate(channels, beams, 10))


def test_intervals_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(2000):
        base = rng.normal(10, 2, 8)
        mean, gain = mean_interval(base), percent_gain(1.2 * base + rng.normal(0, 0.5, 8), base)
        covered.append([abs(mean.mean - 10) < mean.half_width, abs(gain.mean - 20) < gain.half_width])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.015)


def test_one_draw_has_no_interval():
    assert f"{mean_interval([3.0]):.1f}" == "3.0"
    assert f"{mean_interval([1.0, 2.0, 3.0]):+.2f}" == "+2.00 ± 2.48"
