"""Tables for sncosmo, with the covariance of their fluxes."""

import io
import json
import logging
import re

import numpy as np
from astropy.table import Table
from scipy.linalg import block_diag

from nn2.model.reduction import OUTPUT_ZERO_POINT
from nn2.output.export.photometry import Candidate, calibrated_candidates, flux_covariance
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.read.passbands import GAIA, INFRARED, JOHNSON, PS1, SDSS, SKYMAPPER, SLOAN_LIKE, passband_of

log = logging.getLogger(__name__)

# sncosmo's sets of filters: the start of their names, and the letters that it has.
_CAMERA_SETS = {
    r"ztf|^z[gri]\b": ("ztf", "gri"),
    r"lsst|comcam|simonyi": ("lsst", "ugrizy"),
    r"decam": ("des", "ugrizy"),
    r"hsc|hyper suprime": ("hsc::", "grizy"),
    r"gpc1": ("ps1::", "grizy"),
}
_SYSTEM_SETS = {
    JOHNSON: ("bessell", "ubvri"),
    SDSS: ("sdss", "ugriz"),
    SLOAN_LIKE: ("sdss", "ugriz"),
    PS1: ("ps1::", "grizy"),
    SKYMAPPER: ("skymapper", "ugriz"),
    INFRARED: ("2mass", "jhk"),
    GAIA: ("gaia::", ("g", "bp", "rp")),
}
_IRREGULAR_NAMES = {
    "bessellu": "bessellux",
    "2massk": "2massks",
    "gaia::bp": "gaia::gbp",
    "gaia::rp": "gaia::grp",
}


def sncosmo_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """Each table twice: as ECSV for astropy, and as JSON, the one text that `sncosmo.read_lc` takes a matrix from."""
    files, candidates = {}, calibrated_candidates(run, request, need_times=True)
    _warn_of_unknown_bands(sorted({band.name for candidate in candidates for band in candidate.bands}), run, request)
    for candidate in candidates:
        table = sncosmo_table(candidate, request.redshift)
        table.write(text := io.StringIO(), format="ascii.ecsv")
        columns = {name: table[name].tolist() for name in table.colnames}
        files[f"{candidate.id}.ecsv"] = text.getvalue()
        files[f"{candidate.id}.json"] = json.dumps({"meta": table.meta, "data": columns}) + "\n"
    return files


def sncosmo_table(candidate: Candidate, redshift: float | None) -> Table:
    """Rows are in order of time. Each band has its own zero level, so bands do not correlate."""
    bands = candidate.bands
    time = np.concatenate([band.mjd for band in bands])
    order = np.argsort(time, kind="stable")
    columns = {
        "time": time,
        "band": [band.name for band in bands for _ in band.mjd],
        "flux": np.concatenate([band.flux for band in bands]),
        "fluxerr": np.concatenate([band.error for band in bands]),
        "zp": np.full(len(time), OUTPUT_ZERO_POINT),
        "zpsys": [band.zpsys for band in bands for _ in band.mjd],
        "fluxcov": block_diag(*map(flux_covariance, bands))[:, order],
    }
    ra, dec = candidate.sky or (None, None)
    meta = {"id": candidate.id, "name": candidate.name or None, "ra": ra, "dec": dec, "z": redshift}
    meta |= candidate.labels
    return Table(columns, meta={name: value for name, value in meta.items() if value is not None})[order]


def _warn_of_unknown_bands(names: list[str], run: FinishedRun, request: Request) -> None:
    """Where sncosmo is not installed, only the names that the user has chosen are trusted."""
    known = _registered_bands() or {name.lower() for name in request.band_map.values()}
    unknown = [name for name in names if name.lower() not in known]
    if not unknown:
        return
    hints = (f"{band}={_likely_name(band, _cameras(run, band)) or 'NAME'}" for band in unknown)
    log.warning("sncosmo will not know the band %s, unless you register it. Name it, as in --band-map %s.",
                ", ".join(unknown), ",".join(hints))  # fmt: skip


def _cameras(run: FinishedRun, band: str) -> set[str]:
    """Early releases did not record them."""
    epochs = run.epochs[run.epochs["used"] & (run.epochs["band"] == band)]
    return set(map(str, epochs["camera"])) if "camera" in epochs.colnames else set()


def _registered_bands() -> set[str]:
    """From sncosmo's list of names. Asking it for a band would download the filter's curve."""
    try:
        from sncosmo.bandpasses import _BANDPASS_INTERPOLATORS, _BANDPASSES
    except ImportError:
        return set()
    registries = _BANDPASSES, _BANDPASS_INTERPOLATORS
    return {loader["name"].lower() for registry in registries for loader in registry.get_loaders_metadata()}


def _likely_name(band: str, cameras: set[str]) -> str | None:
    """sncosmo's name for the filter of the one camera that took a band, else for its system's; None if it has none."""
    passband = passband_of(band)
    if passband is None:
        return None
    clues = " ".join([band, *cameras] if len(cameras) == 1 else [band]).lower()
    own_sets = [each for clue, each in _CAMERA_SETS.items() if re.search(clue, clues) and passband.letter.islower()]
    letter = passband.letter.lower()
    for start, letters in (*own_sets, _SYSTEM_SETS[passband.system]):
        if letter in letters:
            return _IRREGULAR_NAMES.get(start + letter, start + letter)
    return None
