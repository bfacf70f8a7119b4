"""The table of movers: the points of each track, with its rate and direction."""

import numpy as np
from astropy.table import Table

from nn2.model.reduction import OUTPUT_ZERO_POINT, Reduction, Source
from nn2.output.tables import Spec, build_table, sky_positions

MOVERS: Spec = {
    "track": (int, None, "From 1; the rows of a track are in order of time"),
    "epoch": (int, None, "As in epochs.ecsv"),
    "mjd": (float, None, "UTC, mid-exposure"),
    "band": (str, None, "Filter"),
    "ra": (float, "deg", "Right ascension; masked with no WCS"),
    "dec": (float, "deg", "Declination; masked with no WCS"),
    "x": (float, "pix", "0-based, on the reference grid"),
    "y": (float, "pix", "0-based, on the reference grid"),
    "significance": (float, None, "Of this point, in Gaussian sigmas"),
    "rate": (float, "arcsec / h", "Of the whole track; masked with no WCS"),
    "direction": (float, "deg", "Of the motion, from north through east; masked with no WCS"),
    "rate_x": (float, "pix / h", "Of the whole track, on the reference grid"),
    "rate_y": (float, "pix / h", "Of the whole track, on the reference grid"),
    "field": (int, None, "From 1; each field has its own grid"),
    "mag": (float, "mag", "Of the PSF; masked without a calibration, or if the point is not like a star"),
}


def mover_table(reduction: Reduction) -> Table:
    """One row for each point of each track."""
    times = {epoch.id: epoch.mjd or 0.0 for field in reduction.fields for epoch in field.epochs}
    numbers, rows = reduction.epoch_numbers(), []
    for track in sorted({source.track for source in reduction.rejected} - {0}):
        points = sorted((each for each in reduction.rejected if each.track == track), key=lambda p: times[p.epoch])
        mjd, sky = np.array([times[point.epoch] for point in points]), sky_positions(reduction, points)
        motion = _motion(points, sky, 24 * (mjd - mjd.mean()))
        for point, time, place in zip(points, mjd, sky, strict=True):
            seen = numbers[point.epoch], time, point.band, *place, point.x, point.y, point.significance
            rows.append((track, *seen, *motion, point.field + 1, _magnitude(point, reduction)))
    return build_table(MOVERS, rows)


def _magnitude(point: Source, reduction: Reduction) -> float | None:
    for handle in reduction.series_at(point.field, point.x, point.y):
        scale = reduction.scale_of(handle)
        if handle.band == point.band and scale.calibrated and point.flux:
            return float(OUTPUT_ZERO_POINT - 2.5 * np.log10(scale.factor * point.flux))
    return None


def _motion(points: list[Source], sky: np.ndarray, hours: np.ndarray) -> tuple[float, float, float, float]:
    """Rate and direction on the sky, and the rates in x and y, of the straight line through the points."""
    ra, dec = sky.T
    east = ((ra - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec.mean())) * 3600
    north = (dec - dec[0]) * 3600
    places = np.column_stack([east, north, [point.x for point in points], [point.y for point in points]])
    rate_east, rate_north, rate_x, rate_y = hours @ places / (hours @ hours)
    return np.hypot(rate_east, rate_north), np.degrees(np.arctan2(rate_east, rate_north)) % 360, rate_x, rate_y
