"""The scheduler's state under races: forced ones on the memory store, and real ones between replicas."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from blindbeam.phy import Cell
from tests.service.api.radio import ok, refusal, sound_users
from tests.service.api.slots import acks_for, feedback, schedule, served


@pytest.fixture
def http(start_app, store):
    sound_users(http := start_app(store=store), 3)
    return http


def test_the_loser_of_a_race_for_a_slot_returns_the_winners_plan(http, store):
    winner = []
    store.rival = lambda: winner.append(schedule(http, 0, max_users=1))
    assert [schedule(http, 0)] == winner
    assert store.subband_state().plans == 1


def test_a_plan_does_not_overwrite_feedback_that_came_while_it_was_made(http, store):
    first = schedule(http, 0)
    store.rival = lambda: ok(feedback(http, first))
    schedule(http, 1)
    state = store.subband_state()
    assert state.slots == [0, 1]
    assert np.count_nonzero(state.ues["locals"][..., 0]) >= len(acks_for(first)) / 2


def test_feedback_that_races_its_own_repeat_counts_once(http, store):
    plan = schedule(http, 0)
    store.rival = lambda: ok(feedback(http, plan))
    assert ok(feedback(http, plan))["applied"] == 0


def test_feedback_never_lands_on_the_plan_that_took_its_place(http, store):
    plan = schedule(http, 0)
    store.rival = lambda: [schedule(http, slot, rb_group_size=51) for slot in range(1, 33)]
    refusal(feedback(http, plan), 404)
    assert not store.subband_state().ues["locals"][..., 0].any()


def test_a_plan_for_a_geometry_that_has_just_gone_is_made_again(http, store):
    store.rival = lambda: asyncio.run(store.put_cell("default", Cell(antennas=8)))
    plan = schedule(http, 0)
    assert (served(plan), len(plan["groups"][0]["common"]["real"])) == (set(), 8)


def test_a_race_that_is_never_won_ends_in_a_503(http, store, monkeypatch):
    async def lose(*arguments):
        return False

    monkeypatch.setattr(store, "swap_state", lose)
    assert "at once" in refusal(http.post("/schedule", json={"slot": 0}), 503)


def test_unreadable_state_is_named_and_can_be_reset(http, store):
    generation = asyncio.run(store.read("default", ())).generation
    asyncio.run(store.swap_state("default", generation, {}, {"scheduler": b"BBSL\x09\0\0\0"}))
    assert "format version 9" in refusal(http.post("/schedule", json={"slot": 0}), 409)
    http.delete("/schedule")
    assert served(schedule(http, 0))


@pytest.fixture
def replicas(on_redis):
    sound_users(on_redis[0], 3)
    return on_redis


def test_replicas_that_take_turns_plan_as_one_process_does(replicas, http):
    for slot in range(40):
        plan = schedule(replicas[slot % 2], slot)
        assert plan == schedule(http, slot)
        for service in (replicas[1 - slot % 2], http):
            ok(feedback(service, plan, lambda user, slot=slot: user != f"u{slot % 7}"))


def test_replicas_that_race_agree_on_each_plan_and_count_each_ack_once(replicas):
    def work(job):
        plan = schedule(replicas[job % 2], job // 4)
        return plan, ok(feedback(replicas[job % 2], plan))["applied"]

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(work, range(48)))
    for first in range(0, 48, 4):
        plans, applied = zip(*results[first : first + 4], strict=True)
        assert all(plan == plans[0] for plan in plans)
        assert sorted(applied) == [0, 0, 0, len(acks_for(plans[0]))]
