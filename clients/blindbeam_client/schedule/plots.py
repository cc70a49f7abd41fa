"""The picture of a closed-loop comparison."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from blindbeam_client.arrays import Real
from blindbeam_client.schedule.loop import Settings, Trace
from blindbeam_client.style import figure

_WINDOW = 20


def plot_loops(path: Path, traces: Mapping[str, Sequence[Trace]], settings: Settings, title: str) -> None:
    """Goodput and block errors slot by slot, and the distributions of user throughput and of time."""
    with figure(path, size_in=(8.0, 5.8)) as canvas:
        (goodput, bler), (users, times) = canvas.subplots(2, 2)
        for name, draws in traces.items():
            delivered = np.array([trace.delivered.sum(axis=-1) for trace in draws])
            blocks = smooth(np.sum([trace.blocks.sum(axis=1) for trace in draws], axis=0))
            errors = smooth(np.sum([trace.errors.sum(axis=1) for trace in draws], axis=0))
            goodput.plot(smooth(delivered.sum(axis=-1).mean(axis=0)), label=name)
            bler.plot(100 * errors / np.where(blocks > 0, blocks, np.nan))
            users.ecdf(delivered[:, settings.warm_up :].mean(axis=1).ravel())
            times.ecdf(1e3 * np.ravel([trace.round_trip_s[settings.warm_up :, 0] for trace in draws]))
        for axes in (goodput, bler):
            axes.axvspan(0, settings.warm_up, color="black", alpha=0.05, linewidth=0)
            axes.set(xlabel=f"Slot (mean of the last {_WINDOW}; warm-up shaded)", ylim=(0, None))
        bler.axhline(100 * settings.target_bler, color="black", linestyle=":", linewidth=1)
        goodput.set_ylabel("Goodput (bit/s/Hz)")
        bler.set_ylabel("Block error rate (%)")
        users.set(xlabel="User throughput (bit/s/Hz)", ylabel="Share of users", xlim=(0, None))
        times.set(xlabel="Round trip of POST /schedule (ms)", ylabel="Share of slots", xscale="log")
        canvas.legend(loc="outside lower center", ncols=min(len(traces), 5))
        canvas.suptitle(title, fontsize=9)


def smooth(values: Real, window: int = _WINDOW) -> Real:
    """Each value's mean with those before it, over so many in all."""
    sums = np.convolve(values, np.ones(window))[: len(values)]
    return np.asarray(sums / np.minimum(np.arange(1, len(values) + 1), window))
