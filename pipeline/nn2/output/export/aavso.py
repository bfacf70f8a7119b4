"""The AAVSO's Extended File Format, version 1.2."""

import logging
import re
from collections.abc import Iterator

import numpy as np

from nn2 import __version__
from nn2.calibrate.magnitudes import limits, magnitudes
from nn2.errors import NN2Error, UsageError
from nn2.output.curves import BandCurve, SourceCurves, source_curves
from nn2.output.export.photometry import calibrated_candidates, chosen_candidates
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.read.passbands import GAIA, INFRARED, JOHNSON, SKYMAPPER, passband_of

log = logging.getLogger(__name__)

_FIELDS = "NAME,DATE,MAG,MERR,FILT,TRANS,MTYPE,CNAME,CMAG,KNAME,KMAG,AMASS,GROUP,CHART,NOTES"
_FILTER_CODES = {"U", "B", "V", "R", "I", "J", "H", "K", "SU", "SG", "SR", "SI", "SZ", "CV", "CR"}
_TRICOLOUR_CODES = {"TR", "TG", "TB"}
"""A colour camera's bands are calibrated on R, V and B, but are not those."""
_LONGEST_NAME = 30
_JD_OF_MJD_ZERO = 2400000.5


def aavso_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """A report for each candidate: total magnitudes of a star, and for a transient those above its zero level."""
    exported = {candidate.id for candidate in calibrated_candidates(run, request, need_times=True)}
    sources = source_curves(chosen_candidates(run, request.ids), run.lightcurves, run.zero_levels)
    sources = [source for source in sources if source.id in exported]
    if not all(source.has_totals for source in sources):
        raise NN2Error(f"{run.folder}: has no total fluxes, which this format needs. Repeat the `nn2 run` command.")
    files = {f"{source.id}.aavso.txt": _report(source, request) for source in sources}
    if files and request.observer is None:
        log.warning("No --observer was given, so OBSCODE is empty. The AAVSO takes no report without it.")
    if unnamed := sum(not source.name for source in sources):
        log.warning("%d of the reports have no name that the AAVSO knows. Give it with --target NAME=RA,DEC.", unnamed)
    return files


def _report(source: SourceCurves, request: Request) -> str:
    header = [
        "#TYPE=Extended",
        f"#OBSCODE={request.observer or ''}",
        f"#SOFTWARE=nn2 {__version__}",
        "#DELIM=,",
        "#DATE=JD",
        "#OBSTYPE=CCD",
        f"#{_FIELDS}",
    ]
    rows = sorted(row for band in source.bands if band.zpsys for row in _rows(source, band, request))
    return "\n".join([*header, *rows]) + "\n"


def _rows(source: SourceCurves, band: BandCurve, request: Request) -> Iterator[str]:
    name = re.sub(r"[^ -~]|[,#]", " ", source.title).strip()[:_LONGEST_NAME]
    code = _filter_code(band.band, request)
    flux, error = band.fluxes(total=source.is_star)
    note = "Image subtraction; " + ("with the constant light" if source.is_star else "above the zero level")
    for mjd, magnitude, uncertainty, limit in zip(band.mjd, *magnitudes(flux, error), limits(error), strict=True):
        value = f"<{limit:.3f},na" if np.isnan(magnitude) else f"{magnitude:.3f},{max(uncertainty, 0.001):.3f}"
        if np.isfinite(mjd):
            yield f"{name},{mjd + _JD_OF_MJD_ZERO:.5f},{value},{code},NO,STD,ENSEMBLE,na,na,na,na,na,na,{note}"


def _filter_code(band: str, request: Request) -> str:
    if band in request.band_map:
        return request.band_map[band].replace(",", "")
    if band in _TRICOLOUR_CODES:
        return band
    code, passband = band, passband_of(band)
    if passband is not None and passband.system not in (GAIA, SKYMAPPER):
        code = passband.letter if passband.system in (JOHNSON, INFRARED) else f"S{passband.letter.upper()}"
    if code not in _FILTER_CODES:
        raise UsageError(f"nn2 knows no AAVSO code for the band {band!r}. Give one, as in --band-map '{band}=CV'.")
    return code
