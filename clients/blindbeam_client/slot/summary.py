"""The figures of a closed loop, over the slots after warm-up."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from rich.table import Table

from blindbeam_client import terminal
from blindbeam_client.arrays import Real
from blindbeam_client.schedule.summary import as_cell, jain_index, ratio
from blindbeam_client.scoring import Interval, mean_interval
from blindbeam_client.slot.settings import Settings
from blindbeam_client.slot.trace import COLUMNS, Trace
from blindbeam_client.slot.traffic import Ledger
from blindbeam_client.slot.transport_blocks import DATA_ELEMENTS


@dataclass(frozen=True, kw_only=True, eq=False)
class Summary:
    """One scheme over all draws. NaN is "nothing to measure". docs/closed-loop.md defines each figure.

    Attributes:
        user_mbit_s: What each user received over the time in which it was waiting for data, [draws, K].
        first_grant_slots: As `Trace.first_grant`, [draws, K].
        ledger: Summed over the draws, warm-up included.
    """

    mbit_s: Interval
    offered_mbit_s: float
    bits_an_element: Interval
    geometric_bits_an_element: Interval
    user_mbit_s: Real
    user_mbit_s_p5: float
    jain: float
    delay_ms_p50: float
    delay_ms_p95: float
    delivered_packets: int
    lost_packets: int
    first_error_rate: float
    residual_error_rate: float
    common_error_rate: float
    common_share: float
    grants_a_slot: float
    allocations_a_slot: float
    band_used: float
    mean_mcs: float
    mean_layers: float
    first_grant_slots: Real
    never_granted: int
    undetected: int
    round_trip_ms_p50: float
    server_ms_p50: float
    ledger: Ledger


def summarise(traces: Sequence[Trace], settings: Settings, resource_blocks: int) -> Summary:
    """Pool the draws of one scheme."""
    measured, slots = slice(settings.warm_up, None), settings.slots * len(traces)
    pooled = {name: np.concatenate([trace.columns[name][measured] for trace in traces]) for name in COLUMNS}
    total = {name: float(values.sum()) for name, values in pooled.items()}
    bits = 8.0 * np.array([trace.delivered[measured].sum(axis=0) for trace in traces])
    busy_s = settings.slot_s * np.array([trace.busy[measured].sum(axis=0) for trace in traces])
    user_mbit_s = bits / np.where(busy_s > 0, busy_s, np.nan) / 1e6
    efficiency = bits / (settings.slots * resource_blocks * DATA_ELEMENTS)
    with np.errstate(divide="ignore"):
        geometric = bits.shape[1] * np.exp(np.log(efficiency).mean(axis=1))
    delays_ms = 1e3 * settings.slot_s * np.concatenate([trace.delays for trace in traces])
    first_grant = np.array([trace.first_grant for trace in traces])
    ledgers = [vars(trace.ledger) for trace in traces]
    return Summary(
        mbit_s=mean_interval(bits.sum(axis=1) / (settings.slots * settings.slot_s * 1e6)),
        offered_mbit_s=8 * total["offered_bytes"] / (slots * settings.slot_s * 1e6),
        bits_an_element=mean_interval(efficiency.sum(axis=1)),
        geometric_bits_an_element=mean_interval(geometric),
        user_mbit_s=user_mbit_s,
        user_mbit_s_p5=_percentile(user_mbit_s, 5),
        jain=float(np.mean([jain_index(draw[~np.isnan(draw)]) for draw in user_mbit_s])),
        delay_ms_p50=_percentile(delays_ms, 50),
        delay_ms_p95=_percentile(delays_ms, 95),
        delivered_packets=len(delays_ms),
        lost_packets=int(total["lost_packets"]),
        first_error_rate=ratio(total["first_errors"], total["first_blocks"]),
        residual_error_rate=ratio(total["lost_blocks"], total["lost_blocks"] + total["decoded_blocks"]),
        common_error_rate=ratio(total["common_errors"], total["common_blocks"]),
        common_share=ratio(total["common_bytes"], total["delivered_bytes"]),
        grants_a_slot=total["grants"] / slots,
        allocations_a_slot=total["allocations"] / slots,
        band_used=total["used_rbs"] / (slots * resource_blocks),
        mean_mcs=ratio(total["mcs_sum"], total["first_blocks"]),
        mean_layers=ratio(total["layers_sum"], total["first_blocks"]),
        first_grant_slots=first_grant,
        never_granted=int(np.isinf(first_grant).sum()),
        undetected=sum(trace.undetected for trace in traces),
        round_trip_ms_p50=_percentile(pooled["round_trip_ms"], 50),
        server_ms_p50=_percentile(pooled["server_ms"], 50),
        ledger=Ledger(**{name: sum(ledger[name] for ledger in ledgers) for name in ledgers[0]}),
    )


def tables(summaries: Mapping[str, Summary], *, packets: bool) -> Iterator[Table | str]:
    """The schemes side by side, and their ledgers. `packets` is whether the traffic had any."""
    columns = [dict(_rows(summary, packets)) for summary in summaries.values()]
    table = terminal.new_table("", *summaries)
    for label in columns[0]:
        table.add_row(label, *(column[label] for column in columns))
    yield table
    yield ""
    ledger = terminal.new_table("bytes, with the warm-up", *summaries)
    for name in vars(Ledger()):
        ledger.add_row(name.replace("_", " "), *(f"{getattr(s.ledger, name):,}" for s in summaries.values()))
    yield ledger


def _rows(s: Summary, packets: bool) -> Iterator[tuple[str, str]]:
    if packets:
        yield "offered, Mbit/s", f"{s.offered_mbit_s:.1f}"
    yield "delivered, Mbit/s", f"{s.mbit_s:.1f}"
    yield "5th-percentile user, Mbit/s", as_cell(s.user_mbit_s_p5, ".2f")
    yield "bits a data element", f"{s.bits_an_element:.1f}"
    if not packets:
        yield "the same, as users x geometric mean", f"{s.geometric_bits_an_element:.1f}"
    else:
        yield "packet delay p50 / p95, ms", _pair(s.delay_ms_p50, s.delay_ms_p95, ".1f")
        yield "packets delivered / lost", f"{s.delivered_packets} / {s.lost_packets}"
    yield "first transmissions failed", as_cell(s.first_error_rate, ".1%")
    yield "blocks lost after four", as_cell(s.residual_error_rate, ".2%")
    waits = s.first_grant_slots
    yield "slots to first grant, p50 / most", _pair(_percentile(waits, 50), _percentile(waits, 100), ".0f")
    yield "grants / allocations a slot", _pair(s.grants_a_slot, s.allocations_a_slot, ".1f")
    yield "mean MCS / layers", _pair(s.mean_mcs, s.mean_layers, ".1f")
    yield "band in use", f"{s.band_used:.0%}"
    yield "delivered by common blocks", as_cell(s.common_share, ".1%")
    yield "common blocks missed", as_cell(s.common_error_rate, ".1%")
    yield "/slot round trip / server p50, ms", _pair(s.round_trip_ms_p50, s.server_ms_p50, ".2f")


def _pair(first: float, second: float, spec: str) -> str:
    return f"{as_cell(first, spec)} / {as_cell(second, spec)}"


def _percentile(values: ArrayLike, percent: float) -> float:
    """By nearest rank, so that it is a value that was observed. NaN entries are left out."""
    array = np.asarray(values, float)
    known = array[~np.isnan(array)]
    return float(np.percentile(known, percent, method="inverted_cdf")) if known.size else math.nan
