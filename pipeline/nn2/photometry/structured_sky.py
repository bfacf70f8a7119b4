"""Fringes, ghosts and reflections: sky that changes between epochs on scales not far above the seeing.

Such sky is noise with more power at low wavenumbers. So an epoch that has some is measured with a filter that
leaves those out, the mildest that gives the least scatter around the position.
"""

from dataclasses import dataclass, replace

import numpy as np

from nn2.numerics.chance import UNLIKELY_SIGMAS, chance_chi2
from nn2.numerics.statistics import MOST_ROUNDS, SIGMA_PER_MAD, median, unexplained
from nn2.photometry.pairs import Pairs, measure_pairs
from nn2.photometry.photometer import Photometer, Site
from nn2.psf.reach import DISC_FWHM, HALO_FWHM

RING_DOF = 11
"""The ring around a source holds about thirty independent places. Their median is worth so many squares."""
ROUGH_VARIANCE = chance_chi2(RING_DOF, UNLIKELY_SIGMAS) / RING_DOF
"""Chance gives a ring up to this many times its true variance."""
LEAST_LOCAL_GAIN = 2.5
"""A stronger filter must lower the variance around one position by this factor."""


@dataclass(frozen=True)
class RingScatter:
    """The variance of a flux at places around a position, (sky filter, epoch). Infinite for a weaker filter."""

    measured: np.ndarray
    expected: np.ndarray


def sky_ring(photometer: Photometer, site: Site) -> np.ndarray:
    """(y, x): the pixels of a stamp at which the scatter around its source is measured. A filled hole shows none."""
    outer_fwhm = np.clip(photometer.clear_radius_fwhm - 1, DISC_FWHM + 1, HALO_FWHM)
    ring = (photometer.radius_fwhm > DISC_FWHM) & (photometer.radius_fwhm < outer_fwhm)
    sound = ring & ~site.holes
    return sound if sound.any() else ring


def wing_error(site: Site, flux: np.ndarray) -> np.ndarray:
    """(epoch,): how much of a source's own change may show around it, where its PSF is a fraction as high."""
    return site.calibration.psf_tolerances / 2 * np.ptp(flux)


def ring_scatter(
    photometer: Photometer, site: Site, pairs: Pairs, residuals: np.ndarray, *, every_filter: bool = True
) -> RingScatter:
    """Measure ``residuals``, the (epoch, mode) sums of differences without the source, under each sky filter."""
    space, filters = photometer.space, photometer.sky_filters
    ring = sky_ring(photometer, site)
    profile = pairs.own_response(space.taper)
    present = filters[site.sky_filter]
    choices = [np.full(len(present), n) for n in range(len(filters))] if every_filter else [site.sky_filter]
    measured, expected = np.full((2, len(choices), len(present)), np.inf)
    for n, choice in enumerate(choices):
        own = pairs.measured & (choice >= site.sky_filter)
        if not own.any():
            continue
        extra = (filters[choice] / present)[own]
        point = profile[own] * extra
        response = point.sum(1, keepdims=True)
        filtered = residuals[own] * extra
        filtered -= point * (filtered.real.sum(1, keepdims=True) / response)
        fluxes = space.sums_at(filtered, ring) / response
        measured[n, own] = (SIGMA_PER_MAD * median(np.abs(fluxes), 1)) ** 2
        expected[n, own] = np.sum(pairs.sum_variances[own] * extra**2, 1) / response[:, 0] ** 2
    return RingScatter(measured, expected)


def stronger_filters(variance: np.ndarray, present: np.ndarray, least_gain: float) -> np.ndarray:
    """Each epoch's next filter, from the (sky filter, epoch) variance that each would leave.

    One epoch's sky shows in every epoch's differences, and most in its own. So only the worst are changed at a time.
    """
    now, best = variance[present, np.arange(len(present))], variance.min(0)
    gain = np.divide(now, best, out=np.ones(len(now)), where=np.isfinite(now) & (best > 0))
    changed = (gain > least_gain) & (gain - 1 > (gain.max() - 1) / 4)
    return np.where(changed, variance.argmin(0), present)


def roughness(photometer: Photometer, site: Site, pairs: Pairs, flux: np.ndarray) -> np.ndarray:
    """(epoch,): the variance around a source over that of the noise, as far as chance does not explain it."""
    scatter = ring_scatter(photometer, site, pairs, pairs.residuals(flux, photometer.space.taper), every_filter=False)
    allowed = scatter.expected[0] + wing_error(site, flux) ** 2
    ratio = np.divide(scatter.measured[0], allowed, out=np.ones(len(flux)), where=pairs.measured)
    return 1 + unexplained(ratio, ROUGH_VARIANCE)


def filter_local_sky(photometer: Photometer, site: Site, pairs: Pairs) -> tuple[Site, Pairs]:
    """The site with the sky filters that its own surroundings call for, and its pairs under those, to fit with."""
    for _ in range(MOST_ROUNDS):
        flux = pairs.solve()
        scatter = ring_scatter(photometer, site, pairs, pairs.residuals(flux, photometer.space.taper))
        variance = np.maximum(scatter.measured, scatter.expected) + wing_error(site, flux) ** 2
        chosen = stronger_filters(variance, site.sky_filter, LEAST_LOCAL_GAIN)
        if np.array_equal(chosen, site.sky_filter):
            break
        site = replace(site, sky_filter=chosen)
        pairs = measure_pairs(photometer, site, site.noise, with_grams=False)
    return site, pairs
