"""Which beam sets a cell keeps."""

from collections.abc import Mapping, Sequence

import numpy as np

from blindbeam.mac.ledger import KEPT_PLANS
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.design import MAX_COVERING_SETS, Design
from blindbeam.mac.slot.tables import NOBODY, SET, Table

MAX_SETS = 96

COVERINGS = 2
"""For how many shortlists of users who have no beam one slot designs."""

MAX_NEW_SETS = COVERINGS * MAX_COVERING_SETS + 2
"""How many can enter in one slot."""

PLACES = MAX_SETS + MAX_NEW_SETS * (KEPT_PLANS + 2)
"""How many can be stored at once, with the retired ones that a kept plan still names."""

_FEWEST_SETS = 48
_MAX_WEIGHTS = 2**19  # of the sets in use, unless that would leave too few to cover newcomers


def capacity(users: int, weights_a_set: int) -> int:
    """How many sets a cell with so many users keeps in use."""
    return max(min(max(users // 4, _FEWEST_SETS), MAX_SETS, _MAX_WEIGHTS // weights_a_set), MAX_NEW_SETS)


def retire(sets: Table, members: Table, plans: int, keep: int) -> tuple[Table, Table]:
    """The tables with at most `keep` sets in use: those with members that were named or made last.

    A retired set stays listed, without members, for as long as a kept plan names it.
    """
    owners = np.repeat(np.arange(len(sets)), sets["size"])
    in_use = np.bincount(owners, members["user"] != NOBODY, len(sets)) > 0
    by_age = np.argsort(np.where(in_use, -np.maximum(sets["named"], sets["made"]), 1), kind="stable")
    in_use[by_age[keep:]] = False
    sets["size"] *= in_use
    sets["first"] = np.cumsum(sets["size"]) - sets["size"]
    return _take(sets, in_use | (sets["named"] > max(plans - KEPT_PLANS, 0))), _take(members, in_use[owners])


def add(
    sets: Table, members: Table, designs: Sequence[Design], rows: Mapping[str, int], first_id: int, plans: int
) -> tuple[Table, Table, dict[int, BeamSet]]:
    """The tables with these designs in them, and the new sets by the places that they are to be stored in."""
    taken, first, new, entries = set(sets["place"].tolist()), len(members), {}, []
    free = (place for place in range(PLACES) if place not in taken)
    for number, (design, place) in enumerate(zip(designs, free, strict=False), first_id):
        design.members["user"] = [rows.get(user, NOBODY) for user in design.users]
        entries.append(
            (number, plans, 0, design.noise, place, first, len(design.users), design.common_layers)
        )
        new[place] = BeamSet(number, design.users, design.weights)
        first += len(design.users)
    return _join(sets, np.array(entries, SET)), _join(members, *(design.members for design in designs)), new


# NumPy copies records field by field, which would take a good part of a slot. These two copy their bytes.


def _take(table: Table, kept: np.typing.NDArray[np.bool_]) -> Table:
    return table.view(np.uint8).reshape(len(table), table.itemsize)[kept].ravel().view(table.dtype)


def _join(*tables: Table) -> Table:
    return np.frombuffer(bytearray().join([table.tobytes() for table in tables]), tables[0].dtype)
