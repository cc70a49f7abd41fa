"""What the scheduler remembers of a cell's users, and which slots it planned last.

Time is counted in plans. Slot numbers are only names, so they may jump, wrap or start again.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, ClassVar, Self

import numpy as np

from blindbeam.formats import version_of
from blindbeam.mac import records
from blindbeam.mac.policy import Candidates, Flows
from blindbeam.mac.tables import KEPT_PLANS, NOBODY, Table
from blindbeam.mac.ue import link_adaptation, version_1
from blindbeam.mac.ue.flows import FLOW
from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Flags, Integers, Reals

SHORTLIST = 64
"""The most users whose estimates are weighed at a time."""

FORGETTING = 0.01
"""The weight of one slot in a user's average rate."""

PROBE_AFTER, PROBE_EVERY = 32, 8
"""A user whom so many plans have passed over is tried at the lowest MCS, in at most one plan of so many."""

_AGEING = 16  # plans from one ageing of a belief to the next
_LEAST_RATE = 1e-3  # added to every average, so that a newcomer's priority is finite


def newcomer(*own: tuple[Any, ...]) -> Table:
    """The context of a user who has just come, with further columns. See `Candidates`."""
    columns = [
        ("average_rate", "<f8"),
        ("peak_rate", "<f8"),
        ("fair_share_rate", "<f8"),
        ("passed_over", "<f8"),  # plans that could have served it, since the last that did
        ("considered", "<i8"),  # the cell's count of plans when its estimate was last weighed
        ("unserved", "?"),  # whether it has had no grant since data came to its empty buffer
    ]
    context = np.zeros(1, [*columns, *link_adaptation.COLUMNS, *own])
    context["fair_share_rate"] = np.inf
    link_adaptation.start(context)
    return context


class UeContexts:
    """The part of a cell's state that is about its users.

    Attributes:
        ids: The users, by their rows in `ues`.
        flows: Those of the users.
        roster: The store's count of users and its last deletion, when the contexts last matched its users.
        slots: A ring of the last slots planned: plan number n is at `n % KEPT_PLANS`.
    """

    KIND: ClassVar[bytes]
    NEWCOMER: ClassVar[Table]

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.ues = self.NEWCOMER[:0]
        self.policy_state: defaultdict[str, Reals] = defaultdict(lambda: np.zeros(len(self.ids)))
        self.flows = np.zeros(0, FLOW)
        self.plans = 0
        self.roster = 0, 0.0
        self.slots: list[int] = []

    @functools.cached_property
    def rows(self) -> dict[str, int]:
        return {user: row for row, user in enumerate(self.ids)}

    def rows_of(self, users: Iterable[str]) -> Integers:
        """`NOBODY` for those who are not here."""
        return np.array([self.rows.get(user, NOBODY) for user in users], np.int64)

    def enrol(self, users: Collection[str], deleted: Collection[str] = ()) -> None:
        """Keep contexts for these users and no others. One that was `deleted` meanwhile is a newcomer."""
        if deleted or len(users) != len(self.ids) or self.rows.keys() - users:
            before = self.rows_of(users)
            before[np.isin(before, self.rows_of(deleted))] = NOBODY
            self._renumber(before)
            self.ids, self.ues = list(users), np.append(self.ues, self.NEWCOMER)[before]
            self.policy_state |= {name: np.append(old, 0)[before] for name, old in self.policy_state.items()}
            vars(self).pop("rows", None)

    @functools.cached_property
    def flow_columns(self) -> Flows:
        return Flows(*(self.flows[name] for name in Flows.__annotations__))

    def candidates(self) -> Candidates:
        """The users as a policy sees them."""
        ues = self.ues
        rates = ues["average_rate"] + _LEAST_RATE, ues["peak_rate"], ues["fair_share_rate"]
        return Candidates(*rates, ues["passed_over"], self.policy_state, self.flow_columns)

    def shortlist(self, rows: Integers, priorities: Reals, most: int = SHORTLIST) -> Integers:
        """At most so many of these users, chosen without their estimates.

        Half are those that have waited longest for a look, so nobody is forgotten. The others have the
        highest peak rate times priority.
        """
        if len(rows) <= most:
            return rows
        considered = self.ues["considered"][rows]
        metric = np.where(considered > 0, self.ues["peak_rate"][rows] * priorities[rows], np.inf)
        metric[np.argsort(considered, kind="stable")[: most // 2]] = np.inf
        metric[self.ues["passed_over"][rows].argmax()] = np.inf  # next in line for a probe
        return rows[np.sort(np.lexsort((considered, -metric))[:most])]

    def consider(self, users: Iterable[str], peak_rates: Reals, fair_share_rates: Reals) -> None:
        """Note what these users' estimates promise."""
        rows = self.rows_of(users)
        here = rows != NOBODY
        self.ues["peak_rate"][rows[here]] = peak_rates[here]
        self.ues["fair_share_rate"][rows[here]] = fair_share_rates[here]
        self.ues["considered"][rows[here]] = self.plans + 1

    def end_slot(self, slot: int) -> None:
        """Count a plan, and note its slot in the ring."""
        place = self.plans % KEPT_PLANS
        self.plans += 1
        self.slots[place : place + 1] = [slot]

    def to_bytes(self) -> bytes:
        fields, tables = self._own_state()
        for name, values in self.policy_state.items():
            tables[f"policy {name}"] = values.view([("value", "<f8")])
        fields |= {"ids": self.ids, "plans": self.plans, "slots": self.slots, "roster": self.roster}
        return records.pack_state(self.KIND, fields, tables | {"ues": self.ues})

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        read = version_1.read if version_of(record, cls.KIND, 2) == 1 else records.unpack_state
        state = cls()
        with records.unpacking(record, cls.KIND, 2) as parts:
            fields, tables = read(parts)
            state.ids, state.plans, state.slots = fields["ids"], fields["plans"], fields["slots"]
            state.roster = tuple(fields["roster"])
            state.ues = records.as_table(tables["ues"], cls.NEWCOMER).reshape(len(state.ids))
            for name in tables:
                if name.startswith("policy "):
                    state.policy_state[name.removeprefix("policy ")][:] = tables[name]["value"]
            state._restore(fields, tables)
        return state

    def _renumber(self, before: Integers) -> None:
        """Called before the users get new rows, with the old row of each."""

    def _own_state(self) -> records.State:
        """What a subclass stores besides."""
        return {}, {}

    def _restore(self, fields: dict[str, Any], tables: dict[str, Table]) -> None:
        """The reverse. It raises `ValueError` if they do not fit together."""


@leaf
def charge(ues: Table, waiting: Flags, granted_rate: Reals, plans: int) -> None:
    """Charge the users for a plan, whether or not they decode it.

    Fairness then needs no feedback, and a user who decodes nothing cannot claim more than its share.
    """
    for row, ue in enumerate(ues):
        ue["average_rate"] += FORGETTING * (granted_rate[row] - ue["average_rate"])
        ue["passed_over"] = 0 if granted_rate[row] else ue["passed_over"] + waiting[row]
        ue["unserved"] &= not granted_rate[row]
        if (plans + row) % _AGEING == 0:
            link_adaptation.age(ue, _AGEING)
