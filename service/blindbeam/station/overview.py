"""A cell's last plans and the latest one's beams, as the live page shows them.

Slots pass on the same event loop, so the work is bounded, and cut into pieces that each give the loop back.
"""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blindbeam.mac.ledger import KEPT_PLANS
from blindbeam.phy import Cell
from blindbeam.station.core import Station
from blindbeam.station.outlines import STATE_KEYS, Outline, Sent, Source, Tally, plans_of
from blindbeam.station.state import reading
from blindbeam.view import directions

MOST_GRANTS = 1200
"""No older plan is added once the newer ones hold so many grants, which is all that the page draws."""


class Wanted(NamedTuple):
    """Which plans the caller has, and which beams it wants. `api.view_plans.PlansQuery` has the details."""

    source: Source | None
    after: int
    user_id: str | None
    rb: int | None
    axis: directions.Axis


class Patterns(NamedTuple):
    """One allocation's beams by direction. `api.view_plans.BeamPatterns` says what each field holds."""

    slot: int
    first_rb: int
    num_rbs: int
    users: list[str]
    axis: directions.Axis
    common_power: float
    common_bits: float
    common: directions.Levels | None
    private: directions.Levels


@dataclass(frozen=True)
class Overview:
    source: Source | None = None
    count: int = 0
    tally: Tally | None = None
    plans: tuple[Outline, ...] = ()
    beams: Patterns | None = None


async def overview(station: Station, cell_id: str, wanted: Wanted) -> Overview:
    """The plans that the caller lacks, oldest first and with no gaps, and the beams of the last."""
    snapshot = await station.store.read(cell_id, (), keys=STATE_KEYS)
    with reading(cell_id):
        if (kept := plans_of(station.store, cell_id, snapshot.state)) is None:
            return Overview()
        held = wanted.after if wanted.source == kept.source and wanted.after <= kept.count else 0
        numbers = range(max(held, kept.count - KEPT_PLANS), kept.count)
        if numbers:
            await kept.fetch(numbers)
        plans: list[Outline] = []
        grants = 0
        for number in reversed(numbers):
            await asyncio.sleep(0)
            if grants >= MOST_GRANTS or (plan := await kept.outline(number)) is None:
                break
            plans.append(plan)
            grants += len(plan.user)

        beams = None
        allocation = _choose(plans[0], wanted) if plans else None
        if allocation is not None and (sent := await kept.sent(numbers[-1], allocation)):
            await asyncio.sleep(0)
            beams = await _patterns(station, snapshot.cell, plans[0], allocation, sent, wanted.axis)
    return Overview(kept.source, kept.count, kept.tally, tuple(reversed(plans)), beams)


def _choose(plan: Outline, wanted: Wanted) -> int | None:
    """The allocation at the block that was asked for. Or else the largest of the user's, or of all."""
    busy = [index for index, grants in enumerate(plan.grants) if grants]
    if wanted.rb is not None:
        return next((at for at in busy if 0 <= wanted.rb - plan.first_rb[at] < plan.num_rbs[at]), None)
    if wanted.user_id in plan.users:
        allocations = np.repeat(np.arange(len(plan.grants)), plan.grants)
        busy = allocations[np.equal(plan.user, plan.users.index(wanted.user_id))].tolist() or busy
    return max(busy, key=lambda at: plan.grants[at] * plan.num_rbs[at], default=None)


async def _patterns(
    station: Station, cell: Cell, plan: Outline, allocation: int, sent: Sent, axis: directions.Axis
) -> Patterns:
    axes = directions.axes_of(cell)
    axis = axis if axis in axes else axes[0]
    first_rb, num_rbs = plan.first_rb[allocation], plan.num_rbs[allocation]
    cost_s = 1e-9 * (sent.weights.size + 8 * cell.antennas) * directions.direction_count(cell, axis)
    gains = await station.workers.run(
        lambda: directions.beam_gains(sent.weights, cell, first_rb + (num_rbs - 1) / 2, axis).round(3),
        cost_s,
    )
    common, total = (float(np.vdot(weights, weights).real) for weights in (sent.weights[0], sent.weights))
    return Patterns(
        plan.slot,
        first_rb,
        num_rbs,
        [plan.users[user] for user in plan.user[plan.grants_of(allocation)]],
        axis,
        common and common / total,
        sent.common_bits,
        gains[0] if common else None,
        gains[1:],
    )
