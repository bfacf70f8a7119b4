"""What a light curve says of a discovery: the detections to report, and the last limit before them."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Row, Table

from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.classify.news import last_limit
from nn2.classify.points import DETECTION_SIGMAS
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
    flux, error = floats(curve["flux"]), _errors(curve)
    pulls, first = flux / error, detected[0]
    # Among many later epochs, noise alone reaches 3σ.
    sure = detected[(pulls[detected] >= DETECTION_SIGMAS) | (detected == first)]
    reported = sorted({first, sure[mag[sure].argmin()], sure[-1]})
    last = last_limit(mjd, flux, error, candidate["first_mjd"], candidate["flags"])
    limit = Limit(curve[last.point], float(OUTPUT_ZERO_POINT - 2.5 * np.log10(last.flux))) if last else None
    return Discovery([curve[n] for n in reported], limit)


def _errors(curve: Table) -> np.ndarray:
    """Of the fluxes, with that of the zero level."""
    return 10 ** (0.4 * (OUTPUT_ZERO_POINT - floats(curve["limit"]))) / LIMIT_SIGMAS
