"""One source's fluxes, with its sky and host allowed for, and any epoch that holds a defect made to count little."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nn2.model.flags import PointFlag
from nn2.numerics.chance import SUSPECT_SIGMAS, chance_chi2
from nn2.numerics.statistics import MOST_ROUNDS, SETTLED, unexplained
from nn2.photometry.host import Host, HostFit, HostModel, describe_host
from nn2.photometry.pairs import Pairs, Places, measure_pairs
from nn2.photometry.photometer import Photometer, Site
from nn2.photometry.position import Points, fit_points
from nn2.photometry.shape import Mode, Residuals, light_under_psf, residual_shapes
from nn2.photometry.structured_sky import filter_local_sky, roughness
from nn2.psf.reach import CORE_FWHM, SAME_SOURCE_FWHM

SHAPE_CHI2 = chance_chi2(len(Mode), SUSPECT_SIGMAS)
"""Beyond this misfit of its shape, an epoch's error begins to grow."""
PSF_SIGMAS = 3.0
"""A source may be misshapen by so many errors of the PSF: they are larger where the stars are few."""
GALAXY_CORE = 0.9
"""A star has all of its PSF flux in its core. Of a host that has under this share, a sky filter takes out some."""


@dataclass(frozen=True)
class Assessment:
    """A source as measured with the N-epoch filter, in the site's unit. Arrays are (epoch,)."""

    site: Site
    pairs: Pairs
    """As measured, with the host's residuals still in them."""
    host: Host
    host_model: HostModel
    at_worst: HostFit
    """With the errors of the series' worst constant stars. What that leaves counts as variation."""
    penalty: np.ndarray
    """The factor on each epoch's variance for blending, a rough sky and a bad shape."""
    misshapen: np.ndarray
    """Whether a bad shape has more than doubled its variance."""
    first: Residuals
    """Before any epoch was down-weighted."""
    residuals: Residuals
    tolerance: np.ndarray
    """The misshapen flux that the errors of the kernels and of the PSF may leave, in each mode of shape."""
    total: np.ndarray
    """The PSF flux with nothing subtracted."""
    light: np.ndarray
    """All the light at the position, constant or not."""
    is_centred: bool

    @cached_property
    def typical(self) -> HostFit:
        """With the errors of a typical star. The light curve comes from this."""
        return self.host_model.fit(at_worst=False)

    @cached_property
    def flux(self) -> np.ndarray:
        """Of the fit `at_worst`."""
        return self.at_worst.pairs.solve()

    @property
    def flags(self) -> np.ndarray:
        lost = self.site.usable & ~self.pairs.measured
        return self.site.flags | self.misshapen * int(PointFlag.BAD_SHAPE) | lost * int(PointFlag.DISCONNECTED)


def without_neighbours(photometer: Photometer, site: Site, pairs: Pairs, others: Points) -> tuple[Site, float]:
    """Take other variables out of a site's stamps. Also returns how much fitting them raises the variance."""
    if not len(others.offsets):
        return site, 1.0
    phases = np.array([photometer.space.phase(*-offset) for offset in others.offsets])  # (neighbour, mode)
    images = site.images - site.psfs * (others.flux.T.astype(np.float32) @ phases)
    profile = pairs.sum_variances.sum(0)
    correlations = phases.real @ profile / profile.sum()
    return replace(site, images=images), float(1 / max(1 - np.sum(correlations**2), 0.05))


def assess(photometer: Photometer, site: Site, blending: float = 1.0, places: Places | None = None) -> Assessment:
    """`first_look` and then `reweigh`, at a position that may be a little off its source."""
    return reweigh(photometer, first_look(photometer, site, blending, places), places)


def first_look(
    photometer: Photometer,
    site: Site,
    blending: float = 1.0,
    places: Places | None = None,
    pairs: Pairs | None = None,
    *,
    is_centred: bool = False,
) -> Assessment:
    """Measure a site with its sky and its host allowed for, while all epochs still have their full weight.

    Parameters
    ----------
    photometer, site
        The series, and its stamps at the position.
    blending
        By what factor fitting the neighbours has raised the variance.
    places
        Blank sky to measure with the same filters.
    pairs
        Those of this site, if they are at hand.
    is_centred
        The position was fitted. Otherwise it may be a little off its source.

    Returns
    -------
    Assessment
    """
    site, penalty, fit = _fit_sky_and_host(photometer, site, blending, places, pairs)
    total, light = light_under_psf(site, photometer.space, photometer.sky_filters[site.sky_filter])
    if site.sky_filter.any():  # a sky filter digs a moat around every bright neighbour
        total = np.maximum(total, light_under_psf(site, photometer.space)[0])
    residuals = fit.residuals(photometer, is_centred)
    source = Assessment(
        site=site,
        pairs=fit.pairs,
        host=fit.host,
        host_model=fit.model,
        at_worst=fit.at_worst,
        penalty=penalty,
        misshapen=np.zeros(len(total), bool),
        first=residuals,
        residuals=residuals,
        tolerance=_tolerance(site, fit.host),
        total=total,
        light=np.maximum(light, fit.host.compact_light),
        is_centred=is_centred,
    )
    return replace(source, misshapen=_defect_factors(source, residuals) > 2)


def reweigh(photometer: Photometer, first: Assessment, places: Places | None = None) -> Assessment:
    """Measure again, with each epoch weighted by how well its residual follows the PSF.

    One defect shows in every epoch's residual, because each is compared with the others. It is strongest in its own,
    so the weights are iterated until it shows there alone.
    """
    source, factors = first, np.ones(len(first.penalty))
    for _ in range(MOST_ROUNDS):
        wanted = _defect_factors(first, source.residuals)
        if np.allclose(wanted, factors, rtol=SETTLED):
            break
        factors = wanted
        fit = _Fit.of(photometer, first.site, first.penalty * factors, places)
        source = replace(
            first,
            pairs=fit.pairs,
            host=fit.host,
            host_model=fit.model,
            at_worst=fit.at_worst,
            penalty=first.penalty * factors,
            misshapen=factors > 2,
            residuals=fit.residuals(photometer, first.is_centred),
        )
    return source


def _defect_factors(first: Assessment, residuals: Residuals) -> np.ndarray:
    """(epoch,): the factor on each variance. A defect shifts a flux by about as much as the misshapen part shows.

    What noise does not explain of that part is a defect, as far as it is not within the tolerance of the PSF. New
    weights can only show that it was another epoch's, so it never grows.
    """
    misfit = np.minimum(first.first.misfit, residuals.misfit)
    noise = np.where(first.pairs.measured, first.first.sigma**2, 1)
    beyond_noise = noise * unexplained(misfit / noise, SHAPE_CHI2)
    tolerated = SHAPE_CHI2 * first.tolerance**2
    defect_share = misfit**2 / (misfit**2 + tolerated**2 + 1e-300)
    own_variance = first.site.noise * first.penalty / first.site.psf_squares
    return 1 + defect_share * beyond_noise / own_variance


@dataclass(frozen=True)
class _Fit:
    """The pairs under one set of weights, and their host."""

    pairs: Pairs
    host: Host
    model: HostModel
    at_worst: HostFit

    @staticmethod
    def of(
        photometer: Photometer, site: Site, penalty: np.ndarray, places: Places | None, pairs: Pairs | None = None
    ) -> "_Fit":
        pairs = pairs or measure_pairs(photometer, site, site.noise * penalty, places=places)
        host = describe_host(photometer, site, pairs)
        model = HostModel(photometer, site, pairs, host)
        return _Fit(pairs, host, model, model.fit(at_worst=True))

    @property
    def host_variance(self) -> float:
        """Of a typical epoch's flux, like `noise_variance`."""
        return float(np.median(np.diag(self.at_worst.covariance)[self.pairs.measured]))

    @property
    def noise_variance(self) -> float:
        return float(np.median(1 / self.pairs.weights.sum(0)[self.pairs.measured]))

    def residuals(self, photometer: Photometer, is_centred: bool) -> Residuals:
        pairs = self.at_worst.pairs
        if not is_centred:
            pairs = replace(pairs, sums=pairs.sums * photometer.space.phase(*offset_of_source(photometer, pairs)))
        return residual_shapes(pairs, pairs.flux_of_sums(), photometer)

    def roughness(self, photometer: Photometer, site: Site) -> np.ndarray:
        return roughness(photometer, site, self.at_worst.pairs, self.at_worst.pairs.solve())


def _fit_sky_and_host(
    photometer: Photometer, site: Site, blending: float, places: Places | None, first: Pairs | None
) -> tuple[Site, np.ndarray, _Fit]:
    """The site with the sky filters that it calls for, the factors on its variances, and the fit under those."""
    penalty = np.full(len(site.noise), blending)
    fit = _Fit.of(photometer, site, penalty, places, first)
    if not fit.pairs.measured.any():
        return site, penalty, fit
    is_galaxy = fit.host.compact_light < GALAXY_CORE * fit.host.flux
    if is_galaxy and fit.host_variance > fit.noise_variance / 2:
        filtered_site = replace(site, sky_filter=np.maximum(site.sky_filter, 1))
        filtered = _Fit.of(photometer, filtered_site, penalty, places)
        if filtered.host_variance + filtered.noise_variance < fit.host_variance + fit.noise_variance:
            site, fit = filtered_site, filtered
    if fit.roughness(photometer, site).max() > 1 + SETTLED:
        site, pairs = filter_local_sky(photometer, site, fit.pairs)
        penalty = penalty * _Fit.of(photometer, site, penalty, None, pairs).roughness(photometer, site)
        fit = _Fit.of(photometer, site, penalty, places)
    return site, penalty, fit


def _tolerance(site: Site, host: Host) -> np.ndarray:
    """Each epoch's residual holds its own errors of the PSF, and those of the epochs that it is compared with."""
    calibration, own = site.calibration, np.abs(host.source_flux)
    of_others = np.sqrt(np.mean(own[site.usable] ** 2)) if site.usable.any() else 0.0
    of_host = np.maximum(calibration.shape_errors / 2, calibration.margin * calibration.psf_tolerances)
    of_source = np.maximum(calibration.shape_errors / 2, PSF_SIGMAS * calibration.psf_tolerances)
    return of_host * host.compact_light + of_source * np.maximum(own, of_others)


def offset_of_source(photometer: Photometer, pairs: Pairs) -> tuple[float, float]:
    """From the origin of the sums to the variable there, if that is near. It fades to zero for another source."""
    if not pairs.measured.any():
        return 0.0, 0.0
    ((dx, dy),) = fit_points(pairs, photometer.space, np.zeros((1, 2)), photometer.fwhm_px).offsets.tolist()
    nearness = float(np.interp(np.hypot(dx, dy) / photometer.fwhm_px, [CORE_FWHM, SAME_SOURCE_FWHM], [1, 0]))
    return nearness * dx, nearness * dy
