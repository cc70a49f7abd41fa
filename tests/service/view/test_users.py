"""What the page reads of users, and the keeping of their warnings."""

import numpy as np
import pytest

from tests.service.api.radio import noise, ok, post_npy, refusal
from tests.service.station.conftest import pair as pair
from tests.service.view.scenes import panel, place_users, sounding, with_dead_antenna

CLEAN = sounding({}, (300, 20, 0, 1))
FAULTY = with_dead_antenna(CLEAN)


def shown(http, user="a"):
    return ok(http.get("/view/paths", params={"users": user}))["users"][0]


def test_paths_are_where_they_were_put(http):
    cell = panel("row,polarization,column")
    ok(http.put("/cells/default", json=cell))
    ok(post_npy(http, sounding(cell, (300, 20, -10, 1), (1200, -45, 25, 0.5)), user_id="a"))
    paths = shown(http)
    assert paths["delays_s"] == pytest.approx([300e-9, 1200e-9], abs=2e-9)
    assert paths["angles_deg"] == pytest.approx([20, -45], abs=0.2)
    assert paths["elevations_deg"] == pytest.approx([-10, 25], abs=0.2)
    assert paths["powers_db"] == pytest.approx([0, -6], abs=0.2)


@pytest.mark.parametrize("memory", [1, 4])
def test_warnings_show_on_any_replica_until_a_clean_sounding(pair, memory):
    ok(pair[0].put("/cells/default", json={"memory": memory}))
    results = ok(post_npy(pair[0], [FAULTY, CLEAN], "/soundings", user_ids="a,b"))["results"]
    assert shown(pair[1])["warnings"] == results[0]["warnings"] != []
    assert ok(pair[1].get("/view/roster"))["warned"] == ["a"]
    ages = ok(pair[1].get("/view/users?users=b,nobody,a"))
    assert [(user["user_id"], user["warnings"]) for user in ages["users"]] == [("b", 0), ("a", 1)]
    assert (ages["user_count"], ages["warned_count"]) == (2, 1)
    assert ages["users"][1]["revision"] == shown(pair[0])["revision"]

    ok(post_npy(pair[1], CLEAN, user_id="a"))
    assert shown(pair[0])["warnings"] == ok(pair[0].get("/view/roster"))["warned"] == []
    assert shown(pair[0])["revision"] != ages["users"][1]["revision"]


def test_a_sounding_of_noise_leaves_the_paths_and_says_so(pair):
    ok(post_npy(pair[0], CLEAN, user_id="a"))
    before = shown(pair[1])
    for user in "ab":
        assert not ok(post_npy(pair[0], noise(CLEAN.shape), user_id=user))["stored"]
    after = shown(pair[1])
    assert "no path was found" in after["warnings"][0]
    assert after["delays_s"] == before["delays_s"]
    assert after["revision"] != before["revision"]
    roster = ok(pair[1].get("/view/roster"))
    assert roster["users"] == roster["warned"] == ["a"]


def test_a_roster_is_sent_again_only_once_it_has_changed(http):
    place_users(http, {}, {"a": (0, 0), "b": (30, 0)})
    tag = ok(http.get("/view/roster"))["tag"]
    ok(post_npy(http, CLEAN, user_id="a"))
    assert ok(http.get("/view/roster", params={"unless": tag})) == {"tag": tag}
    http.delete("/users/a")
    assert ok(http.get("/view/roster", params={"unless": tag}))["users"] == ["b"]
    assert ok(http.get("/view/cells"))["cells"] == [{"cell_id": "default", "users": 1}]


def test_requests_are_bounded_and_name_what_is_wrong(http):
    many = ",".join(map(str, np.arange(129)))
    assert "at most 128" in refusal(http.get("/view/users", params={"users": many}), 422)
    assert "at most 16" in refusal(http.get("/view/paths", params={"users": many}), 422)
    for path in ("roster?", "users?", "paths?users=a&", "plans?"):
        assert "no cell 'x'" in refusal(http.get(f"/view/{path}cell_id=x"), 404)
