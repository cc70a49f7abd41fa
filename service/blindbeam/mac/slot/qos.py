"""The contexts of a cell's users with their flows, and the cell's slices."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from blindbeam.mac import kpm, records
from blindbeam.mac.policy import Policy
from blindbeam.mac.policy.slices import SLICE
from blindbeam.mac.slot.buffers import NO_FLOW
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.mac.ue import flows, harq
from blindbeam.mac.ue.contexts import UeContexts
from blindbeam.mac.ue.flows import DEFAULT, FLOW, ONLY_DEFAULT, Flow
from blindbeam.numerics.types import Reals
from blindbeam.phy.cell import Slice

COLUMNS = (
    ("first_flow", "<i8"),
    ("flows", "<i8"),  # how many
    ("weight", "<f8"),  # the caller's last, which fades towards 1
    ("round_trip", "<f8"),  # plans from a grant to its ack
    ("solo_rate", "<f8"),  # on a set of its own, of late; 0 if it has had none
    kpm.COLUMN,
)
"""Those of a UE context."""

_BYTES = np.dtype([("byte", "u1")])


class QosContexts(UeContexts):
    """It holds a copy of the flows and slices that it was last `configure`d with.

    Attributes:
        given: The flows of the users who have any.
        flows_version: That of the stored flows when `given` last matched them, if it ever did.
        slice_names: By their rows in `slices`. The first is `DEFAULT`.
        tbs: The transport blocks in flight, which hold bytes of the flows.
    """

    def __init__(self) -> None:
        super().__init__()
        self.given: flows.UserFlows = {}
        self.flows_version: int | None = None
        self._record, self._shares = b"", tuple[Slice, ...]()
        self.slice_names, self.slices = [DEFAULT], np.zeros(1, SLICE)
        self.slices["max"] = 1
        self.tbs = np.zeros(0, harq.TB)

    def flows_of(self, user: str) -> Mapping[str, Flow]:
        return self.given.get(user, ONLY_DEFAULT)

    @functools.cached_property
    def first_flows(self) -> dict[str, int]:
        """The row of each user's first flow."""
        return dict(zip(self.ids, self.ues["first_flow"].tolist(), strict=True))

    @functools.cached_property
    def flow_places(self) -> dict[str, dict[str, int]]:
        """How far behind that each lies, by user and name, in the order in which they were given."""
        return {user: _places(self.flows_of(user)) for user in self.ids}

    def flow_rows(self, user: str) -> dict[str, int]:
        return {name: self.first_flows[user] + place for name, place in self.flow_places[user].items()}

    @functools.cached_property
    def flow_names(self) -> list[list[str]]:
        """Each user's, in the order of their rows."""
        return [_by_priority(self.flows_of(user)) for user in self.ids]

    def enrol(self, users: Collection[str], deleted: Collection[str] = ()) -> None:
        ids = self.ids
        super().enrol(users, deleted)
        if self.ids is not ids:
            for name in "flow_places", "flow_names":
                vars(self).pop(name, None)
            self._arrange(self.given, range(len(self.ids)))

    @functools.cached_property
    def _texts(self) -> dict[str, orjson.Fragment]:
        return {user: orjson.Fragment(flows.to_text(own)) for user, own in self.given.items()}

    def configure(self, changes: flows.UserFlows, shares: tuple[Slice, ...]) -> None:
        """Take some users' new flows, and the cell's slices. What keeps its name keeps its state."""
        if not changes and shares == self._shares:
            return
        given = dict(self.given)
        for user, own in changes.items():
            given[user], self._texts[user] = own, orjson.Fragment(flows.to_text(own))
            if not own:
                del given[user], self._texts[user]
        self._record = flows.to_record(self._texts)
        if shares == self._shares:
            return self._arrange(given, [self.rows[user] for user in changes if user in self.rows])
        self._shares = shares
        named = {DEFAULT: Slice(DEFAULT)} | {one.name: one for one in shares}
        before = [self.slice_names.index(name) if name in self.slice_names else NOBODY for name in named]
        self.slice_names, self.slices = list(named), np.append(self.slices, np.zeros(1, SLICE))[before]
        self.slices[["dedicated", "min", "max"]] = [one[1:] for one in named.values()]
        self._arrange(given, range(len(self.ids)))

    def priorities(self, policy: Policy, weights: Reals | None = None) -> Reals:
        """Of each flow's bits in a slot."""
        values = policy.priorities(users := self.candidates())
        if self.given:
            values = policy.flow_priorities(users, values, for_design=False)
        return values if weights is None else values * weights[users.flows.user]

    def design_priorities(self, policy: Policy) -> Reals:
        """Of each user, by its most pressing flow."""
        values, flows = policy.design_priorities(users := self.candidates()), self.flows
        if self.given:
            of_flows = policy.flow_priorities(users, values, for_design=True)
            of_flows = (
                of_flows
                * np.exp(self.slices["credit"].clip(0) - self.slices["overdraft"].clip(0))[flows["slice"]]
            )
            pressing = np.zeros(len(values))
            np.maximum.at(pressing, flows["user"], of_flows * (flows["bytes"] > 0))
            values = np.where(pressing > 0, pressing, values)
        weighted: Reals = values * self.ues["weight"]
        return weighted

    def count(self, row: int, counter: int, amount: float) -> None:
        """Add to a counter of a flow, and to those of its user and its slice."""
        flow = self.flows[row]
        for owner in flow, self.ues[flow["user"]], self.slices[flow["slice"]]:
            owner["kpm"][counter] += amount

    def count_lost(self, tbs: Table) -> None:
        for tb in tbs:
            ue = self.ues[tb["user"]]
            sizes = tb["flow_bytes"][: ue["flows"]]
            rows, sizes = ue["first_flow"] + sizes.nonzero()[0], sizes[sizes > 0]
            owners = self.flows["slice"][rows]
            for table, places in (self.flows, rows), (self.slices, owners), (self.ues, 0 * rows + tb["user"]):
                np.add.at(table["kpm"][:, kpm.LOST], places, sizes)
                table["kpm"][places, kpm.LOST_TBS] += 1

    def _arrange(self, given: flows.UserFlows, changed: Sequence[int]) -> None:
        """Lay out the table anew for these rows' flows. The contexts still point into the old one."""
        slice_rows = {name: row for row, name in enumerate(self.slice_names)}
        firsts, counts = self.ues["first_flow"].copy(), self.ues["flows"].copy()
        kept: list[int] = []  # for each of their flows, its old row
        settings: list[tuple[object, ...]] = []
        for row in sorted(changed):
            user, first, held = self.ids[row], int(firsts[row]), counts[row]
            own, old = given.get(user, ONLY_DEFAULT), self.flow_places[user] if held else {}
            names = _by_priority(own)
            places = [old.get(name, NOBODY) for name in names]
            if held and places != list(range(held)):
                self._move_in_flight(row, places)
            kept += [NOBODY if place == NOBODY else first + place for place in places]
            for flow in map(own.__getitem__, names):
                settings.append((row, slice_rows.get(flow.slice, 0), *flow[1:4], flow.is_critical))
            counts[row], self.flow_names[row], self.flow_places[user] = len(names), names, _places(own)
        self.ues["flows"], self.ues["first_flow"] = counts, np.cumsum(counts) - counts
        before = np.arange(counts.sum()) + np.repeat(firsts - self.ues["first_flow"], counts)
        theirs = np.repeat(np.isin(np.arange(len(counts)), changed), counts)
        before[theirs] = kept
        self.given, self.flows = given, np.append(self.flows, np.zeros(1, FLOW))[before]
        for name, column in zip(flows.SETTINGS, zip(*settings, strict=True), strict=False):
            self.flows[name][theirs] = column
        self.flows["owed_ms"] *= self.flows["gbr_mbit_s"] > 0
        for name in "first_flows", "flow_columns":
            vars(self).pop(name, None)

    def _move_in_flight(self, user: int, places: list[int]) -> None:
        """Follow a user's flows to their new places. The bytes of one that has gone are no longer counted."""
        for tb in map(self.tbs.__getitem__, np.flatnonzero(self.tbs["user"] == user)):
            sizes = np.append(tb["flow_bytes"], 0)[places]
            tb["flow_bytes"] = np.pad(sizes, (0, flows.MAX_FLOWS - len(sizes)))
            tb["urgent_flow"] = places.index(tb["urgent_flow"]) if tb["urgent_flow"] in places else NO_FLOW
            tb["share_flow"] = places.index(tb["share_flow"]) if tb["share_flow"] in places else 0

    def _own_state(self) -> records.State:
        tables = {"flows": self.flows, "slices": self.slices, "tbs": self.tbs}
        if self._record:
            tables["given"] = np.frombuffer(self._record, _BYTES)
        return {"slices": [*map(tuple, self._shares)], "flows_version": self.flows_version}, tables

    def _restore(self, fields: dict[str, Any], tables: dict[str, Table]) -> None:
        self.tbs = records.as_table(tables["tbs"], np.zeros(1, harq.TB))
        if "flows" not in tables:  # from before there were any
            self.tbs["flow_bytes"][:, 0], self.tbs["first_plan"] = self.tbs["bits"] // 8, self.tbs["plan"]
            return self._arrange({}, range(len(self.ids)))
        self.flows_version = fields.get("flows_version")
        self._record = tables["given"].tobytes() if "given" in tables else b""
        self.given, self._shares = flows.from_record(self._record), tuple(map(Slice._make, fields["slices"]))
        self.slice_names = list(dict.fromkeys([DEFAULT, *(one.name for one in self._shares)]))
        self.flows = records.as_table(tables["flows"], np.zeros(1, FLOW))
        self.slices = records.as_table(tables["slices"], np.zeros(1, SLICE)).reshape(len(self.slice_names))
        counts = np.array([len(self.flows_of(user)) for user in self.ids], np.int64)
        if not (
            np.array_equal(self.flows["user"], np.repeat(np.arange(len(counts)), counts))
            and np.array_equal(
                [self.ues["flows"], self.ues["first_flow"]], [counts, counts.cumsum() - counts]
            )
            and counts.max(initial=0) <= flows.MAX_FLOWS
            and (self.flows["slice"].view(np.uint64) < len(self.slices)).all()
            and (self.tbs["share_flow"] < np.append(counts, 1)[self.tbs["user"]]).all()
        ):
            raise ValueError("the flows do not fit the users")


def _by_priority(own: Mapping[str, Flow]) -> list[str]:
    return sorted(own, key=lambda name: own[name].priority) if len(own) > 1 else [*own]


def _places(own: Mapping[str, Flow]) -> dict[str, int]:
    order = _by_priority(own)
    return {name: order.index(name) for name in own}
