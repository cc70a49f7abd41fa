import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from blindbeam_client.channels.model import complex_normal
from blindbeam_client.channels.site import Panel
from blindbeam_client.scoring import log_det_rates
from blindbeam_client.simulate.yardstick import perfect_csit_beams

PANEL = Panel(2, 1, 2)


def sum_rates(channels, beams, snr_db):
    return log_det_rates(channels, beams, snr_db)[1].sum(axis=-1)


@pytest.mark.parametrize("snr_db", [-10, 5, 30])
def test_one_user_gets_the_water_filling_capacity(snr_db):
    channels = complex_normal(np.random.default_rng(0), (3, 1, 2, 4))
    found = sum_rates(channels, perfect_csit_beams(channels, snr_db, PANEL), snr_db)
    for rate, gains in zip(found, 10 ** (snr_db / 10) * np.linalg.svd(channels[:, 0])[1] ** 2, strict=True):
        level = brentq(lambda level, gains=gains: np.maximum(level - 1 / gains, 0).sum() - 1, 0, 1e3)
        assert rate == pytest.approx(np.log2(np.maximum(level * gains, 1)).sum(), rel=2e-3)


def test_a_general_optimiser_finds_no_better_for_users_of_1_2_and_4_antennas():
    rng = np.random.default_rng(0)
    channels = complex_normal(rng, (1, 3, 4, 4)) * (np.arange(4) < [[1], [2], [4]])[..., None]
    beams = perfect_csit_beams(channels, 15, PANEL)
    assert np.linalg.norm(beams) == pytest.approx(1)
    assert not beams[0, 0].any()

    def loss(parts):
        private = (parts / np.linalg.norm(parts)).view(complex).reshape(3, 2, 4)
        return -sum_rates(channels[0], np.concatenate([0 * private[:1], private]), 15)

    starts = [beams[0, 1:].ravel().view(float), *rng.standard_normal((2, 48))]
    best = -min(minimize(loss, start, options={"gtol": 1e-3}).fun for start in starts)
    assert sum_rates(channels, beams, 15)[0] > 0.995 * best
