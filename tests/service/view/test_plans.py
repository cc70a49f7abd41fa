"""GET /view/plans, against the answers of the route that made the plans."""

import asyncio

import numpy as np
import pytest

from blindbeam.station.state import SLOT_STATE
from blindbeam.store import MemoryStore
from blindbeam.view import plans as route
from tests.service.api.radio import DL_HZ, UL_HZ, from_parts, ok, refusal, to_parts
from tests.service.station.conftest import pair as pair
from tests.service.view.scenes import (
    common_share,
    crowd,
    panel,
    place_users,
    run_slots,
    run_until_a_common_block,
)

APART = {"a": (-40, 20), "b": (5, -25), "c": (35, 0)}
SKEW = to_parts(np.exp(1j * np.arange(64) ** 2))


def plans(http, **query):
    return ok(http.get("/view/plans", params=query))


def grants_of(plan):
    """(first block, blocks, user, MCS) for each grant."""
    places = np.repeat(np.transpose([plan["first_rb"], plan["num_rbs"]]), plan["grants"], axis=0).tolist()
    return [(*at, user, mcs) for at, user, mcs in zip(places, plan["users"], plan["mcs"], strict=True)]


@pytest.mark.parametrize(
    "cell",
    [panel(), panel("row,column,polarization"), panel("column,polarization,row") | {"dl_calibration": SKEW}],
)
def test_a_beam_peaks_at_its_user_in_any_order_of_the_elements(http, cell):
    place_users(http, cell, APART, receive_antennas=2)
    run_slots(http, range(6))
    for index, axis in enumerate(["angle", "elevation"]):
        beams = plans(http, axis=axis)["beams"]
        assert len(beams["users"]) == 3
        for user, gains in zip(beams["users"], beams["private"], strict=True):
            peak = np.linspace(-90, 90, len(gains))[np.argmax(gains)]
            assert peak == pytest.approx(APART[user][index], abs=2)


@pytest.mark.parametrize("antennas", [32, 256])
def test_a_gain_is_the_power_that_a_user_there_would_receive(http, antennas):
    place_users(http, panel(columns=antennas, rows=1, polarizations=1), APART)
    (answer,) = run_slots(http, [0], max_users=3)
    (allocation,) = answer["allocations"]
    sent, beams = answer["beams"][str(allocation["beams"])], plans(http, rb=40)["beams"]
    assert (beams["num_rbs"], beams["users"]) == (51, sent["users"])
    sines = np.sin(np.radians(np.linspace(-90, 90, len(beams["private"][0]))))
    channels = np.exp(-1j * np.pi * np.outer(sines, np.arange(antennas)) * DL_HZ / UL_HZ)
    received = np.abs(channels @ from_parts(sent["private"])[:, 0].T) ** 2
    np.testing.assert_allclose(beams["private"], received.T, atol=1e-3 * received.max())


def test_the_common_share_is_that_of_the_answer(pair):
    crowd(pair[0])
    answer, allocation = run_until_a_common_block(pair[0])
    beams = plans(pair[1], rb=allocation["first_rb"])["beams"]
    sent = answer["beams"][str(allocation["beams"])]
    assert sent["users"] == beams["users"]
    common, private = (np.linalg.norm(from_parts(sent[name])) ** 2 for name in ("common", "private"))
    assert 0 < beams["common_power"] == pytest.approx(common / (common + private), rel=1e-3)
    assert beams["common_bits"] == pytest.approx(common_share(allocation))


def test_the_plans_and_the_tally_of_slot_are_those_that_it_answered(pair):
    place_users(pair[0], {}, APART)
    answers = run_slots(pair[0], range(100, 140), lambda slot, grant: (slot, grant["user_id"]) != (130, "b"))
    seen = plans(pair[1])
    assert (seen["count"], len(seen["plans"])) == (40, 32)
    for plan, answer in zip(seen["plans"], answers[8:], strict=True):
        grants = [(at, grant) for at in answer["allocations"] for grant in at["grants"]]
        assert plan["slot"] == answer["slot"]
        assert grants_of(plan) == [
            (at["first_rb"], at["num_rbs"], g["user_id"], g["mcs"]) for at, g in grants
        ]
        assert plan["transmission"] == [grant["transmission"] for _, grant in grants]
        assert 0 < plan["service_s"] < 60
    assert max(seen["plans"][-9]["transmission"]) == 2
    assert (seen["tally"]["slots"], seen["tally"]["first_nacks"]) == (40, 1)


def test_only_the_beams_of_a_slot_that_are_sent_are_shown(http):
    place_users(http, {}, APART)
    run_slots(http, range(8))
    ((allocation,),) = (answer["allocations"] for answer in run_slots(http, [8], buffers={"b": 20}))
    beams = plans(http)["beams"]
    assert (beams["users"], len(beams["private"]), beams["num_rbs"]) == (["b"], 1, allocation["num_rbs"])
    assert (beams["common"], beams["common_power"], beams["common_bits"]) == (None, 0, 0)
    run_slots(http, [9], buffers={})
    idle = plans(http, after=9)
    assert (idle["beams"], idle["plans"][0]["grants"]) == (None, [])


def test_only_new_plans_are_sent(http):
    place_users(http, {}, APART)
    ok(http.get("/precoder?rb=0"))
    assert (nothing := plans(http)) == {"count": 0, "tally": None, "plans": [], "beams": None}
    for count in 3, 6:
        run_slots(http, range(count - 3, count))
        assert [plan["slot"] for plan in plans(http, after=count - 1)["plans"]] == [count - 1]
        held = plans(http, after=count)
        assert (held["count"], held["plans"], held["beams"]) == (count, [], None)
        assert len(plans(http, after=99)["plans"]) == count
    http.delete("/schedule")
    assert plans(http) == nothing


def test_a_state_that_cannot_be_read_says_how_to_start_afresh(start_app):
    store = MemoryStore()
    http = start_app(store=store)
    generation = asyncio.run(store.read("default", ())).generation
    asyncio.run(store.swap_state("default", generation, {}, {SLOT_STATE: b"damaged"}))
    assert "DELETE /schedule" in refusal(http.get("/view/plans"), 409)


def test_large_plans_are_fewer(http, monkeypatch):
    place_users(http, {}, APART)
    run_slots(http, range(4))
    monkeypatch.setattr(route, "MOST_GRANTS", 4)
    assert [plan["slot"] for plan in plans(http)["plans"]] == [2, 3]
