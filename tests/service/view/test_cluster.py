"""A cluster on the live page."""

import numpy as np
import pytest

from blindbeam.store import MemoryStore
from blindbeam.view import cluster
from tests.servers import wait_until
from tests.service.api import town
from tests.service.api.radio import from_parts, ok, post_npy
from tests.service.api.town import Town, grants_in
from tests.service.view.page import NONE
from tests.service.view.scenes import panel, place_users, sounding


def test_the_leak_is_that_of_the_beams_on_the_true_channel(http):
    assert ok(http.get("/view/cluster")) == {"cluster": None, "cells": [], "overheard": []}
    town.build(http, "abc")
    cells = ok(http.get("/view/cluster", params={"cell_id": "b"}))["cells"]
    assert [(cell["users"], cell["overhears"]) for cell in cells] == [(2, {name: 1}) for name in "bca"]

    caller = Town(http)
    (_, allocation, _), *_ = grants_in(caller.step("abc")["a"])
    beams = ok(http.get("/view/plans", params={"cell_id": "a", "rb": allocation["first_rb"]}))["beams"]
    (spared,), held = beams["spared"], caller.sets["a", allocation["beams"]]
    weights = from_parts(held["private"])[[held["users"].index(user) for user in beams["users"]]]
    power = np.sum(abs(weights @ town.path(town.OVERHEARD_SINE).downlink(25, town.ANTENNAS)) ** 2)
    assert spared["user_id"] == "b0"
    assert spared["leak_db"] == pytest.approx(10 * np.log10(power), abs=0.5)


def test_the_page_shows_the_cells_and_the_users_whom_the_beams_spare(listen, page):
    town.build(http := listen(), "abc")
    Town(http).served(30, "abc")
    page.open(http, "/view?cell_id=a").shows("overhears 1 user of 1 other cell", "#cluster")
    assert page.traces("cluster")[0]["z"] == [[0, 0, 1], [1, 0, 0], [0, 1, 0]]
    assert "b0, " in page.shows("other cells' users", "#beams")
    page.open(http, "/view?cell_id=default").shows("no users yet")
    assert not page.text("#cluster")


@pytest.mark.parametrize("count", [2, 30])
@pytest.mark.parametrize(("rows", "polarizations"), [(1, 1), (2, 1), (1, 2), (2, 2)])
def test_every_spared_user_has_its_leak_on_any_array(http, rows, polarizations, count):
    cell = panel(rows=rows, polarizations=polarizations) | {"cluster": "town"}
    for name in "ab":
        place_users(http, cell, {f"{name}0": (-40, 0)}, name)
    for n, angle in enumerate([-40, *np.linspace(10, 60, count - 1)]):
        samples = sounding(cell, (300, angle, 0, 0.9**n), seed=n) * 0.9**n
        ok(post_npy(http, samples, cell_id="a", user_id=f"b{n}", served_by="b"))
    ok(http.post("/slot", json={"cell_id": "a", "slot": 0}))
    in_the_beam, *aside = spared = ok(http.get("/view/plans?cell_id=a"))["beams"]["spared"]
    assert [user["user_id"] for user in spared[:8]] == [f"b{n}" for n in range(min(count, 8))]
    assert [bool(user["paths"]) for user in spared] == [n < 8 for n in range(count)]
    assert in_the_beam["leak_db"] > 5 > 0 > max(user["leak_db"] for user in aside)


def test_those_who_sounded_before_the_last_that_a_cell_spares_are_marked(http, monkeypatch):
    monkeypatch.setattr(cluster, "MOST_SPARED", 1)
    town.build(http)
    ok(town.sound(http, "a", "b1", 0.8, served_by="b"))
    Town(http).step()
    listed = ok(http.get("/view/cluster?cell_id=a"))["overheard"]
    assert [(user["user_id"], user["status"]) for user in listed] == [
        ("b0", "over the limit"),
        ("b1", "spared"),
    ]
    assert [user["user_id"] for user in ok(http.get("/view/plans?cell_id=a"))["beams"]["spared"]] == ["b1"]


def test_the_page_names_everyone_whom_a_cell_overhears_and_marks_the_stale(listen, page):
    now_s = [1000.0]
    http = listen(store=MemoryStore(clock=lambda: now_s[0]))
    ok(http.put("/cells/a", json={"antennas": town.ANTENNAS, "cluster": "town", "max_age_s": 60}))
    town.add_cell(http, "b")
    ok(town.sound(http, "a", "b0", 0.45, 5, served_by="b"))
    now_s[0] += 100
    ok(town.sound(http, "a", "a0", -0.5))
    for n in range(1, 30):
        ok(town.sound(http, "a", f"b{n}", n / 40, served_by="b"))
    Town(http).step()
    beams = page.open(http, "/view?cell_id=a").shows("the 8 strongest of the 29", "#beams")
    assert "b0, " not in beams
    rows = page.rows("#overheard-rows")
    assert list(rows) == [f"b{n}" for n in range(30)]
    assert rows.pop("b0") == ["b", "100 s ago", "no, stale", NONE]
    assert all(spared == "yes" and leak.endswith(" dB") for *_, spared, leak in rows.values())
    page.find("#overheard-rows tr:nth-child(2)").click()
    wait_until(lambda: page.text("#paths-user") == "b1")
    assert page.driver.current_url.endswith("?cell_id=b&user_id=b1")


def test_the_page_says_where_the_selected_user_was_handed_over_to(listen, page):
    town.build(http := listen())
    page.open(http, "/view?cell_id=a&user_id=a1").shows("a1", "#paths-user")
    ok(town.sound(http, "b", "a1", 0.3))
    ok(town.sound(http, "a", "a1", 0.3, served_by="b"))
    page.shows("“a1” is now served by the cell “b”", "#paths")
