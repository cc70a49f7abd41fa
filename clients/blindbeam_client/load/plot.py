"""The latency distribution, and each slot's latency through the run."""

from pathlib import Path

import numpy as np

from blindbeam_client.load.clock import Trace
from blindbeam_client.load.report import SLOT, latencies_s
from blindbeam_client.style import figure

_MOST_POINTS = 2000


def plot_latency(path: Path, trace: Trace, slot_s: float) -> None:
    """Left, the share of requests slower than each latency, which shows the tail. Right, any backlog."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    seconds, deadline_ms = latencies_s(trace), 1e3 * trace.deadlines.lead * slot_s
    with figure(path, size_in=(9.0, 3.6)) as canvas:
        tail, timeline = canvas.subplots(1, 2)
        for name, values in seconds.items():
            slowest_first_ms = np.sort(values[~np.isnan(values)])[::-1] * 1e3
            if count := slowest_first_ms.size:
                ranks = np.unique(np.geomspace(1, count, _MOST_POINTS).round().astype(int))
                style = {"color": "black", "linewidth": 0.9} if name == SLOT else {}
                tail.step(slowest_first_ms[ranks - 1], 100 * ranks / count, where="post", label=name, **style)
        tail.axvline(deadline_ms, color="#777777", linestyle="--", label="deadline")
        tail.set(
            xscale="log", yscale="log", xlabel="latency from due (ms)", ylabel="share this slow or slower (%)"
        )
        tail.legend()

        slots_ms = seconds[SLOT] * 1e3
        timeline.plot(
            np.unique(trace.slot) * slot_s, slots_ms, ".", color="black", markersize=1.5, rasterized=True
        )
        timeline.axhline(deadline_ms, color="#777777", linestyle="--")
        timeline.set(yscale="log", xlabel="time (s)", ylabel="latency of the whole slot (ms)")

        for axis in (tail.xaxis, tail.yaxis, timeline.yaxis):
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
