"""`blindbeam-sim xr-capacity`: the most streaming users that a cell satisfies, by TR 38.838."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import typer

from blindbeam.numerics.cores import available_cores
from blindbeam_client import options, terminal
from blindbeam_client.channels.network import load_network
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.channels.variables import titled
from blindbeam_client.client import Client
from blindbeam_client.network.run import SOUNDINGS, NetworkRun, run_draw
from blindbeam_client.service import own_cell
from blindbeam_client.simulate.lab import count_step, open_lab
from blindbeam_client.style import COLOURS, figure
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.flow_report import SATISFIED, by_flow
from blindbeam_client.system.mixes import MOST_USERS, parse_mix
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.trace import record
from blindbeam_client.system.traffic import Traffic

ENOUGH_USERS = 0.9


@dataclass(frozen=True)
class Point:
    """So many streaming users in a cell, or at most so many in each cell of a network."""

    policy: str
    users: int
    flow: str
    others: int
    channels: str
    network: str | None
    settings: Settings
    draws: int
    seed: int


def on_time(client: Client, point: Point, draw: int) -> list[float]:
    """Each streaming user's share of frames. A task for `Lab.map`."""
    idle = MOST_USERS - point.users - point.others if point.network else 0
    text = f"{point.users}x{point.flow}:name=stream,{point.others}xfull,{idle}xidle"
    settings = replace(point.settings, traffic=Traffic.of_mix(text))
    scheme = Scheme(method="sdma", policy=point.policy, beam_sets="repeatable")
    if point.network:
        run = NetworkRun(
            file=point.network, scheme=replace(scheme, cluster="all"), settings=settings, seed=point.seed
        )
        settings = replace(settings, slot_s=run.network.site.slot_s, **SOUNDINGS)
        trace = run_draw(client, replace(run, settings=settings), draw)
    else:
        source = FileUsers(point.channels, point.users + point.others)
        settings = replace(settings, slot_s=source.site.slot_s)
        population = draw_population(source, 0.83, np.random.default_rng([point.seed, draw, 0]))
        with own_cell(client, **source.cell_fields()) as cell:
            loop = CellLoop(cell, population, scheme, settings, [point.seed, draw, 1])
            trace = record(loop, settings.warm_up + settings.slots, count_step)
    shares = by_flow([trace], settings)["stream"].user_on_time
    if all(map(math.isnan, shares)):
        raise ValueError("no packet was due within the run: give --flow a delay budget, or more --slots")
    return [share for share in shares if not math.isnan(share)]


def next_count(satisfied: dict[int, float], most: int) -> int | None:
    """Bisection between the most users that were enough satisfied and the fewest that were not."""
    failed = min((users for users, share in satisfied.items() if share < ENOUGH_USERS), default=most + 1)
    held = max((users for users in satisfied if users < failed), default=0)
    return (held + failed) // 2 if failed - held > 1 else None


def capacity(satisfied: dict[int, float]) -> int:
    return max((users for users, share in satisfied.items() if share >= ENOUGH_USERS), default=0)


@options.flags_of(Settings, "count", "lead", slots=3400, warm_up=400)
def command(
    context: typer.Context,
    flow: Annotated[str, typer.Option(help="Each streaming user's, as in --mix of `slot`.")] = "gaming",
    policies: Annotated[
        str, typer.Option(metavar="LIST", help="Comma-separated.")
    ] = "qos,pf,round_robin,max_rate",
    others: Annotated[int, typer.Option(min=0, max=1024, help="Users with full buffers in each cell.")] = 0,
    most: Annotated[
        int, typer.Option(min=1, max=1024, help="The most streaming users to try in a cell.")
    ] = 15,
    channels: options.Channels = "munich",
    network: Annotated[
        str | None, typer.Option(metavar="FILE", help="Coordinated cells instead, such as dense-urban.")
    ] = None,
    draws: Annotated[
        int | None, typer.Option(min=1, help="Of users.", show_default="4; 1 for a network")
    ] = None,
    jobs: terminal.Jobs = None,
    url: terminal.Url = None,
    api_key: terminal.ApiKey = None,
    seed: terminal.Seed = 0,
    as_json: terminal.Json = False,
    plot: terminal.Plot = None,
    **_: object,
) -> None:
    """Find, for each policy, the most users in a cell of whom 90% get 99% of their frames in time."""
    with terminal.reporting_errors():
        if len(mix := parse_mix(flow)) != 1 or len(mix[0]) != 1:
            raise ValueError("--flow takes one flow, such as xr or gaming:mbit_s=8")
        settings, draws = options.filled(Settings, context.params), draws or (1 if network else 4)
        base = Point("", 0, flow, others, str(channels), network, settings, draws, seed)
        file = load_network(network) if network else FileUsers(str(channels)).file
        found: dict[str, dict[int, float]] = {name: {} for name in policies.replace(",", " ").split()}
        with open_lab(url, api_key=api_key, jobs=jobs or available_cores()) as lab:
            with own_cell(lab.client) as cell:  # so that a misspelt policy is refused now
                for slot, name in enumerate(found):
                    cell.slot(slot, policy=name)
            while points := [
                replace(base, policy=name, users=users)
                for name, own in found.items()
                if (users := next_count(own, most))
            ]:
                results = lab.map(on_time, points, "slots", settings.warm_up + settings.slots)
                for point, shares in zip(points, results, strict=True):
                    found[point.policy][point.users] = float(np.mean(np.concatenate(shares) >= SATISFIED))

        origin = titled(network or str(channels), file.spec_version)
        title = f"{origin}: {flow}, beside {others} full buffers in a cell"
        if as_json:
            results_json = {
                name: {"capacity": capacity(own), "satisfied": {str(n): own[n] for n in sorted(own)}}
                for name, own in found.items()
            }
            given = vars(base) | {"spec_version": file.spec_version}
            terminal.print_json({"format_version": 1, "settings": given, "results": results_json})
        else:
            table = terminal.new_table("policy", "users in a cell", "satisfied, at each count that was tried")
            for name, own in found.items():
                tried = ", ".join(f"{users}: {own[users]:.0%}" for users in sorted(own))
                table.add_row(name, f"{capacity(own)}{' or more' * (capacity(own) == most)}", tried)
            terminal.show(f"{title}.", f"{settings.slots} slots; draws: {draws}; seed: {seed}.\n", table)
        if plot is not None:
            with figure(plot, size_in=(5.5, 3.6)) as canvas:
                _draw(canvas.subplots(), found, title)
            terminal.note(f"Drew {plot}")


def _draw(axes: Any, found: dict[str, dict[int, float]], title: str) -> None:
    for (name, own), colour in zip(found.items(), itertools.cycle(COLOURS)):
        axes.plot(sorted(own), [100 * own[users] for users in sorted(own)], "o-", color=colour, label=name)
    axes.axhline(100 * ENOUGH_USERS, color="#777777", linestyle="--")
    axes.set(
        xlabel="Streaming users in a cell", ylabel="Users with 99% of frames in time (%)", ylim=(-3, 103)
    )
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_title(title, fontsize=9)
    axes.legend()
