"""Users' flows: setting them, carrying them along in a handover, and reading a call's buffers by them."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from blindbeam.errors import Conflict, Invalid, NotFound
from blindbeam.fields import suggest
from blindbeam.formats import RecordError
from blindbeam.mac.slot.buffers import FULL
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.ue.flows import DEFAULT, Flow, from_record, to_record
from blindbeam.numerics.types import Integers
from blindbeam.station.races import back_off
from blindbeam.station.state import FLOWS
from blindbeam.store import Snapshot, Store
from blindbeam.store.rules import unknown_user

Buffers = Mapping[str, int | Mapping[str, int | Mapping[str, Any]]]
"""As a request gives them."""


def stored_flows(snapshot: Snapshot, cell_id: str) -> dict[str, dict[str, Flow]]:
    try:
        return from_record(snapshot.state[FLOWS].data)
    except RecordError as error:
        raise _unreadable(cell_id, error) from error


def configure(state: SlotState, snapshot: Snapshot, cell_id: str) -> None:
    """Give a state the cell's flows and slices."""
    try:
        state.configure(snapshot.state[FLOWS].data or b"", snapshot.cell.slices)
    except RecordError as error:
        raise _unreadable(cell_id, error) from error


def _unreadable(cell_id: str, error: RecordError) -> Conflict:
    return Conflict(
        f"the flows of cell '{cell_id}' cannot be read ({error}); delete the cell, and make it again"
    )


async def get_flows(store: Store, cell_id: str, user_id: str) -> dict[str, Flow]:
    """Those that a user was given."""
    snapshot = await store.read(cell_id, (), keys=[FLOWS])
    await _check_held(store, cell_id, user_id)
    return stored_flows(snapshot, cell_id).get(user_id, {})


async def put_flows(store: Store, cell_id: str, user_id: str, flows: Mapping[str, Flow]) -> None:
    """Replace those of a user whom the cell serves or overhears."""
    known = [DEFAULT, *(one.name for one in (await store.read(cell_id, ())).cell.slices)]
    for name, flow in flows.items():
        if flow.slice not in known:
            raise Invalid(
                f"flow '{name}' names the slice '{flow.slice}', which cell '{cell_id}' does not have "
                f"({suggest(flow.slice, known)}); add it to `slices` with PATCH /cells/{cell_id}"
            )
    await _check_held(store, cell_id, user_id)
    await change(store, cell_id, {user_id: flows})


async def change(store: Store, cell_id: str, changes: Mapping[str, Mapping[str, Flow]]) -> None:
    """Replace these users' flows. An empty mapping leaves a user with none."""
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the flows of cell '{cell_id}'")
        snapshot = await store.read(cell_id, (), keys=[FLOWS])
        version, before = snapshot.state[FLOWS]
        record = to_record({**stored_flows(snapshot, cell_id), **changes}) or None
        if record == before or await store.swap_state(
            cell_id, snapshot.generation, {FLOWS: version}, {FLOWS: record}
        ):
            return


async def copy(store: Store, user_id: str, source: str, target: str) -> bool:
    """Give a user in the target cell its flows of the source. False if it has none there.

    Those that the target was given since it took the user over stand.
    """
    with contextlib.suppress(NotFound):
        if own := stored_flows(await store.read(source, (), keys=[FLOWS]), source).get(user_id):
            snapshot = await store.read(target, [user_id], keys=[FLOWS])
            if not (snapshot.estimates and user_id in stored_flows(snapshot, target)):
                await change(store, target, {user_id: own})
            return True
    return False


async def forget(store: Store, user_id: str, cell_id: str) -> None:
    with contextlib.suppress(NotFound):
        await change(store, cell_id, {user_id: {}})


def queued(state: SlotState, given: Buffers | None, cell_id: str) -> Integers:
    """The bytes in each flow, of users who are all known. The ages that are given go into the state."""
    buffers, plain_flows = np.zeros(len(state.flows), np.int64), state.plain_flows
    if given is None:
        buffers.fill(FULL)
        return buffers
    sizes: dict[int, int] = {}
    ages_ms: dict[int, float] = {}
    for user, own in given.items():
        if isinstance(own, int):
            if user in plain_flows:
                sizes[plain_flows[user]] = own
            elif own:
                raise Invalid(
                    f"buffers: user '{user}' has the flows {', '.join(sorted(state.flow_rows[user]))}, and a "
                    f"number does not say which is meant; give the bytes by flow, or call one '{DEFAULT}'"
                )
            continue
        rows = state.flow_rows[user]
        for name, size in own.items():
            if name not in rows:
                raise NotFound(
                    f"buffers: user '{user}' has no flow '{name[:80]}' in cell '{cell_id}' "
                    f"({suggest(name[:80], rows)}); PUT /users/{user}/flows sets them"
                )
            if isinstance(size, int):
                if size:
                    sizes[rows[name]] = size
            elif size["bytes"]:
                sizes[rows[name]] = size["bytes"]
                if size.get("waited_ms") is not None:
                    ages_ms[rows[name]] = size["waited_ms"]
    if sizes:
        buffers[np.fromiter(sizes, np.int64)] = np.minimum(np.fromiter(sizes.values(), np.int64), FULL)
    if ages_ms:
        state.flows["queued_ms"][np.fromiter(ages_ms, np.int64)] = np.fromiter(ages_ms.values(), np.float64)
    return buffers


async def _check_held(store: Store, cell_id: str, user_id: str) -> None:
    for overheard in False, True:
        if (await store.census(cell_id, [user_id], overheard=overheard)).users:
            return
    raise unknown_user(cell_id, user_id)
