"""One cell's calls of `POST /slot`, each of which acknowledges the grants of an earlier one."""

import random
from collections.abc import Mapping
from typing import Any

import orjson

from blindbeam_client.load.wire import JSON, Target

ROUTE = "POST /slot"

_ACK_DELAY = 4
_NACK_SHARE = 0.1
_WEIGHTS = b',"beams":{'


class SlotCalls:
    """A `Dialogue` with full buffers. No channel is simulated: a tenth of the grants fail, at random.

    The cell's slot numbers run on from one run to the next.
    """

    def __init__(self, target: Target, fields: Mapping[str, object], seed: int) -> None:
        self._target, self._fields = target, fields
        self._random = random.Random(seed).random
        self._slot = self._beams_after = -1
        self._acks: dict[int, list[dict[str, object]]] = {}

    def ask(self) -> bytes:
        self._slot += 1
        acks = self._acks.pop(self._slot - _ACK_DELAY, [])
        body = {**self._fields, "slot": self._slot, "beams_after": self._beams_after, "acks": acks}
        return self._target.post("/slot", JSON, orjson.dumps(body))

    def hear(self, body: bytes | bytearray) -> None:
        try:
            answer = _without_weights(body)
            self._beams_after = max([self._beams_after, *answer["keep_beams"]])
            self._acks[self._slot] = [
                {
                    "slot": self._slot,
                    "user_id": grant["user_id"],
                    "private": self._random() >= _NACK_SHARE,
                    "common": True if allocation["common"] else None,
                }
                for allocation in answer["allocations"]
                for grant in allocation["grants"]
            ]
        except (KeyError, TypeError) as error:
            raise ValueError(f"the answer is no plan of a slot: {error!r}") from None


def _without_weights(body: bytes | bytearray) -> Any:
    """The answer's other fields. The weights are most of its bytes, and are not read where they come last."""
    if (start := body.find(_WEIGHTS)) > 0:
        head = orjson.loads(body[:start] + b"}")
        if "allocations" in head and "keep_beams" in head:
            return head
    return orjson.loads(body)
