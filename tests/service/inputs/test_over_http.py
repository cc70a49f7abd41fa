"""Each form of a sounding, through the whole service, against the clean result."""

import json

import numpy as np
import pytest

from tests.service.inputs.bodies import FORMS, OCTAVE, PATHS, H, clean, fapi, json_text, mat5, noisy, npy
from tests.service.inputs.test_hostile import SEEDS, mutated, npz_bomb

CURL_DEFAULT = {"Content-Type": "application/x-www-form-urlencoded"}


def post(http, body, **query):
    return http.post("/sounding", params={"user_id": "7", **query}, content=body, headers=CURL_DEFAULT)


def sound(http, body, **query):
    response = post(http, body if isinstance(body, bytes) else npy(body), **query)
    assert response.status_code == 200, response.text
    return response.json()


def assert_paths(answer, paths=PATHS):
    assert len(answer["paths"]) == len(paths)
    for found, (gain, delay_s, angle_deg) in zip(answer["paths"], paths, strict=True):
        assert found["delay_s"] == pytest.approx(delay_s, abs=3e-9)
        assert found["angle_deg"] == pytest.approx(angle_deg, abs=0.3)
        assert complex(**found["gain"]) == pytest.approx(gain, abs=0.1 * abs(gain))


def table(answer):
    return np.array([[p["delay_s"] * 1e6, p["angle_deg"], *p["gain"].values()] for p in answer["paths"]])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_paths(http, form):
    expected = sound(http, H)
    assert_paths(expected, [(60 * gain, *rest) for gain, *rest in PATHS])
    answer = sound(http, FORMS[form]())
    np.testing.assert_allclose(table(answer), table(expected), rtol=1e-4)
    assert answer["warnings"] == []


def test_hints_travel_in_the_query_and_in_json(http):
    square = noisy(clean(32))
    assert_paths(sound(http, mat5(a=square.conj(), b=square.T), variable="b", axes="antenna,pilot"))
    two_ports = np.stack([square.conj(), square])
    assert_paths(sound(http, json_text(two_ports, axes="port,pilot,antenna", port=1).encode()))


def test_fapi_sets_the_pilot_spacing(http):
    report = np.round(noisy(clean(spacing_hz=720e3)) * 1000)
    assert_paths(sound(http, fapi([report * 0, report], order=">", prg_size=2), port=1, gain_db=-60))


def test_what_octave_encodes(http):
    http.put("/cells/default", json={"antennas": 4}).raise_for_status()
    answer = http.post("/sounding", content=(OCTAVE / "jsonencode.json").read_bytes()).json()
    assert answer["user_id"] == "7"
    assert_paths(answer)
    batch = http.post("/soundings", content=(OCTAVE / "jsonencode_batch_of_one.json").read_bytes()).json()
    assert [result["user_id"] for result in batch["results"]] == ["7"]
    assert_paths(batch["results"][0])


@pytest.mark.parametrize(
    ("index", "warning"),
    [
        (np.s_[:, [0, 13]], "dead antennas"),
        (np.s_[[0, 1, 2, 3, 32, 61, 62, 63]], "empty pilots"),
        (np.s_[1::2], "comb"),
        (np.s_[::2], "comb"),
    ],
)
@pytest.mark.parametrize("snr_db", [20, np.inf])
def test_gaps_are_masked_and_not_fitted(http, index, warning, snr_db):
    channel = noisy(clean(), snr_db)
    channel[index] = 0
    answer = sound(http, channel)
    assert_paths(answer)
    assert [warning in text for text in answer["warnings"]] == [True]


def test_a_comb_shortens_the_delay_window(http):
    channel = noisy(clean(paths=[(1, 1.6e-6, 10)]))
    channel[1::2] = 0
    assert sound(http, channel)["paths"][0]["delay_s"] == pytest.approx(1.6e-6 - 1 / 720e3, abs=3e-9)


def test_a_duplicated_column_is_masked(http):
    channel = noisy(clean())
    channel[:, 8] = channel[:, 7]
    answer = sound(http, channel)
    assert_paths(answer)
    assert "duplicated" in answer["warnings"][0]


def test_a_noise_free_broadside_path(http):
    assert_paths(sound(http, clean(paths=[(1, 3e-7, 0)])), [(1, 3e-7, 0)])


def test_negative_delays_from_timing_advance(http):
    paths = [(1, -120e-9, 20), (0.5j, -40e-9, -5), (0.3, 300e-9, 40)]
    answer = sound(http, noisy(clean(paths=paths)))
    assert_paths(answer, paths)
    assert answer["warnings"] == []


def test_part_of_the_band_off_centre(http):
    assert_paths(sound(http, noisy(clean(24, first_hz=1.8e6), 30), first_pilot_hz=1.8e6))


def test_conjugation_and_aliasing_are_warned_of(http):
    assert "conjugated" in sound(http, H.conj())["warnings"][0]
    beyond = [(1, 2.3e-6, 20), (0.5, 2.6e-6, -5)]
    assert "aliased" in sound(http, noisy(clean(paths=beyond)))["warnings"][0]


def test_calibration_corrects_soundings_and_precoders(http):
    rng = np.random.default_rng(0)
    receive, transmit = np.exp(2j * np.pi * rng.random((2, 32))) * rng.uniform(0.8, 1.2, (2, 32))

    def beam(channel, **cell):
        parts = {name: {"real": v.real.tolist(), "imag": v.imag.tolist()} for name, v in cell.items()}
        http.put("/cells/default?drop_users=true", json=parts).raise_for_status()
        assert_paths(sound(http, channel))
        private = http.get("/precoder", params={"rb": 0, "method": "mrt"}).json()["private"]
        return np.array(private["real"][0]) + 1j * np.array(private["imag"][0])

    transmit /= abs(transmit)
    ideal = beam(clean())
    radiated = transmit * beam(clean() * receive, ul_calibration=1 / receive, dl_calibration=1 / transmit)
    assert abs(np.vdot(ideal, radiated)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("band", "below"), [("n1", False), ("n20", True), ("n71", True)])
def test_an_nr_cell_serves_its_own_downlink(http, band, below):
    body = {"band": band, "bandwidth_mhz": 20, "scs_khz": 30, "antennas": 32}
    cell = http.put("/cells/default", content=json.dumps(body).encode("utf-16")).json()
    assert (cell["resource_blocks"], cell["dl_carrier_hz"] < cell["ul_carrier_hz"]) == (51, below)

    def response(f):
        return np.exp(-1j * np.pi * np.arange(32) * 0.8 * f / cell["ul_carrier_hz"])

    sound(http, response(cell["ul_carrier_hz"] + 360e3 * np.arange(-25, 26)[:, None]))
    private = http.get("/precoder", params={"rb": 25, "method": "mrt"}).json()["private"]
    beam = np.array(private["real"][0]) + 1j * np.array(private["imag"][0])
    assert abs(response(cell["dl_carrier_hz"]) @ beam) ** 2 == pytest.approx(32, rel=1e-3)


def test_a_tdd_band_is_refused_by_name(http):
    response = http.put("/cells/x", json={"band": "n78", "bandwidth_mhz": 20, "scs_khz": 30})
    assert (response.status_code, "n78 is a TDD band" in response.json()["detail"]) == (422, True)


def test_refusals_have_their_status_and_leave_the_estimate(http):
    sound(http, H)
    before = http.get("/estimate", params={"user_id": "7", "rb": 0}).json()["channel"]
    for body, status in [(npy(H.real), 422), (b"1,2,3", 415), (npz_bomb((2**20, 32)), 413)]:
        response = post(http, body)
        assert (response.status_code, response.headers["content-type"]) == (
            status,
            "application/problem+json",
        )
    assert http.get("/estimate", params={"user_id": "7", "rb": 0}).json()["channel"] == before


def test_fuzzed_bodies_never_give_a_500(http):
    http.put("/cells/default", json={"antennas": 4}).raise_for_status()
    rng = np.random.default_rng(1)
    statuses = {
        post(http, mutated(seed, rng), user_id="a").status_code
        for seed, runs in SEEDS.values()
        for _ in range(runs // 20)
    }
    assert {200, 422} <= statuses <= {200, 413, 415, 422}
