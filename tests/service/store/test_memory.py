"""The memory store's budget."""

import pytest

from blindbeam.errors import Conflict
from blindbeam.phy import Cell
from blindbeam.store import MemoryStore
from blindbeam.store.rules import footprint
from tests.service.api.radio import draw_paths, ok, post_npy, precoder, refusal, sound_users
from tests.service.store.estimates import estimate, holds, sound

pytestmark = pytest.mark.anyio

SIZE = footprint(estimate(0))


@pytest.fixture
async def store():
    """Full, with two users and one user's worth of state in `c`, and an empty cell `d`."""
    store = MemoryStore(max_mib=3 * SIZE / 2**20)
    for cell_id in "cd":
        await store.put_cell(cell_id, Cell())
    await sound(store, "c", "u", "v")
    await put_state(store, bytes(SIZE))
    return store


async def put_state(store, data):
    assert await store.swap_state("c", (await store.read("c", ())).generation, {}, {"k": data})


async def test_a_full_store_refuses_only_what_needs_more_and_loses_nothing(store):
    for write in (
        sound(store, "c", "u", "w", seed=1),
        sound(store, "d", "u"),
        put_state(store, bytes(SIZE + 1)),
    ):
        with pytest.raises(Conflict, match=r"full.*store_max_mib"):
            await write
    snapshot = await store.read("c", keys=["k"])
    assert (list(snapshot.estimates), snapshot.state["k"].data) == (["u", "v"], bytes(SIZE))
    assert holds(snapshot, "u", 0)
    await sound(store, "c", "u", seed=2)
    await put_state(store, b"x" * SIZE)


@pytest.mark.parametrize(
    ("free", "room"),
    [
        (lambda store: store.delete_user("c", "u"), 1),
        (lambda store: put_state(store, None), 1),
        (lambda store: store.put_cell("c", Cell(antennas=8)), 3),
        (lambda store: store.delete_cell("c"), 3),
    ],
)
async def test_every_way_of_dropping_gives_exactly_its_room_back(store, free, room):
    await free(store)
    await sound(store, "d", *"abc"[:room])
    with pytest.raises(Conflict, match="full"):
        await sound(store, "d", "more")


def test_the_setting_bounds_the_service(start_app):
    http = start_app(store_max_mib=0.01)
    sound_users(http, 1)
    before = precoder(http)
    batch = [draw_paths(seed).sounding() for seed in range(8)]
    assert "0.01 MiB" in refusal(post_npy(http, batch, "/soundings", user_ids="u0,1,2,3,4,5,6,7"), 409)
    assert precoder(http) == before
    assert len(ok(http.get("/users"))["users"]) == 1
