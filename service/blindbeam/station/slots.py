"""Acknowledgements and buffers in, grants on prepared beams out, for some slots of some cells.

A call reads each cell's state, works on a copy, and writes it back only over the version that it read. So a
cell's slots are applied all or none, and any replica can take the next call. Within one process, the
calls for a cell take turns.
"""

import asyncio
import functools
from collections.abc import Sequence

from blindbeam.errors import NotFound
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.slot.schedule import schedule_slot
from blindbeam.station import clusters, membership
from blindbeam.station.core import Station
from blindbeam.station.planned import Planned, SlotCall
from blindbeam.station.races import back_off
from blindbeam.station.state import FLOWS, SLOT_STATE
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot

_KEYS = SLOT_STATE, FLOWS


async def plan_slots(
    station: Station, calls: Sequence[SlotCall], numbers: range, watch: Stopwatch
) -> list[Planned]:
    """Plan these slots of each cell, or return their plans. A refusal comes before any write."""
    station.executor.expect_slots(len(numbers))
    cell_ids = [call.cell_id for call in calls]
    done = await station.turns.take(cell_ids, lambda: _plan_in_turn(station, calls, numbers, watch))
    if tasks := {task for cell in done.values() if cell.call.repeatable for task in cell.cache.tasks}:
        await asyncio.wait(tasks)
        watch.lap("design")
    return [done[cell_id] for cell_id in cell_ids]


async def _plan_in_turn(
    station: Station, calls: Sequence[SlotCall], numbers: range, watch: Stopwatch
) -> dict[str, Planned]:
    done: dict[str, Planned] = {}
    attempt, store = 0, station.store
    while left := [call for call in calls if call.cell_id not in done]:
        attempt = await back_off(attempt, f"the schedule of cell '{left[0].cell_id}'")
        snapshots = await store.each([store.read(call.cell_id, (), keys=_KEYS) for call in left])
        done |= await _plan_once(station, left, snapshots, numbers, watch)
    return done


async def _plan_once(
    station: Station,
    calls: Sequence[SlotCall],
    snapshots: Sequence[Snapshot],
    numbers: range,
    watch: Stopwatch,
) -> dict[str, Planned]:
    """Returns the cells that nothing else changed meanwhile."""
    cells = [Planned(station, *each, watch) for each in zip(calls, snapshots, strict=True)]
    cells = [cell for cell in cells if await cell.begin(numbers)]
    groups = _by_cluster(cells)
    watch.lap("store")

    for group in groups:
        for number in numbers:
            due = {cell: cell.last for cell in group if cell.last and number not in cell.replayed}
            leakage = None
            if len(due) > 1:
                slots = [(cell.cache, slot) for cell, slot in due.items()]
                leakage = functools.partial(clusters.leakage, station, slots)
            await schedule_slot([*due.values()], number, leakage)
            for cell, slot in due.items():
                cell.note(slot)
                cell.coordinated = len(due) > 1
    watch.lap("plan")

    await station.store.each([cell.commit() for cell in cells])
    for group in groups:
        if len(planned := [(cell.cache, cell.last) for cell in group if cell.last and cell.is_done]) > 1:
            clusters.design_later(station, planned, len(numbers))
    watch.lap("store")
    return {cell.call.cell_id: cell for cell in cells if cell.is_done}


def _by_cluster(cells: Sequence[Planned]) -> list[list[Planned]]:
    """The cells that are planned together. One without a cluster is alone."""
    groups: dict[object, list[Planned]] = {}
    for cell in cells:
        group = groups.setdefault(cell.snapshot.cell.cluster or cell, [])
        for first in group[:1]:
            membership.check_bands(
                cell.call.cell_id, cell.snapshot.cell, first.call.cell_id, first.snapshot.cell
            )
        group.append(cell)
    return list(groups.values())


async def beam_set(station: Station, cell_id: str, set_id: int) -> BeamSet:
    """One of the sets that a plan may still name."""
    snapshot = await station.store.read(cell_id, (), keys=[SLOT_STATE])
    cache = station.caches.of(cell_id, snapshot.generation)
    places = (state := cache.take(snapshot)).pool.places()
    cache.put_back(state, snapshot.state[SLOT_STATE].data)
    if set_id in places and (found := await cache.beam_sets(station.store, {set_id: places[set_id]})):
        return found[set_id]
    raise NotFound(
        f"cell '{cell_id}' has no beam set {set_id}: it never had, or no plan can name it any more. "
        "`keep_beams` in the answer of POST /slot lists those that it has"
    )
