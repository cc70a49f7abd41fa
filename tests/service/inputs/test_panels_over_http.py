"""Panels and a user's ports, through the whole service."""

import numpy as np
import pytest

from blindbeam.phy import Panel
from blindbeam.store import MemoryStore
from tests.service.inputs.bodies import PATHS, fapi, json_text, mat5, noisy, npy, npz, on_panel
from tests.service.inputs.test_over_http import assert_paths, post, sound

ELEVATIONS_DEG = [-8, 5]


def put_panel(http, **array):
    array = {"columns": 8, "rows": 2, "polarizations": 2} | array
    http.put("/cells/default", json={"array": array}).raise_for_status()
    return Panel(**array)


def assert_panel_paths(answer, paths=PATHS, elevations_deg=ELEVATIONS_DEG):
    assert_paths(answer, paths)
    assert [path["elevation_deg"] for path in answer["paths"]] == pytest.approx(elevations_deg, abs=0.5)


@pytest.mark.parametrize("order", ["sionna", "quadriga"])
@pytest.mark.parametrize(
    "write",
    [npy, lambda h: npz(h=h.T), lambda h: mat5(H=h.transpose(0, 2, 1)), lambda h: json_text(h).encode()],
    ids=["npy", "npz", "mat", "JSON"],
)
def test_two_ports_on_a_panel(http, order, write):
    answer = sound(http, write(noisy(on_panel(put_panel(http, order=order)))))
    assert_panel_paths(answer)
    assert answer["warnings"] == []


def test_a_fapi_report_of_64_antennas_and_4_ports_goes_in_as_it_is(http):
    report = np.round(noisy(on_panel(put_panel(http, rows=4), ports=4)) * 1000)
    answer = sound(http, fapi(list(report.transpose(1, 0, 2))), gain_db=-60)
    assert_panel_paths(answer)
    assert answer["warnings"] == []


def test_a_batch_with_ports(http):
    panel = put_panel(http)
    batch = [noisy(on_panel(panel, seed=seed), seed=seed) for seed in range(2)]
    results = http.post("/soundings?user_ids=a,b", content=npy(batch)).json()["results"]
    assert [result["warnings"] for result in results] == [[], []]
    for result in results:
        assert_panel_paths(result)


def test_one_row_has_no_elevation(http):
    assert_panel_paths(sound(http, noisy(on_panel(Panel(columns=32)))), elevations_deg=[0, 0])


def test_a_noise_free_path_that_repeats_across_rows_polarisations_and_ports(http):
    put_panel(http)
    paths = [(1, 2e-7, 25)]
    row = on_panel(Panel(columns=8), 1, paths=paths)
    answer = sound(http, np.tile(row.repeat(2, axis=2), (1, 2, 2)))
    assert_panel_paths(answer, paths, [0])
    assert answer["warnings"] == []


def test_gaps_on_a_panel_are_masked(http):
    channel = noisy(on_panel(put_panel(http), ports=4))
    channel[32] = channel[:, 3] = channel[:, :, 21] = 0
    answer = sound(http, channel)
    assert_panel_paths(answer)
    assert len(answer["warnings"]) == 3


@pytest.mark.parametrize(
    ("ports", "query", "antennas"),
    [(1, {}, 1), (1, {"receive_antennas": 2}, 2), (2, {}, 2), (2, {"port": 0}, 1)],
)
def test_a_user_listens_on_the_ports_it_sounded_unless_it_says_otherwise(start_app, ports, query, antennas):
    stored = {}

    class Watched(MemoryStore):
        async def put_estimates(self, cell_id, generation, estimates, *rest, **named):
            stored.update(estimates)
            return await super().put_estimates(cell_id, generation, estimates, *rest, **named)

    http = start_app(store=Watched())
    sound(http, noisy(on_panel(put_panel(http), ports)), **query)
    assert stored["7"].receive_antennas == antennas


@pytest.mark.parametrize(
    ("shape", "query", "cause"),
    [
        ((64, 8, 32), {}, "8 UE ports; send at most 4"),
        ((64, 2, 64), {}, "the cell's 32 antennas"),
        ((64, 2, 32), {"receive_antennas": 1}, "receive_antennas is 1, but 2 ports"),
        ((64, 2, 32), {"receive_antennas": 3}, "receive_antennas must be 1, 2 or 4"),
        ((64, 2, 32), {"subcarrier_order": "shifted"}, "'ascending', 'descending' or 'fft'"),
        ((64, 2, 32), {"hop_positions": "0,-1"}, "hop_positions[1] must be at least 0"),
        ((64, 2, 32), {"max_delay_s": 0}, "max_delay_s is 0"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_the_estimate(http, shape, query, cause):
    sound(http, noisy(on_panel(put_panel(http))))
    before = http.get("/estimate?user_id=7&rb=0").json()["channel"]
    response = post(http, npy(noisy(np.zeros(shape))), **query)
    assert (response.status_code, cause in response.json()["detail"]) == (422, True), response.text
    assert http.get("/estimate?user_id=7&rb=0").json()["channel"] == before
