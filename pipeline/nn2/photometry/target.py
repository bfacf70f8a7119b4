"""Refit a published position, which is often some tenths of an arcsecond off."""

from dataclasses import dataclass

import numpy as np

from nn2.photometry.blank_sky import BlankSky
from nn2.photometry.curve import measure_curve
from nn2.photometry.neighbours import companions
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.photometry.position import fit_points
from nn2.photometry.shape import shapes_under_psf
from nn2.photometry.source import SHAPE_CHI2

REACH_FWHM = 1.0
LEAST_SIGMAS = 4.0
"""Noise reaches this somewhere within a FWHM for about one target in 2,000; below it, a fit would chase the noise."""
STAR_SIGMAS = 30.0
"""Only in a source that is so plain would the shape of a compact galaxy, or of a blend, show."""


@dataclass(frozen=True)
class Refit:
    """The shift is zero if nothing within reach varies, and no star is there."""

    shift: tuple[float, float]
    significance: float = 0.0
    """Of the variation, if it is centred on that."""
    star_sigmas: float = 0.0
    """Of the steady star, if it is centred on that."""


def refit_target(photometer: Photometer, position: np.ndarray, variables: np.ndarray) -> Refit:
    """Find the centre of the variation near a position, or else that of the star there.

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
    return _on_variation(photometer, position, variables) or _on_star(photometer, position) or Refit((0.0, 0.0))


def _on_variation(photometer: Photometer, position: np.ndarray, variables: np.ndarray) -> Refit | None:
    site = photometer.look(*position)
    pairs = measure_pairs(photometer, site, site.noise)
    if not pairs.measured.any():
        return None
    everything = np.vstack([position, variables])
    neighbours = companions(everything, 0, photometer.fwhm_px)
    starts = np.vstack([neighbours, position]) - position
    shift = fit_points(pairs, photometer.space, starts, photometer.fwhm_px).offsets[-1]
    if not np.hypot(*shift) <= REACH_FWHM * photometer.fwhm_px:
        return None
    site = photometer.look(*(position + shift))
    curve = measure_curve(photometer, BlankSky(photometer, everything), site, neighbours)
    return Refit(tuple(shift.tolist()), curve.significance) if curve.significance >= LEAST_SIGMAS else None


def _on_star(photometer: Photometer, position: np.ndarray) -> Refit | None:
    """The nearest source of the coadd, if it has the shape of the PSF. A host or a blend does not."""
    shifts = photometer.series.coadd.sources[:, :2] - position
    distances_px = np.hypot(*shifts.T)
    if not np.any(distances_px <= REACH_FWHM * photometer.fwhm_px):
        return None
    shift = shifts[np.argmin(distances_px)]
    site = photometer.look(*(position + shift))
    if not site.usable.any():
        return None
    weights = site.usable * site.psf_squares / site.noise
    flux, shapes = (np.average(each, 0, weights) for each in shapes_under_psf(site, photometer.space))
    noise = weights.sum() ** -0.5
    tolerance = site.calibration.margin * np.median(site.calibration.psf_tolerances) * flux
    is_point = np.sum(shapes**2) < SHAPE_CHI2 * (noise**2 + tolerance**2)
    return Refit(tuple(shift.tolist()), 0.0, float(flux / noise)) if is_point and flux > STAR_SIGMAS * noise else None
