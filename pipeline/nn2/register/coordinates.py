"""Between a grid's pixels and the sky."""

import numpy as np
from astropy.wcs import NoConvergence

from nn2.model.grid import Grid
from nn2.read.headers.wcs import parse_wcs

_ROUND_TRIP_ARCSEC = 0.5


def to_sky(grid: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension and declination in degrees; NaN if the grid has no WCS."""
    if grid.wcs is None or not len(x):
        return np.full(len(x), np.nan), np.full(len(x), np.nan)
    ra, dec = parse_wcs(grid.wcs).all_pix2world(x, y, 0)
    return ra % 360, dec


def to_pixels(grid: Grid, ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """0-based pixels; NaN with no WCS, and so far from the field that its distortion cannot be inverted."""
    if grid.wcs is None or not len(ra):
        return np.full(len(ra), np.nan), np.full(len(ra), np.nan)
    with np.errstate(all="ignore"):
        try:
            x, y = parse_wcs(grid.wcs).all_world2pix(np.c_[ra, dec], 0, quiet=True).T
        except NoConvergence as error:
            x, y = error.best_solution.T
        back_ra, back_dec = to_sky(grid, x, y)
        miss = np.hypot(((back_ra - ra + 180) % 360 - 180) * np.cos(np.radians(dec)), back_dec - dec)
    x, y = np.where(miss * 3600 < _ROUND_TRIP_ARCSEC, [x, y], np.nan)
    return x, y
