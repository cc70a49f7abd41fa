"""The search for the shortest slot that the service keeps up with."""

import math
from collections.abc import Callable

MISS_LIMIT = 0.01
SHORTEST_SLOT_S, LONGEST_SLOT_S = 1e-5, 0.5

_RESOLUTION = 1.05


def find_capacity(holds: Callable[[float], bool], start_s: float) -> float | None:
    """The shortest slot for which `holds` is true, to 5%, or None if even the longest fails.

    Doubles or halves from `start_s` until it has a slot that holds and one that does not, then bisects.
    The slot it returns is always one that was tried.
    """
    held: float | None = None
    failed: float | None = None
    slot_s = min(max(start_s, SHORTEST_SLOT_S), LONGEST_SLOT_S)
    while True:
        if holds(slot_s):
            held = slot_s
        else:
            failed = slot_s
        if held is None:
            if slot_s >= LONGEST_SLOT_S:
                return None
            slot_s = min(2 * slot_s, LONGEST_SLOT_S)
        elif failed is None:
            if slot_s <= SHORTEST_SLOT_S:
                return held
            slot_s = max(slot_s / 2, SHORTEST_SLOT_S)
        elif held / failed <= _RESOLUTION:
            return held
        else:
            slot_s = math.sqrt(held * failed)
