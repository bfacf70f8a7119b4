import logging
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nn2.cli import options
from nn2.errors import NN2Error
from nn2.wording import printable


def command(
    inputs: options.Inputs,
    output: options.Output,
    fakes: Annotated[int, Option(metavar="N", min=1, help="How many fake supernovae.")] = 200,
    magnitudes: Annotated[
        str | None, Option(metavar="BRIGHT,FAINT", help="Range of their peaks. Default: 21,25, or set by the depth.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="Another seed gives other fakes.")] = 1,
    rise: Annotated[
        float | None, Option(metavar="DAYS", help="For rates: fakes rise from no light to their peak in this time.")
    ] = None,
    decline: Annotated[float | None, Option(metavar="DAYS", help="With --rise: and fade to none in this.")] = None,
    template: Annotated[
        Path | None, Option(metavar="FILE", help="For rates: their light curve, as phase, mag or flux, and band.")
    ] = None,
    band: Annotated[
        str | None, Option(metavar="NAME", help="The template's band that --magnitudes are in. Default: the brightest.")
    ] = None,
    config: options.ConfigFile = None,
    reference: options.Reference = None,
    catalog: options.Catalog = None,
    manifest: options.Manifest = None,
    method: Annotated[
        str | None, Option(metavar="optimal|paper", help="Of the blind search. Curves are measured by both.")
    ] = None,
    stack: options.Stack = None,
    partners: options.Partners = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
) -> None:
    """Put fake supernovae into a field, and see how they come back.

    This is the experiment of Barris et al. (2005). The fakes are copies of each frame's own stars. It compares NN2
    with every single template, and measures completeness, bias and pulls. The inputs are not changed. The same
    command again resumes.

    With --rise and --decline, or a --template, the fakes have a real time scale. It then measures what a rate needs:
    the efficiency against peak magnitude and date, the area searched and the control time.

    \b
    Examples:
      nn2 validate frames/ -o check --fakes 500
      nn2 validate frames/ -o check --fakes 2000 --rise 18 --decline 50
    """
    from nn2.cli.terminal import Terminal
    from nn2.read.settings import load_config
    from nn2.validation.experiment import parse_magnitudes, validate
    from nn2.validation.rates.experiment import measure_efficiency
    from nn2.validation.rates.results import REPORT, RateResults
    from nn2.validation.rates.transient import choose_template
    from nn2.validation.results import Results

    peaks = None if magnitudes is None else parse_magnitudes(magnitudes)
    settings = load_config(
        config, reference=reference, catalog=catalog, manifest=manifest, method=method, stack=stack,
        partners=partners, jobs=jobs, scheduler=scheduler,
    )  # fmt: skip
    with Terminal(quiet=quiet, verbose=verbose) as terminal:
        terminal.addFilter(_WarnOnce())
        light_curve = choose_template(rise, decline, template, band)
        results: Results | RateResults
        if light_curve is None:
            report = output / "report.html"
            results = validate(inputs, output, settings, fakes=fakes, seed=seed, magnitudes=peaks, progress=terminal)
        else:
            report = output / REPORT
            results = measure_efficiency(
                inputs, output, settings, light_curve,
                fakes=fakes, seed=seed, magnitudes=peaks, band=band, progress=terminal,
            )  # fmt: skip
    if not quiet:
        for line in ["", *results.headlines(), "", f"Report: {report}"]:
            typer.echo(printable(line))
    if results.failures:
        raise NN2Error(f"The results are incomplete: {results.failures[0]} (see nn2.log)")


class _WarnOnce(logging.Filter):
    """Every round reduces the same frames, and would repeat their warnings."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        is_new = record.getMessage() not in self._seen
        self._seen.add(record.getMessage())
        return is_new
