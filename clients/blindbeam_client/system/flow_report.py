"""The figures of a mix of traffic, by flow and by slice, as the users saw them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from rich.table import Table

from blindbeam_client import terminal
from blindbeam_client.scoring import percentile
from blindbeam_client.system.mixes import Source
from blindbeam_client.system.settings import Settings
from blindbeam_client.system.trace import Trace

SATISFIED = 0.99
"""TR 38.838's share of a user's packets that must come in time."""


@dataclass
class FlowFigures:
    """Those of all users' flows of one kind. NaN is "nothing to measure".

    Attributes:
        user_mbit_s: What each of them delivered, over all draws, like `user_on_time`.
        on_time: The share of the packets that were whole within the budget, of those due by the end.
        satisfied: The share of the users who got 99% of theirs in time.
    """

    slice: str
    user_mbit_s: list[float] = field(default_factory=list)
    user_on_time: list[float] = field(default_factory=list)
    delay_ms_p50: float = math.nan
    delay_ms_p99: float = math.nan
    on_time: float = math.nan
    satisfied: float = math.nan


def by_flow(traces: Sequence[Trace], settings: Settings) -> dict[str, FlowFigures]:
    """By the flows' names. Those that share one but differ are numbered."""
    figures: dict[Source, FlowFigures] = {}
    delays_ms: dict[Source, list[float]] = {}
    counts: dict[Source, list[tuple[int, int]]] = {}
    slot_ms, start = 1e3 * settings.slot_s, settings.warm_up
    for trace in traces:
        mbit_s = trace["flow_bytes"][start:].mean(axis=0) * 8e-3 / slot_ms
        budgets = [(source.delay_budget_ms or math.inf) / slot_ms * (1 + 1e-9) for _, source in trace.flows]
        due, in_time, end = [0] * len(budgets), [0] * len(budgets), len(trace.outcomes)
        for slot, outcome in enumerate(trace.outcomes[start:], start):
            for flow in outcome.offered_flows:
                due[flow] += slot + budgets[flow] < end
            for flow, delay in zip(outcome.delayed_flows, outcome.delays, strict=True):
                in_time[flow] += delay <= budgets[flow] and start <= slot + 1 - delay < end - budgets[flow]
                delays_ms.setdefault(trace.flows[flow][1], []).append(delay * slot_ms)
        for flow, (_, source) in enumerate(trace.flows):
            own = figures.setdefault(source, FlowFigures(source.slice or "default"))
            own.user_mbit_s.append(float(mbit_s[flow]))
            own.user_on_time.append(in_time[flow] / due[flow] if due[flow] else math.nan)
            counts.setdefault(source, []).append((in_time[flow], due[flow]))
    named: dict[str, FlowFigures] = {}
    for source, own in figures.items():
        delays = np.array(delays_ms.get(source, []))
        own.delay_ms_p50, own.delay_ms_p99 = percentile(delays, 50), percentile(delays, 99)
        if judged := [share for share in own.user_on_time if not math.isnan(share)]:
            own.on_time = float(np.divide(*np.sum(counts[source], axis=0)))
            own.satisfied = float(np.mean(np.array(judged) >= SATISFIED))
        named[f"{source.name} {len(named) + 1}" if source.name in named else source.name] = own
    return named


def by_slice(
    traces: Sequence[Trace], settings: Settings, resource_blocks: int
) -> dict[str, dict[str, float]]:
    """Each one's `share` of the resource blocks, and the `mbit_s` that it delivered."""
    slices: dict[str, dict[str, float]] = {}
    for trace in traces:
        prbs, sizes = (trace[name][settings.warm_up :].mean(axis=0) for name in ("flow_prbs", "flow_bytes"))
        for flow, (_, source) in enumerate(trace.flows):
            own = slices.setdefault(source.slice or "default", {"share": 0.0, "mbit_s": 0.0})
            own["share"] += float(prbs[flow]) / resource_blocks / len(traces)
            own["mbit_s"] += float(sizes[flow]) * 8e-6 / settings.slot_s / len(traces)
    return slices


def flow_tables(
    flows: Mapping[str, Mapping[str, FlowFigures]], slices: Mapping[str, Mapping[str, Mapping[str, float]]]
) -> Iterator[Table | str]:
    """Both are by scheme."""
    columns = "flow", "users", "Mbit/s each", "delay p50 / p99, ms", "on time", "users with 99%"
    table = terminal.new_table("scheme", *columns)
    for scheme, name, one in ((scheme, *item) for scheme, own in flows.items() for item in own.items()):
        delays = " / ".join(terminal.cell(ms, ".1f") for ms in (one.delay_ms_p50, one.delay_ms_p99))
        shares = terminal.cell(one.on_time, ".1%"), terminal.cell(one.satisfied, ".0%")
        table.add_row(
            scheme, name, str(len(one.user_mbit_s)), f"{np.mean(one.user_mbit_s):.3g}", delays, *shares
        )
    yield from (table, "") if table.rows else ()
    table = terminal.new_table("scheme", "slice", "of the resource blocks", "Mbit/s")
    for scheme, own in slices.items():
        for name, figures in own.items() if own.keys() != {"default"} else ():
            table.add_row(scheme, name, f"{figures['share']:.1%}", f"{figures['mbit_s']:.1f}")
    yield from (table, "") if table.rows else ()
