"""SNANA's text format, with a file for each candidate."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from nn2 import __version__
from nn2.errors import NN2Error, UsageError
from nn2.model.reduction import OUTPUT_ZERO_POINT
from nn2.output.export.choice import labels_in_words
from nn2.output.export.photometry import Candidate, calibrated_candidates, level_error
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.read.passbands import passband_of

log = logging.getLogger(__name__)

ZP_FLUXCAL = 27.5
_TO_FLUXCAL = 10 ** (0.4 * (ZP_FLUXCAL - OUTPUT_ZERO_POINT))
_COLUMNS = ("MJD", "BAND", "FIELD", "FLUXCAL", "FLUXCALERR")
_LONGEST_NAME = 39
"""SNANA reads a name into 40 bytes, without a check."""


def snana_files(run: FinishedRun, request: Request) -> dict[str, str]:
    request = replace(request, band_map=_own_letters(run) | request.band_map)
    candidates = calibrated_candidates(run, request, need_times=True)
    if any(candidate.sky is None for candidate in candidates):
        raise NN2Error(f"{run.folder}: SNANA needs RA and Dec, and the run has no WCS. Repeat it with --catalog.")
    filters = _filter_letters(sorted({band.name for candidate in candidates for band in candidate.bands}))
    if candidates and request.redshift is None:
        log.warning("No --redshift was given, so REDSHIFT_FINAL is 0. Set it before you fit a distance.")
    return {f"{candidate.id}.snana.dat": _format(candidate, filters, request) for candidate in candidates}


def snana_folder_files(folder: str, light_curves: Sequence[str]) -> dict[str, str]:
    """The two files without which SNANA does not read a folder.

    Parameters
    ----------
    folder
        Its name, which is SNANA's VERSION_PHOTOMETRY.
    light_curves
        The names of the files that `snana_files` gave.

    Returns
    -------
    dict
        The text of the list and of the README, by their names.
    """
    readme = [
        "DOCUMENTATION:",  # it must come first
        "  PURPOSE: Light curves from image subtraction",
        f"  PROGRAM: nn2 {__version__}",
        "  NOTES:",
        f"  - FLUXCAL has the zero point {ZP_FLUXCAL}, and is not corrected for Galactic extinction.",
        "  - FLUXCALERR leaves out the error of the zero level, which each file gives in a comment.",
        "  - REDSHIFT_FINAL is in the frame of the CMB, and is 0 if none was given.",
        "DOCUMENTATION_END:",
    ]
    return {
        f"{folder}.LIST": "".join(f"{name}\n" for name in light_curves),
        f"{folder}.README": "\n".join(readme) + "\n",
    }


def _own_letters(run: FinishedRun) -> dict[str, str]:
    """The letter of each band whose name ends in something else, as g.00000 and rp do."""
    passbands = {band: passband_of(band) for band in map(str, set(run.lightcurves["band"]))}
    return {band: own.letter for band, own in passbands.items() if own and not band.endswith(own.letter)}


def _filter_letters(names: Sequence[str]) -> str:
    """SNANA knows a band by its last character alone."""
    letters: dict[str, str] = {}
    for name in names:
        if not re.fullmatch(r"([\w/.+-]*)[A-Za-z0-9]", name, re.ASCII):
            raise UsageError(f"SNANA cannot read the band {name!r}. Give it a letter with --band-map.")
        if len(name) > 1 and name[-1].isdigit():
            raise UsageError(f"SNANA would call the band {name} {name[-1]}. Give it a letter with --band-map.")
        if letters.setdefault(name[-1], name) != name:
            raise UsageError(
                f"SNANA names a band by its last character, which {letters[name[-1]]} and {name} share. "
                "Give each a letter of its own with --band-map."
            )
    return "".join(letters)


def _name_lines(candidate: Candidate) -> list[str]:
    """SNANA reads one word, and takes a colon for the end of a key."""
    word = re.sub(r"[^\w+.-]+", "_", candidate.name, flags=re.ASCII).strip("_")[:_LONGEST_NAME]
    return [f"NAME_TRANSIENT: {word}"] if word else []


def _format(candidate: Candidate, filters: str, request: Request) -> str:
    rows = sorted(
        (mjd, band.name, _TO_FLUXCAL * flux, _TO_FLUXCAL * error)
        for band in candidate.bands
        for mjd, flux, error in zip(band.mjd, band.flux, band.error, strict=True)
    )
    assert candidate.sky is not None
    ra, dec = candidate.sky
    # Readers take any word that ends in a colon for a key, even in a comment.
    notes = [
        f"# Band {band.name} is on the {band.zpsys} system. Its zero level has an error of "
        f"{_TO_FLUXCAL * level_error(band):.4g}, which FLUXCALERR leaves out."
        for band in candidate.bands
    ]
    lines = [
        f"SURVEY: {request.survey}",
        f"SNID: {candidate.id}",
        *_name_lines(candidate),
        *(f"# {words}" for words in labels_in_words(candidate.labels)),
        f"RA: {ra:.7f}",
        f"DEC: {dec:.7f}",
        f"FILTERS: {filters}",
        "# The redshift is in the frame of the CMB.",
        f"REDSHIFT_FINAL: {request.redshift or 0:.6f} +- {request.redshift_error:.6f}",
        f"ZP_FLUXCAL: {ZP_FLUXCAL}",
        *notes,
        f"NOBS: {len(rows)}",
        f"NVAR: {len(_COLUMNS)}",
        f"VARLIST: {' '.join(_COLUMNS)}",
        *(f"OBS: {mjd:.6f} {name} F{candidate.field} {flux:14.7e} {error:13.7e}" for mjd, name, flux, error in rows),
        "END_PHOTOMETRY:",
    ]
    return "\n".join(lines) + "\n"
