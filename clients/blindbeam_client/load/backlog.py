"""Telling a service that falls ever further behind from one that stalled and is catching up."""

import itertools
import math
from collections import defaultdict, deque

_WINDOWS = 6
_SHORTEST_WINDOW_S = 0.1
_SLOTS_A_WINDOW = 10


class Backlog:
    """Watches each route's quickest answer in successive windows of time.

    The backlog `only_grows` once that has risen from each of six windows to the next, and is by then over
    half a window. After a stall it jumps up once and then falls.
    """

    def __init__(self, slot_s: float) -> None:
        self.only_grows = False
        self._window_s = max(_SHORTEST_WINDOW_S, _SLOTS_A_WINDOW * slot_s)
        self._window = 0
        self._quickest_s: dict[str, float] = {}
        self._history: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_WINDOWS))

    def add(self, route: str, time_s: float, latency_s: float) -> None:
        """Note an answer that came so long after the run's start, and so long after it was due."""
        if (window := int(time_s / self._window_s)) > self._window:
            for name, quickest_s in self._quickest_s.items():
                history = self._history[name]
                history.append(quickest_s)
                rising = len(history) == _WINDOWS and all(a < b for a, b in itertools.pairwise(history))
                self.only_grows |= rising and history[-2] > self._window_s / 2
            self._window, self._quickest_s = window, {}
        self._quickest_s[route] = min(latency_s, self._quickest_s.get(route, math.inf))
