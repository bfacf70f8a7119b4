"""What a run prints at its end."""

from collections import Counter
from pathlib import Path

import numpy as np
import typer
from astropy.table import Row, Table

from nn2.api.results import Run
from nn2.calibrate.magnitudes import LIMIT_SIGMAS, limits, magnitudes
from nn2.classify.classes import SourceClass
from nn2.errors import NN2Error
from nn2.model.flags import SourceFlag
from nn2.model.marks import BOGUS, REAL
from nn2.output.curves import BandCurve, SourceCurves, source_curves
from nn2.output.news import NEW, RISING
from nn2.wording import counted, printable

BEST = 8
_HEADINGS = "id", "ra", "dec", "x", "y", "sigma", "class", "host"
_COLUMNS = "{:>6} {:>11} {:>11} {:>9} {:>9} {:>7}  {:13} {:>6}"


def conclude(run: Run, folder: Path, quiet: bool, only_forced: bool = False) -> None:
    """Print the best candidates and where to look, and fail if part of the work did."""
    if not quiet:
        for line in _summary(run, folder, only_forced):
            typer.echo(printable(line))
    if run.failures:
        more = f" (and {len(run.failures) - 1} more; see nn2.log)" if len(run.failures) > 1 else ""
        raise NN2Error(f"The results are incomplete: {run.failures[0]}{more}")


def _summary(run: Run, folder: Path, only_forced: bool) -> list[str]:
    forced = np.asarray(run.candidates["forced"], bool)
    target = np.asarray(run.candidates["target"], bool)
    targets, found, asked = (run.candidates[rows] for rows in (target, ~forced & ~target, forced & ~target))
    shown = [*targets, *asked[-BEST:]] if only_forced else [*targets, *found[:BEST], *asked[:BEST]]
    lines = [
        "",
        *(_target_line(_curves_of(run, row["id"]), row) for row in targets),
        f"Candidates: {np.sum(~forced)} found, {forced.sum()} forced, {len(run.rejected)} rejected. "
        f"Inputs: {run.epochs['used'].sum()} of {len(run.epochs)} used.",
        *_class_counts(run.candidates[~forced]),
    ]
    if shown:
        lines += [
            _COLUMNS.format(*_HEADINGS),
            *map(_row, shown),
        ]
    if not only_forced:
        lines += _news_lines(run, folder)
    return [
        *lines,
        *(line[0].upper() + line[1:] + "." for line in run.record["calibration"]),
        _doubt_line(run),
        f"Light curves: {folder / 'lightcurves.ecsv'}",
        f"Report:       {folder / 'report.html'}",
    ]


def mark_lines(run: Run) -> list[str]:
    """How many sources have each mark, and which candidate each rejected detection that is marked real has become."""
    lines = []
    for noun, table in (("Candidates", run.candidates), ("Rejected detections", run.rejected)):
        counts = Counter(table["mark"].tolist())
        lines.append(f"{noun}: {counts[REAL]} real, {counts[BOGUS]} bogus, {counts[None]} without a mark.")
    labels = set(run.rejected["label"].tolist())
    measured = zip(run.candidates["name"].tolist(), run.candidates["id"].tolist(), strict=True)
    return lines + [f"{name} is measured as candidate {id}." for name, id in measured if name in labels]


def _news_lines(run: Run, folder: Path) -> list[str]:
    counts = Counter(run.new["status"].tolist())
    line = f"With the latest frames: {counts[NEW]} new, {counts[RISING]} rising."
    if not counts:
        return [line]
    return [f"{line} See {folder / 'new.ecsv'}", *map(_news_line, run.new[:BEST])]


def _news_line(row: Row) -> str:
    if np.ma.is_masked(row["ra"]):
        place = f"x {row['x']:.1f}, y {row['y']:.1f}"
    else:
        place = f"{row['ra']:.6f} {row['dec']:+.6f}"
    news = f"{row['id']:6d} {row['status']:6} {place}"
    words = [f"{news}, {row['significance']:.1f}σ, {row['class']}"]
    if not np.ma.is_masked(row["mark"]):
        words.append(f"marked {row['mark']}")
    if not np.ma.is_masked(row["limit_mjd"]):
        limit = (
            f"< {row['limit_flux']:.3g} counts" if np.ma.is_masked(row["limit_mag"]) else f"> {row['limit_mag']:.1f}"
        )
        words.append(f"{row['limit_band']} {limit} on MJD {row['limit_mjd']:.2f}")
    return "; ".join(words)


def _doubt_line(run: Run) -> str:
    if not run.doubts:
        return "The run passed its own checks."
    flagged = int(np.count_nonzero(run.candidates["flags"] & SourceFlag.UNRELIABLE))
    return f"The run has {counted(len(run.doubts), 'doubt')} (above). UNRELIABLE: {counted(flagged, 'source')}."


def _curves_of(run: Run, id: int) -> SourceCurves:
    candidate, zero_levels = (table[table["id"] == id] for table in (run.candidates, run.zero_levels))
    return source_curves(candidate, run.lightcurve(id), zero_levels)[0]


def _target_line(source: SourceCurves, row: Row) -> str:
    is_steady = source.is_star and row["significance"] < LIMIT_SIGMAS
    if not np.ma.is_masked(row["peak_mjd"]):
        bands = [_fitted_peak(row)]
    else:
        bands = [_level(band) if is_steady else _brightest(band, source.is_star) for band in source.bands]
    return f"Target {source.name or source.place} is candidate {source.id}: {'; '.join(bands) or 'no light curve'}."


def _fitted_peak(row: Row) -> str:
    if np.ma.is_masked(row["peak_mag"]):
        height = f"{row['peak_flux']:.4g} ± {row['peak_fluxerr']:.2g}"
    else:
        height = f"{row['peak_mag']:.2f} ± {row['peak_magerr']:.2f}"
    return f"{row['peak_band']} peaks at {height} on MJD {row['peak_mjd']:.2f} ± {row['peak_mjd_err']:.2f}"


def _class_counts(candidates: Table) -> list[str]:
    counts = Counter(candidates["class"].tolist())
    listed = ", ".join(f"{counts[kind]} {kind}" for kind in SourceClass if counts[kind])
    return [f"By class: {listed}."] if listed else []


def _level(band: BandCurve) -> str:
    flux, error = np.array([band.constant]), np.array([np.hypot(band.constant_error, band.level_error)])
    (magnitude,), (magnitude_error,) = magnitudes(flux, error)
    if band.zpsys and np.isfinite(magnitude):
        return f"{band.band} is steady at {magnitude:.3f} ± {magnitude_error:.3f} (total)"
    return f"{band.band} is steady at a total flux of {flux[0]:.4g} ± {error[0]:.2g}"


def _brightest(band: BandCurve, total: bool) -> str:
    """For a curve whose points bracket no peak."""
    flux, error = band.fluxes(total)
    best = band.brightest(total)
    when = f"MJD {band.mjd[best]:.2f}" if np.isfinite(band.mjd[best]) else f"epoch {band.epochs[best]:.0f}"
    if flux[best] < LIMIT_SIGMAS * error[best]:
        depth = f", with a median limit of {np.nanmedian(limits(error)):.1f}" if band.zpsys else ""
        return f"{band.band} is never {LIMIT_SIGMAS}σ above its zero level{depth}"
    if not band.zpsys:
        return f"{band.band} is brightest at {flux[best]:.4g} ± {error[best]:.2g} counts on {when}"
    magnitude, magnitude_error = magnitudes(flux, error)
    return (
        f"{band.band} is brightest at {magnitude[best]:.2f} ± {magnitude_error[best]:.2f}{' (total)' * total} on {when}"
    )


def _row(row: Row) -> str:
    ra, dec = ("-" if np.ma.is_masked(row[name]) else f"{row[name]:.6f}" for name in ("ra", "dec"))
    kind = "target" if row["target"] else "forced" if row["forced"] else ""
    host = "-" if np.ma.is_masked(row["host_id"]) else row["host_id"]
    x, y, sigmas = f"{row['x']:.2f}", f"{row['y']:.2f}", f"{row['significance']:.1f}"
    figures = _COLUMNS.format(row["id"], ra, dec, x, y, sigmas, row["class"], host)
    name = "" if np.ma.is_masked(row["name"]) else row["name"]
    return f"{figures}  {kind} {name}".rstrip()
