from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nn2.cli import options
from nn2.errors import UsageError
from nn2.wording import printable


def command(
    folder: options.RunFolder,
    real: Annotated[
        list[str] | None, Option(metavar="ID,...", help="Ids of candidates (7), or labels in rejected.ecsv (R17).")
    ] = None,
    bogus: Annotated[list[str] | None, Option(metavar="ID,...", help="Likewise.")] = None,
    clear: Annotated[list[str] | None, Option(metavar="ID,...", help="Take the marks of these away.")] = None,
    file: Annotated[Path | None, Option("--file", metavar="FILE", help="The marks.csv that the report saves.")] = None,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
) -> None:
    """Mark sources as real or bogus. A rejected detection that is marked real gets a light curve.

    \b
    Example:
      nn2 mark out --real 3,R17 --bogus 5
      nn2 mark out --file marks.csv
    """
    if not (real or bogus or clear or file):
        raise UsageError("Say what to mark, with --real, --bogus, --clear or --file.")

    from nn2.api.nightly import mark
    from nn2.cli.summary import mark_lines
    from nn2.cli.terminal import Terminal

    with Terminal(quiet=quiet, verbose=verbose) as terminal:
        result = mark(folder, real=real or (), bogus=bogus or (), clear=clear or (), file=file, progress=terminal)
    for line in () if quiet else mark_lines(result):
        typer.echo(printable(line))
