from enum import StrEnum
from typing import Annotated

import typer
from typer import Option

from nn2.cli import options
from nn2.wording import counted, printable


class Format(StrEnum):
    csv = "csv"
    aavso = "aavso"
    sncosmo = "sncosmo"
    snana = "snana"
    ds9 = "ds9"
    nn2 = "nn2"


def command(
    folder: options.RunFolder,
    format: Annotated[Format, Option(case_sensitive=False, help="The program that is to read the files.")],
    output: options.Output,
    ids: Annotated[
        list[str] | None, Option("--id", metavar="N,...", help="Only these candidates. Repeatable. Default: all.")
    ] = None,
    band_map: Annotated[
        list[str] | None, Option(metavar="OLD=NEW,...", help="The fitter's names for the bands. Repeatable.")
    ] = None,
    survey: Annotated[str, Option(metavar="NAME", help="For SNANA: a survey in its SURVEY.DEF.")] = "NN2",
    redshift: Annotated[
        float | None,
        Option(
            metavar="Z",
            help="Of every exported candidate: in the frame of the CMB for SNANA, heliocentric for sncosmo.",
        ),
    ] = None,
    redshift_error: Annotated[float, Option(metavar="DZ", help="For SNANA: its error.")] = 0.0,
    observer: Annotated[str | None, Option(metavar="CODE", help="For the AAVSO: your observer code.")] = None,
    quiet: options.Quiet = False,
) -> None:
    """Write a finished run for a spreadsheet, the AAVSO, sncosmo, SNANA, DS9 or the NN2 authors' program.

    \b
    Example:
      nn2 export out --format csv -o tables
      nn2 export out --format sncosmo --band-map g=desg,r=desr -o curves
      nn2 export out --format snana --id 3 --survey DES --redshift 0.21 -o curves
    """
    from nn2.api.results import open_run
    from nn2.cli.terminal import Terminal
    from nn2.output.export.formats import export_run
    from nn2.output.export.request import Request, parse_band_map, parse_ids

    request = Request(parse_ids(ids or ()), parse_band_map(band_map or ()), survey, redshift, redshift_error, observer)
    with Terminal(quiet=quiet, verbose=False):
        written = export_run(open_run(folder), format.value, output, request)
    if not quiet:
        typer.echo(printable(f"Wrote {counted(len(written), 'file')} to {output}"))
