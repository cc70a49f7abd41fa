"""Calls that come again, fail midway or follow a reset lose nothing, and count nothing twice."""

import httpx
import numpy as np
import pytest

from blindbeam.errors import Unavailable
from blindbeam.store.memory import MemoryStore
from blindbeam_client import Client
from tests.service.api import town
from tests.service.api.caller import Caller, grants_of
from tests.service.api.radio import draw_paths, ok, post_npy, sound_users


def slot(http, number, **fields):
    return ok(http.post("/slot", json={"slot": number, "snr_db": 25} | fields))


def ack(number, decoded=True):
    return {"slot": number, "user_id": "u0", "private": decoded}


def test_new_acks_count_though_the_slot_is_replayed(on_redis):
    first, second = on_redis
    sound_users(first, 1)
    plans = [slot(first, number, buffers={"u0": 100}) for number in range(2)]
    again = slot(second, 1, acks=[ack(0), ack(1, False), ack(7)])
    assert (again["allocations"], again["replayed"]) == (plans[1]["allocations"], True)
    assert again["ignored_acks"] == 1
    assert slot(first, 1, acks=[ack(8), ack(9)])["ignored_acks"] == 2

    caller = Caller(first, second, buffers={})
    caller.slot, caller.blocks = 2, {("u0", 1): grants_of(plans[1])["u0"]}
    later = caller.run(40)
    assert [grant["transmission"] for one in later for grant in grants_of(one).values()] == [2]
    assert not any(one["dropped"] for one in later)
    assert ok(first.get("/kpm"))["users"]["u0"]["delivered_bytes"] == 200


def test_a_call_that_is_only_repeated_gets_the_same_answer(http):
    sound_users(http, 1)
    slot(http, 0)
    first, again = (slot(http, 1, acks=[ack(0), ack(7)], beams_after=99) for _ in range(2))
    assert (first["ignored_acks"], again) == (1, first | {"replayed": True})


@pytest.mark.parametrize("size", [1000, 30_000])
def test_buffers_drain_over_the_replayed_slots_too(http, size):
    sound_users(http, 1)
    for count in 4, 16:
        body = {"slot": 0, "count": count, "cells": [{"snr_db": 40, "buffers": {"u0": size}}]}
        (cell,) = ok(http.post("/slots", json=body))["cells"]
    assert sum(grant["flows"]["default"] for *_, grant in town.grants_in(cell)) == size


@pytest.mark.parametrize("change", [("DELETE", "/schedule"), ("PATCH", "/cells/default?drop_users=true")])
def test_ids_of_sets_do_not_come_again_after_calls_that_made_many(http, change):
    def new_ids(first):
        sound_users(http, 128, pilots=16)
        cell = {"max_users": 1, "buffers": {f"u{user}": 50 for user in range(128)}}
        (cell,) = ok(http.post("/slots", json={"slot": first, "count": 8, "cells": [cell]}))["cells"]
        return cell["keep_beams"]

    before = new_ids(0)
    assert http.request(*change, json={"max_paths": 8}).is_success
    assert len(before) > 36
    assert min(new_ids(8)) > max(before)


def test_after_a_restart_no_id_passes_for_one_that_the_caller_holds(start_app):
    old, new = start_app(), start_app()
    sound_users(old, 1)
    held = max(slot(old, 0)["keep_beams"])
    sound_users(new, 8)
    _lost, answer = (slot(new, 1, beams_after=held, max_users=1) for _ in range(2))
    assert min(answer["keep_beams"]) > held
    assert {one["beams"] for one in answer["allocations"]} <= set(map(int, answer["beams"]))


@pytest.mark.parametrize(
    ("acks", "toggles"), [([ack(0)], True), ([], True), ([ack(0, None) | {"dtx": True}], False)]
)
def test_a_phone_sees_new_data_after_a_reset(on_redis, acks, toggles):
    """It tells new data by an NDI other than the last that it saw in that process."""
    first, second = on_redis
    sound_users(first, 1)
    before = grants_of(slot(first, 0, buffers={"u0": 40}))["u0"]
    slot(first, 0, acks=acks)
    for _ in range(2):
        assert second.delete("/schedule").status_code == 204
    after = grants_of(slot(first, 0, buffers={"u0": 40}))["u0"]
    assert (after["harq"], after["ndi"] != before["ndi"]) == (before["harq"], toggles)


class Failing(MemoryStore):
    """One of its writes times out, before or after it has taken effect."""

    countdown, takes_effect = -1, False

    async def _write(self, write, *arguments):
        self.countdown -= 1
        if self.countdown or self.takes_effect:
            result = await write(*arguments)
        if not self.countdown:
            raise Unavailable("the store timed out")
        return result

    def put_estimates(self, *arguments):
        return self._write(super().put_estimates, *arguments)

    def swap_state(self, *arguments):
        return self._write(super().swap_state, *arguments)


@pytest.mark.parametrize("takes_effect", [False, True])
@pytest.mark.parametrize("write", [1, 2, 3])
@pytest.mark.parametrize("old_cell_first", [False, True])
@pytest.mark.parametrize("user", ["b0", "b1"])  # The new cell has overheard only the first.
def test_flows_follow_a_handover_whichever_write_fails(start_app, user, old_cell_first, write, takes_effect):
    http = start_app(store=(store := Failing()))
    town.build(http)

    def hand_over(source, target):
        soundings = [(target, {}), (source, {"served_by": target})]
        for cell, query in soundings[::-1] if old_cell_first else soundings:
            if town.sound(http, cell, user, 0.1, **query).status_code == 503:
                ok(town.sound(http, cell, user, 0.1, **query))
        return list(ok(http.get(f"/users/{user}/flows", params={"cell_id": target}))["flows"])

    ok(http.put(f"/users/{user}/flows?cell_id=b", json={"flows": {"game": {}}}))
    store.countdown, store.takes_effect = write, takes_effect
    assert hand_over("b", "a") == ["game"]
    store.countdown = -1
    ok(http.put(f"/users/{user}/flows?cell_id=a", json={"flows": {"voice": {}}}))
    assert hand_over("a", "b") == ["voice"]


class LosingAnswers(httpx.BaseTransport):
    """Every other sounding reaches the first replica, which fails to answer, and its repeat the second."""

    def __init__(self, replicas):
        self.replicas, self.soundings = replicas, 0

    def handle_request(self, request):
        self.soundings += (is_sounding := request.url.path == "/sounding")
        answer = self.replicas[self.soundings % 2].send(request)
        if is_sounding and self.soundings % 2:
            raise httpx.ReadError("the connection was reset")
        return answer


def test_a_sounding_that_the_client_sends_again_is_pooled_once(on_redis):
    with Client(transport=LosingAnswers(on_redis)) as client:
        client.put_cell(memory=8)
        for seed in range(3):
            client.sound("u0", draw_paths(0, count=6).sounding(seed=seed))
    assert ok(on_redis[0].get("/estimate?user_id=u0&rb=0"))["soundings"] == 3


def test_a_repeat_is_known_behind_later_soundings_but_another_hop_is_none(http):
    ok(http.put("/cells/default", json={"memory": 8}))
    samples = np.array([draw_paths(0).sounding(seed=seed) for seed in range(2)])
    for one, first_pilot_hz, pooled in (0, 0, 1), (1, 0, 2), (0, 0, 2), (0, 360e3, 3):
        assert ok(post_npy(http, samples[one], user_id="u0", first_pilot_hz=first_pilot_hz))["stored"]
        assert ok(http.get("/estimate?user_id=u0&rb=0"))["soundings"] == pooled
