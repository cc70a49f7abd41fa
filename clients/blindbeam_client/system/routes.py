"""The schedulers that the loop can drive. Each takes buffers and acks, and answers as `POST /slot` does."""

import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from blindbeam_client.answers import Ack, ScheduledGroup, read
from blindbeam_client.client import ScheduleOptions, SlotOptions
from blindbeam_client.grants import Allocation, BeamCache, BeamSet, CommonBlock, Grant, HarqAck, SlotGrants
from blindbeam_client.link.transport_blocks import DATA_ELEMENTS
from blindbeam_client.system.contract import Contract
from blindbeam_client.system.feedback import FeedbackScheduler
from blindbeam_client.system.harq_rules import TRANSMISSIONS
from blindbeam_client.system.limits import Limits
from blindbeam_client.system.roster import Buffers, Cells, Roster
from blindbeam_client.system.settings import Scheme, Settings


class Scheduler(Protocol):
    """That of some cells.

    Attributes:
        beams: For each cell, the sets that its last answer may name.
        data_elements: Of a resource block, in a slot and layer.
        transmissions: How often it sends a transport block before that is lost.
        feedback_s: How long the last acks took in a call of their own, or 0.
    """

    beams: list[BeamCache]
    data_elements: int
    transmissions: int
    feedback_s: float

    def plan(self, slot: int, buffers: Buffers, acks: Sequence[HarqAck]) -> list[SlotGrants]:
        """Take the bytes that wait and the acks of earlier slots' grants, and answer for each cell.

        The `count` slots of one call are asked for in a row, and only the first with acks.
        """

    def delete_user(self, user_id: str) -> None:
        """Take a user out of its cell."""

    def put_flows(self, user_id: str, flows: Mapping[str, Mapping[str, Any]]) -> None:
        """Tell it of a user's flows, if it heeds any."""


class SlotRoute:
    """`POST /slot` or, for several cells or slots, `POST /slots`. Every answer is checked.

    Attributes:
        weights: By user, those of the next calls.
    """

    transmissions, feedback_s = TRANSMISSIONS, 0.0

    def __init__(self, cells: Cells, scheme: Scheme, settings: Settings) -> None:
        self._cells, self._roster = list(cells), Roster(cells)
        self._fields = _request_fields(SlotOptions, scheme, settings)
        described = [cell.cell() for cell in cells]
        self._contracts = [
            Contract(cell, scheme, cells[at], settings.count)
            for cell, at in zip(described, cells, strict=True)
        ]
        self.data_elements = Limits.of(described[0]).data_elements
        self.beams = [BeamCache() for _ in cells]
        self.weights: Mapping[str, float] = {}
        self._count, self._ahead = settings.count, deque[Sequence[SlotGrants]]()

    def plan(self, slot: int, buffers: Buffers, acks: Sequence[HarqAck]) -> list[SlotGrants]:
        parts = self._roster.split(buffers, acks)
        if not self._ahead:
            self._ahead.extend(self._call(slot, parts))
        answers = list(self._ahead.popleft())
        for contract, part, answer, held in zip(self._contracts, parts, answers, self.beams, strict=True):
            held.update(answer)
            contract.check(slot, *part, answer, held)
        return answers

    def delete_user(self, user_id: str) -> None:
        cell = self._roster.cell_of[user_id]
        self._cells[cell].delete_user(user_id)
        self._contracts[cell].harq.forget(user_id)

    def put_flows(self, user_id: str, flows: Mapping[str, Mapping[str, Any]]) -> None:
        self._cells[self._roster.cell_of[user_id]].put_flows(user_id, flows)

    def _call(
        self, slot: int, parts: Sequence[tuple[Buffers, list[HarqAck]]]
    ) -> Iterable[Sequence[SlotGrants]]:
        asked: list[dict[str, Any]] = [
            self._fields | {"buffers": waiting, "acks": own, "beams_after": held.newest, "epoch": held.epoch}
            for (waiting, own), held in zip(parts, self.beams, strict=True)
        ]
        for user, weight in self.weights.items():
            asked[self._roster.cell_of[user]].setdefault("weights", {})[user] = weight
        if len(asked) == self._count == 1:
            return [[self._cells[0].slot(slot, **asked[0])]]
        by_id = {str(cell.cell_id): fields for cell, fields in zip(self._cells, asked, strict=True)}
        return zip(*self._cells[0].slots(slot, by_id, count=self._count).values(), strict=True)


class ScheduleRoute:
    """`POST /schedule` and `POST /feedback`, for full buffers. Each group is an allocation, sent once."""

    data_elements, transmissions, feedback_s = DATA_ELEMENTS, 1, 0.0

    def __init__(self, cells: Cells, scheme: Scheme, settings: Settings) -> None:
        (self._cell,), self._fields = cells, _request_fields(ScheduleOptions, scheme, settings)
        self._ack_delay = settings.ack_delay
        self._groups: deque[list[int]] = deque()  # of each grant, in the slots that await their acks
        self.beams = [BeamCache()]

    def plan(self, slot: int, buffers: Buffers, acks: Sequence[HarqAck]) -> list[SlotGrants]:
        if len(self._groups) == self._ack_delay:
            by_group = [
                Ack(group=i, user_id=ack.user_id, common=ack.common is not False, private=bool(ack.private))
                for i, ack in zip(self._groups.popleft(), acks, strict=True)
            ]
            start_s = time.perf_counter()
            self._cell.feedback(slot - self._ack_delay, by_group)
            self.feedback_s = time.perf_counter() - start_s
        plan = self._cell.schedule(slot, **self._fields)
        groups = {index: group for index, group in enumerate(plan.groups) if group.users}
        self._groups.append([index for index, group in groups.items() for _ in group.users])
        answer = SlotGrants(
            slot=slot,
            allocations=tuple(map(_as_allocation, groups, groups.values())),
            beams={i: BeamSet(id=i, users=g.users, weights=g.beams[:, None]) for i, g in groups.items()},
            keep_beams=frozenset(),
            ignored_acks=0,
            timing=plan.timing,
        )
        self.beams[0].update(answer)
        return [answer]

    def delete_user(self, user_id: str) -> None:
        self._cell.delete_user(user_id)

    def put_flows(self, user_id: str, flows: Mapping[str, Mapping[str, Any]]) -> None: ...


def scheduler_for(cells: Cells, scheme: Scheme, settings: Settings) -> Scheduler:
    """The one that a scheme names."""
    if scheme.feeds_back:
        return FeedbackScheduler(cells, scheme, settings)
    return (SlotRoute if scheme.route == "slot" else ScheduleRoute)(cells, scheme, settings)


def _request_fields(taken: type, scheme: Scheme, settings: Settings) -> dict[str, Any]:
    fields = vars(settings) | vars(scheme)
    return {name: value for name, value in fields.items() if name in taken.__annotations__}


def _as_allocation(beams: int, group: ScheduledGroup) -> Allocation:
    """Each stream is a transport block of the whole bytes nearest its rate: none, if it is not sent."""

    def bits(rate: float) -> int:
        return 8 * round(rate * DATA_ELEMENTS * group.num_rbs / 8)

    common = None
    if group.common_mcs is not None:
        shares = dict(zip(group.users, map(bits, group.common_rate * group.common_shares), strict=True))
        common = CommonBlock(mcs=group.common_mcs, layers=1, tb_bits=bits(group.common_rate), shares=shares)
    grants = tuple(
        Grant(user_id=user, harq=0, transmission=1, mcs=mcs or 0, layers=1, tb_bits=bits(rate))
        for user, mcs, rate in zip(group.users, group.private_mcs, group.private_rates, strict=True)
    )
    return read(Allocation, vars(group), beams=beams, common=common, grants=grants)
