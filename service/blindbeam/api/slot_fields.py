"""The requests and answers of `POST /slot` and `POST /slots`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, NotRequired

from pydantic import AfterValidator, Discriminator, Field, Tag, with_config
from typing_extensions import TypedDict

from blindbeam.fields import (
    A_NUMBER,
    AN_OBJECT,
    MAX_PRECODER_USERS,
    AnyCase,
    EcmName,
    FewFields,
    Id,
    Maybe,
    MethodName,
    OneOrMany,
    SnrDb,
    Strict,
    TextId,
    integer,
    number,
)
from blindbeam.mac.nr.mcs import McsTableName
from blindbeam.mac.options import Options
from blindbeam.mac.policy import POLICIES, policy_names
from blindbeam.mac.ue.flows import MAX_FLOWS
from blindbeam.station.core import DEFAULT_CELL
from blindbeam.store import MAX_CELLS
from blindbeam.web.schemas import ComplexCube, ComplexMatrix

MAX_COUNT = 16

SlotNumber = Annotated[int, *integer(ge=0, le=2**53)]


# A call brings dozens of acks and buffers, and a dictionary is built in a third of a model's time.
@with_config(Strict.model_config)
class SlotAck(TypedDict):
    slot: SlotNumber
    """The slot of the transmission."""
    user_id: Id
    common: NotRequired[Maybe[bool]]
    """Whether the common block was decoded; null says nothing of it."""
    private: NotRequired[Maybe[bool]]
    """Likewise for the user's own block."""
    dtx: NotRequired[Maybe[bool]]
    """True if the user never got the grant, or the slot was not sent."""


def _known_policy(name: str) -> str:
    if name not in POLICIES and name not in (names := policy_names()):
        raise ValueError(f"must be one of {', '.join(names)}, not '{name}'")
    return name


_Bytes = Annotated[int, *integer(ge=0, le=2**53)]
_LONGEST_MS = 1e9


@with_config(Strict.model_config)
class FlowBuffer(TypedDict):
    bytes: _Bytes
    waited_ms: NotRequired[Maybe[Annotated[float, *number(ge=0, le=_LONGEST_MS)]]]
    """The age of the oldest byte when the first slot is sent. By default, since the flow was empty."""


def _number_or(kind: Any) -> Any:
    """Bytes, or else an object. A refusal then speaks only of what was meant."""
    choose = Discriminator(lambda value: AN_OBJECT if isinstance(value, dict) else A_NUMBER)
    return Annotated[Annotated[_Bytes, Tag(A_NUMBER)] | Annotated[kind, Tag(AN_OBJECT)], choose]


if TYPE_CHECKING:
    _UserBuffer = Any
else:
    _FlowBuffer = _number_or(Annotated[FlowBuffer, FewFields])
    _UserBuffer = _number_or(Annotated[dict[TextId, _FlowBuffer], Field(max_length=MAX_FLOWS)])
_Factor = Annotated[float, *number(ge=0, le=1e9)]


class CellRequest(Strict):
    cell_id: Id = DEFAULT_CELL
    snr_db: SnrDb = Options.snr_db
    """Total power over noise in each block, in the units of the soundings."""
    method: MethodName = Options.method
    """`rsma` and `fp-hfpi` split rates: they may send a common block, which no NR phone decodes."""
    ecm: EcmName = Options.ecm
    max_users: Maybe[Annotated[int, *integer(ge=1, le=MAX_PRECODER_USERS)]] = None
    """The most that share a resource block. By default half the antennas, from 4 to 64."""
    levelling: Annotated[float, *number(ge=0, le=10)] = Options.levelling
    """How firmly users who are ahead are held back. 0 is plain proportional fairness."""
    target_bler: Annotated[float, *number(ge=0.001, le=0.5)] = Options.target_bler
    """The share of first transmissions that should fail."""
    mcs_table: Annotated[McsTableName, AnyCase] = Options.mcs_table
    """TS 38.214 Table 5.1.3.1-1 (`qam64`) or 5.1.3.1-2 (`qam256`)."""
    buffers: dict[TextId, _UserBuffer] | None = None
    """The bytes that wait for each user, besides blocks in flight, by flow. A plain number is for its only
    flow, or for the one called `default`. A user who is left out has none. Null: all full."""
    weights: Maybe[dict[TextId, _Factor]] = None
    """Factors on these users' priorities in this call; with 0 one is not served. They steer later designs."""
    acks: Annotated[list[Annotated[SlotAck, FewFields]], Field(fail_fast=True), OneOrMany] = Field(
        default_factory=list
    )
    """Applied first. One that matches no grant is counted in `ignored_acks`."""
    beams_after: Annotated[int, *integer(ge=-1, le=2**63 - 1)] = -1
    """The highest id of a beam set that the caller has received."""
    epoch: Maybe[Annotated[int, *integer(ge=0, le=2**53)]] = None
    """That of the last answer. If it has changed since, every kept set is sent."""
    layers: Annotated[int, *integer(ge=1, le=2)] = 2
    """The most that one user is given."""
    beam_sets: Annotated[Literal["prepared", "repeatable", "fresh"], AnyCase] = "prepared"
    """`repeatable` waits for the background's designs, so that a simulation gives the same plans every time.
    `fresh` designs beams within this call, for this slot alone. It is slow, and meant for comparison."""
    policy: Annotated[str, Field(max_length=64), AnyCase, AfterValidator(_known_policy)] = Options.policy
    """What gives the users their priorities: `qos`, `pf`, `round_robin`, `max_rate`, or an installed one."""

    def options(self) -> Options:
        given = vars(self)
        return Options(**{name: given[name] for name in Options.__annotations__ if name in given})


class SlotBody(CellRequest):
    slot: SlotNumber
    """Names the plan. A number that is among the cell's last 32 plans is that slot again."""


def _each_once(cells: list[CellRequest]) -> list[CellRequest]:
    ids = [cell.cell_id for cell in cells]
    if len(set(ids)) < len(ids):
        raise ValueError(f"names cell '{max(ids, key=ids.count)}' more than once")
    return cells


class SlotsBody(Strict):
    slot: SlotNumber
    """The first of those to plan. A number that is among a cell's last 32 plans is that slot again."""
    count: Annotated[int, *integer(ge=1, le=MAX_COUNT)] = 1
    """How many slots. The buffers drain over them."""
    cells: Annotated[
        list[CellRequest],
        Field(min_length=1, max_length=MAX_CELLS, fail_fast=True),
        OneOrMany,
        AfterValidator(_each_once),
    ]
    """Those of one cluster are planned together."""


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
    flows: dict[str, int]
    """The bytes that it carries of each flow; the rest is padding. A retransmission repeats them."""


class Dropped(Strict):
    """A transport block that was given up, so that the layer above can send its data again."""

    user_id: str
    harq: int | None
    """Null for a common block. `tb_bits` is then the user's share of it."""
    tb_bits: int
    reason: Literal["max_transmissions", "no_ack", "expired", "unreachable", "user_deleted", "common_missed"]
    slot: int | None = None
    """That of a common block."""


class CommonBlock(Strict):
    """Every user with a grant decodes it first. It is not sent again."""

    mcs: int
    layers: int
    tb_bits: int
    dmrs_ports: list[int]
    shares: dict[str, int]
    """The bits that it carries for each user."""
    flows: dict[str, dict[str, int]]
    """The same in bytes, by user and flow."""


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


class CellOutcome(Strict):
    cell_id: str
    ignored_acks: int
    replayed: bool
    """True if every slot's number was a recent one: these are those plans again."""
    epoch: int
    """It changes whenever ids of beam sets may repeat."""
    dropped: list[Dropped]
    keep_beams: list[int]
    """The ids of the sets that a plan may still name. Any other may be forgotten."""
    beams: dict[str, Weights]
    """Those of them above `beams_after`, by id."""


class SlotPlan(Strict):
    slot: int
    allocations: list[Allocation]


class SlotAnswer(SlotPlan, CellOutcome): ...


class CellSlots(CellOutcome):
    unknown_users: list[str]
    """Those in `buffers` or `weights` whom the cell does not serve. They were skipped."""
    slots: list[SlotPlan]


class SlotsAnswer(Strict):
    cells: list[CellSlots]
    """In the order asked."""
