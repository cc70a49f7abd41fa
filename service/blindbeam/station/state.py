"""The scheduler's state in the store: its keys, its refusals, and starting afresh."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

from blindbeam.errors import Conflict
from blindbeam.formats import RecordError
from blindbeam.mac.mu_mimo.pool import PLACES
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import KEPT_PLANS
from blindbeam.mac.ue.contexts import UeContexts
from blindbeam.station.races import back_off
from blindbeam.store import Snapshot, Store

T = TypeVar("T")

SLOT_STATE, SLOT_PLAN, BEAM_SET = "slots", "slot:{}", "set:{}"
"""The second takes a place in the ring of plans, and the third a set's place."""

FLOWS = "flows"
"""It changes with any user's flows; see `station.flows`. They are settings, and outlast a reset."""


async def reset(store: Store, cell_id: str) -> None:
    """Forget a cell's contexts, plans, beam sets and transport blocks in flight. Estimates and flows stay."""
    keys = [SLOT_STATE, *map(SLOT_PLAN.format, range(KEPT_PLANS)), *map(BEAM_SET.format, range(PLACES))]
    nothing = dict.fromkeys(keys)
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the schedule of cell '{cell_id}'")
        snapshot, values = await store.read(cell_id, (), keys=[SLOT_STATE]), nothing
        if record := snapshot.state[SLOT_STATE].data:
            with contextlib.suppress(RecordError):
                values = nothing | {SLOT_STATE: SlotState.from_bytes(record).afresh().to_bytes()}
        if await store.swap_state(cell_id, snapshot.generation, snapshot.versions, values):
            return


async def fetch(store: Store, cell_id: str, key: str, decode: Callable[[bytes], T]) -> T | None:
    """What is stored under one key, if anything."""
    record = (await store.read(cell_id, (), keys=[key])).state[key].data
    with reading(cell_id):
        return decode(record) if record else None


@contextlib.contextmanager
def reading(cell_id: str) -> Iterator[None]:
    """Turn a record that cannot be read into a refusal that says what to do."""
    try:
        yield
    except RecordError as error:
        raise Conflict(
            f"the scheduler's state in cell '{cell_id}' cannot be read ({error}); "
            f"DELETE /schedule?cell_id={cell_id} starts it afresh"
        ) from error


async def enrol(store: Store, cell_id: str, state: UeContexts, snapshot: Snapshot) -> dict[str, float]:
    """Bring the contexts in line with the cell's users, and return the age of each one's estimate."""
    deleted = (
        await store.deleted(cell_id, state.roster[1]) if snapshot.last_deletion != state.roster[1] else []
    )
    state.enrol(ages_s := await store.users(cell_id), deleted)
    state.roster = snapshot.user_count, snapshot.last_deletion
    return ages_s
