"""What a process keeps fresh for the cells that it plans together: their overheard users, and joint sets.

Only the sets are stored, each with its own cell. The rest follows from the stored soundings, so any replica
can work it out.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from blindbeam.mac.cluster import overheard
from blindbeam.mac.cluster.coordination import Leakage, Neighbour, leakage_of, victims_of
from blindbeam.mac.cluster.joint_design import MOST_USERS, Member, design_jointly
from blindbeam.mac.cluster.overheard import Leaks, Link, Overheard
from blindbeam.mac.mu_mimo.design import Goal, Proposal
from blindbeam.mac.slot.schedule import CellSlot
from blindbeam.phy import Cell, PathEstimate
from blindbeam.runtime import costs
from blindbeam.runtime.executor import Portable
from blindbeam.station.beams import in_background
from blindbeam.station.cache import CellCache, Prepared
from blindbeam.station.core import Station
from blindbeam.store import Store

T = TypeVar("T")

Cells = Sequence[tuple[CellCache, CellSlot]]

HURRIED_PERIOD, PERIOD = 4, 16
"""The slots from one joint design to the next: while a cell has few joint sets, and afterwards."""

MOST_SPARED = 256
"""How many overheard users a cell spares: those who sounded last."""

_FEW_SETS = 16
_STALE_AFTER = 1024  # plans, after which a joint set is dropped


class Heard(NamedTuple):
    """The arguments of `Overheard.renewed`."""

    before: Overheard
    cell: Cell
    links: list[Link]
    estimates: dict[str, PathEstimate]


async def leakage(station: Station, cells: Cells) -> Leakage:
    """That of these cells' pools as they stand. Most slots find it at hand."""
    if cold := [cache for cache, _ in cells if cache.overheard is None]:
        await _renew(station, cold, urgent=True)
    first, held = cells[0][0], [part for cache, slot in cells for part in _parts(cache, slot)]
    if (known := _recall(first, "leakage", held)) is not None:
        return known  # type: ignore[no-any-return]
    neighbours = {cache.cell_id: await _neighbour(station.store, cache, slot) for cache, slot in cells}
    users: list[object] = [part for one in neighbours.values() for part in (one.rows, one.links)]
    if (victims := _recall(first, "victims", users)) is None:
        victims = _memorise(first, "victims", users, victims_of(neighbours))
    return _memorise(first, "leakage", held, leakage_of(neighbours, victims))


def design_later(station: Station, cells: Cells, slots: int) -> None:
    """Count so many slots, and begin a joint design if one is due. It renews the overheard users first."""
    for cache, _ in cells:
        cache.since_joint += slots
    since = max(cache.since_joint for cache, _ in cells)
    if since < HURRIED_PERIOD or any(cache.coordinating for cache, _ in cells):
        return
    if since < PERIOD and any(
        np.count_nonzero(slot.state.pool.sets["joint"]) >= _FEW_SETS for _, slot in cells
    ):
        return
    now = [(slot.state.ids, slot.state.pool.purpose, slot.state.plans) for _, slot in cells]

    async def work() -> None:
        requests = {
            cache.cell_id: slot.state.design_request(
                slot.candidates["waiting"] & ~slot.candidates["silent"],
                slot.request.options,
                Goal.JOINT,
                MOST_USERS,
            )
            for (cache, slot), (ids, _, _) in zip(cells, now, strict=True)
            if ids is slot.state.ids and not slot.request.afresh  # A later slot may have changed the rows.
        }
        await _renew(station, [cache for cache, _ in cells], urgent=False)
        members, cost_s = {}, 0.0
        for cache, slot in cells:
            if (request := requests.get(cache.cell_id)) and request.users and (heard := cache.overheard):
                snapshot = await station.store.read(cache.cell_id, list(request.users))
                if snapshot.generation == cache.generation and snapshot.cell == heard.cell:
                    estimates = {user: one.estimate for user, one in snapshot.estimates.items()}
                    members[cache.cell_id] = Member(request, estimates, slot.request.options, heard)
                    cost_s += costs.estimating_s(heard.cell, 2 * len(estimates) + len(heard.links))
        job = Portable(design_jointly, members, max(plans for *_, plans in now))
        designs = await station.executor.run(job, cost_s, aside=True) if len(members) > 1 else {}
        unheard = overheard.unheard_powers([cache.overheard for cache, _ in cells if cache.overheard])
        for (cache, _), (_, purpose, plans) in zip(cells, now, strict=True):
            if member := members.get(cell_id := cache.cell_id):
                scale = len(members) / len(cells) / member.options.noise  # Idle cells send nothing.
                guesses = {
                    u: scale * unheard[cell_id, u] for u in member.estimates if (cell_id, u) in unheard
                }
                proposal = Proposal(designs.get(cell_id, ()), unheard=guesses)
                fresh_for = range(plans, plans + _STALE_AFTER)
                cache.prepared.append(Prepared(proposal, purpose, fresh_for, joint=True))

    def done() -> None:
        for cache, _ in cells:
            cache.coordinating = None

    task = in_background(work, done)
    for cache, _ in cells:
        cache.coordinating, cache.since_joint = task, 0


async def heard_by(store: Store, cache: CellCache) -> Heard:
    """Whom a cell overhears now. Stale users are left out."""
    servers = await store.overheard(cache.cell_id)
    snapshot = await store.read(cache.cell_id, None, limit=MOST_SPARED, overheard=True)
    cell, stored = snapshot.cell, snapshot.estimates
    before = cache.overheard or overheard.nobody(cell)
    if snapshot.generation != cache.generation:  # The slot that asks will not be stored.
        return Heard(before, before.cell, [], {})
    links = [
        Link(user, servers[user].served_by, one.time_s)
        for user, one in stored.items()
        if user in servers and not snapshot.is_stale(user)
    ]
    return Heard(before, cell, links, {user: stored[user].estimate for user in before.lacks(cell, links)})


async def _renew(station: Station, caches: Sequence[CellCache], *, urgent: bool) -> None:
    """Bring these cells' overheard users up to date, and with them the leaks of the sets at hand."""
    changed = {}
    for cache in caches:
        heard = await heard_by(station.store, cache)
        if cache.overheard is None or heard.estimates or heard.links != heard.before.links:
            changed[cache] = heard, {(n, beams.digest): beams.weights for n, beams in cache.sets.items()}
    if changed:
        cost_s = sum(costs.estimating_s(heard.cell, len(heard.estimates)) for heard, _ in changed.values())
        job = Portable(overheard.renew_all, [(tuple(heard), sets) for heard, sets in changed.values()])
        renewed = await station.executor.run(
            job, min(cost_s, station.executor.max_work_s), urgent=urgent, aside=not urgent
        )
        for cache, result in zip(changed, renewed, strict=True):
            cache.overheard, cache.leaks = result


async def _neighbour(store: Store, cache: CellCache, slot: CellSlot) -> Neighbour:
    if (known := _recall(cache, "neighbour", parts := _parts(cache, slot))) is not None:
        return known  # type: ignore[no-any-return]
    heard, leaks, pool = cache.overheard, cache.leaks, slot.state.pool
    assert heard is not None
    places = pool.places(in_use=True)
    sets = {beams.id: beams for beams in slot.new_sets.values()}
    lacking = {n: at for n, at in places.items() if (n, at.digest) not in leaks}
    sets |= await cache.beam_sets(store, {n: at for n, at in lacking.items() if n not in sets})
    rows: dict[tuple[int, int], Leaks] = {}
    for (n, at), size in zip(places.items(), filter(None, pool.sets["size"].tolist()), strict=True):
        if n not in lacking:
            rows[n, at.digest] = leaks[n, at.digest]
        elif n in sets and len(sets[n].users) == size:
            rows[n, at.digest] = heard.leaks(sets[n].weights[1:])
        else:  # Another replica has replaced it, so this slot will not be stored.
            rows[n, -1] = np.zeros((size, len(heard.links)), np.float32)
    if cache.overheard is heard:
        cache.leaks = rows
    whole = np.concatenate([np.zeros((0, len(heard.links)), np.float32), *rows.values()])
    return _memorise(cache, "neighbour", parts, Neighbour(slot.state.rows, pool.sets, heard.links, whole))


def _parts(cache: CellCache, slot: CellSlot) -> list[object]:
    """Each of these is replaced, and never changed in place, when the leakage changes."""
    return [cache.overheard, slot.state.rows, slot.state.pool.sets]


def _recall(cache: CellCache, name: str, parts: list[object]) -> Any:
    held, value = cache.memo.get(name, ([], None))
    return value if len(held) == len(parts) and all(map(operator.is_, held, parts)) else None


def _memorise(cache: CellCache, name: str, parts: list[object], value: T) -> T:
    cache.memo[name] = parts, value
    return value
