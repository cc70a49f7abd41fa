"""The `blindbeam` command. Heavy imports wait until a command needs them, so that `--help` is quick."""

import contextlib
import gc
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from blindbeam import __version__
from blindbeam.errors import BlindbeamError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"blindbeam {__version__}")
        raise typer.Exit


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except BlindbeamError as error:
        typer.echo(f"blindbeam: {error}", err=True)
        raise typer.Exit(2) from None


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """An FDD massive-MIMO scheduler without CSI feedback: uplink soundings in, precoders out."""


@app.command()
def serve(
    host: Annotated[str | None, typer.Option(help="Address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, typer.Option(help="Port; 0 takes a free one.", show_default="8000")] = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes; more than one needs Redis.", show_default="1")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(envvar="BLINDBEAM_CONFIG", help="A TOML file of settings.")
    ] = None,
) -> None:
    """Run the service. Further settings come from BLINDBEAM_* variables or a TOML file."""
    # The kernels use no BLAS, and its idle threads would spin on the cores that requests need.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(50_000)  # At the default of 700, collecting takes a good part of start-up.
    from blindbeam import server

    with _refusing():
        server.serve(config, host=host, port=port, workers=workers)


@app.command("compile")
def compile_kernels() -> None:
    """Compile the kernels into the cache on disk, so that the first start is quick."""
    from blindbeam.settings import load_settings
    from blindbeam.station.core import log, warm_up

    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    start = time.monotonic()
    with _refusing():
        warm_up(load_settings().threads)
    typer.echo(f"kernels ready in {time.monotonic() - start:.1f} s")


def main() -> None:
    app(prog_name="blindbeam")
