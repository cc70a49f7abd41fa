"""Downlink requests: stored paths, to channels and covariances, to precoders."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from blindbeam import phy
from blindbeam.errors import Conflict, Invalid, NotFound
from blindbeam.fields import MAX_PRECODER_USERS
from blindbeam.mac.mu_mimo.pairing import choose_users
from blindbeam.phy import Cell, Csit, Ecm, PathEstimate, PrecoderOptions, Precoders
from blindbeam.runtime import costs
from blindbeam.station.core import Station
from blindbeam.station.stopwatch import Stopwatch
from blindbeam.store import Snapshot

MAX_CANDIDATES = 256
"""How many users, the most recently sounded, are looked at when a request names none."""

MAX_WEIGHTS = 2**21
"""How many antenna weights one answer may hold."""


class Order(NamedTuple):
    """A request for precoders. None is the cell's users, or the blocks to the band's end."""

    cell_id: str
    users: Sequence[str] | None
    first_rb: int
    num_rbs: int | None
    rb_group_size: int
    snr_db: float
    method: str
    ecm: Ecm
    options: PrecoderOptions
    layers: int


class Precoded(NamedTuple):
    """The precoders of each group of blocks, for users in one order."""

    cell: Cell
    users: list[str]
    groups: list[range]
    precoders: list[Precoders]


def block_groups(cell: Cell, first_rb: int, num_rbs: int | None, group_size: int) -> list[range]:
    """Cut a range of blocks into groups; the last may be shorter."""
    count = cell.resource_blocks
    stop = count if num_rbs is None else first_rb + num_rbs
    if first_rb >= count or stop > count:
        raise Invalid(
            f"there is no rb {max(first_rb, stop - 1)}: this cell's resource blocks are 0 to {count - 1}"
        )
    return [range(start, min(start + group_size, stop)) for start in range(first_rb, stop, group_size)]


def served_users(snapshot: Snapshot, cell_id: str, named: Sequence[str] | None) -> list[str]:
    """The named users, who must all be known and fresh, or else those in the snapshot who are fresh."""
    known, limit_s = snapshot.estimates, snapshot.cell.max_age_s
    if named is not None and len(known) < len(named):
        unknown = _some([user for user in named if user not in known])
        raise NotFound(f"cell '{cell_id}' holds no estimate for {unknown}; POST a /sounding first")
    if not known:
        raise NotFound(f"cell '{cell_id}' has no users yet; POST a /sounding first")
    stale = [] if limit_s is None else [user for user in known if snapshot.is_stale(user)]
    if stale and (named is not None or len(stale) == len(known)):
        raise Conflict(
            f"stale estimate for {_some(stale)}: {min(map(snapshot.age_s, stale)):.3g} s old, and the cell's "
            f"max_age_s is {limit_s:g}; POST a new /sounding"
        )
    return [user for user in known if user not in stale] if stale else list(known)


async def precode(station: Station, order: Order, watch: Stopwatch) -> Precoded:
    """Compute one set of precoders for each group of blocks."""
    snapshot = await station.store.read(order.cell_id, order.users, limit=MAX_CANDIDATES)
    watch.lap("store")
    cell = snapshot.cell
    groups = block_groups(cell, order.first_rb, order.num_rbs, order.rb_group_size)
    users = served_users(snapshot, order.cell_id, order.users)
    _check_weights(order, len(users))
    estimates = [snapshot.estimates[user].estimate for user in users]
    if len(users) > MAX_PRECODER_USERS:
        chosen = await _choose(station, order, estimates, cell, range(groups[0].start, groups[-1].stop))
        users, estimates = [users[index] for index in chosen], [estimates[index] for index in chosen]
        watch.lap("select")

    if len(groups) * (len(users) + 1) * order.layers * cell.antennas > MAX_WEIGHTS:
        raise Invalid(
            f"the answer would hold over {MAX_WEIGHTS} weights; lower num_rbs or raise rb_group_size"
        )
    order, cost_s = _fit_to_limit(order, cell, len(users), len(groups), station.executor.max_work_s)
    station.executor.check(cost_s, "lower max_iterations, or ask for fewer users or blocks")
    precoders = await station.executor.map(
        lambda blocks: _precode(estimates, cell, blocks, order), groups, cost_s
    )
    watch.lap("precode")
    return Precoded(cell, users, groups, precoders)


async def estimate(
    station: Station, cell_id: str, user_id: str, rb: int, ecm: Ecm, watch: Stopwatch
) -> tuple[Snapshot, Csit]:
    """Reconstruct one user's downlink channel at one block."""
    snapshot = await station.store.read(cell_id, [user_id])
    watch.lap("store")
    cell = snapshot.cell
    block_groups(cell, rb, 1, 1)
    served_users(snapshot, cell_id, [user_id])
    estimates = [snapshot.estimates[user_id].estimate]
    csit = await station.executor.run(
        lambda: phy.estimate_downlink(estimates, cell, rb, ecm), costs.estimating_s(cell, 1)
    )
    watch.lap("estimate")
    return snapshot, csit


def _check_weights(order: Order, users: int) -> None:
    weights = order.options.weights
    if weights is not None and (len(weights) != users or users > MAX_PRECODER_USERS):
        raise Invalid(
            f"there are {len(weights)} weights for {users} users; name the users, with a weight for each"
        )


def _fit_to_limit(order: Order, cell: Cell, users: int, groups: int, limit_s: float) -> tuple[Order, float]:
    """The order and its cost. Where a method's default iterations would pass the limit, it gets fewer."""

    def cost_s(max_iterations: int | None) -> float:
        return groups * costs.precoding_s(cell, users, order.method, max_iterations, order.layers)

    if not order.options.max_iterations and (
        fewer := costs.affordable_iterations(order.method, cost_s, limit_s, fewest=1)
    ):
        order = order._replace(options=replace(order.options, max_iterations=fewer))
    return order, cost_s(order.options.max_iterations)


async def _choose(
    station: Station, order: Order, estimates: Sequence[PathEstimate], cell: Cell, blocks: range
) -> list[int]:
    return await station.executor.run(
        lambda: choose_users(
            estimates, cell, blocks, order.snr_db, ecm=order.ecm, max_users=MAX_PRECODER_USERS
        ),
        costs.selecting_s(cell, len(estimates), 1, order.ecm),
    )


def _precode(estimates: Sequence[PathEstimate], cell: Cell, blocks: range, order: Order) -> Precoders:
    try:
        csit = phy.estimate_downlink(estimates, cell, blocks, order.ecm, order.layers)
        precoders = phy.precode(csit, order.snr_db, order.method, order.options)
    except ValueError as error:
        raise Invalid(str(error)) from None
    if not math.isfinite(precoders.predicted.sum_rate):
        raise Invalid(
            f"snr_db={order.snr_db:g} is out of all proportion to the level of these users' soundings"
        )
    return precoders


def _some(users: Sequence[str]) -> str:
    names = ", ".join(f"'{user}'" for user in users[:5])
    more = f" and {len(users) - 5} more" if len(users) > 5 else ""
    return f"user{'s' if len(users) > 1 else ''} {names}{more}"
