"""``nn2 solve``, which takes the files and flags of the NN2 authors' program nn2.py."""

import io
import math
import re
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nn2.errors import FitError, InputError, NN2Error, UsageError

if TYPE_CHECKING:
    from nn2.api.solve import SolvedCurves
    from nn2.solver.baseline import Baseline

_HEAD_CHARACTERS = 1_000_000
"""More than the notes above the column names ever take."""


class ZeroType(StrEnum):
    mean = "mean"
    clipmean = "clipmean"
    median = "median"


class ExternalFit(StrEnum):
    weighted = "weighted"
    literal = "literal"


def command(
    file: Annotated[
        Path, typer.Argument(help="Rows of mjd band flux_difference error zeropoint template_mjd, or a CSV/ECSV table.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="Where to write; .ecsv and .csv give tables. [default: NAME.nn2.dat]"),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(help="The zero level: last, auto, mean, none, or ranges like 57200:57288,57400:. [default: last]"),
    ] = None,
    raw: Annotated[bool, typer.Option("--raw/--norm", "-r/-n", help="Set no zero level: fluxes sum to 0.")] = False,
    zero_min: Annotated[float | None, typer.Option("--zeroMJDmin", help="Zero the epochs from this MJD on.")] = None,
    zero_max: Annotated[
        float | None, typer.Option("--zeroMJDmax", help="Zero the epochs up to this MJD; if below the min, outside.")
    ] = None,
    zerotype: Annotated[
        ZeroType | None,
        typer.Option(case_sensitive=False, help="How to average them. [default: clipmean; weighted with --baseline]"),
    ] = None,
    clipsigma: Annotated[float, typer.Option(help="Where clipmean clips, in errors.")] = 3.0,
    prune: Annotated[bool, typer.Option("--prune/--noprune", help="Drop epochs with at most one pair.")] = False,
    external_fit: Annotated[
        ExternalFit, typer.Option(case_sensitive=False, help="Fit epoch errors with weights, or as in the paper.")
    ] = ExternalFit.weighted,
) -> None:
    """Turn flux differences measured elsewhere into a light curve.

    \b
    Example:
      nn2 solve sn.dat --zeroMJDmax 57288
      nn2 solve pairs.csv --baseline auto -o curve.ecsv
    """
    from nn2.api.solve import solve

    if not clipsigma > 0:
        raise UsageError(f"--clipsigma is {clipsigma:g}. It must be above 0.")
    rule = replace(_baseline(baseline, raw, zero_min, zero_max), clip_sigma=clipsigma)
    if zerotype is not None:
        rule = replace(rule, statistic=zerotype.value)
    try:
        curves = solve(file, baseline=rule, external_fit=external_fit.value, prune=prune)
    except FitError as error:
        raise InputError(str(file), str(error)) from error
    output = output or file.with_name(re.sub(r"(\.lc)?(\.dat|\.csv|\.ecsv|\.tsv|\.txt)?$", "", file.name) + ".nn2.dat")
    notes = _notes(curves)
    _write(_format(curves, notes, output.suffix.lower()), output, file)
    typer.echo("\n".join([*notes, f"Wrote {output}"]))


def _baseline(text: str | None, raw: bool, start: float | None, end: float | None) -> "Baseline":
    from nn2.solver.baseline import Baseline, parse_baseline

    limits = [limit for limit in (start, end) if limit is not None]
    if text is not None:
        if raw or limits:
            raise UsageError("--baseline replaces --raw, --zeroMJDmin and --zeroMJDmax. Give one or the other.")
        return parse_baseline(text)
    if raw or not limits:
        return Baseline("none" if raw else "last")
    if not all(map(math.isfinite, limits)):
        raise UsageError("--zeroMJDmin and --zeroMJDmax must be finite numbers.")
    start, end = -math.inf if start is None else start, math.inf if end is None else end
    return Baseline("ranges", ((start, end),) if start <= end else ((-math.inf, end), (start, math.inf)), "clipmean")


def _notes(curves: "SolvedCurves") -> list[str]:
    """How each band was solved and where its zero is, for the terminal and the head of the file."""
    notes = []
    for band, fit in curves.bands.items():
        label = f"{band}: " if band else ""
        notes.append(f"{label}{len(fit.covariance)} epochs, chi2 {fit.chi2:.2f} for {fit.dof} degrees of freedom")
        for component, zero in enumerate(fit.zero_levels):
            group = f" of component {component}" if len(fit.zero_levels) > 1 else ""
            detail = f"; epochs used {zero.used.sum()}, error {zero.error:.4g}" if zero.used.any() else ""
            notes.append(f"{label}zero level{group}: {zero.rule}{detail}")
    return notes


def _format(curves: "SolvedCurves", notes: list[str], suffix: str) -> str:
    from nn2.read.tables.pairs import format_curve

    table = curves.table.copy()
    if suffix not in (".ecsv", ".csv"):
        rows = table.iterrows("mjd", "band", "flux", "fluxerr", "fluxerr_external", "fluxerr_internal")
        return format_curve(rows, notes, calibrated=not table["zp"].mask.any())
    table.meta["notes"] = notes
    if suffix == ".csv":  # a spreadsheet would run a band that starts like a formula
        table["band"] = [re.sub(r"^(?=[-+=@])", "'", band) for band in table["band"]]
    text = io.StringIO()
    table.write(text, format=f"ascii{suffix}")
    return text.getvalue()


def _has_same_columns(path: Path, text: str) -> bool:
    """Whether a file is an earlier result of this command: those have the same line of column names."""
    heading = next(line for line in text.splitlines() if re.match(r"(# )?mjd[ ,]band[ ,]", line))
    with path.open(encoding="utf-8", errors="replace") as file:
        return heading in file.read(_HEAD_CHARACTERS).splitlines()


def _write(text: str, output: Path, source: Path) -> None:
    try:
        if output.exists() and output.samefile(source):
            raise UsageError(f"{output} is the input. Choose another name with -o.")
        if output.is_file() and output.stat().st_size and not _has_same_columns(output, text):
            raise NN2Error(
                f"{output}: nn2 solve did not write this, and will not overwrite it. Choose another with -o."
            )
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise NN2Error(f"{output}: cannot be written ({error.strerror}). Choose another file with -o.") from error
