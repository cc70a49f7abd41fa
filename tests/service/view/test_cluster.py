"""A cluster on the live page."""

import numpy as np
import pytest

from tests.service.api import town
from tests.service.api.radio import from_parts, ok
from tests.service.api.town import Town, grants_in


def test_the_leak_is_that_of_the_beams_on_the_true_channel(http):
    assert ok(http.get("/view/cluster")) == {"cluster": None, "cells": []}
    town.build(http, "abc")
    cells = ok(http.get("/view/cluster", params={"cell_id": "b"}))["cells"]
    assert [(cell["users"], cell["overhears"]) for cell in cells] == [(2, {name: 1}) for name in "bca"]

    caller = Town(http)
    (_, allocation, _), *_ = grants_in(caller.step("abc")["a"])
    beams = ok(http.get("/view/plans", params={"cell_id": "a", "rb": allocation["first_rb"]}))["beams"]
    (spared,), held = beams["spared"], caller.sets["a", allocation["beams"]]
    weights = from_parts(held["private"])[[held["users"].index(user) for user in beams["users"]]]
    power = np.sum(abs(weights @ town.path(town.OVERHEARD_SINE).downlink(25, town.ANTENNAS)) ** 2)
    assert (spared["user_id"], spared["served_by"]) == ("b0", "b")
    assert spared["leak_db"] == pytest.approx(10 * np.log10(power), abs=0.5)


def test_the_page_shows_the_cells_and_the_users_whom_the_beams_spare(listen, page):
    town.build(http := listen(), "abc")
    Town(http).served(30, "abc")
    page.open(http, "/view?cell_id=a").shows("overhears 1 user of 1 other cell", "#cluster")
    assert page.traces("cluster")[0]["z"] == [[0, 0, 1], [1, 0, 0], [0, 1, 0]]
    assert "b0, " in page.shows("other cells' users", "#beams")
    page.open(http, "/view?cell_id=default").shows("no users yet")
    assert not page.text("#cluster")
