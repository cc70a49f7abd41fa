"""A cluster on every kind of store, with two replicas where they can share it."""

import pytest

from tests.service.api import town
from tests.service.api.radio import ok
from tests.service.api.test_clusters import roster
from tests.service.api.town import Town, sound


@pytest.fixture
def caller(url, start_app):
    replicas = [start_app(store_url=url, store_timeout_s=30) for _ in range(1 if url == "memory://" else 2)]
    town.build(replicas[0], "abc")
    return Town(*replicas)


def test_a_handover_is_two_soundings(caller):
    http = caller.services[-1]
    assert caller.served(20, "abc") == {name: {f"{name}0", f"{name}1"} for name in "abc"}
    assert roster(http, "a") == (["a0", "a1"], {"b0": "b"})
    ok(sound(http, "a", "b0", 0.8))
    ok(sound(http, "b", "b0", -0.5, 0.7, served_by="a"))
    assert roster(http, "a") == (["a0", "a1", "b0"], {})
    assert roster(http, "b") == (["b1"], {"b0": "a", "c0": "c"})
    caller.acks["b"] = [ack for ack in caller.acks["b"] if ack["user_id"] != "b0"]
    assert caller.served(40, "abc") == {"a": {"a0", "a1", "b0"}, "b": {"b1"}, "c": {"c0", "c1"}}
    assert http.delete("/users/c0", params={"cell_id": "b"}).is_success
    assert roster(http, "b") == (["b1"], {"b0": "a"})


def test_cells_miss_calls_leave_and_join(caller):
    http, everyone = caller.services[0], {name: {f"{name}0", f"{name}1"} for name in "abcd"}
    for names in "abc", "ac", "b", "cba":
        assert caller.served(16, names).items() <= everyone.items()
    assert http.delete("/cells/b").is_success
    assert caller.served(16, "ac").items() <= everyone.items()
    town.add_cell(http, "d")
    ok(sound(http, "d", "a1", 0.1, 0.5, served_by="a"))
    assert caller.served(24, "acd").items() <= everyone.items()
    assert http.delete("/cells/a").is_success
    ok(http.put("/cells/a", json={"antennas": town.ANTENNAS, "cluster": "town"}))
    assert roster(http, "a") == ([], {})
