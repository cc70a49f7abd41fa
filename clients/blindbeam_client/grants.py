"""What `POST /slot` and `POST /slots` take and give: acks, grants and beam sets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

from blindbeam_client.answers import T, Timing, read, stacked_beams
from blindbeam_client.arrays import Complex

Buffer: TypeAlias = int | Mapping[str, int | Mapping[str, float]]
"""What waits for a user: the bytes of its only flow or, by flow, the bytes or `{"bytes", "waited_ms"}`."""


@dataclass(frozen=True, kw_only=True)
class HarqAck:
    """What one user decoded in an earlier slot.

    Attributes:
        common: None where no common block was sent.
        dtx: The user never got the grant, or the slot was not sent. Leave `private` and `common` out.
    """

    slot: int
    user_id: str
    private: bool | None = None
    common: bool | None = None
    dtx: bool = False


@dataclass(frozen=True, kw_only=True)
class Grant:
    """One user's transport block.

    Attributes:
        harq: The user's HARQ process, from 0.
        transmission: 1 for new data, and 2 to 4 when that process's transport block is sent again.
        mcs: That of the first transmission.
        layers: It is sent on the first so many of the user's beams.
        dci_mcs: The index to signal. A reserved one names only a retransmission's modulation.
        rv: The redundancy version.
        ndi: The new data indicator, 0 or 1.
        dmrs_ports: One for each layer, from 0.
        flows: The bytes that it carries of each of the user's flows.
    """

    user_id: str
    harq: int
    transmission: int
    mcs: int
    layers: int
    tb_bits: int
    dci_mcs: int
    rv: int
    ndi: int
    dmrs_ports: tuple[int, ...]
    flows: Mapping[str, int] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, kw_only=True)
class CommonBlock:
    """The block that all users of an allocation decode first.

    Attributes:
        shares: Whose bits it carries. `flows` says the same in bytes, by user and flow.
    """

    mcs: int
    layers: int
    tb_bits: int
    shares: Mapping[str, int]
    dmrs_ports: tuple[int, ...]
    flows: Mapping[str, Mapping[str, int]] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, kw_only=True)
class DroppedBlock:
    """A transport block that the service gave up, so that the layer above can send its bytes again.

    Attributes:
        reason: `max_transmissions`, `no_ack`, `expired`, `unreachable` or `user_deleted`. Or `common_missed`,
            for the user's share of the common block of `slot`, which has no `harq`.
    """

    user_id: str
    harq: int | None
    tb_bits: int
    reason: str
    slot: int | None = None


@dataclass(frozen=True, kw_only=True)
class Allocation:
    """Adjacent resource blocks, and what is sent on them with the beam set whose id is `beams`."""

    first_rb: int
    num_rbs: int
    beams: int
    common: CommonBlock | None
    grants: tuple[Grant, ...]

    @classmethod
    def from_json(cls, body: Mapping[str, Any]) -> Self:
        def block(kind: type[T], fields: Mapping[str, Any]) -> T:
            return read(kind, fields, dmrs_ports=tuple(fields["dmrs_ports"]))

        common = block(CommonBlock, body["common"]) if body["common"] else None
        return read(cls, body, common=common, grants=tuple(block(Grant, grant) for grant in body["grants"]))


@dataclass(frozen=True, kw_only=True, eq=False)
class BeamSet:
    """Beams for some users, which never change. A user with the channel `H` receives `H @ w` of a layer `w`.

    Attributes:
        weights: [K + 1, 2, N]: the common beam's two layers, then each user's. Zeros are never sent.
    """

    id: int
    users: tuple[str, ...]
    weights: Complex

    @classmethod
    def from_json(cls, set_id: int, body: Mapping[str, Any]) -> Self:
        return cls(id=set_id, users=tuple(body["users"]), weights=stacked_beams(body))


@dataclass(frozen=True, kw_only=True, eq=False)
class SlotGrants:
    """The answer for one slot.

    Attributes:
        beams: The sets above the request's `beams_after`, by id.
        keep_beams: The ids of all sets that a plan may still name.
        ignored_acks: How many acks matched no grant.
        dropped: The transport blocks given up since the last answer.
        replayed: The slot's number was among the recent ones, so only the acks were applied.
        epoch: Changes whenever the ids of beam sets may repeat.
        unknown_users: Those in the `buffers` of `POST /slots` whom the cell does not serve.
    """

    slot: int
    allocations: tuple[Allocation, ...]
    beams: Mapping[int, BeamSet]
    keep_beams: frozenset[int]
    ignored_acks: int
    timing: Timing
    dropped: tuple[DroppedBlock, ...] = ()
    replayed: bool = False
    epoch: int | None = None
    unknown_users: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, body: Mapping[str, Any], timing: Timing) -> Self:
        return read(
            cls,
            body,
            allocations=tuple(map(Allocation.from_json, body["allocations"])),
            beams={int(key): BeamSet.from_json(int(key), each) for key, each in body["beams"].items()},
            keep_beams=frozenset(body["keep_beams"]),
            timing=timing,
            dropped=tuple(read(DroppedBlock, each) for each in body.get("dropped", ())),
            unknown_users=tuple(body.get("unknown_users", ())),
        )

    @classmethod
    def each_of(cls, cell: Mapping[str, Any], timing: Timing) -> list[Self]:
        """The slots in one cell's answer of `POST /slots`."""
        later = {**cell, "beams": {}, "dropped": (), "ignored_acks": 0, "unknown_users": ()}
        return [
            cls.from_json({**(later if i else cell), **one}, timing) for i, one in enumerate(cell["slots"])
        ]


class BeamCache(Mapping[int, BeamSet]):
    """The beam sets of one cell by id, so that the service sends each only once.

        cache = BeamCache()
        answer = client.slot(0, beams_after=cache.newest, epoch=cache.epoch)
        cache.update(answer)
        weights = cache[answer.allocations[0].beams].weights

    Attributes:
        newest: The highest id received in this epoch, which is the next request's `beams_after`.
        epoch: The last answer's, which is the next request's. The sets of another epoch are forgotten.
    """

    def __init__(self) -> None:
        self.newest = -1
        self.epoch: int | None = None
        self._sets: dict[int, BeamSet] = {}

    def update(self, answer: SlotGrants) -> None:
        """Take an answer's new sets, and forget those that neither it nor a later one will name."""
        if self.epoch not in (None, answer.epoch):
            # A request that named no epoch may not have got all sets. The next one then asks for them.
            unsent = answer.keep_beams - answer.beams.keys()
            self.newest, self._sets = min(unsent) - 1 if unsent else max(answer.beams, default=-1), {}
        else:
            self.newest = max([self.newest, *answer.beams])
        self.epoch = answer.epoch
        wanted = answer.keep_beams | {allocation.beams for allocation in answer.allocations}
        self._sets = {key: each for key, each in {**self._sets, **answer.beams}.items() if key in wanted}

    def __getitem__(self, set_id: int) -> BeamSet:
        return self._sets[set_id]

    def __iter__(self) -> Iterator[int]:
        return iter(self._sets)

    def __len__(self) -> int:
        return len(self._sets)
