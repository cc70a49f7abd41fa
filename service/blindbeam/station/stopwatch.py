"""Where a request's time went."""

from time import perf_counter


class Stopwatch:
    """Charges the time since the last lap to a named stage."""

    __slots__ = ("_last", "_start", "stages")

    def __init__(self) -> None:
        self._start = self._last = perf_counter()
        self.stages: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        """End a stage. Its name becomes a metric label, so it must be a constant."""
        now = perf_counter()
        self.stages[stage] = self.stages.get(stage, 0.0) + now - self._last
        self._last = now

    @property
    def total_s(self) -> float:
        """The time since the request arrived."""
        return perf_counter() - self._start

    def server_timing(self) -> bytes:
        """The stages so far and their total, in milliseconds."""
        stages = [b"%s;dur=%.3f, " % (stage.encode(), s * 1e3) for stage, s in self.stages.items()]
        return b"%stotal;dur=%.3f" % (b"".join(stages), self.total_s * 1e3)
