"""Routes of the slot: one call that schedules the whole band, and the beam sets that it names."""

import functools
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
import orjson
from fastapi import APIRouter, Path, Query
from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)
from starlette.responses import Response
from typing_extensions import TypedDict

from blindbeam.api.scheduling import OptionFields, Outcomes, SlotNumber
from blindbeam.errors import Invalid
from blindbeam.fields import AnyCase, Id, Maybe, OneOrMany, Strict, TextId, integer
from blindbeam.mac.mu_mimo.pool import BeamSet
from blindbeam.mac.options import Options
from blindbeam.mac.policy import POLICIES
from blindbeam.mac.slot.acks import ACK, DTX, NACK, UNSAID
from blindbeam.mac.slot.schedule import Ack, SlotRequest
from blindbeam.runtime import costs
from blindbeam.station import slots
from blindbeam.web.openapi import BINARY, json_body, npy_answer, problems
from blindbeam.web.replies import bytes_response, complex_json, json_response, npy_response, to_json
from blindbeam.web.routing import Call, LeanRoute
from blindbeam.web.schemas import CellQuery, ComplexCube, ComplexMatrix

router = APIRouter(route_class=LeanRoute, tags=["Slots"])

OCTETS = "application/octet-stream"

_Q15 = 2**15
_OUTCOMES = {True: ACK, False: NACK, None: UNSAID}


class SlotAck(Outcomes):
    slot: SlotNumber
    """The slot of the transmission."""
    user_id: Id
    dtx: Maybe[bool] = None
    """True if the user never got the grant, or the slot was not sent."""


class _PlainAck(TypedDict):
    __pydantic_config__ = ConfigDict(strict=True, extra="forbid")  # type: ignore[misc]

    slot: Annotated[int, Field(ge=0, le=2**53)]
    user_id: TextId
    common: NotRequired[bool | None]
    private: NotRequired[bool | None]
    dtx: NotRequired[bool | None]


def _plain_first(plain: Any) -> WrapValidator:
    """Take a value of exactly this type as it is. Forgiving what other tools send costs a call an item."""
    check = TypeAdapter(plain).validator.validate_python

    def validate(value: object, forgiving: ValidatorFunctionWrapHandler) -> object:
        try:
            return check(value, strict=True)
        except ValidationError:
            return forgiving(value)

    return WrapValidator(validate)


def _known_policy(name: str) -> str:
    if name not in POLICIES:
        raise ValueError(f"must be one of {', '.join(POLICIES)}, not '{name}'")
    return name


_Bytes = Annotated[int, Field(ge=0, le=2**53)]


class SlotBody(OptionFields):
    buffers: Annotated[
        dict[TextId, Annotated[int, *integer(ge=0, le=2**53)]] | None, _plain_first(dict[str, _Bytes] | None)
    ] = None
    """The bytes that wait for each user, besides blocks in flight. One left out has none. Null: all full."""
    acks: Annotated[list[SlotAck], Field(fail_fast=True), OneOrMany, _plain_first(list[_PlainAck])] = Field(
        default_factory=list
    )
    """Applied first. One that matches no grant is counted in `ignored_acks`."""
    beams_after: Annotated[int, *integer(ge=-1, le=2**63 - 1)] = -1
    """The highest id of a beam set that the caller has received."""
    epoch: Maybe[Annotated[int, *integer(ge=0, le=2**53)]] = None
    """That of the last answer. If it has changed since, every kept set is sent."""
    layers: Annotated[int, *integer(ge=1, le=2)] = 2
    """The most that one user is given."""
    beam_sets: Annotated[Literal["prepared", "fresh"], AnyCase] = "prepared"
    """`fresh` designs beams within this call, for this slot alone. It is slow, and meant for comparison."""
    policy: Annotated[str, Field(max_length=64), AnyCase, AfterValidator(_known_policy)] = Options.policy
    """What gives the users their priorities. `pf` is proportional fairness."""


class Grant(Strict):
    """One transport block."""

    user_id: str
    harq: int
    """The user's process, from 0."""
    transmission: int
    """1 to 4. A retransmission keeps `harq`, `mcs` and `tb_bits`."""
    mcs: int
    layers: int
    tb_bits: int
    dci_mcs: int
    """The index to signal: `mcs` where that gives `tb_bits` here, else the modulation's reserved index."""
    rv: int
    ndi: int
    dmrs_ports: list[int]
    """One for each layer, from 0."""


class Dropped(Strict):
    """A transport block that was given up, so that the layer above can send its data again."""

    user_id: str
    harq: int
    tb_bits: int
    reason: Literal["max_transmissions", "no_ack", "expired", "unreachable", "user_deleted"]


class CommonBlock(Strict):
    """Every user with a grant decodes it first. It is not sent again."""

    mcs: int
    layers: int
    tb_bits: int
    dmrs_ports: list[int]
    shares: dict[str, int]
    """The bits that it carries for each user."""


class Allocation(Strict):
    first_rb: int
    num_rbs: int
    beams: int
    """The id of its beam set."""
    common: CommonBlock | None
    grants: list[Grant]


class Weights(Strict):
    users: list[str]
    common: ComplexMatrix
    """[2 layers][antennas]."""
    private: ComplexCube
    """[users][2 layers][antennas]."""


class SlotAnswer(Strict):
    cell_id: str
    slot: int
    ignored_acks: int
    replayed: bool
    """True if the slot's number was a recent one: this is that plan again, and nothing was applied."""
    epoch: int
    """It changes whenever ids of beam sets may repeat."""
    dropped: list[Dropped]
    allocations: list[Allocation]
    keep_beams: list[int]
    """The ids of the sets that a plan may still name. Any other may be forgotten."""
    beams: dict[str, Weights]
    """Those of them above `beams_after`, by id."""


class BeamsQuery(CellQuery):
    format: Annotated[Literal["json", "npy", "q15"], AnyCase] | None = None
    """`q15` is little-endian int16 pairs of real and imaginary parts, in the order of the .npy."""


class BeamsAnswer(Weights):
    cell_id: str
    id: int


@router.post(
    "/slot",
    summary="Schedule the whole band for one slot",
    response_model=SlotAnswer,
    responses=problems(404, 409),
    openapi_extra=json_body(SlotBody, {"slot": 0, "snr_db": 25, "buffers": {"ue1": 15000}}),
)
async def post_slot(call: Call) -> Response:
    """Take buffers and acknowledgements, and give NR grants on prepared beams. A slot is applied once."""
    body = await call.parse(SlotBody, urgent=True)
    await call.ready()
    fields = (ack if isinstance(ack, dict) else vars(ack) for ack in body.acks)
    acks = list(map(_numbered, fields))
    request = SlotRequest(body.slot, acks, body.options(), afresh=body.beam_sets == "fresh")
    order = slots.SlotCall(body.cell_id, request, body.buffers, body.beams_after, body.epoch)
    plan, kept, sets, epoch, replayed = await slots.plan_slot(call.station, order, call.watch)
    beams = {}
    if sets:
        cost_s = costs.encoding_s(sum(one.weights.size for one in sets))
        beams = await call.station.executor.run(
            lambda: {str(one.id): _encoded(one) for one in sets}, cost_s, urgent=True
        )
    response = json_response(
        {
            "cell_id": body.cell_id,
            "slot": body.slot,
            "ignored_acks": plan.ignored_acks,
            "replayed": replayed,
            "epoch": epoch,
            "dropped": orjson.Fragment(plan.dropped),
            "allocations": orjson.Fragment(plan.encoded),
            "keep_beams": kept,
            "beams": beams,
        }
    )
    call.watch.lap("encode")
    return response


def _numbered(ack: dict[str, Any]) -> Ack:
    common, own = _OUTCOMES[ack.get("common")], _OUTCOMES[ack.get("private")]
    if ack.get("dtx"):
        if ACK in (common, own):
            raise Invalid(
                f"the ack of '{ack['user_id']}' for slot {ack['slot']} has dtx, yet says that it decoded"
            )
        own = DTX
    return ack["slot"], ack["user_id"], common, own


_BINARY_FORMS = npy_answer(
    "As .npy or Q15, [users + 1, 2 layers, antennas] with the common beam first.",
    {"X-Users": "With .npy and Q15: the users in the order of the rows, comma-separated."},
)
_BINARY_FORMS[200]["content"][OCTETS] = BINARY


@router.get(
    "/beams/{set_id}",
    summary="Get the weights of one beam set",
    response_model=BeamsAnswer,
    responses=problems(404, 409) | _BINARY_FORMS,
)
async def get_beams(
    call: Call,
    set_id: Annotated[str, Path(pattern="^[0-9]{1,19}$", examples=["0"])],
    query: Annotated[BeamsQuery, Query()],
) -> Response:
    """One of the sets in a slot's `keep_beams`, as JSON, as .npy, or in 16-bit fixed point."""
    if not set_id.isdecimal():
        raise Invalid(f"a beam set's id is a whole number, as in a slot's `keep_beams`, not '{set_id}'")
    beams = await slots.beam_set(call.station, query.cell_id, int(set_id))
    call.watch.lap("store")
    form = query.format or ("npy" if call.wants_npy() else "json")
    headers = [(b"x-users", ",".join(beams.users).encode())]
    if form == "npy":
        return npy_response(beams.weights, headers)
    if form == "q15":
        pairs = np.rint(beams.weights.view(np.float32) * _Q15).clip(-_Q15, _Q15 - 1)
        return bytes_response(pairs.astype("<i2").tobytes(), OCTETS, headers)
    return json_response({"cell_id": query.cell_id, "id": beams.id, **_weights(beams)})


def _weights(beams: BeamSet) -> dict[str, object]:
    common, private = complex_json(beams.weights[0]), complex_json(beams.weights[1:])
    return {"users": beams.users, "common": common, "private": private}


@functools.lru_cache(maxsize=128)  # A caller that passes no `beams_after` gets every set in every slot.
def _encoded(beams: BeamSet) -> orjson.Fragment:
    return orjson.Fragment(to_json(_weights(beams)))
