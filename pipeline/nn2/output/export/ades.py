"""Astrometry of movers for the Minor Planet Center: ADES of 2022, as pipe-separated values."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Row, Table

from nn2 import __version__
from nn2.errors import UsageError
from nn2.model.marks import REAL
from nn2.output.dates import utc_text
from nn2.output.export.details import Form, Key, read_answers
from nn2.output.export.request import Request
from nn2.output.export.tracks import chosen_points
from nn2.output.finished import FinishedRun
from nn2.read.passbands import JOHNSON, magnitude_system, passband_of, plain_letter

log = logging.getLogger(__name__)

# The patterns keep to the types of the schema, submit.xsd.
_NAME = r"[^|]{1,100}"
_LONGEST_BAND = 3
_STAR_CATALOG = Key("star_catalog", "the MPC's name of the catalogue behind the WCS, such as Gaia3", r"[\w.]{1,8}")
_PEOPLE = (
    Key("submitter", "your initials and surname", _NAME),
    Key("measurers", "a list of the measurers' initials and surnames", _NAME, is_list=True),
    Key("observers", "a list of the observers' initials and surnames", _NAME, is_required=False, is_list=True),
)
_OF_CAMERA = (
    Key("observatory", "the MPC's code of the observatory, in quotes: 3 or 4 characters", r"[A-Za-z0-9]{3,4}"),
    Key("design", "the kind of telescope, such as reflector, in up to 25 characters", r"[^|]{1,25}"),
    Key("aperture", "its aperture in metres, to 3 decimals at most", r"(?=.*[1-9])(0|[1-9]\d?)(\.\d{1,3})?"),
    Key("detector", "CCD or CMOS", "CCD|CMOS"),
)
_MODES = {"CCD": "CCD", "CMOS": "CMO"}
_CATALOG_NAMES = {"gaia": "Gaia3", "ps1": "PS1_DR1", "refcat2": "ATLAS2"}


def ades_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """One file, with a block for each camera."""
    points = chosen_points(run, request)
    for band, name in request.band_map.items():
        if not (name.isascii() and name.isalnum() and len(name) <= _LONGEST_BAND):
            raise UsageError(f"--band-map has {band}={name}. The MPC's bands have up to {_LONGEST_BAND} letters.")
    known_catalog = _known_catalog(run, points)
    form = Form("ades", (*_PEOPLE, replace(_STAR_CATALOG, is_required=known_catalog is None)), _OF_CAMERA)
    answers = read_answers(form, request.details, run, points["camera"].tolist())
    catalog = known_catalog or answers.common["star_catalog"]
    if answers.common.get("star_catalog", catalog) != catalog:
        log.warning("The run's positions rest on %s, so the report names that, and not your star_catalog.", catalog)
    if not run.record["settings"].get("catalog"):
        log.warning("The run had no --catalog, so the positions are only as good as the WCS of its headers.")
    bands = _band_names(points, run, request)
    lines = ["# version=2022"]
    for name, camera in answers.cameras.items():
        rows = [_fields(point, camera, catalog, bands) for point in points[points["camera"] == name]]
        lines += _context(answers.common, camera) + _aligned(rows)
    return {"movers.psv": "\n".join(lines) + "\n"}


def _known_catalog(run: FinishedRun, points: Table) -> str | None:
    """The MPC's name of a catalogue that the run fetched, if its stars were found in each field of these points."""
    name = _CATALOG_NAMES.get(run.record["settings"].get("catalog"))
    if name is None:
        return None
    matched_fields = run.calibration["field"][run.calibration["used"]]
    return name if np.isin(points["field"], matched_fields).all() else None


def _band_names(points: Table, run: FinishedRun, request: Request) -> dict[str, str]:
    """The MPC's name of each band whose magnitudes can be given."""
    if "mag" not in points.colnames:
        return {}
    measured = sorted(set(map(str, points["band"][~np.ma.getmaskarray(points["mag"])])))
    zpsys = run.record["settings"].get("zpsys")
    names = {band: request.band_map.get(band) or standard_band(band, zpsys) for band in measured}
    if unknown := [band for band, name in names.items() if name is None]:
        log.warning("nn2 knows no band of the MPC's for %s, so those points have no magnitude. "
                    "Name it with --band-map.", ", ".join(unknown))  # fmt: skip
    return {band: name for band, name in names.items() if name}


def standard_band(band: str, zpsys: str | None) -> str | None:
    """The letter of a UBVRI or ugrizy band. ADES has no word for the system, so that must be the customary one."""
    passband = passband_of(band)
    if passband is None or plain_letter(band) != passband.letter or zpsys not in (None, magnitude_system(band)):
        return None
    return passband.letter if passband.system == JOHNSON or passband.letter.islower() else None


def _context(people: dict[str, Any], camera: dict[str, Any]) -> list[str]:
    groups = {
        "observatory": [f"mpcCode {camera['observatory']}"],
        "submitter": [f"name {people['submitter']}"],
        "observers": [f"name {name}" for name in people.get("observers", ())],
        "measurers": [f"name {name}" for name in people["measurers"]],
        "telescope": [f"{key} {camera[key]}" for key in ("design", "aperture", "detector")],
        "software": [f"{job} nn2 {__version__}" for job in ("astrometry", "objectDetection")],
    }
    lines = []
    for title, entries in groups.items():
        if entries:
            lines += [f"# {title}", *(f"! {entry}" for entry in entries)]
    return lines


def _fields(point: Row, camera: dict[str, Any], catalog: str, bands: dict[str, str]) -> dict[str, str]:
    has_magnitude = point["band"] in bands and not np.ma.is_masked(point["mag"])
    return {
        "trkSub": f"nn{point['track']:05d}",
        "mode": _MODES[camera["detector"]],
        "stn": camera["observatory"],
        "obsTime": utc_text(point["mjd"], "T") + "Z",
        "ra": f"{round(point['ra'], 6) % 360:.6f}",
        "dec": f"{point['dec']:+.6f}",
        "astCat": catalog,
        "mag": f"{point['mag']:.1f}" if has_magnitude else "",
        "band": bands[point["band"]] if has_magnitude else "",
        "remarks": "mark real" if point["mark"] == REAL else "",
    }


def _aligned(rows: list[dict[str, str]]) -> list[str]:
    """The names of the fields, and then each row."""
    records = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*records, strict=True)]
    return ["|".join(map(str.ljust, record, widths)).rstrip() for record in records]
