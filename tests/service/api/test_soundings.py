import json

import numpy as np
import pytest
import scipy.io

from blindbeam.phy import Cell
from blindbeam.store import MemoryStore
from tests.service.api.radio import (
    Paths,
    draw_paths,
    noise,
    ok,
    post_npy,
    precoder,
    refusal,
    sound_users,
    to_parts,
)

PATHS = Paths(np.array([-100e-9, 300e-9, 1100e-9]), np.array([0.5, -0.2, 0.1]), np.array([1, 0.6j, -0.3]))
SAMPLES = PATHS.sounding(snr_db=30)


def assert_finds_the_paths(answer, level=1.0):
    found = answer["paths"]
    assert [path["delay_s"] for path in found] == pytest.approx(PATHS.delays_s, abs=1e-9)
    assert [path["angle_deg"] for path in found] == pytest.approx(
        np.degrees(np.arcsin(PATHS.sines)), abs=0.05
    )
    assert [complex(**path["gain"]) / level for path in found] == pytest.approx(PATHS.gains, abs=0.02)


def with_sample(value):
    samples = SAMPLES.copy()
    samples[3, 5] = value
    return samples


def test_json_and_npy_give_the_true_paths(http):
    as_npy = post_npy(http, SAMPLES, user_id="7")
    as_json = ok(http.post("/sounding", json={"user_id": 7, "srs": to_parts(SAMPLES)}))
    assert ok(as_npy) == as_json
    assert_finds_the_paths(as_json)
    assert (as_json["cell_id"], as_json["user_id"], as_json["stored"]) == ("default", "7", True)
    assert as_json["snr_db"] == pytest.approx(30, abs=1)
    assert as_json["noise_variance"] == pytest.approx(1.45e-3, rel=0.2)
    assert as_json["warnings"] == []
    stages = dict(entry.split(";dur=") for entry in as_npy.headers["Server-Timing"].split(", "))
    assert 0 < float(stages["extract"]) < float(stages["total"])


def test_the_optional_fields_reach_the_estimator(http):
    samples = PATHS.response(2e6 + np.arange(64) * 240e3) + 0.02 * noise((64, 32))
    fields = {"first_pilot_hz": 2e6, "pilot_spacing_hz": 240e3, "gain_db": -20, "reciprocity": 0.7}
    fields["noise_variance"] = 1e-3
    answer = ok(post_npy(http, samples, user_id="a", **fields))
    assert answer == ok(http.post("/sounding", json={"user_id": "a", "srs": to_parts(samples)} | fields))
    assert_finds_the_paths(answer, level=0.1)
    assert (answer["reciprocity"], answer["noise_variance"]) == pytest.approx((0.7, 1e-5))


def test_fields_may_be_split_between_query_and_body_but_must_agree(http):
    body = {"srs": to_parts(SAMPLES), "gain_db": 20, "noise_variance": [], "reciprocity": None}
    assert_finds_the_paths(ok(http.post("/sounding?user_id=a&gain_db=20.0", json=body)), level=10)
    assert "gain_db is in both" in refusal(http.post("/sounding?user_id=a&gain_db=0", json=body), 422)


def test_variable_axes_and_port_reach_the_reader(http, tmp_path):
    square = PATHS.sounding(pilots=32, snr_db=30)
    ports = np.stack([noise(square.shape), square], axis=-1).transpose(1, 0, 2)
    scipy.io.savemat(tmp_path / "srs.mat", {"other": square, "h": ports})
    body = (tmp_path / "srs.mat").read_bytes()
    assert "variable" in refusal(http.post("/sounding?user_id=a", content=body), 422)
    query = "user_id=a&variable=h&axes=antenna,pilot,port&port=1"
    assert_finds_the_paths(ok(http.post(f"/sounding?{query}", content=body)))


def test_a_dead_antenna_is_reported(http):
    answer = ok(post_npy(http, SAMPLES * (np.arange(32) != 4), user_id="a"))
    assert_finds_the_paths(answer)
    assert "antenna" in answer["warnings"][0]


@pytest.mark.parametrize("samples", [np.zeros((64, 32), complex), noise((64, 32))], ids=["zeros", "noise"])
def test_an_empty_sounding_leaves_the_earlier_estimate(http, samples):
    sound_users(http, 1)
    before = precoder(http)
    answer = ok(post_npy(http, samples, user_id="u0"))
    assert (answer["stored"], answer["paths"], answer["snr_db"]) == (False, [], None)
    assert precoder(http) == before


@pytest.mark.parametrize(
    ("samples", "query", "status", "words"),
    [
        (with_sample(np.nan), {}, 422, "NaN"),
        (with_sample(np.inf), {}, 422, "nf"),
        (SAMPLES[:, :31], {}, 422, "32"),
        (SAMPLES[:7], {}, 422, "8"),
        (SAMPLES.real, {}, 422, "imaginary"),
        (SAMPLES, {"cell_id": "nowhere"}, 404, "nowhere"),
        (SAMPLES, {"user_id": "a/b"}, 422, "user_id must be 1 to 64"),
        (SAMPLES, {"user_id": ""}, 422, "user_id is required"),
        (SAMPLES, {"gain": 3}, 422, "unknown parameter 'gain' (did you mean 'gain_db'?)"),
        (SAMPLES, {"noise_variance": -1}, 422, "noise_variance must be at least 0"),
        (SAMPLES, {"reciprocity": "nan"}, 422, "reciprocity must be a finite number"),
        (SAMPLES, {"first_pilot_hz": -1e10}, 422, "first_pilot_hz"),
    ],
)
def test_a_bad_sounding_names_its_fault_and_leaves_the_estimate(http, samples, query, status, words):
    sound_users(http, 1)
    before = precoder(http)
    assert words in refusal(post_npy(http, samples, **{"user_id": "u0"} | query), status)
    assert precoder(http) == before


def test_bad_bodies_are_refused(http):
    body = {"user_id": "a", "srs": to_parts(SAMPLES)}
    assert "did you mean 'user_id'" in refusal(http.post("/sounding", json=body | {"userid": "b"}), 422)
    body["srs"] = to_parts(with_sample(np.nan))
    assert "NaN" in refusal(http.post("/sounding", content=json.dumps(body)), 422)
    csv = http.post("/sounding?user_id=a", content=b"1,2", headers={"Content-Type": "text/csv"})
    assert "text/csv" in refusal(csv, 415)
    assert ok(http.get("/users"))["users"] == []


def test_a_batch_answers_as_single_soundings_do(http):
    ids = ["c", "a", "silent", "b"]
    samples = np.array([draw_paths(seed).sounding(seed=seed) for seed in range(4)])
    samples[2] = 0
    batch = ok(post_npy(http, samples, "/soundings", user_ids=",".join(ids)))
    assert [user["user_id"] for user in ok(http.get("/users"))["users"]] == ["a", "b", "c"]
    assert batch == ok(http.post("/soundings", json={"user_ids": ids, "srs": to_parts(samples)}))
    singles = [ok(post_npy(http, one, user_id=user)) for user, one in zip(ids, samples, strict=True)]
    assert batch == {"cell_id": "default", "results": singles}


def test_a_batch_of_one_as_matlab_encodes_it(http):
    answer = ok(http.post("/soundings", json={"user_ids": 1e6, "srs": to_parts(SAMPLES)}))
    assert answer["results"][0]["user_id"] == "1000000"


@pytest.mark.parametrize(
    ("user_ids", "words"),
    [("a,b", "user 'b'"), ("a,a", "'a' more than once"), ("a,b,c", "3"), ("", "user_ids")],
)
def test_a_bad_batch_stores_nothing(http, user_ids, words):
    samples = np.array([SAMPLES, with_sample(np.nan)])
    assert words in refusal(post_npy(http, samples, "/soundings", user_ids=user_ids), 422)
    assert ok(http.get("/users"))["users"] == []


def test_a_sounding_that_races_a_cell_change_is_not_stored(start_app):
    class ChangingStore(MemoryStore):
        async def put_estimates(self, cell_id, *arguments):
            await self.put_cell(cell_id, Cell(antennas=16))
            return await super().put_estimates(cell_id, *arguments)

    http = start_app(store=ChangingStore())
    assert "was changed" in refusal(post_npy(http, SAMPLES, user_id="a"), 409)
    assert ok(http.get("/users"))["users"] == []


def test_a_cell_holds_4096_users(http):
    ok(http.put("/cells/default", json={"antennas": 2, "max_paths": 1}))
    samples = np.broadcast_to(np.complex64(1), (4096, 8, 2))
    ok(post_npy(http, samples, "/soundings", user_ids=",".join(map(str, range(4096)))))
    assert ok(post_npy(http, samples[0], user_id="0"))["stored"]
    assert "4096" in refusal(post_npy(http, samples[0], user_id="more"), 409)
