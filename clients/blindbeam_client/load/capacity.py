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
    held, failed, slot_s = math.inf, 0.0, start_s
    while held > max(SHORTEST_SLOT_S, _RESOLUTION * failed):
        if failed >= LONGEST_SLOT_S:
            return None
        slot_s = min(max(slot_s, SHORTEST_SLOT_S), LONGEST_SLOT_S)
        held, failed = (slot_s, failed) if holds(slot_s) else (held, slot_s)
        slot_s = 2 * failed if held == math.inf else math.sqrt(held * failed) if failed else held / 2
    return held
