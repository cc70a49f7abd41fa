"""`blindbeam-sim load`."""

import dataclasses
import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import typer

from blindbeam_client import options, terminal
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.load import capacity
from blindbeam_client.load.clock import MAX_CONNECTIONS, Request, Trace, drive
from blindbeam_client.load.plot import plot_latency
from blindbeam_client.load.report import Report, render, verdict
from blindbeam_client.load.traffic import Traffic, Workload
from blindbeam_client.load.wire import Target
from blindbeam_client.service import connect

_MAX_REQUESTS = 20_000_000  # 64 bytes each in the trace
_SLOTS_A_TRIAL = 200  # fewer cannot tell 1% from none
_REHEARSED_SLOTS = 3
_WARM_UP_SLOTS, _WARM_UP_S = 300, 4.0
_SLOT_MODE_SRS_PERIOD = 80


def _positive(value: float) -> float:
    if not 0 < value < math.inf:
        raise typer.BadParameter("must be positive and finite")
    return value


@dataclass
class _LoadTest:
    """Runs of some traffic. The annotated fields are flags of the command."""

    traffic: Traffic
    duration_s: Annotated[
        float, typer.Option("--duration", callback=_positive, help="Of a run, in seconds.")
    ] = 5.0
    connections: Annotated[int, typer.Option(min=1, max=MAX_CONNECTIONS, help="The most in flight.")] = 32
    timeout_s: Annotated[float, typer.Option(callback=_positive, help="When to give a request up.")] = 2.0
    warm_up_s: Annotated[
        float | None,
        typer.Option(min=0, max=600, show_default="0; 4 if planning ahead", help="On the clock, unmeasured."),
    ] = None
    keep_going: Annotated[bool, typer.Option("--keep-going", help="Even if the backlog only grows.")] = False
    trials: list[dict[str, float | bool]] = dataclasses.field(default_factory=list)

    def rehearse(self, slot_s: float) -> None:
        """Send a few slots unmeasured, so that a request the service will always refuse fails now.

        For `POST /slot` many more follow, in which the cells fill their stock of beam sets.
        The time on the clock lets the service start its sidecar.
        """
        traffic = self.traffic
        self._send_unmeasured(traffic.requests(_REHEARSED_SLOTS))
        if traffic.workload.mode == "slot":
            calls = itertools.product(range(_WARM_UP_SLOTS // traffic.workload.count), traffic.cell_ids)
            self._send_unmeasured(each for call in calls for each in traffic.precoder_requests(*call))
        seconds = _WARM_UP_S * (traffic.lead > 1) if self.warm_up_s is None else self.warm_up_s
        until_s = time.monotonic() + seconds
        while time.monotonic() < until_s:
            drive(traffic.target, traffic.requests(math.ceil(0.25 / slot_s)), slot_s=slot_s, stop_early=True)

    def _send_unmeasured(self, requests: Iterable[Request]) -> None:
        trace = drive(self.traffic.target, requests, slot_s=0, connections=1, timeout_s=60)
        for status, cause in trace.causes.items():
            if 400 <= status < 500:
                raise ValueError(f"the service refuses this workload: {cause} (HTTP {status})")

    def run(self, slot_s: float, *, trial: bool = False) -> tuple[Trace, Report]:
        """One run. A trial stops as soon as it has missed too many slots to hold."""
        slots = max(_SLOTS_A_TRIAL if trial else 1, round(min(self.duration_s / slot_s, 1e18)))
        if slots * self.traffic.requests_per_slot > _MAX_REQUESTS:
            raise ValueError(f"that is over {_MAX_REQUESTS:,} requests; shorten --duration")
        if not trial:
            terminal.note(f"Running {slots} slots of {slot_s * 1e3:.4g} ms.")
        trace = drive(
            self.traffic.target,
            self.traffic.requests(slots),
            slot_s=slot_s,
            connections=self.connections,
            timeout_s=self.timeout_s,
            max_missed_slots=capacity.MISS_LIMIT * slots if trial else math.inf,
            deadlines=self.traffic.deadlines,
            stop_early=not self.keep_going,
        )
        return trace, Report(trace, slot_s)

    def search(self, start_s: float) -> tuple[Trace, Report]:
        """The run at the shortest slot that holds."""
        runs: list[tuple[Trace, Report]] = []

        def holds(slot_s: float) -> bool:
            trace, report = self.run(slot_s, trial=True)
            held = verdict(report) is None
            self.trials.append(
                {"slot_ms": report.slot_ms, "held": held, "slots": report.plans, "missed": report.late_plans}
            )
            outcome = "holds" if held else "too short"
            terminal.note(
                f"{report.slot_ms:8.3f} ms: {outcome}, {report.late_plans} of {report.plans} slots missed"
            )
            if held:
                runs[:] = [(trace, report)]  # each slot that holds is shorter than the one before
            return held

        if capacity.find_capacity(holds, start_s) is None:
            raise ValueError(
                f"even slots of {capacity.LONGEST_SLOT_S * 1e3:g} ms are missed; "
                "run without --find-capacity to see why"
            )
        return runs[0]


@options.flags_of(Workload)
@options.flags_of(_LoadTest)
def command(
    context: typer.Context,
    slot_ms: Annotated[
        float, typer.Option(callback=_positive, help="Slot length. Without --lead it is the deadline too.")
    ] = 1.0,
    find_capacity: Annotated[
        bool, typer.Option("--find-capacity", help="Find the shortest slot that keeps misses under 1%.")
    ] = False,
    url: terminal.Url = None,
    api_key: terminal.ApiKey = None,
    json: terminal.Json = False,
    plot: terminal.Plot = None,
    **_: object,
) -> None:
    """Send soundings and requests for precoders or grants on a slot clock, and report the latency."""
    workload = options.filled(Workload, context.params)
    if workload.mode == "slot" and not options.was_given(context, "srs_period"):
        workload = dataclasses.replace(workload, srs_period=_SLOT_MODE_SRS_PERIOD)
    with terminal.reporting_errors():
        if url is not None:
            Target(url)  # refuses https before anything is sent
        with connect(url, api_key=api_key) as client:
            traffic = Traffic(workload, Target(client.url, api_key))
            options.warn_of(client, traffic.source)
            test = options.filled(_LoadTest, context.params | {"traffic": traffic})
            with traffic.cells(client):
                test.rehearse(slot_ms / 1e3)
                trace, report = test.search(slot_ms / 1e3) if find_capacity else test.run(slot_ms / 1e3)
        if json:
            settings = dict(vars(traffic.workload), duration_s=test.duration_s, connections=test.connections)
            found = {"capacity_slot_ms": report.slot_ms, "trials": test.trials} if find_capacity else {}
            terminal.print_json({"settings": settings, **found, **vars(report)})
        else:
            terminal.show(_headline(traffic), "", *render(report))
            if find_capacity:
                terminal.show(f"The shortest slot with under 1% missed is {report.slot_ms:.3g} ms.")
        if not find_capacity and (bad_news := verdict(report)):
            (terminal.note if json else terminal.show)(bad_news)
        if plot is not None:
            plot_latency(plot, trace, report.slot_ms / 1e3)


def _headline(traffic: Traffic) -> str:
    load = traffic.workload
    source = traffic.source.title if isinstance(traffic.source, FileUsers) else f"{load.paths} paths"
    if load.user_antennas != 1:
        source += f", {load.user_antennas} ports, {load.layers} layer{'s' * (load.layers != 1)}"
    served = "" if load.mode == "slot" else f" for {load.scheduled} users"
    return (
        f"{load.cells} x {load.users} users, {load.antennas} antennas, {load.pilots} pilots, {source}; "
        f"{load.method}{served} on {load.blocks} block{'s' * (load.blocks != 1)}; "
        f"{traffic.requests_per_slot:.3g} {load.format} requests a slot"
    )
