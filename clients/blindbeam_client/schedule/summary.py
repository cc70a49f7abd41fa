"""The figures of a comparison, over the slots after warm-up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from rich.table import Table

from blindbeam_client import terminal
from blindbeam_client.arrays import Real
from blindbeam_client.schedule.loop import Trace
from blindbeam_client.scoring import Interval, mean_interval


@dataclass(frozen=True, kw_only=True, eq=False)
class Summary:
    """One scheme over all draws. Rates are bit/s/Hz of the whole band; NaN is "nothing to measure".

    Attributes:
        throughputs: What each user got, [draws, K].
        jain: Jain's index of those, as the mean over the draws.
        bler: Failed blocks over all blocks. A private block behind a failed common one has failed.
        common_share: How much of the goodput the common streams carried.
        schedule_ms: The median round trip, like `feedback_ms`.
    """

    goodput: Interval
    throughputs: Real
    jain: float
    least_throughput: float
    bler: float
    common_bler: float
    private_bler: float
    common_share: float
    group_users: float
    schedule_ms: float
    feedback_ms: float


def jain_index(throughputs: Real) -> float:
    """1 if all users get the same, and 1 / K if one gets everything."""
    return ratio(throughputs.sum() ** 2, len(throughputs) * np.sum(throughputs**2))


def summarise(traces: Sequence[Trace], warm_up: int) -> Summary:
    """Pool the draws of one scheme."""
    delivered = np.array([trace.delivered[warm_up:].mean(axis=0) for trace in traces])
    throughputs = delivered.sum(axis=-1)
    blocks = np.sum([trace.blocks[warm_up:].sum(axis=0) for trace in traces], axis=0)
    errors = np.sum([trace.errors[warm_up:].sum(axis=0) for trace in traces], axis=0)
    schedule_s, feedback_s = np.concatenate([trace.round_trip_s[warm_up:] for trace in traces]).T
    feedback_s = feedback_s[~np.isnan(feedback_s)]
    return Summary(
        goodput=mean_interval(throughputs.sum(axis=1)),
        throughputs=throughputs,
        jain=float(np.mean([jain_index(draw) for draw in throughputs])),
        least_throughput=float(throughputs.min()),
        bler=ratio(errors.sum(), blocks.sum()),
        common_bler=ratio(errors[0], blocks[0]),
        private_bler=ratio(errors[1], blocks[1]),
        common_share=ratio(delivered[..., 0].sum(), delivered.sum()),
        group_users=float(np.mean([trace.group_users[warm_up:] for trace in traces])),
        schedule_ms=1e3 * float(np.median(schedule_s)),
        feedback_ms=1e3 * float(np.median(feedback_s)) if feedback_s.size else math.nan,
    )


def comparison_table(summaries: Mapping[str, Summary]) -> Table:
    """The schemes side by side."""
    table = terminal.new_table(
        "scheme", "goodput", "BLER", "Jain", "least user", "users a group", "common", "ms a slot"
    )
    for name, summary in summaries.items():
        table.add_row(
            name,
            f"{summary.goodput:.1f}",
            as_cell(summary.bler, ".1%"),
            as_cell(summary.jain, ".2f"),
            f"{summary.least_throughput:.3f}",
            f"{summary.group_users:.1f}",
            as_cell(summary.common_share, ".0%"),
            f"{summary.schedule_ms:.1f} + {as_cell(summary.feedback_ms, '.1f')}",
        )
    return table


def ratio(part: float, whole: float) -> float:
    """A quotient, which is NaN where there was nothing to measure."""
    return float(part / whole) if whole else math.nan


def as_cell(value: float, spec: str) -> str:
    """A figure for a table, with a dash for NaN."""
    return "-" if math.isnan(value) else format(value, spec)
