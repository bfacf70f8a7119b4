"""A bulk report of discoveries for the Transient Name Server, with the keys of its API 2.0."""

import json
import logging
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Row, Table

from nn2 import __version__
from nn2.classify.classes import SourceClass
from nn2.errors import NN2Error, UsageError
from nn2.model.flags import SourceFlag
from nn2.model.marks import BOGUS
from nn2.output.dates import utc_text
from nn2.output.export.choice import chosen_candidates, labels_in_words, labels_of, marks_of, require_column, text_of
from nn2.output.export.details import Answers, Form, Key, read_answers
from nn2.output.export.discovery import Discovery, Limit, discovery_of
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.read.passbands import JOHNSON, SDSS, passband_of, plain_letter
from nn2.wording import list_names

log = logging.getLogger(__name__)

MOST_ENTRIES = 100
"""That the TNS takes in one report."""
_NUMBER = r"\d{1,6}"
_FORM = Form(
    "tns",
    keys=(
        Key("reporter", "the authors, as one line of text", r".+"),
        Key("group", "the TNS's number of your reporting group; 0 for none", _NUMBER),
        Key("data_source", "the TNS's number of the group whose data these are; 0 for none", _NUMBER),
        Key("prefix", "a word that comes before the id in the internal name", r"[\w-]+", is_required=False),
    ),
    camera_keys=(Key("instrument", "the TNS's number of the instrument; 0 for one that it does not list", _NUMBER),),
)

# The TNS's own numbers.
_OTHER = "0"
_TYPES: dict[str, str] = {SourceClass.TRANSIENT: "1", SourceClass.NUCLEAR: "4"}  # PSN and NUC
_UNITS = {"ab": "1", "vega": "3"}
_FILTERS = {
    JOHNSON: {"U": "10", "B": "11", "V": "12", "R": "13", "I": "14"},
    SDSS: {"u": "20", "g": "21", "r": "22", "i": "23", "z": "24"},
}
_CAVEATS = {
    SourceFlag.UNRELIABLE: "a check of the photometry failed",
    SourceFlag.UNCERTAIN_ZERO: "it may shine in every epoch, so the zero level of its magnitudes is uncertain",
}


def tns_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """One report, with an entry for each discovery."""
    for band, number in request.band_map.items():
        if not (number.isascii() and number.isdigit()):
            raise UsageError(f"--band-map has {band}={number}. The TNS knows a filter by its number, as in r=22.")
    discoveries = _discoveries(_reportable(run, request), run)
    points = [point for _, discovery in discoveries for point in discovery.points]
    answers = read_answers(_FORM, request.details, run, (str(point["camera"]) for point in points))
    filters = _filter_numbers({str(point["band"]) for point in points}, request)
    entries = {str(n): _entry(*each, answers, filters) for n, each in enumerate(discoveries)}
    if unlimited := [str(candidate["id"]) for candidate, discovery in discoveries if discovery.limit is None]:
        log.warning("The data hold no earlier non-detection of these, and the report says so: %s. "
                    "The TNS asks for one, so look in an archive.", list_names(unlimited))  # fmt: skip
    if len(entries) > MOST_ENTRIES:
        log.warning("The report has %d entries, and the TNS takes %d. Choose fewer.", len(entries), MOST_ENTRIES)
    return {"tns.json": json.dumps({"at_report": entries}, indent=2) + "\n"}


def _reportable(run: FinishedRun, request: Request) -> Table:
    """Transients, unless ids or classes are named. Doubtful ones only by their ids, and bogus ones never."""
    require_column(run, "candidates", "class", "--format tns")
    if len(run.candidates) and np.ma.getmaskarray(run.candidates["ra"]).all():
        raise NN2Error(f"{run.folder}: the TNS needs RA and Dec, and the run has no WCS. Repeat it with --catalog.")
    if len(run.lightcurves) and np.ma.getmaskarray(run.lightcurves["zp"]).all():
        raise NN2Error(f"{run.folder}: the TNS needs a zero point, and the run has none. Repeat it with --catalog.")
    if not request.ids and not request.classes:
        request = replace(request, classes=(SourceClass.TRANSIENT,))
    rows = chosen_candidates(run, request)
    rows = _without(rows, marks_of(rows) == BOGUS, "they are marked bogus")
    rows = _without(rows, np.ma.getmaskarray(rows["ra"]), "their field has no WCS")
    if not request.ids:
        for flag in _CAVEATS:
            is_flagged = (np.asarray(rows["flags"]) & int(flag)) > 0
            rows = _without(rows, is_flagged, f"they have the flag {flag.name}, and --id does not name them")
    return rows


def _without(rows: Table, is_left_out: np.ndarray, cause: str) -> Table:
    if is_left_out.any():
        log.warning("Left out, since %s: %s.", cause, list_names(list(map(str, rows["id"][is_left_out]))))
    return rows[~is_left_out]


def _discoveries(rows: Table, run: FinishedRun) -> list[tuple[Row, Discovery]]:
    found = [discovery_of(row, run.lightcurves[run.lightcurves["id"] == row["id"]]) for row in rows]
    is_undetected = np.array([discovery is None for discovery in found], bool)
    if not len(_without(rows, is_undetected, "they have no first detection with a time and a magnitude")):
        raise NN2Error(f"{run.folder}: none of the chosen candidates can be reported, so nothing was written.")
    return [(row, discovery) for row, discovery in zip(rows, found, strict=True) if discovery]


def _filter_numbers(bands: set[str], request: Request) -> dict[str, str]:
    numbers = {band: request.band_map.get(band) or standard_filter(band) for band in sorted(bands)}
    if unknown := [band for band, number in numbers.items() if number is None]:
        log.warning("The name of band %s does not tell the TNS's filter, so the report has Other. Give its number "
                    "with --band-map: Sloan's ugriz are 20 to 24.", ", ".join(unknown))  # fmt: skip
    return {band: number or _OTHER for band, number in numbers.items()}


def standard_filter(band: str) -> str | None:
    """The TNS's number of a band that is plainly Johnson–Cousins or Sloan. A bare r may be any of several."""
    passband = passband_of(band)
    if passband is None or plain_letter(band) != passband.letter:
        return None
    return _FILTERS.get(passband.system, {}).get(passband.letter)


def _entry(candidate: Row, discovery: Discovery, answers: Answers, filters: dict[str, str]) -> dict[str, Any]:
    photometry = {
        str(n): _observation(point, answers, filters)
        | {"flux": f"{point['mag']:.3f}", "flux_error": f"{max(point['magerr'], 0.001):.3f}"}
        for n, point in enumerate(discovery.detections)
    }
    prefix = answers.common.get("prefix")
    return {
        "ra": {"value": f"{round(candidate['ra'], 6) % 360:.6f}"},
        "dec": {"value": f"{candidate['dec']:.6f}"},
        "reporting_groupid": answers.common["group"],
        "data_source_groupid": answers.common["data_source"],
        "reporter": answers.common["reporter"],
        "discovery_datetime": photometry["0"]["obsdate"],
        "at_type": _TYPES.get(text_of(candidate, "class"), _OTHER),
        "internal_name": f"{prefix}{candidate['id']}" if prefix else text_of(candidate, "name"),
        "remarks": _remarks(candidate),
        "non_detection": _non_detection(discovery.limit, answers, filters),
        "photometry": photometry,
    }


def _observation(point: Row, answers: Answers, filters: dict[str, str]) -> dict[str, str]:
    """What a detection and a limit have in common."""
    band = str(point["band"])
    return {
        "obsdate": utc_text(point["mjd"]),
        "flux_unitid": _UNITS[point["zpsys"]],
        "filterid": filters[band],
        "instrumentid": answers.cameras[point["camera"]]["instrument"],
        "comments": f"Filter {band}" if filters[band] == _OTHER else "",
    }


def _non_detection(limit: Limit | None, answers: Answers, filters: dict[str, str]) -> dict[str, str]:
    if limit is None:
        return {"archiveid": _OTHER, "archival_remarks": "These data hold no earlier non-detection."}
    return _observation(limit.point, answers, filters) | {"limiting_flux": f"{limit.mag:.2f}"}


def _remarks(candidate: Row) -> str:
    remarks = [f"Candidate {candidate['id']} of image subtraction with nn2 {__version__}"]
    remarks += labels_in_words(labels_of(candidate))
    if not np.ma.is_masked(candidate["host_offset"]):
        remarks.append(f"{candidate['host_offset']:.1f} arcsec from the centre of its likely host")
    remarks += [caveat for flag, caveat in _CAVEATS.items() if candidate["flags"] & flag]
    return "; ".join(remarks) + "."
