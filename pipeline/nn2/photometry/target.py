"""Refit a published position, which is often some tenths of an arcsecond off."""

from dataclasses import dataclass

import numpy as np

from nn2.photometry.blank_sky import BlankSky
from nn2.photometry.curve import measure_curve
from nn2.photometry.neighbours import companions
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.photometry.position import fit_points

REACH_FWHM = 1.0
LEAST_SIGMAS = 4.0
"""Noise reaches this somewhere within a FWHM for about one target in 2,000; below it, a fit would chase the noise."""


@dataclass(frozen=True)
class Refit:
    """The shift is zero, and so is the significance, if nothing within reach varies."""

    shift: tuple[float, float]
    significance: float


def refit_target(photometer: Photometer, position: np.ndarray, variables: np.ndarray) -> Refit:
    """Find the centre of the variation near a position.

    Parameters
    ----------
    photometer
        Of the series.
    position : ndarray, shape (2,)
        In the pixels of the patch.
    variables : ndarray, shape (source, 2)
        The other variables of the patch. Those nearby are fitted too, so that they do not pull the target.

    Returns
    -------
    Refit
        The shift in pixels.
    """
    _, photometer = photometer.at(*position)
    site, unmoved = photometer.look(*position), Refit((0.0, 0.0), 0.0)
    pairs = measure_pairs(photometer, site, site.noise)
    if not pairs.measured.any():
        return unmoved
    everything = np.vstack([position, variables])
    neighbours = companions(everything, 0, photometer.fwhm_px)
    starts = np.vstack([neighbours, position]) - position
    shift = fit_points(pairs, photometer.space, starts, photometer.fwhm_px).offsets[-1]
    if not np.hypot(*shift) <= REACH_FWHM * photometer.fwhm_px:
        return unmoved
    site = photometer.look(*(position + shift))
    curve = measure_curve(photometer, BlankSky(photometer, everything), site, neighbours)
    return (
        Refit((float(shift[0]), float(shift[1])), curve.significance) if curve.significance >= LEAST_SIGMAS else unmoved
    )
