"""The service as the loop's scheduler. The rival in `feedback.py` takes the same calls."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from blindbeam_client.client import SlotOptions
from blindbeam_client.grants import BeamCache, HarqAck, SlotGrants
from blindbeam_client.system.contract import Contract
from blindbeam_client.system.feedback import FeedbackScheduler
from blindbeam_client.system.limits import Limits
from blindbeam_client.system.roster import Buffers, Cells, Roster
from blindbeam_client.system.settings import Scheme, Settings


class SlotRoute:
    """`POST /slot` or, for several cells or slots, `POST /slots`. Every answer is checked.

    Attributes:
        beams: For each cell, the sets that its last answer may name.
        data_elements: Of a resource block, in a slot and layer.
        weights: By user, those of the next calls.
    """

    def __init__(self, cells: Cells, scheme: Scheme, settings: Settings) -> None:
        self._cells, self._roster = list(cells), Roster(cells)
        given = vars(settings) | vars(scheme)
        self._fields = {name: given[name] for name in SlotOptions.__annotations__ if name in given}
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
        """Take the bytes that wait and the acks of earlier slots' grants, and answer for each cell.

        The `count` slots of one call are asked for in a row, and only the first with acks.
        """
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


Scheduler = SlotRoute | FeedbackScheduler


def scheduler_for(cells: Cells, scheme: Scheme, settings: Settings) -> Scheduler:
    """The one that a scheme names."""
    return (FeedbackScheduler if scheme.feeds_back else SlotRoute)(cells, scheme, settings)
