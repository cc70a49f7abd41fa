"""Fields at the ends of their ranges, together and on stored users, where schemathesis rarely gets."""

import random

import numpy as np
import pytest

from blindbeam.phy import METHODS
from tests.service.api.radio import beams_of, draw_paths, from_parts, post_npy

CELL = {
    "ul_carrier_hz": [1e6, 1e13],
    "dl_carrier_hz": [1e6, 1e13],
    "element_spacing_m": [1e-6, 1e3],
    "resource_blocks": [1, 4096],
    "rb_spacing_hz": [100, 1e9],
    "pilot_spacing_hz": [100, 1e9],
    "min_delay_s": [-1, 1],
    "reciprocity": [0, 1],
    "max_paths": [1, 64],
    "false_alarm_rate": [5e-324, 1 - 1e-16],
}
SOUNDING = {
    "noise_variance": [0, 5e-324, 1e308],
    "reciprocity": [0, 5e-324],
    "pilot_spacing_hz": [100, 1e9],
    "first_pilot_hz": [-7.2e9, 1e12],
    "gain_db": [-300, 300],
}
PRECODER = {
    "snr_db": [-300, -100, 150, 300],
    "weights": ["0,0,1", "1e100,5e-324,1", "5e-324,5e-324,0"],
    "tolerance": [0, 1e308],
    "damping": [5e-324, 1],
    "alpha": [1e-6, 1e6],
    "start": ["mrt"],
    "keep_best": [False],
}


@pytest.mark.parametrize("seed", range(4))
def test_extreme_fields_give_a_finite_answer_or_a_refusal(http, seed):
    rng, served = random.Random(seed), 0

    def some(fields):
        return {name: rng.choice(values) for name, values in fields.items() if rng.random() < 0.2}

    def answer(response):
        assert response.status_code in (200, 404, 422), (cell, response.url, response.text)
        return response.json() if response.status_code == 200 else None

    for _ in range(15):
        cell = {"antennas": rng.choice([2, 3, 8])} | some(CELL)
        if not answer(http.put("/cells/default?drop_users=true", json=cell)):
            continue
        for user in range(3):
            samples = draw_paths(user).sounding(rng.choice([8, 33]), cell["antennas"], rng.choice([10, 300]))
            level = rng.choice([1, 1, 1, 1e-200, 1e-30, 1e30, 1e200])
            if result := answer(post_npy(http, level * samples, user_id=user, **some(SOUNDING))):
                assert "None" not in str([result["paths"], result["noise_variance"]]), cell
        for method in METHODS:
            common = {"rb": 0, "ecm": rng.choice(["structured", "diagonal", "none"])}
            query = common | {"method": method, "max_iterations": 20} | some(PRECODER)
            if result := answer(http.get("/precoder", params=query)):
                served += 1
                assert np.linalg.norm(beams_of(result)) <= 1 + 1e-6, (cell, query)
                assert result["predicted"]["sum_rate"] >= 0, (cell, query)
            if result := answer(http.get("/estimate", params=common | {"user_id": 0})):
                assert np.isfinite(from_parts(result["error_covariance"])).all(), (cell, common)
    assert served > 10
