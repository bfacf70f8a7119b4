"""All the checks of one series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nn2.checks import field
from nn2.checks.apertures import check_apertures
from nn2.checks.doubt import Doubt, MeasuredSource
from nn2.checks.held_out_stars import check_held_out_stars, measure_held_out_stars
from nn2.checks.leave_out import check_leaving_out
from nn2.checks.refit import refit_without_stars
from nn2.photometry.photometer import Photometer
from nn2.psf.reach import BLEND_FWHM, DISC_FWHM
from nn2.subtraction.series import Series

MOST_CHECKED = 6
"""Sources that are measured again. What would spoil the others shows in these, or in the stars."""


@dataclass(frozen=True)
class Verdict:
    """What the checks of a series found."""

    doubts: tuple[Doubt, ...]
    stars: np.ndarray
    """(star, 3): see `measure_held_out_stars`."""


def check_series(photometer: Photometer, sources: Sequence[MeasuredSource], names: Sequence[str]) -> Verdict:
    """Test a series' kernels, errors and curves against its own data.

    Parameters
    ----------
    photometer
        Of the series.
    sources
        Its light curves, those that matter most to the user first.
    names
        Of its epochs.

    Returns
    -------
    Verdict
    """
    series = photometer.series
    found = [source for source in sources if source.was_found]
    from_found = _distance(series.stamps, [source.position for source in found]) / photometer.fwhm_px
    from_freed = _distance(series.stamps, list(series.variables)) / photometer.fwhm_px
    # A host's core is constant, even with a supernova a few seeing discs away.
    is_constant = from_found > DISC_FWHM
    doubts = field.check_seeing(series, names)
    wavering = [source.position for source in found if _keeps_most_of_its_light(series, source)]
    is_wavering = _distance(series.stamps, wavering) / photometer.fwhm_px <= DISC_FWHM
    doubts += field.check_constant_stars(is_constant, is_wavering)
    doubts += field.check_varying_together(found, names)
    refits = refit_without_stars(photometer, sources[0].position if sources else None)
    is_clear = np.minimum(from_found, from_freed) > BLEND_FWHM
    stars = measure_held_out_stars(refits, series.stamps, is_clear)
    doubts += check_held_out_stars(stars)
    flux_error = float(np.median(photometer.calibration.flux_errors))
    for source in sources[:MOST_CHECKED]:
        if len(stars):
            doubts += field.check_faint_stars(flux_error, source, stars[0, 0])
        doubts += check_leaving_out(refits, source) or check_apertures(photometer, source)
    return Verdict(tuple(doubts), stars)


def _keeps_most_of_its_light(series: Series, source: MeasuredSource) -> bool:
    """As a star does under a wrong flux scale, and a transient does not."""
    x, y = np.rint(source.position).clip(0, np.array(series.shape[::-1]) - 1).astype(int)
    mean_flux = series.coadd.image[y, x] / np.median([psf.modes[0].max() for psf in series.psfs])
    return bool(source.flux_range < mean_flux)


def _distance(positions: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """From each position to the nearest of the others."""
    return KDTree(others).query(positions)[0] if others else np.full(len(positions), np.inf)
