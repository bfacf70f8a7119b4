"""``nn2 inspect``: what a run would read from each file."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT...", help="FITS files, or folders to search.")],
    manifest: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of files whose columns override the headers.")
    ] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings (TOML), as for nn2 run.")] = None,
) -> None:
    """Show what a run would read from each file, from which keyword, what is missing, and how it is detrended.

    \b
    Example:
      nn2 inspect images/ --manifest times.csv
    """
    from nn2.detrend.cameras import load_cameras
    from nn2.detrend.describe import describe_plan
    from nn2.detrend.plan import plan_detrending
    from nn2.detrend.recognise import recognise_all
    from nn2.errors import InputError, NN2Error
    from nn2.read.bands import join_bands
    from nn2.read.headers.describe import describe_frame, summarise
    from nn2.read.headers.instruments import load_instruments
    from nn2.read.inputs import frames_of
    from nn2.read.paths import describe_passed_over, find_files
    from nn2.read.settings import load_config

    settings = load_config(config, **({"manifest": manifest} if manifest else {}))
    cameras = load_cameras(settings.cameras)
    listing = find_files(inputs, None)
    found, refused = frames_of(listing, settings)
    files, unusable = recognise_all(found, cameras, settings.keywords.values())
    files = join_bands(files, settings.bands, load_instruments(settings.instruments))
    refused += [InputError(file.name, cause) for file, cause in unusable]
    for file in files:
        typer.echo(describe_frame(file) + "\n")
    if files:
        typer.echo("\n  ".join(["Detrending:", *describe_plan(plan_detrending(files, cameras), files)]) + "\n")
    for refusal in refused:
        typer.echo(f"Left out: {refusal}")
    if passed_over := describe_passed_over(listing.passed_over):
        typer.echo(passed_over)
    if not files:
        raise NN2Error("No frame can be read from these inputs.")
    typer.echo(summarise(files, len(refused)))
