"""The AAVSO's Extended File Format, version 1.2."""

import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from nn2 import __version__
from nn2.calibrate.magnitudes import limits, magnitudes
from nn2.errors import NN2Error, UsageError
from nn2.output.curves import BandCurve, SourceCurves, source_curves
from nn2.output.export.choice import chosen_candidates, labels_in_words
from nn2.output.export.photometry import calibrated_candidates
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.read.passbands import GAIA, INFRARED, JOHNSON, PS1, SKYMAPPER, Passband, is_h_alpha, passband_of, stand_in_code

log = logging.getLogger(__name__)

_FIELDS = "NAME,DATE,MAG,MERR,FILT,TRANS,MTYPE,CNAME,CMAG,KNAME,KMAG,AMASS,GROUP,CHART,NOTES"
_FILTER_CODES = {*"UBVRIJHK", "SU", "SG", "SR", "SI", "SZ", "ZS", "Y", "STU", "STV", "STB", "STY", "CBB", "HAC"}
_LONGEST_NAME, _LONGEST_CHART = 30, 20
# As the General Catalogue of Variable Stars spells them; miu and niu keep μ Cep apart from MU Cep.
_GREEK_NAMES = "alf bet gam del eps zet eta tet iot kap lam miu niu ksi omi pi rho sig tau ups phi khi psi ome"
_SPELLINGS = {letter: f"{name} " for letter, name in zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_NAMES.split(), strict=True)}
_SPELLINGS |= dict.fromkeys("−–—‐", "-")
_CATALOG_TITLES = {
    "gaia": "Gaia DR3",
    "ps1": "Pan-STARRS1",
    "skymapper": "SkyMapper DR4",
    "apass": "APASS DR9",
    "refcat2": "ATLAS-REFCAT2",
}
_JD_OF_MJD_ZERO = 2400000.5


def aavso_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """A report for each candidate: total magnitudes of a star, and for a transient those above its zero level."""
    labels = {candidate.id: candidate.labels for candidate in calibrated_candidates(run, request, need_times=True)}
    sources = source_curves(chosen_candidates(run, request), run.lightcurves, run.zero_levels)
    sources = [source for source in sources if source.id in labels]
    if not all(source.has_totals for source in sources):
        raise NN2Error(f"{run.folder}: has no total fluxes, which this format needs. Repeat the `nn2 run` command.")
    charts = _charts(run)
    files = {f"{source.id}.aavso.txt": _report(source, labels[source.id], request, charts) for source in sources}
    if files and request.observer is None:
        log.warning("No --observer was given, so OBSCODE is empty. The AAVSO takes no report without it.")
    if unnamed := sum(not source.name for source in sources):
        log.warning("%d of the reports have no name that the AAVSO knows. Give it with --target NAME=RA,DEC.", unnamed)
    return files


def _report(source: SourceCurves, labels: dict[str, str], request: Request, charts: dict[str, str]) -> str:
    header = [
        "#TYPE=Extended",
        f"#OBSCODE={request.observer or ''}",
        f"#SOFTWARE=nn2 {__version__}",
        "#DELIM=,",
        "#DATE=JD",
        "#OBSTYPE=CCD",
        f"#{_FIELDS}",
    ]
    name = _star_name(source.title)
    level = "with the constant light" if source.is_star else "above the zero level"
    note = "; ".join(["Image subtraction", level, *labels_in_words(labels)])
    rows = []
    for band in (band for band in source.bands if band.zpsys):
        code, chart = _filter_code(band.band, request), charts.get(band.band, "na")
        for measurement in _measurements(band, source.is_star):
            rows.append(f"{name},{measurement},{code},NO,STD,ENSEMBLE,na,na,na,na,na,{chart},{note}")
    return "\n".join([*header, *sorted(rows)]) + "\n"


def _measurements(band: BandCurve, total: bool) -> Iterator[str]:
    """The fields DATE, MAG and MERR of each epoch."""
    flux, error = band.fluxes(total)
    for mjd, magnitude, uncertainty, limit in zip(band.mjd, *magnitudes(flux, error), limits(error), strict=True):
        value = f"<{limit:.3f},na" if np.isnan(magnitude) else f"{magnitude:.3f},{max(uncertainty, 0.001):.3f}"
        if np.isfinite(mjd):
            yield f"{mjd + _JD_OF_MJD_ZERO:.5f},{value}"


def _star_name(title: str) -> str:
    spelled = _spelled(title)
    name = _as_field(spelled, _LONGEST_NAME)
    if name != spelled:
        log.warning("The AAVSO's format cannot hold the name %r, so the report has %r. Check it.", title, name)
    return name


def _spelled(text: str) -> str:
    """With Greek letters spelled out, and without accents."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return " ".join("".join(_SPELLINGS.get(letter, letter) for letter in letters).split())


def _as_field(text: str, longest: int) -> str:
    """A comma would end the field, and # would make a comment of its line."""
    return " ".join(re.sub(r"[^ -~]|[,#]", " ", text).split())[:longest].strip()


def _charts(run: FinishedRun) -> dict[str, str]:
    """For each band that a catalogue's stars calibrated, the name of that catalogue."""
    catalog = run.record.get("settings", {}).get("catalog")
    if not catalog or not len(run.calibration):
        return {}
    name = _CATALOG_TITLES.get(catalog) or PurePath(catalog.removesuffix(".gz")).stem
    bands = set(map(str, run.calibration["band"][run.calibration["used"]]))
    return dict.fromkeys(bands, _as_field(_spelled(name), _LONGEST_CHART) or "na")


def _filter_code(band: str, request: Request) -> str:
    if band in request.band_map:
        return request.band_map[band].replace(",", "")
    if is_h_alpha(band):
        return "HA"
    if code := stand_in_code(band):
        return code
    passband = passband_of(band)
    code = band if passband is None or passband.system in (GAIA, SKYMAPPER) else _standard_code(passband)
    if code not in _FILTER_CODES:
        raise UsageError(f"nn2 knows no AAVSO code for the band {band!r}. Give one, as in --band-map '{band}=CV'.")
    return code


def _standard_code(passband: Passband) -> str:
    if passband.system in (JOHNSON, INFRARED) or passband.letter == "y":
        return passband.letter.upper()
    return "ZS" if passband == Passband(PS1, "z") else f"S{passband.letter.upper()}"
