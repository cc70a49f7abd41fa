"""`blindbeam-sim`."""

import signal

import typer

app = typer.Typer(
    help="Simulate users against a blindbeam service, over HTTP.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def main() -> None:
    # Treated like Ctrl-C, a termination still stops our own service and deletes our cells.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app()
