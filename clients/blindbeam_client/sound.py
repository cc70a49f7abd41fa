"""`blindbeam-sim sound`: post a sounding file as it is, and show the paths that the service finds."""

import contextlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer

from blindbeam_client import terminal
from blindbeam_client.answers import SoundingResult
from blindbeam_client.channels.site import Panel
from blindbeam_client.client import SoundingOptions
from blindbeam_client.service import connect, own_cell
from blindbeam_client.style import figure

_PLOT_RANGE_DB = 40


def _option(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, show_default=False, **settings)


def command(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(exists=True, dir_okay=False, help="JSON, .npy, .npz, .mat or a FAPI I/Q matrix."),
    ],
    user_id: Annotated[str | None, _option("By default a JSON file's own, or ue1.")] = None,
    cell_id: Annotated[str | None, _option("By default a JSON file's own, or default.")] = None,
    cell: Annotated[
        list[str] | None,
        _option(
            "A field of a cell to make for this sounding, such as band=n1 or array=8x2x2. Repeat for more.",
            metavar="NAME=VALUE",
        ),
    ] = None,
    array: Annotated[str | None, _option("Short for --cell array=CxRxP.", metavar="CxRxP")] = None,
    variable: Annotated[str | None, _option("Which array of a .mat or .npz file.")] = None,
    axes: Annotated[str | None, _option("The order of the axes, such as antenna,pilot.")] = None,
    port: Annotated[int | None, _option("One UE port, from 0; by default all.")] = None,
    receive_antennas: Annotated[int | None, _option("The user's; by default the ports sounded.")] = None,
    subcarrier_order: Annotated[
        Literal["ascending", "descending", "fft"] | None, _option("By default ascending.")
    ] = None,
    hop_positions: Annotated[
        str | None, _option("Where each hop of the file lies in the band, such as 0,2,1,3.", metavar="LIST")
    ] = None,
    max_delay_s: Annotated[float | None, _option("Later paths belong to someone else.")] = None,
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
        fields, body = _cell_fields([f"array={array}"] * bool(array) + (cell or [])), file.read_bytes()
        ids = _ids_in(body)
        cell_id = cell_id or ids.get("cell_id")
        if fields and url and cell_id:
            raise ValueError(f"--cell makes a cell of its own, but the sounding is for the cell {cell_id!r}")

        client = stack.enter_context(connect(url, api_key=api_key)).for_cell(cell_id or "default")
        if url is not None and fields:
            client = stack.enter_context(own_cell(client, **fields))
        if url is None or fields:
            terminal.warn(f"the cell: {warning}" for warning in client.put_cell(**fields).get("warnings", ()))
        options: dict[str, Any] = {name: context.params.get(name) for name in SoundingOptions.__annotations__}
        options["hop_positions"] = _positions(hop_positions)
        result = client.sound(user_id or ids.get("user_id", "ue1"), body, **options)
        if as_json:
            terminal.print_json(_summary(result))
        else:
            _show(result, file.name)
        if plot is not None:
            _plot(result, file.name, plot)


def _cell_fields(settings: list[str]) -> dict[str, Any]:
    """Read NAME=VALUE. A value may be JSON, an array may be CxRxP, and `array.order` names a field of it."""
    fields: dict[str, Any] = {}
    array: dict[str, Any] = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise ValueError(f"--cell takes NAME=VALUE, such as antennas=64, not {setting!r}")
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        if name == "array" and isinstance(value, dict):
            array |= value
        elif name == "array":
            panel = Panel.parse(text)
            array |= {"columns": panel.columns, "rows": panel.rows, "polarizations": panel.polarizations}
        elif name.startswith("array."):
            array[name.removeprefix("array.")] = value
        else:
            fields[name] = value
    return fields | ({"array": array} if array else {})


def _positions(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--hop-positions takes whole numbers, such as 0,2,1,3, not {text!r}") from None


def _ids_in(body: bytes) -> dict[str, str]:
    """The ids that a JSON file gives itself, which the query must not contradict."""
    try:
        document = json.loads(body, parse_float=lambda text: text.removesuffix(".0"), parse_int=str)
    except (ValueError, RecursionError):
        return {}  # another format, or a fault that the service will explain
    fields = document if isinstance(document, dict) else {}
    return {name: fields[name] for name in ("user_id", "cell_id") if isinstance(fields.get(name), str)}


def _summary(result: SoundingResult) -> dict[str, object]:
    columns = (result.delays_s, result.angles_deg, result.elevations_deg, result.gains)
    paths = [
        {
            "delay_s": delay,
            "angle_deg": angle,
            "elevation_deg": tilt,
            "gain": {"real": z.real, "imag": z.imag},
        }
        for delay, angle, tilt, z in zip(*columns, strict=True)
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
        columns = {
            "delay (ns)": result.delays_s * 1e9,
            "angle (deg)": result.angles_deg,
            **({"elevation (deg)": result.elevations_deg} if result.elevations_deg.any() else {}),
            "power (dB)": _powers_db(result),
            "phase (deg)": np.angle(result.gains, deg=True),
        }
        table = terminal.new_table("path", *columns)
        for number, values in enumerate(zip(*columns.values(), strict=True), start=1):
            table.add_row(str(number), *(f"{value:z.1f}" for value in values))
        terminal.show(table)
    terminal.warn(result.warnings)


def _powers_db(result: SoundingResult) -> Any:
    return 20 * np.log10(np.maximum(np.abs(result.gains), 1e-6 * np.abs(result.gains).max(initial=1e-100)))


def _plot(result: SoundingResult, name: str, path: Path) -> None:
    delays_ns, powers_db = result.delays_s * 1e9, _powers_db(result)
    floor_db = min(powers_db.max() - _PLOT_RANGE_DB, powers_db.min() - 3) if result.stored else 0.0
    directions = {"Angle from broadside (deg)": result.angles_deg}
    if result.elevations_deg.any():
        directions["Elevation (deg)"] = result.elevations_deg
    with figure(path, size_in=(6, 2.5 + 2.5 * len(directions))) as canvas:
        heights = (3,) * len(directions) + (2,)
        *panels, profile = canvas.subplots(len(heights), 1, sharex=True, height_ratios=heights)
        for axes, (label, degrees) in zip(panels, directions.items(), strict=True):
            axes.scatter(delays_ns, degrees, s=3 * (powers_db - floor_db), alpha=0.7)
            axes.set(ylabel=label, ylim=(-90, 90), yticks=range(-90, 91, 30))
        panels[0].set_title(_headline(result, name).replace(": ", "\n"), parse_math=False)
        profile.vlines(delays_ns, floor_db, powers_db)
        profile.plot(delays_ns, powers_db, "o")
        profile.set(xlabel="Delay (ns)", ylabel="Power (dB)")
        profile.set_ylim(bottom=floor_db)
