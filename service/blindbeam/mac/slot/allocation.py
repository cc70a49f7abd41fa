"""How the band is shared among the sets: each next run of blocks goes where it is worth most.

A set's worth grows with its width until its members' buffers run out. So with full buffers one set takes the
whole band, and small packets get a few blocks each. A user counts only in the set that brings it most.
"""

import math
from typing import Any

import numpy as np

from blindbeam.mac.slot.tables import NOBODY, Table, Tables
from blindbeam.numerics.jit import leaf
from blindbeam.numerics.types import Integers

CHOICE = np.dtype([("member", "<i8"), ("worth", "<f8")])
"""For each user, the member as which it gets most so far, and what that is worth."""

_STEPS = 64  # A wider band is handed out several blocks at a time.
_INSISTENT_SETS = 48  # how many would fill the band


@leaf
def share_band(
    tables: Tables, needs: Table, offers: Table, blocks: int, widths: Integers, choices: Table
) -> None:
    """Fill each set's width and each user's `CHOICE`; both start as zeros."""
    for choice in choices:
        choice["member"] = NOBODY
    left, step = blocks, -(-blocks // _STEPS)
    while 2 * left > blocks:
        best = _for_insistent(tables, needs, offers, choices)
        if best == NOBODY:
            break
        widths[best] = max(blocks // _INSISTENT_SETS, 1)
        left -= widths[best]
        _settle(tables, tables.sets[best], widths[best], offers, choices)
    while left:
        best, best_slope, best_more, step = NOBODY, 0.0, 0, min(step, left)
        for s in range(len(tables.sets)):
            near, far, until = _gains(tables, tables.sets[s], widths[s], step, left, offers, choices)
            if near / step > best_slope:
                best, best_slope, best_more = s, near / step, max(until, step)
            if far / left > best_slope * (1 + 1e-9):
                best, best_slope, best_more = s, far / left, left
        if best == NOBODY:
            break
        widths[best] += best_more
        left -= best_more
        _settle(tables, tables.sets[best], widths[best], offers, choices)


@leaf
def _for_insistent(tables: Tables, needs: Table, offers: Table, choices: Table) -> int:
    """The set that serves most of the users who insist and have nothing yet, at the highest rates."""
    best, best_score = NOBODY, 0.0
    for s in range(len(tables.sets)):
        score = 0.0
        for m in range(tables.sets[s]["first"], tables.sets[s]["first"] + tables.sets[s]["size"]):
            user = tables.members[m]["user"]
            if offers[m]["bits"] > 0 and needs[user]["insists"] and choices[user]["member"] == NOBODY:
                score += 1e6 + offers[m]["bits"]
        if score > best_score:
            best, best_score = s, score
    return best


@leaf
def _gains(
    tables: Tables, beams: Any, width: int, step: int, left: int, offers: Table, choices: Table
) -> tuple[float, float, int]:
    """What one more step would add, what all that is left would, and the blocks until a buffer runs out."""
    near = far = 0.0
    until = float(left)
    for m in range(beams["first"], beams["first"] + beams["size"]):
        offer = offers[m]
        if offer["bits"] > 0:
            has = choices[tables.members[m]["user"]]["worth"]
            far += max(_worth(offer, width + left) - has, 0.0)
            gain = _worth(offer, width + step) - has
            if gain > 0:
                near += gain
                until = min(until, offer["wanted"] / offer["bits"] - width)
    return near, far, math.ceil(until)


@leaf
def _settle(tables: Tables, beams: Any, width: int, offers: Table, choices: Table) -> None:
    """Move to this set the users to whom it now brings most."""
    for m in range(beams["first"], beams["first"] + beams["size"]):
        if offers[m]["bits"] > 0:
            choice, worth = choices[tables.members[m]["user"]], _worth(offers[m], width)
            if worth > choice["worth"] or choice["member"] == NOBODY:
                choice["member"], choice["worth"] = m, worth


@leaf
def _worth(offer: Any, width: int) -> float:
    return float(offer["worth"] * min(offer["bits"] * width, offer["wanted"]))
