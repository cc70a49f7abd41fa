"""Soundings count in the order of their arrival, whichever replica takes them and however long it needs."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from blindbeam.station import sounding
from tests.service.api.radio import draw_paths, ok, post_npy, precoder

OLD, NEW = (draw_paths(seed).sounding() for seed in range(2))


@pytest.fixture
def held_up(monkeypatch):
    """Holds a sounding of user `a` between its arrival and its first call to the store, for a block."""

    @contextlib.contextmanager
    def hold(http, samples):
        arrived, released, receive = threading.Event(), threading.Event(), sounding.receive

        async def slowly(station, *arguments):
            monkeypatch.setattr(sounding, "receive", receive)
            arrived.set()
            await station.workers.run(lambda: released.wait(60), 1.0)
            return await receive(station, *arguments)

        monkeypatch.setattr(sounding, "receive", slowly)
        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(lambda: ok(post_npy(http, samples, user_id="a")))
            assert arrived.wait(60)
            try:
                yield answer
            finally:
                released.set()

    return hold


def test_a_slow_sounding_does_not_replace_a_later_one(pair, held_up):
    with held_up(pair[0], OLD) as slow:
        assert ok(post_npy(pair[1], NEW, user_id="a"))["stored"]
        expected = precoder(pair[1])
    assert not slow.result()["stored"]
    assert "a later sounding" in slow.result()["warnings"][-1]
    assert precoder(pair[0]) == expected


def test_a_sounding_in_progress_does_not_bring_a_deleted_user_back(pair, held_up):
    ok(post_npy(pair[0], OLD, user_id="a"))
    with held_up(pair[0], OLD) as slow:
        assert pair[1].delete("/users/a").status_code == 204
    assert not slow.result()["stored"]
    assert "deleted" in slow.result()["warnings"][-1]
    assert ok(pair[0].get("/users"))["users"] == []
    assert ok(post_npy(pair[0], NEW, user_id="a"))["stored"]
