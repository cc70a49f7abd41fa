"""From a sounding's paths to the user's stored estimate: alone, or pooled with the cell's memory.

Soundings count in the order in which they reached the service, however long each took. A pooled estimate is
written only over the one that it was made from, so two replicas that pool at once lose neither sounding. One
that comes again, as after a lost answer, is not pooled twice.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from blindbeam.errors import BlindbeamError
from blindbeam.phy import Cell, PathEstimate, remember
from blindbeam.runtime import costs
from blindbeam.station.core import Station
from blindbeam.station.races import back_off
from blindbeam.store import Census, Skipped, UserStatus
from blindbeam.store.rules import changed_cell

Warnings = Mapping[str, Sequence[str]]

_KEPT_DIGESTS = 8


class Arrival(NamedTuple):
    """When a request's soundings came, by the store's clock, and the census that they were read with."""

    cell_id: str
    census: Census
    instant_s: float
    served_by: str | None = None


async def keep(
    station: Station, arrival: Arrival, found: Mapping[str, PathEstimate], warnings: Warnings
) -> dict[str, Skipped]:
    """Store these users' new paths, and return the users for whom they came too late.

    Args:
        warnings: Of the users who drew any. One who is not in `found` keeps its estimate and gets these.
    """
    (cell_id, census, instant_s, served_by), store = arrival, station.store
    if not found:
        with contextlib.suppress(BlindbeamError):  # They are in the answer, and not worth failing it for.
            await store.put_estimates(cell_id, census, {}, instant_s, warnings, served_by)
        return {}
    if census.cell.memory == 1:
        return await store.put_estimates(cell_id, census, found, instant_s, warnings, served_by)
    too_late: dict[str, Skipped] = {}
    attempt = 0
    while True:
        attempt = await back_off(attempt, f"the estimate of user '{next(iter(found))}'")
        skipped = await _pool_and_put(station, arrival, found, warnings)
        too_late |= {user: why for user, why in skipped.items() if why != Skipped.CHANGED}
        found = {user: found[user] for user in skipped if user not in too_late}
        if not found:
            return too_late
        warnings = {user: warnings[user] for user in found if user in warnings}


async def _pool_and_put(
    station: Station, arrival: Arrival, found: Mapping[str, PathEstimate], warnings: Warnings
) -> dict[str, Skipped]:
    cell_id, first, instant_s, served_by = arrival
    census = await station.store.census(cell_id, list(found), estimates=True)
    if census.generation != first.generation:
        raise changed_cell(cell_id)
    earlier = {user: one for user, one in census.found.items() if bool(one.served_by) == bool(served_by)}
    pooled = await station.executor.run(
        lambda: {user: _pool(new, earlier.get(user), instant_s, census) for user, new in found.items()},
        costs.pooling_s(census.cell, len(earlier)),
    )
    kept = {user: estimate for user, estimate in pooled.items() if estimate is not None}
    skipped = await station.store.put_estimates(cell_id, census, kept, instant_s, warnings, served_by, True)
    return skipped | {user: Skipped.OVERTAKEN for user, estimate in pooled.items() if estimate is None}


def _pool(
    new: PathEstimate, earlier: UserStatus | None, arrival_s: float, census: Census
) -> PathEstimate | None:
    """The user's next estimate. None if this sounding is from before the user moved."""
    cell, now_s = census.cell, census.now_s
    if earlier is None or earlier.estimate is None or now_s - earlier.time_s > (cell.max_age_s or math.inf):
        return new
    stored = earlier.estimate
    if set(new.digests) & set(stored.digests):
        return stored
    if not census.is_after(earlier.arrival_s, arrival_s):
        return _remember(stored, new, cell)
    if (pooled := _remember(new, stored, cell)) is not stored:
        return pooled
    # A full memory takes nothing older, so a sounding that was only just overtaken enters as the newest.
    pooled = _remember(stored, new, cell)
    return None if pooled is new else pooled


def _remember(older: PathEstimate, newer: PathEstimate, cell: Cell) -> PathEstimate:
    if (pooled := remember(older, newer, cell)) is not newer:
        pooled.digests = (older.digests + newer.digests)[-_KEPT_DIGESTS:]
    return pooled
