"""A whole run, slot by slot, and its CSV file."""

import csv
import dataclasses
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Integers, Real
from blindbeam_client.slot.loop import ClosedLoop, Counts
from blindbeam_client.slot.settings import Settings
from blindbeam_client.slot.traffic import Ledger

COLUMNS = tuple(field.name for field in dataclasses.fields(Counts))


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """A run of S slots with K users, warm-up included.

    Attributes:
        columns: Each field of `Counts`, [S].
        delivered: Bytes, [S, K]; `busy` is whether the user was waiting for data.
        delays: In slots, of the packets that became whole after the warm-up.
        first_grant: The slots from each user's first data to its first grant, [K]; 0 is the same slot. It
            is NaN for a user who had no data, and inf for one who had no grant.
        ledger: At the end.
        undetected: How many users the service never found a path of.
    """

    columns: Mapping[str, Real]
    delivered: Integers
    busy: NDArray[np.bool_]
    delays: Integers
    first_grant: Real
    ledger: Ledger
    undetected: int


def record(loop: ClosedLoop, settings: Settings, on_slot: Callable[[], None] = lambda: None) -> Trace:
    """Run a loop from its start, with all of its users."""
    slots, users = settings.warm_up + settings.slots, len(loop.names)
    rows, as_row = np.zeros((slots, len(COLUMNS))), operator.attrgetter(*COLUMNS)
    delivered = np.zeros((slots, users), np.int64)
    busy, granted = np.zeros((2, slots, users), bool)
    delays: list[int] = []
    loop.join(range(users))
    for slot in range(slots):
        outcome = loop.step()
        rows[slot], delivered[slot], busy[slot] = as_row(outcome.counts), outcome.delivered, outcome.busy
        granted[slot, outcome.granted] = True
        if slot >= settings.warm_up:
            delays += outcome.delays
        on_slot()
    waits = np.where(granted.any(axis=0), granted.argmax(axis=0) - busy.argmax(axis=0), np.inf)
    return Trace(
        columns=dict(zip(COLUMNS, rows.T, strict=True)),
        delivered=delivered,
        busy=busy,
        delays=np.array(delays, np.int64),
        first_grant=np.where(busy.any(axis=0), waits, np.nan),
        ledger=loop.ledger(),
        undetected=users - len(loop.known),
    )


def write_csv(path: Path, traces: Mapping[str, Sequence[Trace]], warm_up: int) -> None:
    """A row for each scheme, draw and slot: its `Counts`, and the bytes that each user received."""
    users = next(iter(traces.values()))[0].delivered.shape[1]
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["scheme", "draw", "slot", "measured", *COLUMNS, *(f"ue{k}_bytes" for k in range(users))]
        )
        for name, draws in traces.items():
            for draw, trace in enumerate(draws):
                table = np.column_stack([*trace.columns.values(), trace.delivered]).round(4)
                for slot, row in enumerate(table.tolist()):
                    writer.writerow([name, draw, slot, int(slot >= warm_up), *(f"{x:.15g}" for x in row)])
