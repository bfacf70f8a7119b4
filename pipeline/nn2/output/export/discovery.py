"""What a light curve says of a discovery: the detections to report, and the last limit before them."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Row, Table

from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.classify.classes import DIP_SIGMAS
from nn2.classify.points import DETECTION_SIGMAS, NIGHT_GAP_DAYS
from nn2.model.flags import SourceFlag
from nn2.model.reduction import OUTPUT_ZERO_POINT
from nn2.output.report.encoding import floats


@dataclass(frozen=True)
class Limit:
    """An epoch in which the source was fainter than ``mag``."""

    point: Row
    mag: float


@dataclass(frozen=True)
class Discovery:
    """Its points are rows of ``lightcurves.ecsv``."""

    detections: list[Row]
    """The first, the brightest and the latest, in order of time and each once."""
    limit: Limit | None

    @property
    def points(self) -> list[Row]:
        return self.detections + ([self.limit.point] if self.limit else [])


def discovery_of(candidate: Row, curve: Table) -> Discovery | None:
    """None if no point from its first detection on has a magnitude. ``curve`` holds the candidate's points."""
    if np.ma.is_masked(candidate["first_mjd"]):
        return None
    curve = curve[np.isfinite(floats(curve["limit"])) & np.isfinite(floats(curve["mjd"]))]
    curve = curve[np.argsort(curve["mjd"], kind="stable")]
    mjd, mag = floats(curve["mjd"]), floats(curve["mag"])
    detected = np.flatnonzero(np.isfinite(mag) & (mjd >= candidate["first_mjd"]))
    if not len(detected):
        return None
    pulls, first = floats(curve["flux"]) / _errors(curve), detected[0]
    # Among many later epochs, noise alone reaches 3σ.
    sure = detected[(pulls[detected] >= DETECTION_SIGMAS) | (detected == first)]
    reported = sorted({first, sure[mag[sure].argmin()], sure[-1]})
    zero_is_absence = not candidate["flags"] & SourceFlag.UNCERTAIN_ZERO and pulls.min() > -DIP_SIGMAS
    earlier_nights = curve[mjd < candidate["first_mjd"] - NIGHT_GAP_DAYS]
    limit = _last_limit(earlier_nights, mag[first]) if zero_is_absence else None
    return Discovery([curve[n] for n in reported], limit)


def _errors(curve: Table) -> np.ndarray:
    """Of the fluxes, with that of the zero level."""
    return 10 ** (0.4 * (OUTPUT_ZERO_POINT - floats(curve["limit"]))) / LIMIT_SIGMAS


def _last_limit(earlier: Table, discovery_mag: float) -> Limit | None:
    """The last that is deeper than the discovery; if none is, the deepest."""
    flux, error = floats(earlier["flux"]), _errors(earlier)
    undetected = np.flatnonzero(np.abs(flux) < LIMIT_SIGMAS * error)
    if not len(undetected):
        return None
    # A rising source at 2.9σ is as likely to be brighter than the plain 3σ limit as fainter.
    most_flux = np.maximum(flux, 0) + LIMIT_SIGMAS * error
    limits = OUTPUT_ZERO_POINT - 2.5 * np.log10(most_flux)
    telling = undetected[limits[undetected] > discovery_mag]
    best = telling[-1] if len(telling) else undetected[limits[undetected].argmax()]
    return Limit(earlier[best], float(limits[best]))
