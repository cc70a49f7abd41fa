"""`blindbeam-sim make-network`."""

import importlib.util
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from blindbeam_client import options, terminal
from blindbeam_client.channels.hexagonal import Hexagons, SpecVersion
from blindbeam_client.channels.network import save_network
from blindbeam_client.channels.traced import CITIES, trace_network
from blindbeam_client.channels.variables import titled

_LAYOUT = ("sites", "spacing_m", "users_a_cell", "ul_carrier_hz", "dl_carrier_hz")


def command(
    context: typer.Context,
    out: Annotated[Path, typer.Argument(dir_okay=False, help="The .npz or .mat file to write.")],
    model: Annotated[
        str,
        typer.Option(help=f"uma or umi of TR 38.901; or, to trace, {', '.join(CITIES)} or a scene's .xml."),
    ] = Hexagons.model,
    spec_version: Annotated[
        SpecVersion, typer.Option(help="Of TR 38.901's tables. ITU's scenarios predate 19.2.")
    ] = Hexagons.spec_version,
    sites: Annotated[
        int, typer.Option(min=1, max=42, help="Of three cells. TR 38.901 takes 1, 7 or 19.")
    ] = 7,
    spacing_m: Annotated[float, typer.Option(min=10, max=5000, help="Between sites.")] = Hexagons.spacing_m,
    users_a_cell: Annotated[int, typer.Option(min=1, max=100, help="On average.")] = Hexagons.users_a_cell,
    ul_carrier_hz: Annotated[float, typer.Option(min=5e8, max=1e11)] = Hexagons.ul_carrier_hz,
    dl_carrier_hz: Annotated[float, typer.Option(min=5e8, max=1e11)] = Hexagons.dl_carrier_hz,
    rays_a_cluster: Annotated[int, typer.Option(min=1, max=20, help="Of TR 38.901's 20.")] = 6,
    seed: terminal.Seed = 0,
) -> None:
    """Make a network file with Sionna, for `blindbeam-sim network`."""
    with terminal.reporting_errors():
        if out.suffix.lower() not in (".npz", ".mat") or not out.parent.is_dir():
            raise ValueError(f"{out}: name a .npz or .mat file in a folder that exists")
        traced = model in CITIES or (model.endswith(".xml") and Path(model).is_file())
        if not traced and model not in ("uma", "umi"):
            raise ValueError(f"--model takes uma, umi, {', '.join(CITIES)} or a scene's .xml, not {model!r}")
        if traced and options.was_given(context, "spec_version"):
            raise ValueError(f"--spec-version is for uma and umi; {model} is traced, and has no tables")
        hexagons = None if traced else options.filled(Hexagons, context.params)
        if importlib.util.find_spec("sionna") is None:
            raise ValueError("making networks needs Sionna: pip install 'blindbeam[sionna]'")
        layout = {name: context.params[name] for name in _LAYOUT}
        network = hexagons.draw(seed) if hexagons else trace_network(model, **layout, seed=seed)
        save_network(out, network)
    low, middle, high = np.percentile(network.sinr_db(), [5, 50, 95])
    terminal.show(
        f"Wrote {network.cells} cells and {network.users} users to {titled(str(out), network.spec_version)}"
        + (f"; no ray reached {network.left_out} more." if network.left_out else "."),
        f"Wideband SINR at the 5th, 50th and 95th percentile: {low:.1f}, {middle:.1f} and {high:.1f} dB.",
    )
