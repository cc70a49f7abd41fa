"""What the live page reads of a cell's scheduler."""

import asyncio
from typing import Annotated

import orjson
from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from blindbeam.api.openapi import problems
from blindbeam.api.replies import json_response, to_json
from blindbeam.api.routing import Call, LeanRoute
from blindbeam.api.schemas import CellQuery
from blindbeam.api.view import TAG
from blindbeam.fields import Block, Strict, TextId
from blindbeam.station.outlines import Source
from blindbeam.station.overview import Wanted, overview
from blindbeam.view.directions import Axis

router = APIRouter(route_class=LeanRoute, tags=[TAG])

_GAINS_PER_TURN = 4096


class PlansQuery(CellQuery):
    source: Source | None = None
    """With `after`: that of the last answer."""
    after: Annotated[int, Field(ge=0)] = 0
    """The last answer's `count`. Only later plans are sent."""
    rb: Block | None = None
    """The block whose beams are wanted."""
    user_id: TextId | None = None
    """Without `rb`, the beams are of the largest allocation (users times blocks), this user's first."""
    axis: Axis = "angle"


class PlanOutline(Strict):
    slot: int
    users: list[str]
    first_rb: list[int]
    """One for each allocation, like `num_rbs` and `grants`."""
    num_rbs: list[int]
    grants: list[int]
    """How many grants each allocation has."""
    user: list[int]
    """One for each grant, allocation by allocation: the user's place in `users`."""
    mcs: list[int]
    """Of each grant's private stream; -1 if that is not sent."""
    layers: list[int] | None
    transmission: list[int] | None
    service_s: float | None
    """How long the service took to plan the slot. Null for `/schedule`, like the two before."""
    granted: float | None
    """For `/schedule`, what the plan brings if all is decoded, in bit/s/Hz."""


class BeamPatterns(Strict):
    slot: int
    first_rb: int
    num_rbs: int
    users: list[str]
    axis: Axis
    """The one asked for, unless the array has only the other."""
    common_power: float
    """The common stream's share of the power that is sent."""
    common_bits: float
    """Its share of the bits."""
    common: list[float] | None
    """Like a row of `private`; null if no common stream is sent."""
    private: list[list[float]]
    """[users][directions]: the power sent from -90 to 90 degrees in equal steps, averaged over the other
    direction. One antenna with all the power would give 1."""


class SlotTally(Strict):
    """Since the cell's scheduler was last reset."""

    slots: int
    acked_bits: int
    first_acks: int
    first_nacks: int
    lost_blocks: int


class PlansAnswer(Strict):
    source: Source | None
    """The route that planned last; null if neither has."""
    count: int
    """How many plans it has made."""
    tally: SlotTally | None
    plans: list[PlanOutline]
    """Up to the last 32, oldest first, and fewer if they are large."""
    beams: BeamPatterns | None
    """Of the last of `plans`."""


@router.get(
    "/view/plans",
    summary="Get a cell's last plans, and the latest one's beam patterns",
    response_model=PlansAnswer,
    responses=problems(404, 409),
)
async def view_plans(call: Call, query: Annotated[PlansQuery, Query()]) -> Response:
    """The plans are those of `POST /slot` or of `POST /schedule`, whichever was called last."""
    wanted = Wanted(query.source, query.after, query.user_id, query.rb, query.axis)
    seen = await overview(call.station, query.cell_id, wanted)
    await asyncio.sleep(0)
    beams = None
    if seen.beams:
        rows = []
        for gains in seen.beams.private:
            rows.append(orjson.Fragment(to_json(gains)))
            if len(rows) % max(1, _GAINS_PER_TURN // len(gains)) == 0:
                await asyncio.sleep(0)
        beams = seen.beams._asdict() | {"private": rows}
    plans = [plan._asdict() for plan in seen.plans]
    tally = seen.tally and seen.tally._asdict()
    return json_response(vars(seen) | {"tally": tally, "plans": plans, "beams": beams})
