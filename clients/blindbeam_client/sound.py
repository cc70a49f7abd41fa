"""`blindbeam-sim sound`: post a sounding file as it is, and show the paths that the service finds."""

import contextlib
import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from blindbeam_client import terminal
from blindbeam_client.answers import SoundingResult
from blindbeam_client.service import connect, own_cell
from blindbeam_client.style import figure

_PLOT_RANGE_DB = 40


def _option(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, show_default=False, **settings)


def command(
    file: Annotated[
        Path,
        typer.Argument(exists=True, dir_okay=False, help="JSON, .npy, .npz, .mat or a FAPI I/Q matrix."),
    ],
    user_id: Annotated[str | None, _option("By default a JSON file's own, or ue1.")] = None,
    cell_id: Annotated[str | None, _option("By default a JSON file's own, or default.")] = None,
    cell: Annotated[
        list[str] | None,
        _option(
            "A field of a cell to make for this sounding, such as antennas=64 or band=n1. Repeat for more.",
            metavar="NAME=VALUE",
        ),
    ] = None,
    variable: Annotated[str | None, _option("Which array of a .mat or .npz file.")] = None,
    axes: Annotated[str | None, _option("The order of the axes, such as antenna,pilot.")] = None,
    port: Annotated[int | None, _option("Which UE port, from 0.")] = None,
    pilot_spacing_hz: Annotated[float | None, _option("By default the cell's.")] = None,
    first_pilot_hz: Annotated[float | None, _option("From the carrier; by default centred.")] = None,
    noise_variance: Annotated[float | None, _option("Per sample; by default estimated.")] = None,
    reciprocity: Annotated[float | None, _option("The paper's eta; by default the cell's.")] = None,
    gain_db: Annotated[float | None, _option("Added to the level of a normalised report.")] = None,
    url: terminal.Url = None,
    api_key: terminal.ApiKey = None,
    as_json: terminal.Json = False,
    plot: terminal.Plot = None,
) -> None:
    """Post a sounding file, and print or plot the paths found in it."""
    with terminal.reporting_errors(), contextlib.ExitStack() as stack:
        fields, body = _cell_fields(cell or []), file.read_bytes()
        ids = _ids_in(body)
        cell_id = cell_id or ids.get("cell_id")
        if fields and url and cell_id:
            raise ValueError(f"--cell makes a cell of its own, but the sounding is for the cell {cell_id!r}")

        client = stack.enter_context(connect(url, api_key=api_key)).for_cell(cell_id or "default")
        if url is None:
            client.put_cell(**fields)
        elif fields:
            client = stack.enter_context(own_cell(client, **fields))
        result = client.sound(
            user_id or ids.get("user_id", "ue1"),
            body,
            variable=variable,
            axes=axes,
            port=port,
            pilot_spacing_hz=pilot_spacing_hz,
            first_pilot_hz=first_pilot_hz,
            noise_variance=noise_variance,
            reciprocity=reciprocity,
            gain_db=gain_db,
        )
        if as_json:
            terminal.print_json(_summary(result))
        else:
            _show(result, file.name)
        if plot is not None:
            _plot(result, file.name, plot)


def _cell_fields(settings: list[str]) -> dict[str, object]:
    fields: dict[str, object] = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--cell takes NAME=VALUE, such as antennas=64, not {setting!r}")
        try:
            fields[name.strip()] = json.loads(text)
        except ValueError:
            fields[name.strip()] = text
    return fields


def _ids_in(body: bytes) -> dict[str, str]:
    """The ids that a JSON file gives itself, which the query must not contradict."""
    try:
        document = json.loads(body, parse_float=lambda text: text.removesuffix(".0"), parse_int=str)
    except (ValueError, RecursionError):
        return {}  # another format, or a fault that the service will explain
    fields = document if isinstance(document, dict) else {}
    return {name: fields[name] for name in ("user_id", "cell_id") if isinstance(fields.get(name), str)}


def _summary(result: SoundingResult) -> dict[str, object]:
    paths = [
        {"delay_s": delay_s, "angle_deg": angle_deg, "gain": {"real": gain.real, "imag": gain.imag}}
        for delay_s, angle_deg, gain in zip(result.delays_s, result.angles_deg, result.gains, strict=True)
    ]
    names = ("user_id", "stored", "noise_variance", "snr_db", "reciprocity", "warnings")
    return {name: getattr(result, name) for name in names} | {"paths": paths}


def _headline(result: SoundingResult, name: str) -> str:
    if not result.stored:
        return f"{name}: no path was detected"
    return f"{name}: {len(result.gains)} path(s), {result.snr_db:.1f} dB SNR per sample"


def _show(result: SoundingResult, name: str) -> None:
    terminal.show(_headline(result, name))
    if result.stored:
        table = terminal.new_table("path", "delay (ns)", "angle (deg)", "power (dB)", "phase (deg)")
        columns = (
            result.delays_s * 1e9,
            result.angles_deg,
            _powers_db(result),
            np.angle(result.gains, deg=True),
        )
        for number, values in enumerate(zip(*columns, strict=True), start=1):
            table.add_row(str(number), *(f"{value:z.1f}" for value in values))
        terminal.show(table)
    for warning in result.warnings:
        terminal.note(f"warning: {warning}")


def _powers_db(result: SoundingResult) -> Any:
    return 20 * np.log10(np.abs(result.gains))


def _plot(result: SoundingResult, name: str, path: Path) -> None:
    delays_ns, powers_db = result.delays_s * 1e9, _powers_db(result)
    floor_db = min(powers_db.max() - _PLOT_RANGE_DB, powers_db.min() - 3) if result.stored else 0.0
    with figure(path, size_in=(6, 5)) as canvas:
        angles, profile = canvas.subplots(2, 1, sharex=True, height_ratios=(3, 2))
        angles.scatter(delays_ns, result.angles_deg, s=3 * (powers_db - floor_db), alpha=0.7)
        angles.set(ylabel="Angle from broadside (deg)", ylim=(-90, 90), yticks=range(-90, 91, 30))
        angles.set_title(_headline(result, name), parse_math=False)
        profile.vlines(delays_ns, floor_db, powers_db)
        profile.plot(delays_ns, powers_db, "o")
        profile.set(xlabel="Delay (ns)", ylabel="Power (dB)")
        profile.set_ylim(bottom=floor_db)
