"""The ``nn2`` command. Each command imports its work only when it runs, so that help is quick."""

import sys
from typing import Annotated

import typer

from nn2.cli import add, demo, export, finder, inspect, mark, measure, plot, run, settings, solve, subtract, validate
from nn2.errors import NN2Error, UsageError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for module in (run, add, mark, demo, inspect, subtract, solve, measure, validate, plot, finder, export, settings):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from nn2 import __version__

        typer.echo(f"nn2 {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Light curves from all pairs of a field's images, with no single template."""


def main() -> None:
    """Run a command. A user's mistake ends in one line and a status, not in a traceback."""
    try:
        app(prog_name="nn2")
    except NN2Error as error:
        typer.echo(f"nn2: {error}", err=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
