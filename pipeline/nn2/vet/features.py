"""Measure the features of a detection, by which a point source differs from an artefact."""

import numpy as np
from scipy import special

from nn2.model.flags import PointFlag
from nn2.numerics.chance import SUSPECT_SIGMAS, UNLIKELY_SIGMAS
from nn2.numerics.statistics import SIGMA_PER_MAD, best_of_sigmas, chi2_sigmas, unexplained
from nn2.photometry.covariance import error_terms
from nn2.photometry.masks import LEAST_FILLED
from nn2.photometry.pairs import Pairs
from nn2.photometry.photometer import Photometer, Site
from nn2.photometry.position import Points
from nn2.photometry.shape import Mode, Residuals, residual_shapes
from nn2.photometry.source import PSF_SIGMAS, Assessment
from nn2.photometry.structured_sky import ROUGH_VARIANCE, sky_ring
from nn2.photometry.variation import Variation
from nn2.psf.reach import BLEND_FWHM
from nn2.vet.detection import Features, Reason

BRIGHT_SCENE = 5.0
"""Where the constant light is this many times the change, the host's fit can hide one lobe of a dipole."""


def measure_features(
    photometer: Photometer, source: Assessment, points: Points, unblended: Pairs, threshold: float
) -> Features:
    """Measure what the verdict weighs.

    Parameters
    ----------
    photometer, source
        The series, and the detection at its fitted position.
    points, unblended
        The detection and then its neighbours, and the pairs that they were fitted in.
    threshold
        Least significance of a candidate. It only helps to name the cause of a faint detection.

    Returns
    -------
    Features
    """
    site, used = source.site, source.pairs.measured
    noise_sigmas = Variation.of(source.pairs.solve(), error_terms(source).of_pixels, used).sigmas
    pulls, shapes, maps = _in_errors(source)
    signal_chi2 = float(pulls @ pulls)
    lobe_chi2, lobe_signal_chi2 = _opposite_lobe(photometer, source)
    depth_sigmas, lit_share = _darkness(source)
    is_crowded = np.median(_gap_depths(source) / source.residuals.sigma) > UNLIKELY_SIGMAS
    negative_chance, positive_sigmas = (np.nan, np.nan) if is_crowded else negative_light(_total_pulls(source))
    return Features(
        signal_chi2=signal_chi2,
        misshapen_chi2=float(np.sum(shapes**2)),
        misshapen_dof=shapes.size,
        along_chi2=float(np.sum((pulls @ shapes) ** 2) / signal_chi2),
        ripple_chi2=_ripple_chi2(pulls, maps),
        lobe_chi2=lobe_chi2,
        lobe_signal_chi2=lobe_signal_chi2,
        summed_share=_summed_share(points, unblended, photometer.fwhm_px),
        depth_sigmas=depth_sigmas,
        lit_share=lit_share,
        negative_chance=negative_chance,
        positive_sigmas=positive_sigmas,
        ring_scatter=ring_along_curve(photometer, source),
        noise_sigmas=noise_sigmas,
        is_saturated=bool(np.count_nonzero(site.flags & PointFlag.SATURATED) > site.usable.sum()),
        if_faint=str(_faint_reason(source, noise_sigmas >= threshold)),
        if_misshapen=str(_shape_reason(source, source.first if source.misshapen.any() else source.residuals)),
    )


def negative_light(pulls: np.ndarray) -> tuple[float, float]:
    """The chance that noise swings as far below the sky, and the significance without those swings.

    ``pulls``, (epoch,), is all the light at the position, constant or not, in units of each epoch's noise. Both results
    are NaN in a gap between stars, and for a curve that is too smooth to be that of a noisy pixel.
    """
    level, changes = min(float(np.median(pulls)), 0), pulls - pulls.mean()
    is_smooth = changes[1:] @ changes[:-1] > SUSPECT_SIGMAS * (changes @ changes) / np.sqrt(len(pulls))
    if level < -1 or is_smooth:
        return np.nan, np.nan
    below, above = np.minimum(pulls - level, 0), np.maximum(pulls - level, 0)
    # With no light, the number of epochs below zero is binomial, and each adds a degree of freedom.
    counts = np.arange(1, len(pulls) + 1)
    shares = -np.diff(special.bdtrc(np.arange(len(pulls) + 1), len(pulls), 0.5))
    chance = shares @ special.chdtrc(counts, below @ below)
    of_all = chi2_sigmas(np.sum((above - above.mean()) ** 2), len(pulls) - 1)
    of_one = best_of_sigmas(above.max() ** 2, len(pulls))
    return float(chance), float(max(of_all, of_one))


def ring_along_curve(photometer: Photometer, source: Assessment) -> float:
    """How much the sky all around changes in step with a source, over its noise."""
    pairs, space, residuals = source.at_worst.pairs, photometer.space, source.residuals
    along_curve = residuals.excess / residuals.sigma**2  # (epoch,)
    response = np.where(pairs.measured, pairs.weights.sum(0), np.inf)
    left = pairs.residuals(pairs.flux_of_sums(), space.taper)  # (epoch, mode)
    pulls = space.sums_at((along_curve / response) @ left, sky_ring(photometer, source.site))
    return float(SIGMA_PER_MAD * np.median(np.abs(pulls)) / np.sqrt(along_curve @ residuals.excess))


def _in_errors(source: Assessment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each measured epoch's excess, (epoch, Mode) shapes and (epoch, pixel) map, over its error."""
    residuals, used = source.residuals, np.flatnonzero(source.pairs.measured)
    if len(used) == 2:  # each residual is the other's mirror image
        used = used[:1]
    sigma = np.hypot(residuals.sigma, source.tolerance / PSF_SIGMAS)[used]
    return (
        residuals.excess[used] / sigma,
        residuals.shapes[used] / sigma[:, None],
        residuals.maps[used] / sigma[:, None],
    )


def _ripple_chi2(pulls: np.ndarray, maps: np.ndarray) -> float:
    """Of the place beside a source that best follows its curve. What also changes in other ways is no part of it."""
    along_chi2 = (pulls @ maps) ** 2 / (pulls @ pulls)
    other_chi2 = (np.sum(maps**2, axis=0) - along_chi2) / max(len(pulls) - 2, 1)
    return float(np.max(along_chi2 / (1 + unexplained(other_chi2, ROUGH_VARIANCE))))


def _opposite_lobe(photometer: Photometer, source: Assessment) -> tuple[float, float]:
    used = source.pairs.measured
    if np.median(source.light[used]) < BRIGHT_SCENE * np.ptp(source.flux[used]):
        return np.nan, np.nan
    plain = residual_shapes(source.pairs, source.pairs.flux_of_sums(), photometer)
    along_curve = plain.excess / plain.sigma**2
    signal_chi2 = float(along_curve @ plain.excess)
    opposite = max(float(np.max(-along_curve @ plain.maps)), 0)
    return opposite**2 / signal_chi2, signal_chi2


def _summed_share(points: Points, pairs: Pairs, fwhm_px: float) -> float:
    is_near = np.hypot(*(points.offsets - points.offsets[0]).T) < BLEND_FWHM * fwhm_px
    if is_near.sum() < 2:
        return np.nan
    own, together = points.flux[0], points.flux[is_near].sum(0)
    noise_chi2 = is_near.sum() * pairs.measured.sum()
    return float(max(together @ pairs.laplacian @ together - noise_chi2, 0) / (own @ pairs.laplacian @ own))


def _total_pulls(source: Assessment) -> np.ndarray:
    """(measured epoch,): the light curve with its constant light, in units of each epoch's noise."""
    used = source.pairs.measured
    flux, sigma = source.flux[used], source.residuals.sigma[used]
    constant = np.average(source.total[used] - flux, weights=sigma**-2)
    return (flux + constant) / sigma


def _darkness(source: Assessment) -> tuple[float, float]:
    """Dust and dead pixels dig below the sky. A star can only fade to nothing."""
    used = source.pairs.measured
    flux, sigma = source.flux[used], source.residuals.sigma[used]
    total = _total_pulls(source) * sigma  # in a crowd, each epoch's own total changes with its seeing
    lowest = np.argmin(total / sigma)
    depth_sigmas = -(total[lowest] + _gap_depths(source)[used][lowest]) / sigma[lowest]
    brightest = np.max(total - 2 * sigma)
    change = max(np.max(flux - 2 * sigma) - flux[lowest], sigma[lowest])
    return float(depth_sigmas), float(brightest / change)


def _faint_reason(source: Assessment, stands_above_noise: bool) -> str:
    site = source.site
    if site.saturation_near.any():
        return Reason.SATURATED
    if source.misshapen.any():
        return _shape_reason(source, source.first)
    if stands_above_noise:
        return Reason.DIPOLE if source.at_worst.has_moved else Reason.RESIDUAL
    strongest = np.argmax(np.abs(source.first.excess) / source.first.sigma)
    lost = ~site.usable & (site.flags & PointFlag.NO_DATA == 0)
    return masked_reason(site) if lost.any() or site.filled[strongest] > LEAST_FILLED else Reason.FAINT


def masked_reason(site: Site) -> str:
    seen = np.bitwise_or.reduce(site.flags)
    for flag, reason in (
        (PointFlag.SATURATED, Reason.SATURATED),
        (PointFlag.BAD_PIXELS, Reason.BAD_PIXELS),
        (PointFlag.COSMIC_RAY, Reason.COSMIC_RAY),
    ):
        if seen & flag:
            return reason
    return Reason.EDGE


def _shape_reason(source: Assessment, residuals: Residuals) -> str:
    pulls = residuals.shapes / residuals.sigma[:, None]
    worst = int(np.argmax(np.sum(pulls**2, 1)))
    excess, shape, flags = residuals.excess[worst], pulls[worst], source.site.flags[worst]
    shift, shear = (
        np.hypot(shape[Mode.SHIFT_X], shape[Mode.SHIFT_Y]),
        np.hypot(shape[Mode.SHEAR_1], shape[Mode.SHEAR_2]),
    )
    sharpness = shape[Mode.SHARPNESS] * np.sign(excess)
    on_star = np.median(source.light[source.pairs.measured]) > 2 * abs(excess)
    if flags & (PointFlag.BAD_PIXELS | PointFlag.COSMIC_RAY):
        return Reason.BAD_PIXELS if flags & PointFlag.BAD_PIXELS else Reason.COSMIC_RAY
    if on_star:
        # At one lobe of a dipole, the other is as strong and of the opposite sign.
        opposite = np.max(-np.sign(excess) * residuals.maps[worst]) / abs(excess)
        return Reason.DIPOLE if 0.5 < opposite < 1.5 or shift > max(shear, abs(sharpness)) else Reason.RESIDUAL
    if shift > max(shear, abs(sharpness)):
        return Reason.DIPOLE
    if sharpness > 0.5 * shear:
        return Reason.COSMIC_RAY if excess > 0 else Reason.BAD_PIXELS
    if excess < 0:
        return Reason.DARK
    return Reason.TRAIL if shear > 0.8 * abs(sharpness) else Reason.EXTENDED


def _gap_depths(source: Assessment) -> np.ndarray:
    """(epoch,): how far below the local sky a PSF flux may lie, in a gap between the stars of a crowd."""
    return source.site.confusion / source.site.psf_squares
