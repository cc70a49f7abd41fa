"""One cell's calls for slots, each of which acknowledges the grants of earlier ones."""

import random
from collections.abc import Mapping

import orjson

from blindbeam_client.load.wire import JSON, Target
from blindbeam_client.system.settings import check_ack_window

_ACK_DELAY = 3  # slots after that on air
_NACK_SHARE = 0.1


class SlotCalls:
    """A `Dialogue` with full buffers. No channel is simulated: a tenth of the grants fail, at random.

    The cell's slot numbers run on from one run to the next.
    """

    def __init__(
        self, target: Target, fields: Mapping[str, object], seed: int, count: int = 1, lead: int = 1
    ) -> None:
        check_ack_window(count, lead + _ACK_DELAY)
        self._target, self._fields, self._count, self._delay = target, fields, count, lead + _ACK_DELAY
        self.path = "/slot" if count == 1 else "/slots"
        self._random = random.Random(seed).random
        self._slot, self._beams_after = -count, -1
        self._acks: dict[int, list[dict[str, object]]] = {}

    def ask(self) -> bytes:
        self._slot += self._count
        due = [slot for slot in self._acks if slot <= self._slot - self._delay]
        acks = [ack for slot in due for ack in self._acks.pop(slot)]
        cell = {**self._fields, "beams_after": self._beams_after, "acks": acks}
        rest = cell if self._count == 1 else {"count": self._count, "cells": [cell]}
        return self._target.post(self.path, JSON, orjson.dumps({"slot": self._slot, **rest}))

    def hear(self, body: bytes | bytearray) -> None:
        try:
            answer = orjson.loads(body)
            cell = answer if self._count == 1 else answer["cells"][0]
            self._beams_after = max([self._beams_after, *cell["keep_beams"]])
            for slot, plan in enumerate(cell.get("slots", [cell]), self._slot):
                self._acks[slot] = [
                    {
                        "slot": slot,
                        "user_id": grant["user_id"],
                        "private": self._random() >= _NACK_SHARE,
                        "common": True if allocation["common"] else None,
                    }
                    for allocation in plan["allocations"]
                    for grant in allocation["grants"]
                ]
        except (LookupError, TypeError) as error:
            raise ValueError(f"the answer is no plan of a slot: {error!r}") from None
