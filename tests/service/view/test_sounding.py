"""POST /view/sounding, behind the drop zone."""

import io

import numpy as np
import pytest
from scipy.io import savemat

from tests.service.api.radio import noise, ok, post_npy, refusal, to_parts
from tests.service.view.scenes import calibration, panel, sounding, with_dead_antenna

SKEWED = {"ul_calibration": to_parts(np.exp(1j * np.arange(32) ** 2))}


def look(http, samples, **query):
    return ok(post_npy(http, samples, "/view/sounding", **query))


def level_db(seen, delay_ns, degrees):
    levels, delays_s = np.array(seen["spectrum"]["levels_db"]), np.array(seen["spectrum"]["delays_s"])
    return levels[
        round((degrees + 90) / 180 * (len(levels) - 1)), np.abs(delays_s - delay_ns * 1e-9).argmin()
    ]


@pytest.mark.parametrize(
    ("cell", "pilots"),
    [({}, 32), ({}, 700), (SKEWED, 32), (panel(), 32), (panel("row,column,polarization"), 32)],
)
def test_the_spectrum_has_each_path_at_its_place_and_power(http, cell, pilots):
    ok(http.put("/cells/default", json=cell | {"beam_squint": pilots < 100}))
    samples = sounding(cell, (-100, 20, 10, 1), (1500, -45, -20, 0.5), pilots=pilots, squint=pilots < 100)
    seen = look(http, samples / calibration(cell, "ul_calibration"))
    assert level_db(seen, -100, 20) == pytest.approx(0, abs=0.5)
    assert level_db(seen, 1500, -45) == pytest.approx(-6, abs=1.5)
    assert max(level_db(seen, 1500, 45), level_db(seen, -100, -20), level_db(seen, 700, 20)) < -12


def test_the_spectrum_of_one_column_is_over_the_elevation(http):
    cell = panel(columns=1, rows=8)
    ok(http.put("/cells/default", json=cell))
    seen = look(http, sounding(cell, (300, 0, 25, 1)))
    assert seen["axes"] == ["elevation"]
    assert level_db(seen, 300, 25) > -0.5 > -10 > level_db(seen, 300, -25)


def test_it_reads_as_sounding_does_and_stores_nothing(http):
    samples = np.fft.ifftshift(with_dead_antenna(sounding({}, (300, 20, 0, 1))), axes=0).T
    options = {"axes": "antenna,pilot", "subcarrier_order": "fft", "pilot_spacing_hz": 180e3}
    seen = look(http, samples, **options)
    assert ok(http.get("/view/roster"))["users"] == []
    stored = ok(post_npy(http, samples, user_id="a", **options))
    assert seen["paths"]["warnings"] == stored["warnings"] != []
    assert seen["paths"]["delays_s"] == pytest.approx([path["delay_s"] for path in stored["paths"]], rel=1e-6)
    assert level_db(seen, 600, 20) > -0.5
    assert np.flatnonzero(np.array(seen["antenna_levels_db"]) < -3).tolist() == [3]


def test_a_variable_is_taken_from_a_matlab_workspace(http):
    file = io.BytesIO()
    savemat(file, {name: sounding({}, (300, angle, 0, 1)) for name, angle in (("H1", 20), ("H2", -45))})
    seen = ok(http.post("/view/sounding?variable=H2", content=file.getvalue()))
    assert seen["paths"]["angles_deg"] == pytest.approx([-45], abs=0.2)


@pytest.mark.parametrize("level", [0, 1e-25, 1e25])
def test_silence_and_noise_at_any_level_have_a_spectrum_and_no_path(http, level):
    seen = look(http, (level * noise((32, 32))).astype(np.complex64))
    assert seen["paths"]["delays_s"] == []
    assert np.max(seen["spectrum"]["levels_db"]) == max(seen["pilot_levels_db"]) == (0 if level else -60)


def test_a_json_body_names_its_own_cell_and_a_misfit_is_refused_with_the_cause(http):
    cell = panel(rows=1, polarizations=1)
    ok(http.put("/cells/small", json=cell))
    body = {"user_id": "a", "srs": to_parts(sounding(cell, (300, 20, 0, 1), pilots=16))}
    assert (
        ok(http.post("/view/sounding?cell_id=default", json=body | {"cell_id": "small"}))["cell_id"]
        == "small"
    )
    assert "32 antennas" in refusal(http.post("/view/sounding", json=body), 422)
    assert ".npy" in refusal(http.post("/view/sounding", content=b"\x89PNG\r\n"), 415)
