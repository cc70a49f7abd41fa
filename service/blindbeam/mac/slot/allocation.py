"""How the band is shared among the sets: each next run of resource blocks goes where it adds most metric.

A set's metric grows with its width until its users' buffers run out. So with full buffers one set takes the
whole band, and small packets get a few resource blocks each. A user counts only in the set that brings it
most.
"""

import math
from typing import Any

import numpy as np

from blindbeam.mac.tables import NOBODY, Table
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers

_CHOICE = np.dtype([("paired", "<i8"), ("metric", "<f8")])  # the beam that brings a user most so far

_STEPS = 64  # A wider band is handed out several resource blocks at a time.
_DEADLINE_SETS = 48  # how many sets for users at their deadline would fill the band


@kernel
def share_band(sets: Table, rates: Table, users: int, prbs: int) -> Integers:
    """Each set's count of resource blocks. Only the beams that get a grant are left on in `rates`."""
    widths, choices = np.zeros(len(sets), np.int64), np.zeros(users, _CHOICE)
    for choice in choices:
        choice["paired"] = NOBODY
    left = prbs
    while left:
        best = _for_deadlines(sets, rates, choices) if 2 * left > prbs else NOBODY
        more = prbs // _DEADLINE_SETS
        if best == NOBODY:
            best, more = _steepest(sets, rates, choices, widths, min(-(-prbs // _STEPS), left), left)
        if best == NOBODY:
            break
        widths[best] += max(more, 1)
        left -= max(more, 1)
        _choose(sets[best], widths[best], rates, choices)
    _keep_chosen(sets, rates, choices, widths)
    return widths


@leaf
def _for_deadlines(sets: Table, rates: Table, choices: Table) -> int:
    """The set that serves most of the users who are at their deadline with nothing, at the highest rates."""
    best, best_score = NOBODY, 0.0
    for s, beams in enumerate(sets):
        score = 0.0
        for rate in rates[beams["first"] : beams["first"] + beams["size"]]:
            if rate["bits"] > 0 and rate["deadline"] and choices[rate["user"]]["paired"] == NOBODY:
                score += 1e6 + rate["bits"]
        if score > best_score:
            best, best_score = s, score
    return best


@leaf
def _steepest(
    sets: Table, rates: Table, choices: Table, widths: Integers, step: int, left: int
) -> tuple[int, int]:
    """The set that gains most for each resource block: until a buffer runs out, or from all that are left."""
    best, best_slope, more = NOBODY, 0.0, 0
    for s, beams in enumerate(sets):
        near, far, until = 0.0, 0.0, float(left)
        for rate in rates[beams["first"] : beams["first"] + beams["size"]]:
            if rate["bits"] > 0:
                has = choices[rate["user"]]["metric"]
                far += max(_metric(rate, widths[s] + left) - has, 0.0)
                if _metric(rate, widths[s] + step) > has:
                    near += _metric(rate, widths[s] + step) - has
                    until = min(until, rate["wanted"] / rate["bits"] - widths[s])
        if near / step > best_slope:
            best, best_slope, more = s, near / step, max(math.ceil(until), step)
        if far / left > best_slope * (1 + 1e-9):
            best, best_slope, more = s, far / left, left
    return best, more


@leaf
def _choose(beams: Any, width: int, rates: Table, choices: Table) -> None:
    """Move to this set the users to whom it now brings most."""
    for row in range(beams["first"], beams["first"] + beams["size"]):
        if rates[row]["bits"] > 0:
            choice, metric = choices[rates[row]["user"]], _metric(rates[row], width)
            if metric > choice["metric"] or choice["paired"] == NOBODY:
                choice["paired"], choice["metric"] = row, metric


@leaf
def _keep_chosen(sets: Table, rates: Table, choices: Table, widths: Integers) -> None:
    """Turn off the beams that have no grant. A set that is left with none hands its resource blocks on."""
    spare, heir = 0, NOBODY
    for s, beams in enumerate(sets):
        empty = True
        for row in range(beams["first"], beams["first"] + beams["size"]):
            rate = rates[row]
            rate["on"] = rate["on"] and choices[rate["user"]]["paired"] == row
            if rate["on"]:
                empty = False
                heir = s if rate["bits"] * widths[s] < rate["wanted"] else heir
        if empty:
            spare, widths[s] = spare + widths[s], 0
    if heir != NOBODY:
        widths[heir] += spare


@leaf
def _metric(rate: Any, width: int) -> float:
    return float(rate["metric"] * min(rate["bits"] * width, rate["wanted"]))
