"""The demonstration: a simulated field in a folder, and what a run made of its supernovae."""

import io
from functools import partial
from pathlib import Path

import numpy as np

from nn2.api.results import Run
from nn2.engine.store.atomic import explained
from nn2.engine.store.files import OutputFiles
from nn2.errors import StoreError
from nn2.output.export.csv_tables import format_csv
from nn2.validation.simulation import PIXEL_ARCSEC, Truth, draw_field

MATCH_ARCSEC = 0.6
"""About the best seeing of the field."""


def write_demo_field(folder: Path) -> tuple[list[Path], Truth]:
    """Write ``images/``, ``stars.csv`` and ``truth.ecsv``. Files that are right are left alone, so a run resumes."""
    if folder.exists() and not folder.is_dir():
        raise StoreError(f"{folder}: is a file, and the output must be a folder. Choose another name.")
    frames, truth = draw_field()
    contents = {}
    for name, frame in zip(truth.names, frames, strict=True):
        frame.writeto(image := io.BytesIO())
        contents[f"images/{name}"] = image.getvalue()
    truth.table().write(text := io.StringIO(), format="ascii.ecsv")
    contents["truth.ecsv"] = text.getvalue().encode()
    contents["stars.csv"] = format_csv(truth.stars).encode()
    files = OutputFiles(folder)
    with explained(folder):
        new = {name: data for name, data in contents.items() if not _holds(folder / name, data)}
        files.check(new)
    for name, data in new.items():
        files.write(name, partial(Path.write_bytes, data=data))
    return [folder / "images" / name for name in truth.names], truth


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data


def compare_with_truth(run: Run, truth: Truth) -> list[str]:
    """For each supernova, a line that says whether the run found it, and how well."""
    lines = [f"{'supernova':>9} {'peak mag':>8} {'host':>4} {'id':>4} {'sigma':>7} {'offset':>7} "
             f"{'flux/true':>13} {'chi2/dof':>8}  {'class':9} {'host offset':>11}"]  # fmt: skip
    ra, dec = (np.ma.filled(run.candidates[name], np.nan) for name in ("ra", "dec"))
    found = 0
    for n, magnitude in enumerate(truth.peak_magnitude):
        start = f"{n + 1:9d} {magnitude:8.1f} {'yes' if truth.hosted[n] else 'no':>4}"
        offsets = 3600 * np.hypot((ra - truth.ra[n]) * np.cos(np.radians(truth.dec[n])), dec - truth.dec[n])
        if not (offsets < MATCH_ARCSEC).any():
            lines.append(f"{start} not found")
            continue
        found += 1
        row, offset_px = run.candidates[offsets.argmin()], offsets.min() / PIXEL_ARCSEC
        ratio, error, chi2 = _agreement(run, int(row["id"]), truth.mjd, truth.flux[n])
        host = "-" if np.ma.is_masked(row["host_offset"]) else f"{row['host_offset']:.2f}″"
        lines.append(f"{start} {row['id']:4d} {row['significance']:7.1f} {offset_px:4.2f} px "
                     f"{ratio:5.3f} ± {error:5.3f} {chi2:8.2f}  {row['class']:9} {host:>11}")  # fmt: skip
    others = len(run.candidates) - found
    return [f"Found {found} of the {len(truth.ra)} supernovae, and {others} other candidates.", *lines]


def _agreement(run: Run, id: int, mjd: np.ndarray, true: np.ndarray) -> tuple[float, float, float]:
    """The ratio of the measured curve to the true one, its error, and their reduced χ², each with a free zero level."""
    curve = run.lightcurve(id)
    curve = curve[~np.ma.getmaskarray(curve["flux"])]
    true = true[np.abs(np.asarray(curve["mjd"])[:, None] - mjd).argmin(1)]
    weights = np.asarray(curve["fluxerr"]) ** -2.0
    measured, true = (flux - np.average(flux, weights=weights) for flux in (np.asarray(curve["flux"]), true))
    information = weights @ true**2
    chi2 = weights @ (measured - true) ** 2 / (len(true) - 1)
    return weights @ (measured * true) / information, information**-0.5, chi2
