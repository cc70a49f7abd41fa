"""Routes of the closed loop: a plan for each slot, and the acknowledgements that it drew."""

from typing import Annotated

import orjson
from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from blindbeam.fields import (
    MAX_PRECODER_USERS,
    AnyCase,
    Block,
    BlockCount,
    EcmName,
    Id,
    Maybe,
    MethodName,
    OneOrMany,
    SnrDb,
    Strict,
    integer,
    number,
)
from blindbeam.mac.nr.mcs import NOT_SENT, McsTableName
from blindbeam.mac.options import Options
from blindbeam.mac.subband.plan import Beams, Plan
from blindbeam.mac.tables import COMMON, PRIVATE
from blindbeam.runtime import costs
from blindbeam.station import scheduling, state
from blindbeam.station.core import DEFAULT_CELL
from blindbeam.store import MAX_USERS
from blindbeam.web.openapi import json_body, problems
from blindbeam.web.replies import complex_json, json_response, to_json
from blindbeam.web.routing import Call, LeanRoute
from blindbeam.web.schemas import CellQuery, ComplexMatrix, ComplexVector

router = APIRouter(route_class=LeanRoute, tags=["Scheduling"])


SlotNumber = Annotated[int, *integer(ge=0, le=2**53)]


class CellField(Strict):
    cell_id: Id = DEFAULT_CELL


class SlotFields(CellField):
    slot: SlotNumber
    """Names the plan. A number that is among the cell's last 32 plans is that slot again."""


class OptionFields(CellField):
    snr_db: SnrDb = Options.snr_db
    """Total power over noise in each block, in the units of the soundings."""
    method: MethodName = "rsma"
    ecm: EcmName = Options.ecm
    max_users: Maybe[Annotated[int, *integer(ge=1, le=MAX_PRECODER_USERS)]] = None
    """The most in one group. By default half the antennas, from 4 to 64; fewer if the plan is too large."""
    levelling: Annotated[float, *number(ge=0, le=10)] = Options.levelling
    """How firmly users who are ahead are held back. 0 is plain proportional fairness."""
    target_bler: Annotated[float, *number(ge=0.001, le=0.5)] = Options.target_bler
    """The block error rate that the outer loops aim at, as a fraction."""
    mcs_table: Annotated[McsTableName, AnyCase] = Options.mcs_table
    """TS 38.214 Table 5.1.3.1-1 (`qam64`) or 5.1.3.1-2 (`qam256`)."""

    def options(self) -> Options:
        given = vars(self)
        return Options(**{name: given[name] for name in Options.__annotations__ if name in given})


class ScheduleBody(OptionFields, SlotFields):
    rb_group_size: BlockCount = 4
    """Blocks that share users, precoders and rates. The last group may be shorter."""
    users: Annotated[list[Id], Field(max_length=MAX_USERS), OneOrMany] | None = None
    """Those with data waiting; an empty list is nobody. By default all. Stale ones are skipped."""


class ScheduledGroup(Strict):
    """A stream that is not sent has MCS null, rate 0 and zero weights. Rates are in bit/s/Hz."""

    first_rb: int
    num_rbs: int
    users: list[str]
    common: ComplexVector
    """[antennas]."""
    private: ComplexMatrix
    """[users][antennas]."""
    common_mcs: int | None
    common_rate: float
    common_shares: list[float]
    """Whose bits the common stream carries. They sum to 1 where it is sent."""
    private_mcs: list[int | None]
    private_rates: list[float]


class ScheduleAnswer(Strict):
    cell_id: str
    slot: int
    groups: list[ScheduledGroup]


class Outcomes(Strict):
    common: Maybe[bool] = None
    """Whether the common block was decoded; null says nothing of it."""
    private: Maybe[bool] = None
    """Likewise for the user's private block."""


class Ack(Outcomes):
    group: Block
    """The group's place in the plan's `groups`, from 0."""
    user_id: Id


class FeedbackBody(SlotFields):
    acks: Annotated[list[Ack], Field(fail_fast=True), OneOrMany]


class FeedbackAnswer(Strict):
    cell_id: str
    slot: int
    applied: int
    """The acks that brought news of a stream that was sent."""
    repeated: int
    """The others, which changed nothing."""


@router.post(
    "/schedule",
    summary="Schedule one slot group by group, with new precoders",
    response_model=ScheduleAnswer,
    responses=problems(404, 409),
    openapi_extra=json_body(ScheduleBody, {"slot": 0, "snr_db": 25, "users": ["ue1"]}),
)
async def post_schedule(call: Call) -> Response:
    """Choose users, precoders and rates for every group of blocks. The same slot gets the same plan."""
    body = await call.parse(ScheduleBody)
    await call.ready()
    order = scheduling.SlotOrder(body.cell_id, body.slot, body.users, body.rb_group_size, body.options())
    plan, beams = await scheduling.schedule(call.station, order, call.watch)
    cost_s = costs.encoding_s(beams.common.size + beams.private.size)
    groups = await call.station.executor.run(lambda: _groups_json(plan, beams), cost_s)
    response = json_response({"cell_id": body.cell_id, "slot": body.slot, "groups": groups})
    call.watch.lap("encode")
    return response


@router.post(
    "/feedback",
    summary="Acknowledge the blocks of a schedule",
    response_model=FeedbackAnswer,
    responses=problems(404, 409) | {404: problems(404)[404] | {"description": "No such cell or slot."}},
    openapi_extra=json_body(
        FeedbackBody, {"slot": 0, "acks": [{"group": 0, "user_id": "ue1", "common": True, "private": False}]}
    ),
)
async def post_feedback(call: Call) -> Response:
    """Report what was decoded in one of the last 32 slots planned. Feedback sent twice counts once."""
    body = await call.parse(FeedbackBody)
    acks = [(ack.group, ack.user_id, ack.common, ack.private) for ack in body.acks]
    applied = await scheduling.feedback(call.station.store, body.cell_id, body.slot, acks)
    call.watch.lap("store")
    return json_response(
        {"cell_id": body.cell_id, "slot": body.slot, "applied": applied, "repeated": len(body.acks) - applied}
    )


@router.delete(
    "/schedule", summary="Start a cell's scheduler afresh", status_code=204, responses=problems(404)
)
async def delete_schedule(call: Call, query: Annotated[CellQuery, Query()]) -> Response:
    """Forget a cell's fairness, outer loops, plans and beam sets, for `/slot` too. The estimates stay."""
    await call.station.turns.take([query.cell_id], lambda: state.reset(call.station.store, query.cell_id))
    return Response(status_code=204)


def _groups_json(plan: Plan, beams: Beams) -> list[orjson.Fragment]:
    grants, bounds = plan.grants, plan.bounds()
    users = [plan.users[user] for user in grants["user"].tolist()]
    mcs = [[None if index == NOT_SENT else index for index in stream] for stream in grants["mcs"].T.tolist()]
    rates, shares = plan.table.rates[grants["mcs"].T].tolist(), grants["share"].tolist()
    groups = []
    for index, blocks in enumerate(plan.groups):
        own = slice(bounds[index], bounds[index + 1])
        group = {
            "first_rb": blocks.start,
            "num_rbs": len(blocks),
            "users": users[own],
            "common": complex_json(beams.common[index]),
            "private": complex_json(beams.private[own]),
            "common_mcs": next(iter(mcs[COMMON][own]), None),
            "common_rate": next(iter(rates[COMMON][own]), 0.0),
            "common_shares": shares[own],
            "private_mcs": mcs[PRIVATE][own],
            "private_rates": rates[PRIVATE][own],
        }
        groups.append(orjson.Fragment(to_json(group)))
    return groups
