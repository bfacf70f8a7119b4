from enum import StrEnum
from pathlib import Path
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
    tns = "tns"
    ades = "ades"


def command(
    folder: options.RunFolder,
    format: Annotated[Format, Option(case_sensitive=False, help="The program that is to read the files.")],
    output: options.Output,
    ids: Annotated[
        list[str] | None, Option("--id", metavar="N,...", help="Only these candidates. Repeatable. Default: all.")
    ] = None,
    classes: Annotated[
        list[str] | None,
        Option("--class", metavar="CLASS,...", help="Only transient, nuclear, variable-star, one-night or unclear."),
    ] = None,
    min_score: Annotated[float | None, Option(metavar="P", help="Only those with at least this score.")] = None,
    marks: Annotated[
        list[str] | None, Option("--mark", metavar="MARK,...", help="Only those marked real, bogus or none.")
    ] = None,
    tracks: Annotated[
        list[str] | None, Option("--track", metavar="N,...", help="For ADES: only these tracks of movers.ecsv.")
    ] = None,
    band_map: Annotated[
        list[str] | None, Option(metavar="OLD=NEW,...", help="The other program's names for the bands.")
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
    details: Annotated[
        Path | None, Option(metavar="FILE", help="For the TNS and ADES: who reports, from where and with what (TOML).")
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Write a finished run for a spreadsheet, a fitter, DS9, the AAVSO, the TNS or the MPC.

    It writes files, and sends nothing. Without --details, tns and ades list what they need.

    \b
    Example:
      nn2 export out --format csv -o tables
      nn2 export out --format sncosmo --band-map g=desg,r=desr -o curves
      nn2 export out --format snana --id 3 --survey DES --redshift 0.21 -o curves
      nn2 export out --format ds9 --class transient --min-score 0.9 -o regions
      nn2 export out --format tns --mark real --details mine.toml -o reports
    """
    from nn2.api.results import open_run
    from nn2.cli.terminal import Terminal
    from nn2.output.export.formats import export_run
    from nn2.output.export.request import Request, parse_band_map, parse_ids, parse_words

    request = Request(
        ids=parse_ids(ids or ()),
        band_map=parse_band_map(band_map or ()),
        survey=survey,
        redshift=redshift,
        redshift_error=redshift_error,
        observer=observer,
        classes=parse_words(classes or ()),
        min_score=min_score,
        marks=parse_words(marks or ()),
        tracks=parse_ids(tracks or (), "track", "movers"),
        details=details,
    )
    with Terminal(quiet=quiet, verbose=False):
        written = export_run(open_run(folder), format.value, output, request)
    if not quiet:
        typer.echo(printable(f"Wrote {counted(len(written), 'file')} to {output}"))
