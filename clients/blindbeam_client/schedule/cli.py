"""`blindbeam-sim schedule`."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from blindbeam_client import options, terminal
from blindbeam_client.channels.sources import Source
from blindbeam_client.client import Client
from blindbeam_client.schedule.loop import Scheme, Settings, Trace, run_loop
from blindbeam_client.schedule.plots import plot_loops
from blindbeam_client.schedule.population import draw_population
from blindbeam_client.schedule.summary import Summary, comparison_table, summarise
from blindbeam_client.service import connect, own_cell

_SCHEMES = "rsma,rsma:diagonal,sdma,rzf,rsma:max_users=1"
_USERS = 32


def command(
    context: typer.Context,
    scenario: options.ScenarioName = None,
    channels: options.Channels = None,
    array: options.Array = None,
    axes: options.Axes = None,
    dl_element_spacing_m: options.DlSpacing = None,
    users: Annotated[
        int | None,
        typer.Option(min=1, max=4096, help="In the cell, all with data.", show_default=str(_USERS)),
    ] = None,
    antennas: Annotated[int | None, typer.Option(help="Of the model's array.", show_default="32")] = None,
    paths: Annotated[int | None, typer.Option(help="Per user of the model.", show_default="4")] = None,
    eta2_min: Annotated[
        float | None,
        typer.Option(help="The model's eta squared is uniform from this to 1.", show_default="1"),
    ] = None,
    schemes: Annotated[
        str, typer.Option("--schemes", "--methods", help="Comma-separated, each METHOD[:ECM][:max_users=K].")
    ] = _SCHEMES,
    snr_db: Annotated[float, typer.Option(help="Downlink SNR.")] = Settings.snr_db,
    ul_snr_db: Annotated[
        float, typer.Option(help="Per uplink sample; inf is noise-free.")
    ] = Settings.ul_snr_db,
    speed_m_s: Annotated[float, typer.Option(min=0, help="Every user's speed; walking is 1.")] = 0.0,
    slots: Annotated[int, typer.Option(min=1, help="Slots measured.")] = Settings.slots,
    warm_up: Annotated[int, typer.Option(min=0, help="Slots before those.")] = Settings.warm_up,
    slot_ms: Annotated[float, typer.Option(min=0, help="A slot's length.")] = 1e3 * Settings.slot_s,
    srs_period: Annotated[
        int, typer.Option(min=1, help="Slots between a user's soundings.")
    ] = Settings.srs_period,
    feedback_delay: Annotated[
        int, typer.Option(min=0, max=31, help="Slots planned before a slot's ACKs arrive.")
    ] = Settings.feedback_delay,
    rb_group_size: Annotated[int, typer.Option(min=1, help="Blocks in a group.")] = Settings.rb_group_size,
    levelling: Annotated[
        float | None, typer.Option(help="0 is plain proportional fairness.", show_default="the service's")
    ] = None,
    target_bler: Annotated[float, typer.Option(help="The outer loops' aim.")] = Settings.target_bler,
    mcs_table: Annotated[str, typer.Option(help="qam256 or qam64.")] = Settings.mcs_table,
    draws: Annotated[int, typer.Option(min=1, help="How many sets of users; several give intervals.")] = 1,
    url: terminal.Url = None,
    api_key: terminal.ApiKey = None,
    seed: terminal.Seed = 0,
    as_json: terminal.Json = False,
    plot: terminal.Plot = None,
) -> None:
    """Run the scheduler in a closed loop with ACK/NACK, and compare what several schemes deliver."""
    with terminal.reporting_errors():
        if not (
            math.isfinite(snr_db + speed_m_s + slot_ms + target_bler + (levelling or 0))
            and ul_snr_db > -math.inf
        ):
            raise ValueError("numbers must be finite; only --ul-snr-db may be inf")
        named = {text: Scheme.parse(text) for text in schemes.replace(",", " ").split() or [Scheme.method]}
        source = _source(context.params)
        settings = Settings(
            snr_db=snr_db,
            ul_snr_db=ul_snr_db,
            slots=slots,
            warm_up=warm_up,
            slot_s=slot_ms / 1e3,
            srs_period=srs_period,
            feedback_delay=feedback_delay,
            rb_group_size=rb_group_size,
            levelling=levelling,
            target_bler=target_bler,
            mcs_table=mcs_table,
        )
        with connect(url, api_key=api_key) as client:
            options.warn_of(client, source)
            traces = compare(client, source, named, settings, speed_m_s=speed_m_s, draws=draws, seed=seed)
        summaries = {name: summarise(runs, warm_up) for name, runs in traces.items()}
        origin = Path(channels).name if channels else f"Scenario {scenario or 'paper'}"
        title = f"{origin}: {options.describe(source)}, {snr_db:g} dB, {speed_m_s:g} m/s"
        if as_json:
            run = {"channels": source, "speed_m_s": speed_m_s, "draws": draws, "seed": seed}
            given = dataclasses.asdict(settings) | run | {"schemes": named}
            terminal.print_json({"format_version": 1, "settings": given, "results": summaries})
        else:
            terminal.show(f"{title}.", f"{slots} slots after {warm_up}; draws: {draws}; seed: {seed}.\n")
            _show(summaries, source)
        if plot is not None:
            plot_loops(plot, traces, settings, title)
            terminal.note(f"Drew {plot}")


def compare(
    client: Client,
    source: Source,
    schemes: Mapping[str, Scheme],
    settings: Settings,
    *,
    speed_m_s: float = 0.0,
    draws: int = 1,
    seed: int = 0,
) -> dict[str, list[Trace]]:
    """Run every scheme in a cell of its own, on the same users and the same uplink noise."""
    with own_cell(client, **source.cell_fields()) as cell:
        for scheme in schemes.values():  # A misspelt one is refused now, and not after the others have run.
            cell.schedule(0, **dataclasses.asdict(scheme))
    traces: dict[str, list[Trace]] = {name: [] for name in schemes}
    with terminal.progress() as progress:
        task = progress.add_task("slots", total=draws * len(schemes) * (settings.warm_up + settings.slots))
        for draw in range(draws):
            population = draw_population(source, speed_m_s, np.random.default_rng([seed, draw, 0]))
            for name, scheme in schemes.items():
                noise = np.random.default_rng([seed, draw, 1])
                with own_cell(client, **source.cell_fields()) as cell:
                    trace = run_loop(
                        cell, population, scheme, settings, noise, lambda: progress.advance(task)
                    )
                traces[name].append(trace)
    return traces


def _source(flags: Mapping[str, Any]) -> Source:
    """Users who receive on their first antenna alone, since `/schedule` gives each one layer."""
    source = options.source_from({**flags, "user_antennas": 1, "speed_m_s": None})
    return options.with_users(source, flags["users"], _USERS)


def _show(summaries: Mapping[str, Summary], source: Source) -> None:
    terminal.show(
        comparison_table(summaries),
        "\nGoodput and the least user's throughput are in bit/s/Hz; `common` is the common streams' share.",
        "Times are the median round trips of /schedule + /feedback. --json has every user's throughput.",
        "A block is one codeword per group and stream, and is lost if it fails: there is no soft combining.",
    )
    options.show_notice(source)
