"""How bright a target was when it was last observed."""

from dataclasses import dataclass

import numpy as np

from nn2.calibrate.magnitudes import LIMIT_SIGMAS, limits, magnitudes
from nn2.classify.classes import SourceClass
from nn2.classify.points import DETECTION_SIGMAS
from nn2.output.curves import SourceCurves
from nn2.output.dates import utc_text


@dataclass(frozen=True)
class _Point:
    epoch: int
    mjd: float
    band: str
    zpsys: str
    flux: float
    error: float

    def describe(self) -> str:
        when = f"{utc_text(self.mjd, precision='minutes')} UTC" if np.isfinite(self.mjd) else f"epoch {self.epoch}"
        mag, mag_error = magnitudes(np.array(self.flux), np.array(self.error))
        system = "AB" if self.zpsys == "ab" else "Vega"
        if np.isnan(mag):
            return f"{self.band} > {limits(np.array(self.error)):.1f} ({system}, {LIMIT_SIGMAS}σ), {when}"
        return f"{self.band} = {mag:.2f} ± {max(float(mag_error), 0.01):.2f} ({system}), {when}"


def latest_brightness(source: SourceCurves, kind: str) -> list[str]:
    """Lines of text: the last magnitude or limit; and after a limit, the last sure detection. ``kind`` is its class."""
    is_total = source.is_star and kind not in (SourceClass.TRANSIENT, SourceClass.ONE_NIGHT)
    points = [
        _Point(int(epoch), mjd, band.band, band.zpsys, flux, error)
        for band in source.bands
        if band.zpsys
        for epoch, mjd, flux, error in zip(band.epochs, band.mjd, *band.fluxes(is_total), strict=True)
    ]
    if not points:
        return ["No magnitude: it has no zero point" if source.bands else "No magnitude: no epoch has a flux"]
    points.sort(key=lambda point: point.epoch)
    latest = points[-1]
    lines = [f"Latest{', with its constant light' if is_total else ''}: {latest.describe()}"]
    detections = [point for point in points if point.flux >= DETECTION_SIGMAS * point.error]
    if detections and latest.flux < LIMIT_SIGMAS * latest.error:
        lines.append(f"Last detection: {detections[-1].describe()}")
    return lines
