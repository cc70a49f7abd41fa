"""`blindbeam-sim slot`."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import typer

from blindbeam_client import options, terminal
from blindbeam_client.channels.sources import Source
from blindbeam_client.service import connect
from blindbeam_client.slot.comparison import Comparison
from blindbeam_client.slot.plots import plot_slots
from blindbeam_client.slot.settings import Scheme, Settings
from blindbeam_client.slot.summary import Summary, summarise, tables
from blindbeam_client.slot.trace import write_csv
from blindbeam_client.slot.traffic import PACKET_BYTES, Kind, Traffic

_USERS = 32

_array = options.array_option
_traffic = functools.partial(options.grouped_option, "The traffic")
_link = functools.partial(options.grouped_option, "The link")
_scheduler = functools.partial(options.grouped_option, "The scheduler")


def command(
    context: typer.Context,
    scenario: options.ScenarioName = None,
    channels: options.Channels = None,
    schemes: Annotated[
        str,
        typer.Option(
            "--schemes",
            "--methods",
            "--method",
            metavar="LIST",
            help="Comma-separated, each METHOD[:ECM][:NAME=VALUE], such as rsma,rsma:beam_sets=fresh. The "
            "names are `receiver` and those of the scheduler's options.",
        ),
    ] = Scheme.method,
    slots: Annotated[int, typer.Option(min=1, max=10**6, help="Slots measured.")] = Settings.slots,
    warm_up: Annotated[int, typer.Option(min=0, max=10**6, help="Slots before those.")] = Settings.warm_up,
    draws: Annotated[int, typer.Option(min=1, help="How many sets of users; several give intervals.")] = 1,
    users: Annotated[int | None, _array("In the cell.", _USERS, min=1, max=4096)] = None,
    among: Annotated[int | None, _array("Draw them from a file's first so many.", "all")] = None,
    array: options.Array = None,
    user_antennas: options.UserAntennas = None,
    speed_m_s: Annotated[float, _array("Every user's speed; 30 km/h is 8.33.", min=0)] = 0.0,
    gains: Annotated[
        Literal["equal", "own"], _array("`own` keeps a file's path gains, with --snr-db at their median.")
    ] = "equal",
    axes: options.Axes = None,
    dl_element_spacing_m: options.DlSpacing = None,
    antennas: Annotated[int | None, _array("Of the model's one row.", 32)] = None,
    paths: Annotated[int | None, _array("Per user of the model.", 4)] = None,
    eta2_min: Annotated[float | None, _array("The model's eta squared is uniform from this to 1.", 1)] = None,
    resource_blocks: Annotated[int | None, _array("Of the model's downlink.", 51)] = None,
    traffic: Annotated[Kind, _traffic("Full buffers, Poisson file downloads, or periodic packets.")] = "full",
    load: Annotated[
        str | None,
        _traffic("Offered to the cell: Mbit/s, or a percentage of what full buffers deliver.", "50%"),
    ] = None,
    packet_bytes: Annotated[
        int | None, _traffic("The size of a file or a packet.", "50000; 1500 if periodic", min=1, max=10**9)
    ] = None,
    snr_db: Annotated[float, _link("Downlink SNR.")] = Settings.snr_db,
    ul_snr_db: Annotated[float, _link("Per uplink sample; inf is noise-free.")] = Settings.ul_snr_db,
    receiver: Annotated[str, _link("mmse, or ideal: the log det with a hard threshold.")] = Scheme.receiver,
    gap_db: Annotated[float, _link("The coding gap.")] = Settings.gap_db,
    slot_ms: Annotated[float, _link("A slot's length.")] = 1e3 * Settings.slot_s,
    srs_period: Annotated[int, _link("Slots between a user's soundings.", min=1)] = Settings.srs_period,
    ack_delay: Annotated[int, _link("Slots from a block to its ack.", min=1, max=31)] = Settings.ack_delay,
    ecm: Annotated[str, _scheduler("The error covariance.")] = Scheme.ecm,
    layers: Annotated[
        int | None, _scheduler("The most that a user gets.", "2 if the antennas allow", min=1, max=2)
    ] = None,
    max_users: Annotated[int | None, _scheduler("On one resource block.", "the service's")] = None,
    levelling: Annotated[
        float | None, _scheduler("0 is plain proportional fairness.", "the service's")
    ] = None,
    target_bler: Annotated[float, _scheduler("The outer loops' aim.")] = Scheme.target_bler,
    mcs_table: Annotated[str, _scheduler("qam256 or qam64.")] = Scheme.mcs_table,
    beam_sets: Annotated[str, _scheduler("prepared, or fresh: designed in every slot.")] = Scheme.beam_sets,
    url: terminal.Url = None,
    api_key: terminal.ApiKey = None,
    seed: terminal.Seed = 0,
    as_json: terminal.Json = False,
    plot: terminal.Plot = None,
    trace: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Write every slot to this CSV file.")
    ] = None,
) -> None:
    """Run POST /slot in a closed loop with traffic and HARQ, and report throughput, delay and errors."""
    with terminal.reporting_errors():
        if not math.isfinite(speed_m_s):
            raise ValueError("--speed-m-s must be finite")
        if traffic == "full" and (load or packet_bytes):
            raise ValueError("--load and --packet-bytes need --traffic files or --traffic periodic")
        amount, is_share = _parse_load(load or "50%")
        given = {name: context.params[name] for name in vars(Scheme()) if name != "method"}
        usual = Scheme(**{name: value for name, value in given.items() if value is not None})
        named = {text: usual.varied(text) for text in schemes.replace(",", " ").split() or [Scheme.method]}
        source = options.with_users(options.source_from({**context.params, "speed_m_s": None}), users, _USERS)
        settings = Settings(
            snr_db=snr_db,
            ul_snr_db=ul_snr_db,
            own_gains=gains == "own",
            slots=slots,
            warm_up=warm_up,
            slot_s=slot_ms / 1e3,
            srs_period=srs_period,
            ack_delay=ack_delay,
            gap_db=gap_db,
        )
        with connect(url, api_key=api_key) as client:
            options.warn_of(client, source)
            comparison = Comparison(client, source, speed_m_s, draws, seed)
            comparison.check(named)
            if traffic != "full":
                if is_share:
                    capacity = comparison.full_buffer_mbit_s(next(iter(named.values())), settings)
                    amount *= capacity / 100
                    terminal.note(f"Full buffers deliver {capacity:.1f} Mbit/s; offering {amount:.1f}.")
                offered = Traffic(traffic, amount, packet_bytes or PACKET_BYTES[traffic])
                settings = dataclasses.replace(settings, traffic=offered)
            traces = comparison.run(named, settings)

        summaries = {name: summarise(runs, settings, source.resource_blocks) for name, runs in traces.items()}
        origin = Path(channels).name if channels else f"Scenario {scenario or 'paper'}"
        title = f"{origin}: {options.describe(source)}, {speed_m_s:g} m/s, {_circumstances(settings)}"
        if as_json:
            run = {"channels": source, "speed_m_s": speed_m_s, "draws": draws, "seed": seed, "schemes": named}
            terminal.print_json({"format_version": 1, "settings": vars(settings) | run, "results": summaries})
        else:
            terminal.show(f"{title}.", f"{slots} slots after {warm_up}; draws: {draws}; seed: {seed}.\n")
            _show(summaries, settings, source)
        if trace is not None:
            write_csv(trace, traces, warm_up)
            terminal.note(f"Wrote {trace}")
        if plot is not None:
            plot_slots(plot, traces, summaries, settings, title)
            terminal.note(f"Drew {plot}")


def _parse_load(text: str) -> tuple[float, bool]:
    """A number, and whether it is a percentage."""
    try:
        amount = float(text.removesuffix("%"))
    except ValueError:
        amount = math.nan
    if not 0 < amount < math.inf:
        raise ValueError(f"--load takes Mbit/s, such as 120, or a percentage, such as 50%, not {text!r}")
    return amount, text.endswith("%")


def _circumstances(settings: Settings) -> str:
    traffic = settings.traffic
    level = f"{settings.snr_db:g} dB{' at the median gain' * settings.own_gains}"
    if traffic.kind == "full":
        return f"{level}, full buffers"
    what = "files" if traffic.kind == "files" else "periodic packets"
    return f"{level}, {traffic.load_mbit_s:.4g} Mbit/s in {what} of {traffic.packet_bytes} bytes"


def _show(summaries: Mapping[str, Summary], settings: Settings, source: Source) -> None:
    terminal.show(*tables(summaries, packets=settings.traffic.kind != "full"))
    for name, summary in summaries.items():
        if summary.undetected:
            terminal.show(
                f"{name}: the service found no path in the soundings of {summary.undetected} users."
            )
        if summary.never_granted:
            terminal.show(f"{name}: {summary.never_granted} users had data and never got a grant.")
    options.show_notice(source)
