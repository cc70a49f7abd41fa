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
from blindbeam.store import Skipped, UserStatus

Warnings = Mapping[str, Sequence[str]]

_KEPT_DIGESTS = 8


class Arrival(NamedTuple):
    """The cell in which a request's soundings were read, and when they came, by the store's clock."""

    cell_id: str
    cell: Cell
    generation: str
    instant_s: float
    served_by: str | None = None


async def keep(
    station: Station, arrival: Arrival, found: Mapping[str, PathEstimate], warnings: Warnings
) -> dict[str, Skipped]:
    """Store these users' new paths, and return the users for whom they came too late.

    Args:
        warnings: Of the users who drew any. One who is not in `found` keeps its estimate and gets these.
    """
    if not found:
        with contextlib.suppress(BlindbeamError):  # They are in the answer, and not worth failing it for.
            await _put(station, arrival, {}, None, warnings)
        return {}
    if arrival.cell.memory == 1:
        return await _put(station, arrival, found, None, warnings)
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


async def _put(
    station: Station,
    arrival: Arrival,
    estimates: Mapping[str, PathEstimate],
    stamps: Mapping[str, str] | None,
    warnings: Warnings,
) -> dict[str, Skipped]:
    cell_id, _, generation, instant_s, served_by = arrival
    return await station.store.put_estimates(
        cell_id, generation, estimates, instant_s, stamps, warnings, served_by
    )


async def _pool_and_put(
    station: Station, arrival: Arrival, found: Mapping[str, PathEstimate], warnings: Warnings
) -> dict[str, Skipped]:
    earlier, *_, now_s = await station.store.census(
        arrival.cell_id, list(found), estimates=True, overheard=bool(arrival.served_by)
    )
    pooled = await station.executor.run(
        lambda: {user: _pool(new, earlier.get(user), arrival, now_s) for user, new in found.items()},
        costs.pooling_s(arrival.cell, len(earlier)),
    )
    skipped = await _put(
        station,
        arrival,
        {user: estimate for user, estimate in pooled.items() if estimate is not None},
        {user: entry.stamp for user, entry in earlier.items()},
        warnings,
    )
    return skipped | {user: Skipped.OVERTAKEN for user, estimate in pooled.items() if estimate is None}


def _pool(
    new: PathEstimate, earlier: UserStatus | None, arrival: Arrival, now_s: float
) -> PathEstimate | None:
    """The user's next estimate. None if this sounding is from before the user moved."""
    cell = arrival.cell
    if earlier is None or earlier.estimate is None or now_s - earlier.time_s > (cell.max_age_s or math.inf):
        return new
    stored = earlier.estimate
    if set(new.digests) & set(stored.digests):
        return stored
    if earlier.arrival_s <= arrival.instant_s:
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
