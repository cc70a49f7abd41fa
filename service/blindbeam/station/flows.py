"""Users' flows: setting them, carrying them along in a handover, and reading a call's buffers by them.

Each user's are a record under a key of its own, which the store lists when it changes. Every change also
writes the key `FLOWS`, so that a slot sees from one version whether there is anything to fetch. Before its
format 2, that record held all the cell's flows. The first change then takes it apart.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from blindbeam.errors import Conflict, Invalid, NotFound
from blindbeam.fields import suggest
from blindbeam.formats import HEADER, RecordError
from blindbeam.mac.slot.buffers import FULL
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.ue.flows import DEFAULT, Flow, from_own_record, from_record, to_own_record
from blindbeam.numerics.types import Integers
from blindbeam.station.races import back_off
from blindbeam.station.state import FLOWS
from blindbeam.store import Snapshot, Store
from blindbeam.store.rules import KEPT_CHANGES, unknown_user

Buffers = Mapping[str, int | Mapping[str, int | Mapping[str, Any]]]
"""As a request gives them."""

_OWN = "flows:"  # and the user's id
_TAKEN_APART = HEADER.pack(b"BBFL", 2)


async def configure(store: Store, cell_id: str, state: SlotState, snapshot: Snapshot) -> None:
    """Give a state the cell's slices, and the flows that have changed since it last had them."""
    changes = {}
    if (version := snapshot.state[FLOWS].version) != state.flows_version:
        changes, state.flows_version = await _changes(store, cell_id, state, snapshot), version
    state.configure(changes, snapshot.cell.slices)


async def _changes(
    store: Store, cell_id: str, state: SlotState, snapshot: Snapshot
) -> dict[str, dict[str, Flow]]:
    """A state that is new, or further behind than the store lists, gets all the flows anew."""
    cleared: dict[str, dict[str, Flow]] = {user: {} for user in state.given}
    if snapshot.state[FLOWS].data != _TAKEN_APART:
        return cleared | _stored(snapshot, cell_id)
    keys = await store.changes(cell_id, state.flows_version)
    if len(keys) >= KEPT_CHANGES:
        keys = await store.changes(cell_id, None)
    elif state.flows_version is not None:
        cleared = {}
    keys = [FLOWS, *(key for key in keys if key.startswith(_OWN))]
    return cleared | _stored(await store.read(cell_id, (), keys=keys), cell_id)


def _stored(snapshot: Snapshot, cell_id: str) -> dict[str, dict[str, Flow]]:
    """The flows of the users whose keys were read, and of all who are in an undivided record."""
    try:
        own = {
            key.removeprefix(_OWN): from_own_record(record)
            for key, (_, record) in snapshot.state.items()
            if key.startswith(_OWN)
        }
        record = snapshot.state[FLOWS].data
        return own if record == _TAKEN_APART else own | from_record(record)
    except RecordError as error:
        raise Conflict(
            f"the flows of cell '{cell_id}' cannot be read ({error}); delete the cell, and make it again"
        ) from error


async def _of_user(store: Store, cell_id: str, user_id: str) -> dict[str, Flow]:
    return _stored(await store.read(cell_id, (), keys=[FLOWS, _OWN + user_id]), cell_id)[user_id]


async def get_flows(store: Store, cell_id: str, user_id: str) -> dict[str, Flow]:
    """Those that a user was given."""
    if not (await store.census(cell_id, [user_id])).found:
        raise unknown_user(cell_id, user_id)
    return await _of_user(store, cell_id, user_id)


async def put_flows(store: Store, cell_id: str, user_id: str, flows: Mapping[str, Flow]) -> None:
    """Replace those of a user whom the cell serves or overhears."""
    census = await store.census(cell_id, [user_id])
    known = [DEFAULT, *(one.name for one in census.cell.slices)]
    for name, flow in flows.items():
        if flow.slice not in known:
            raise Invalid(
                f"flow '{name}' names the slice '{flow.slice}', which cell '{cell_id}' does not have "
                f"({suggest(flow.slice, known)}); add it to `slices` with PATCH /cells/{cell_id}"
            )
    if not census.found:
        raise unknown_user(cell_id, user_id)
    await change(store, cell_id, user_id, flows)


async def change(store: Store, cell_id: str, user_id: str, flows: Mapping[str, Flow]) -> None:
    """Replace a user's flows. An empty mapping leaves it with none."""
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the flows of cell '{cell_id}'")
        snapshot = await store.read(cell_id, (), keys=[FLOWS, _OWN + user_id])
        stored, (version, record) = _stored(snapshot, cell_id), snapshot.state[FLOWS]
        if to_own_record(stored[user_id]) == to_own_record(flows):
            return
        values = {_OWN + user: to_own_record(own) for user, own in {**stored, user_id: flows}.items()}
        expected = {} if record == _TAKEN_APART else {FLOWS: version}
        if await store.swap_state(
            cell_id, snapshot.generation, expected, values | {FLOWS: _TAKEN_APART}, list(values)
        ):
            return


async def copy(store: Store, user_id: str, source: str, target: str) -> bool:
    """Give a user in the target cell its flows of the source. False if it has none there.

    Those that the target was given since it took the user over stand.
    """
    with contextlib.suppress(NotFound):
        if own := await _of_user(store, source, user_id):
            snapshot = await store.read(target, [user_id], keys=[FLOWS, _OWN + user_id])
            if not (snapshot.estimates and _stored(snapshot, target)[user_id]):
                await change(store, target, user_id, own)
            return True
    return False


async def forget(store: Store, user_id: str, cell_id: str) -> None:
    with contextlib.suppress(NotFound):
        await change(store, cell_id, user_id, {})


def queued(state: SlotState, given: Buffers | None, cell_id: str) -> Integers:
    """The bytes in each flow, of users who are all known. The ages that are given go into the state."""
    buffers = np.zeros(len(state.flows), np.int64)
    if given is None:
        buffers.fill(FULL)
        return buffers
    sizes: dict[int, int] = {}
    ages_ms: dict[int, float] = {}
    firsts, all_places = state.first_flows, state.flow_places
    for user, own in given.items():
        first, places = firsts[user], all_places[user]
        if isinstance(own, int):
            if len(places) == 1 or DEFAULT in places:
                sizes[first + places.get(DEFAULT, 0)] = own
            elif own:
                raise Invalid(
                    f"buffers: user '{user}' has the flows {', '.join(sorted(places))}, and a "
                    f"number does not say which is meant; give the bytes by flow, or call one '{DEFAULT}'"
                )
            continue
        for name, size in own.items():
            if name not in places:
                raise NotFound(
                    f"buffers: user '{user}' has no flow '{name[:80]}' in cell '{cell_id}' "
                    f"({suggest(name[:80], places)}); PUT /users/{user}/flows sets them"
                )
            if isinstance(size, int):
                if size:
                    sizes[first + places[name]] = size
            elif size["bytes"]:
                sizes[first + places[name]] = size["bytes"]
                if size.get("waited_ms") is not None:
                    ages_ms[first + places[name]] = size["waited_ms"]
    if sizes:
        buffers[np.fromiter(sizes, np.int64)] = np.minimum(np.fromiter(sizes.values(), np.int64), FULL)
    if ages_ms:
        state.flows["queued_ms"][np.fromiter(ages_ms, np.int64)] = np.fromiter(ages_ms.values(), np.float64)
    return buffers
