"""From a sounding's paths to the user's stored estimate: alone, or pooled with the cell's memory.

Soundings count in the order in which they reached the service, however long each took. A pooled estimate is
written only over the one that it was made from, so two replicas that pool at once lose neither sounding.
"""

from collections.abc import Mapping
from typing import NamedTuple

from blindbeam.phy import Cell, PathEstimate
from blindbeam.station.core import Station
from blindbeam.store import Skipped


class Arrival(NamedTuple):
    """The cell in which a request's soundings were read, and when they came, by the store's clock."""

    cell_id: str
    cell: Cell
    generation: str
    instant_s: float


async def keep(station: Station, arrival: Arrival, found: Mapping[str, PathEstimate]) -> dict[str, Skipped]:
    """Store these users' new paths, and return the users for whom they came too late."""
    if not found:
        return {}
    return await station.store.put_estimates(arrival.cell_id, arrival.generation, found, arrival.instant_s)
