"""A replica that has a cell's state at hand misses no change that another makes."""

import pytest
from redis import Redis

from blindbeam.store.redis import RedisStore
from tests.service.api.caller import Caller, grants_of
from tests.service.api.radio import draw_paths, ok, post_npy, refusal, sound_users


@pytest.fixture
def url(server):
    return server.url


@pytest.fixture
def other(start_app, url):
    return start_app(store_url=url, store_timeout_s=30)


@pytest.fixture
def caller(start_app, url):
    sound_users(http := start_app(store_url=url, store_timeout_s=30), 3)
    caller = Caller(http)
    caller.run(3)
    return caller


def post(caller, **fields):
    return caller.services[0].post("/slot", json=caller.body(**fields))


@pytest.mark.parametrize("buffers", [{"new": 1000}, None])
def test_a_newcomer_is_served_at_once(caller, other, buffers):
    ok(post_npy(other, draw_paths(9).sounding(), user_id="new"))
    assert "new" in grants_of(caller.step(buffers=buffers, weights={"u0": 0, "u1": 0, "u2": 0}))


def test_a_user_who_was_replaced_is_not_served(caller, other):
    other.delete("/users/u0").raise_for_status()
    ok(post_npy(other, draw_paths(9).sounding(), user_id="new"))
    assert "u0" in refusal(post(caller, buffers={"u0": 1000}), 404)


def test_new_settings_count(caller, other):
    ok(other.put("/cells/default", json={"resource_blocks": 10}))
    caller.resource_blocks = 10
    assert sum(one["num_rbs"] for one in caller.step()["allocations"]) == 10


def test_new_flows_count(caller, other):
    ok(other.put("/users/u0/flows", json={"flows": {"voice": {"five_qi": 1, "gbr_mbit_s": 0.02}}}))
    assert grants_of(caller.step(buffers={"u0": {"voice": 40}}))["u0"]["flows"] == {"voice": 40}


@pytest.mark.parametrize("back", [0, 1])
def test_a_reset_is_seen_by_a_new_slot_and_by_a_repeated_one(caller, other, back):
    other.delete("/schedule").raise_for_status()
    answer = ok(post(caller, slot=caller.slot - back))
    assert (answer["replayed"], answer["ignored_acks"]) == (False, len(caller.acks))


def test_a_deleted_cell_is_refused(caller, other):
    other.delete("/cells/default").raise_for_status()
    refusal(post(caller), 404)


def test_a_slot_that_another_replica_planned_is_replayed(caller, other):
    first = ok(other.post("/slot", json=caller.body(max_users=1)))
    assert ok(post(caller)) == first | {"replayed": True}


def test_versions_that_repeat_after_lost_writes_are_told_apart(caller, other, url):
    with Redis.from_url(url, protocol=2) as redis:
        before = {key: redis.dump(key) for key in redis.scan_iter()}
        body = caller.body()
        caller.step()
        for key, dump in before.items():
            redis.restore(key, 0, dump, replace=True)
    first = ok(other.post("/slot", json=body | {"slot": caller.slot}))
    again = ok(post(caller))
    assert (again["replayed"], again["allocations"]) == (True, first["allocations"])


def test_a_refusal_stands_and_changes_nothing(caller):
    assert "nobody" in refusal(post(caller, buffers={"nobody": 1}), 404)
    assert caller.step()["ignored_acks"] == 0


def test_replicas_that_take_turns_read_the_state_once_for_each_call(caller, other, monkeypatch):
    reads, read = [], RedisStore.read

    def counting(*arguments, keys=(), **named):
        reads.extend(keys)
        return read(*arguments, keys=keys, **named)

    monkeypatch.setattr(RedisStore, "read", counting)
    caller.services = [*caller.services, other]
    caller.run(20)
    assert reads.count("slots") == 20
