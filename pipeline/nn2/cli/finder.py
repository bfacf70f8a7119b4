"""``nn2 finder``"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nn2.cli import options
from nn2.wording import printable


def command(
    folder: options.RunFolder,
    id: Annotated[int, Option("--id", metavar="N", help="The candidate, as in candidates.ecsv.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The chart to write: .pdf or .png.")],
    band: Annotated[str | None, Option(metavar="NAME", help="Of the stack. Default: that of the latest flux.")] = None,
    size: Annotated[float | None, Option(metavar="ARCMIN", help="The side of the chart. Default: about 4.")] = None,
    quiet: options.Quiet = False,
) -> None:
    """Draw a finder chart, with offsets from three stars.

    \b
    Example:
      nn2 finder out --id 1 -o finder.pdf
    """
    from nn2.api.results import open_run
    from nn2.cli.terminal import Terminal
    from nn2.output.finder.drawing import offset_lines

    with Terminal(quiet=quiet, verbose=False):
        finder = open_run(folder).finder(id, output, band=band, size_arcmin=size)
    if not quiet:
        typer.echo("\n".join(offset_lines(finder.stars)))
        typer.echo(printable(f"Wrote {output}"))
