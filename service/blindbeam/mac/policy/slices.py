"""Slices: shares of the resource blocks over time, kept by two token buckets each.

A slice's *credit* grows by the share that it is guaranteed, and its *overdraft* by what it takes beyond its
`max`. Both count in slots of the whole band. They weigh its flows up and down, which is enough as a rule. But
beams that are sent together may serve several slices, so at a few slots' worth each becomes a hard rule: the
slice gets a slot to itself, or none.
"""

import math
from typing import Any

import numpy as np

from blindbeam.mac import kpm
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.numerics.jit import leaf

SLICE = np.dtype(
    [
        *((name, "<f8") for name in ("dedicated", "min", "max", "credit", "overdraft")),
        ("weight", "<f8"),  # on its flows' priorities in this slot; 0 if they must wait
        ("used", "<f8"),  # of this slot's band
        kpm.COLUMN,
        ("waiting", "?"),
        ("backlogged", "?"),  # data is left after this slot
        ("alone", "?"),  # this slot is its own, whether or not it can fill it
        ("padding", "u1", (5,)),  # Named, or a copy would leave stray memory here, and store it.
    ]
)

_HARD = 3.0
_MOST_AHEAD = 2.0  # what a slice may save up on either side


@leaf
def open_slot(slices: Table) -> None:
    """Fill in each one's `weight`, given which are `waiting`."""
    neediest, most = NOBODY, _HARD
    for row, one in enumerate(slices):
        if one["credit"] >= most and (one["waiting"] or one["dedicated"] > 0):
            neediest, most = row, one["credit"]
    for row, one in enumerate(slices):
        one["alone"], one["used"], one["backlogged"] = row == neediest, 0.0, False
        allowed = neediest in (NOBODY, row) and one["overdraft"] < _HARD * _scale(one)
        one["weight"] = allowed * math.exp(max(one["credit"], 0.0) - max(one["overdraft"], 0.0))


@leaf
def close_slot(slices: Table) -> None:
    """Charge each for what it has `used`. One that has run out of data lends all but its dedicated share."""
    for one in slices:
        due = max(one["min"] * one["backlogged"], one["dedicated"])
        credit = one["credit"] + due - (1.0 if one["alone"] else one["used"])
        one["credit"] = min(max(credit, -_MOST_AHEAD), 2 * _HARD * (max(one["min"], one["dedicated"]) > 0))
        one["overdraft"] = max(one["overdraft"] + one["used"] - one["max"], -_MOST_AHEAD * _scale(one))


@leaf
def _scale(one: Any) -> float:
    """A tiny cap allows no burst."""
    return float(min(20 * one["max"], 1.0))
