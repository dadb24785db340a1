"""The entry point, and the list of commands."""

import io
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

import bayesreg
from bayesreg.cli.failures import plain_messages
from bayesreg.process import tune_process

# Each is a function, or a typer.Typer, of the same name in the module of the same name.
COMMANDS = (
    "demo",
    "register",
    "sample",
    "apply",
    "convert",
    "batch",
    "frames",
    "group",
    "rigid",
    "resample",
    "compare",
    "train",
    "evaluate",
    "doctor",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayesreg {bayesreg.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Register medical scans, and show how far each part of the result can be trusted.

    No registration uses a neural network unless you give --checkpoint or --no-refine.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(callback=_options, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    for name in COMMANDS:
        command = getattr(import_module(f"bayesreg.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake is printed without a traceback, and exits with 2."""
    tune_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A log's encoding may lack the letters of a path.
            stream.reconfigure(errors="backslashreplace")
    # SLURM and torchrun stop a job with SIGTERM; as an exception it lets a half-written result be removed.
    previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with plain_messages():
            build_app()(arguments, prog_name="bayesreg")
    finally:
        signal.signal(signal.SIGTERM, previous)
