"""QoS flows: what a user asks for each, how that is stored, and the table that slots work on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import orjson

from blindbeam.mac import kpm, records
from blindbeam.mac.nr.five_qi import DEFAULT_5QI, FIVE_QIS

MAX_FLOWS = 8
"""Of one user."""

DEFAULT = "default"
"""The flow of a user who has no others, and the slice of a flow that names none."""


class Flow(NamedTuple):
    five_qi: int = DEFAULT_5QI
    priority: int = FIVE_QIS[DEFAULT_5QI].priority
    delay_budget_ms: float = FIVE_QIS[DEFAULT_5QI].delay_budget_ms
    gbr_mbit_s: float = 0.0
    slice: str = DEFAULT

    @property
    def is_critical(self) -> bool:
        """Whether it has a guaranteed rate, or a tighter budget than ordinary data."""
        return self.gbr_mbit_s > 0 or self.delay_budget_ms < FIVE_QIS[DEFAULT_5QI].delay_budget_ms


ONLY_DEFAULT = {DEFAULT: Flow()}

UserFlows = Mapping[str, Mapping[str, Flow]]
"""Those of a cell's users who have any, by user and name, in the order in which they were given."""

FLOW = np.dtype(
    [
        ("user", "<i8"),
        ("slice", "<i8"),
        ("priority", "<f8"),
        ("delay_budget_ms", "<f8"),
        ("gbr_mbit_s", "<f8"),
        ("bytes", "<f8"),  # that wait in this slot, to be sent or sent again
        ("waited_ms", "<f8"),  # by the oldest of those
        ("queued_ms", "<f8"),  # and by the oldest that has not been sent
        ("average_mbit_s", "<f8"),
        ("owed_ms", "<f8"),  # of its guaranteed rate
        ("peak_mbit_s", "<f8"),
        ("idle_ms", "<f8"),
        ("unfulfilled_slots", "<i8"),
        kpm.COLUMN,
        ("critical", "?"),
        ("padding", "u1", (7,)),  # Named, or a copy would leave stray memory here, and store it.
    ]
)
"""A user's lie side by side, by priority. `policy.Flows` describes those that a policy sees."""

SETTINGS = ["user", "slice", "priority", "delay_budget_ms", "gbr_mbit_s", "critical"]

UNFULFILLED_MS = 50.0
"""A flow that is owed so much has missed its guarantee."""


def to_text(own: Mapping[str, Flow]) -> bytes:
    return orjson.dumps({name: flow._asdict() for name, flow in own.items()})


def to_own_record(own: Mapping[str, Flow]) -> bytes | None:
    """One user's flows, if it has any."""
    return records.pack(b"BBUF", to_text(own)) if own else None


def from_own_record(record: bytes | None) -> dict[str, Flow]:
    if not record:
        return {}
    with records.unpacking(record, b"BBUF") as (text,):
        return {name: Flow(**fields) for name, fields in dict(orjson.loads(text)).items()}


def to_record(texts: Mapping[str, orjson.Fragment]) -> bytes:
    """The flows of several users, from each one's `to_text`. Empty for none."""
    return records.pack(b"BBFL", orjson.dumps(texts)) if texts else b""


def from_record(record: bytes | None) -> dict[str, dict[str, Flow]]:
    if not record:
        return {}
    with records.unpacking(record, b"BBFL") as (text,):
        listed = orjson.loads(text)
        return {user: {name: Flow(**own[name]) for name in own} for user, own in dict(listed).items()}
