"""Another user on the same comb, half a window later, in a cell that is given by its band."""

import numpy as np
import pytest

from tests.service.api.radio import noise, ok, post_npy

BAND = {"band": "n1", "bandwidth_mhz": 20, "scs_khz": 30, "beam_squint": False}


def found(http, spacing_hz, paths, **query):
    """The delays in microseconds, and the warnings. A path is a delay, a sine and a gain."""
    f, n = np.arange(-48, 48)[:, None] * spacing_hz, np.arange(32)
    samples = sum(gain * np.exp(-2j * np.pi * (f * us / 1e6 + n * sine / 2)) for us, sine, gain in paths)
    query |= {"user_id": "ue", "pilot_spacing_hz": spacing_hz}
    answer = ok(post_npy(http, samples + 0.05 * noise(samples.shape), **query))
    above_noise = (path for path in answer["paths"] if abs(complex(**path["gain"])) > 0.02)
    return sorted(round(path["delay_s"] * 1e6, 1) for path in above_noise), answer["warnings"]


@pytest.mark.parametrize("gain", [0.3, 3])
@pytest.mark.parametrize(("scs_khz", "comb"), [(30, 2), (30, 4), (15, 2), (15, 4)])
def test_its_path_is_left_out_and_warned_of(http, scs_khz, comb, gain):
    ok(http.put("/cells/default", json=BAND | {"scs_khz": scs_khz}))
    spacing_hz = comb * scs_khz * 1e3
    own = [(0.2, 0.3, 1), (0.9, -0.1, 0.5)]
    delays, warnings = found(http, spacing_hz, [*own, (0.1 + 0.5e6 / spacing_hz, -0.6, gain)])
    assert delays == [0.2, 0.9]
    assert "far beyond the cyclic prefix" in warnings[0]


def test_a_user_s_own_late_paths_stay(http):
    ok(http.put("/cells/default", json=BAND))
    assert found(http, 60e3, [(0.2, 0.3, 1), (3.0, -0.6, 0.5)]) == ([0.2, 3.0], [])
    assert found(http, 60e3, [(3.2, 0.3, 1), (4.5, -0.6, 1)]) == ([3.2, 4.5], [])  # without timing advance
    assert found(http, 60e3, [(0.2, 0.3, 1), (6.0, -0.6, 0.5)], max_delay_s=7e-6) == ([0.2, 6.0], [])
