"""What the base station makes of reports and of soundings."""

import numpy as np
import pytest

from blindbeam_client.baselines.belief import believed_channel
from blindbeam_client.baselines.covariance import at_downlink_carrier, uplink_covariance
from blindbeam_client.baselines.ergodic import ergodic_wmmse
from blindbeam_client.baselines.etype2 import EType2
from blindbeam_client.baselines.ports import Ports
from blindbeam_client.baselines.reports import denoised, make_report
from blindbeam_client.channels.model import complex_normal
from blindbeam_client.scoring import log_det_rates
from blindbeam_client.simulate import FileUsers, Scenario
from blindbeam_client.simulate.yardstick import mimo_wmmse

BOOK = EType2(Ports(8, 2), 51, 4, 6)


def sum_rate(channels, private, snr_db):
    beams = np.concatenate([np.zeros_like(private[:, :1]), private], axis=1)
    return log_det_rates(channels, beams, snr_db)[1].sum(axis=-1).mean()


def second_moment(rows):
    rows = rows.reshape(-1, rows.shape[-1])
    return rows.conj().T @ rows / len(rows)


def test_one_known_user_gets_the_water_filling_capacity():
    channel = np.diag([2.0, 1.0]) @ np.linalg.qr(complex_normal(np.random.default_rng(0), (4, 2)))[0].T
    beams = ergodic_wmmse(channel[None, None], np.zeros((1, 1, 4, 4)), np.array([2]), 2, 0)
    level = (1 + 1 / 4 + 1) / 2
    assert sum_rate(channel[None, None], beams, 0) == pytest.approx(np.log2(4 * level * level), rel=1e-3)


@pytest.mark.parametrize("ports", [1, 2, 4])
def test_known_channels_get_the_rate_of_wmmse(ports):
    channels, layers = complex_normal(np.random.default_rng(0), (3, 3, ports, 8)), min(ports, 2)
    beams = ergodic_wmmse(channels, np.zeros((3, 3, 8, 8)), np.full(3, ports), layers, 10)
    np.testing.assert_allclose(np.sum(abs(beams) ** 2, axis=(1, 2, 3)), 1)
    assert sum_rate(channels, beams, 10) > 0.97 * sum_rate(channels, mimo_wmmse(channels, 10, layers), 10)


def test_it_beats_wmmse_at_any_lowered_snr_on_the_same_reports():
    channels = FileUsers("uma").pick(np.random.default_rng(0)).downlink()
    beliefs = [
        believed_channel([make_report(BOOK, h, 2)], BOOK.ports, np.array([6]), 2, 1.0) for h in channels
    ]
    means, covariances = (np.stack(part, axis=1) for part in zip(*beliefs, strict=True))
    ours = sum_rate(channels[None, :, 25], ergodic_wmmse(means, covariances, np.full(8, 2), 2, 25), 25)
    assert all(ours > sum_rate(channels[None, :, 25], mimo_wmmse(means, db, 2), 25) for db in (5, 10, 15, 20))


def test_a_belief_keeps_the_reported_power_as_it_ages():
    report = make_report(BOOK, FileUsers("uma", 1).pick(np.random.default_rng(0)).downlink()[0], 2)
    for correlation in (1, 0.6, 0):
        means, covariances = believed_channel([report], BOOK.ports, np.arange(13), 2, correlation)
        known, unknown = np.sum(abs(means) ** 2), 2 * np.einsum("bii", covariances).real.sum()
        assert known == pytest.approx(correlation**2 * report.layer_powers.sum())
        assert known + unknown == pytest.approx(report.powers.sum())


def test_filtering_takes_most_noise_off_pilots_and_off_the_covariance():
    rng = np.random.default_rng(0)
    clean = FileUsers("munich", 1).pick(rng).uplink()[0] * np.sqrt(32)
    noisy = clean + complex_normal(rng, clean.shape)
    assert np.mean(abs(denoised(noisy, 1.0) - clean) ** 2) < 0.25
    truth = second_moment(clean)
    np.testing.assert_allclose(uplink_covariance([clean], 0.0), truth, atol=1e-8)
    filtered, plain = uplink_covariance([noisy], 1.0), second_moment(noisy) - np.eye(32)
    assert np.linalg.norm(filtered - truth) < np.linalg.norm(plain - truth)


def test_resampling_moves_a_covariance_to_the_downlinks():
    scenario = Scenario(array="8x2x2", users=6, paths=1, ul_carrier_hz=1.95e9, dl_carrier_hz=2.14e9)
    rays = scenario.draw(np.random.default_rng(0)).rays
    errors = []
    for uplink, downlink in zip(rays.uplink(), rays.downlink(), strict=True):
        heard, wanted = second_moment(uplink), second_moment(downlink)
        errors.append(
            [np.linalg.norm(each - wanted) for each in (heard, at_downlink_carrier(heard, rays.site))]
        )
    before, after = np.sum(errors, axis=0)
    assert after < 0.3 * before
