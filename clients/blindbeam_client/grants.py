"""What `POST /slot` takes and gives: acks, grants and beam sets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from blindbeam_client.answers import Timing, read, stacked_beams
from blindbeam_client.arrays import Complex


@dataclass(frozen=True, kw_only=True)
class HarqAck:
    """What one user decoded in an earlier slot. `common` is None where no common block was sent."""

    slot: int
    user_id: str
    private: bool | None
    common: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Grant:
    """One user's transport block.

    Attributes:
        harq: The user's HARQ process, 0 to 15.
        transmission: 1 for new data, and 2 to 4 when that process's transport block is sent again.
        layers: It is sent on the first so many of the user's beams.
    """

    user_id: str
    harq: int
    transmission: int
    mcs: int
    layers: int
    tb_bits: int


@dataclass(frozen=True, kw_only=True)
class CommonBlock:
    """The block that all users of an allocation decode first. `shares` says whose bits it carries."""

    mcs: int
    layers: int
    tb_bits: int
    shares: Mapping[str, int]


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
        common = read(CommonBlock, body["common"]) if body["common"] else None
        return read(cls, body, common=common, grants=tuple(read(Grant, grant) for grant in body["grants"]))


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
    """

    slot: int
    allocations: tuple[Allocation, ...]
    beams: Mapping[int, BeamSet]
    keep_beams: frozenset[int]
    ignored_acks: int
    timing: Timing

    @classmethod
    def from_json(cls, body: Mapping[str, Any], timing: Timing) -> Self:
        return read(
            cls,
            body,
            allocations=tuple(map(Allocation.from_json, body["allocations"])),
            beams={int(key): BeamSet.from_json(int(key), each) for key, each in body["beams"].items()},
            keep_beams=frozenset(body["keep_beams"]),
            timing=timing,
        )


class BeamCache(Mapping[int, BeamSet]):
    """The beam sets of one cell by id, so that the service sends each only once.

        cache = BeamCache()
        answer = client.slot(0, beams_after=cache.newest)
        cache.update(answer)
        weights = cache[answer.allocations[0].beams].weights

    Attributes:
        newest: The highest id ever received, which is the next request's `beams_after`.
    """

    def __init__(self) -> None:
        self.newest = -1
        self._sets: dict[int, BeamSet] = {}

    def update(self, answer: SlotGrants) -> None:
        """Take an answer's new sets, and forget those that neither it nor a later one will name."""
        self.newest = max([self.newest, *answer.beams])
        wanted = answer.keep_beams | {allocation.beams for allocation in answer.allocations}
        self._sets = {key: each for key, each in {**self._sets, **answer.beams}.items() if key in wanted}

    def __getitem__(self, set_id: int) -> BeamSet:
        return self._sets[set_id]

    def __iter__(self) -> Iterator[int]:
        return iter(self._sets)

    def __len__(self) -> int:
        return len(self._sets)
