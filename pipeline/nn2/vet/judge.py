"""Locate each peak among its neighbours, and measure it."""

from dataclasses import replace

import numpy as np

from nn2.detect.bumps import lasting_sigmas
from nn2.detect.peaks import Peaks
from nn2.numerics.chance import SUSPECT_SIGMAS, UNLIKELY_SIGMAS
from nn2.numerics.statistics import best_of_sigmas, chi2_sigmas
from nn2.photometry.covariance import error_terms
from nn2.photometry.neighbours import neighbours_of
from nn2.photometry.pairs import Pairs, measure_pairs
from nn2.photometry.photometer import Photometer, Site
from nn2.photometry.position import Points, fit_points, paper_position
from nn2.photometry.shape import SURROUNDINGS_FWHM
from nn2.photometry.source import Assessment, first_look, reweigh, without_neighbours
from nn2.photometry.variation import Variation, variation_of
from nn2.psf.reach import BLEND_FWHM, SAME_SOURCE_FWHM
from nn2.vet.detection import Detection, Features
from nn2.vet.features import masked_reason, measure_features
from nn2.vet.verdict import give_verdicts

ONE_CAUSE = 0.8
"""Two peaks whose light curves correlate this well, with no dip between them, are parts of one residual."""


def vet_peak(
    photometer: Photometer, peaks: Peaks, index: int, bumps: np.ndarray, threshold: float, optimal: bool
) -> Detection | None:
    """Fit the position of one peak, measure its variation and its features, and judge it by itself.

    Parameters
    ----------
    photometer
        Of the series.
    peaks
        All of the series: neighbours are fitted together.
    index
        Of the one to judge.
    bumps : ndarray, shape (bump, epoch)
        The shapes in time to try.
    threshold
        Least significance of a candidate, in Gaussian sigmas.
    optimal
        If false, the position is fitted as in the paper.

    Returns
    -------
    Detection or None
        None if the peak turns out to be part of a stronger one.
    """
    x, y = peaks.xy[index].tolist()
    site = photometer.look(x, y)
    pairs = measure_pairs(photometer, site, site.noise)
    if not pairs.measured.any():
        return _unmeasured(site, len(bumps))
    points = _fit_with_neighbours(photometer, site, pairs, peaks, index)
    if points is None:
        return None
    source = _look_at(photometer, site, pairs, points, is_centred=not peaks.is_fixed[index])
    if not source.pairs.measured.any():
        return _unmeasured(source.site, len(bumps))
    variation = variation_of(source)
    companion = _companion(photometer, source, threshold) if variation.sigmas > threshold else None
    best_sigmas = np.abs(np.r_[variation.sigmas, variation.along(bumps)]).max()
    if best_sigmas > UNLIKELY_SIGMAS:  # what is weaker makes no candidate, and less weight cannot bring it back
        source = reweigh(photometer, source)
        variation = variation_of(source)
    peak_epoch = _peak_epoch(source, variation)
    rest = _without_epoch(source, peak_epoch)
    bump_pulls = np.array([variation.along(bumps), rest.along(bumps)])
    of_bumps, rest_of_bumps = lasting_sigmas(np.max(bump_pulls**2, axis=1, initial=0), 1, len(bumps)).tolist()
    rest_sigmas = max(float(chi2_sigmas(rest.chi2, rest.epochs - 1)), rest_of_bumps)
    stands_out = source.misshapen.any() or variation.single_chi2[peak_epoch] >= (2 * SUSPECT_SIGMAS) ** 2
    is_lone = variation.epochs <= 2 or (stands_out and rest_sigmas < SUSPECT_SIGMAS)
    detection = Detection(
        x=source.site.x,
        y=source.site.y,
        significance=max(variation.sigmas, of_bumps),
        epoch=peak_epoch if is_lone else -1,
        flux=float(source.first.excess[peak_epoch]),
        peak_epoch=peak_epoch,
        rest_sigmas=rest_sigmas,
        features=measure_features(photometer, source, points, pairs, threshold),
        bump_pulls=bump_pulls,
        companion=companion,
    )
    (judged,) = give_verdicts([detection], threshold)
    if optimal or judged.reason:
        return judged
    x, y = paper_position(photometer, source.site)
    return replace(judged, x=x, y=y)


def _companion(photometer: Photometer, source: Assessment, threshold: float) -> tuple[float, float] | None:
    """Where a point source beside this one would vary significantly, beyond what an error of the PSF leaves."""
    residuals, used = source.first, source.pairs.measured
    chi2 = (residuals.maps / np.hypot(residuals.sigma, source.tolerance / 2)[:, None])[used] ** 2  # (epoch, pixel)
    sigmas = np.maximum(chi2_sigmas(chi2.sum(0), used.sum() - 1), best_of_sigmas(chi2.max(0), used.sum()))
    if used.sum() < 3 or sigmas.max() < threshold or source.site.saturation_near.any():
        return None
    dy, dx = np.argwhere(photometer.radius_fwhm < SURROUNDINGS_FWHM)[sigmas.argmax()] - photometer.space.size // 2
    return source.site.x + float(dx), source.site.y + float(dy)


def _unmeasured(site: Site, bumps: int) -> Detection:
    reason = str(masked_reason(site))
    return Detection(site.x, site.y, 0.0, reason, features=Features(if_faint=reason), bump_pulls=np.zeros((2, bumps)))


def _look_at(photometer: Photometer, site: Site, pairs: Pairs, points: Points, is_centred: bool) -> Assessment:
    """At the first of the points, without the others."""
    shift = points.offsets[0]
    if np.hypot(*shift) > 2 * photometer.fwhm_px:  # there is no peak here, only a slope
        shift = np.zeros(2)
    others = Points(points.offsets[1:] - shift, points.flux[1:])
    if len(others.offsets) or np.abs(shift).max() > 1:
        site = photometer.look(site.x + shift[0], site.y + shift[1])
        return first_look(photometer, *without_neighbours(photometer, site, pairs, others), is_centred=is_centred)
    # Within a pixel the filters are the same, and only their phase changes.
    phase = photometer.space.phase(*shift)
    site = replace(site, x=site.x + shift[0], y=site.y + shift[1], images=site.images * phase, sky=site.sky * phase)
    moved = replace(pairs, sums=pairs.sums * phase, sky_share=pairs.sky_share * phase.conj())
    return first_look(photometer, site, pairs=moved, is_centred=is_centred)


def _fit_with_neighbours(photometer: Photometer, site: Site, pairs: Pairs, peaks: Peaks, index: int) -> Points | None:
    """The peak, and then the neighbours that prove to be other sources."""
    members = [index, *neighbours_of(peaks.xy, index, photometer.fwhm_px, peaks.chi2 > peaks.chi2[index])]
    while True:
        # The strongest is fitted first, so that no wing of it is taken for a source.
        order = np.lexsort((np.array(members), -peaks.chi2[members]))
        rows = np.array(members)[order]
        starts = peaks.xy[rows] - (site.x, site.y)
        fitted = fit_points(pairs, photometer.space, starts, photometer.fwhm_px, move=~peaks.is_fixed[rows])
        extra = _superfluous(photometer, site, pairs, fitted)
        if extra is None:
            back = np.argsort(order)
            return Points(fitted.offsets[back], fitted.flux[back])
        if order[extra] == 0:
            return None
        del members[order[extra]]


def _superfluous(photometer: Photometer, site: Site, pairs: Pairs, points: Points) -> int | None:
    """The weakest point that is not a source apart from a stronger one."""
    laplacian = pairs.laplacian
    products = points.flux @ laplacian @ points.flux.T
    singles = (points.flux @ laplacian) ** 2 / np.maximum(np.diag(laplacian), 1e-30)
    lone = (singles.max(1) > ONE_CAUSE**2 * np.diag(products)) & (pairs.measured.sum() > 3)
    coadd, (height, width) = photometer.series.coadd.image, photometer.series.shape
    for weak in range(len(products) - 1, 0, -1):
        for strong in range(weak):
            ends = points.offsets[[weak, strong]] + (site.x, site.y)
            distance = np.hypot(*(ends[0] - ends[1])) / photometer.fwhm_px
            x, y = np.rint(np.vstack([ends, ends.mean(0)])).astype(int).T
            first, second, between = coadd[y.clip(0, height - 1), x.clip(0, width - 1)]
            alike = products[weak, strong] ** 2 > ONE_CAUSE**2 * products[weak, weak] * products[strong, strong]
            # Two flares side by side in one epoch are far less likely than one streak.
            joined = between > 0.9 * min(first, second) or lone[weak]
            if distance < SAME_SOURCE_FWHM or (distance < BLEND_FWHM and alike and joined):
                return weak
    return None


def _peak_epoch(source: Assessment, variation: Variation) -> int:
    """The epoch that stands out most; of two, the brighter."""
    pulls = source.first.excess / source.first.sigma
    if variation.epochs <= 2:
        return int(np.argmax(pulls))
    return int(np.argmax(np.abs(pulls) if source.misshapen.any() else variation.single_chi2))


def _without_epoch(source: Assessment, epoch: int) -> Variation:
    """The variation of the other epochs. A part of a flare shows in them, through the errors of its kernels."""
    used = source.pairs.measured
    others = used & (np.arange(len(used)) != epoch)
    calibration = source.site.calibration
    echo = calibration.margin * calibration.psf_tolerances * np.ptp(source.flux[used]) * np.ones(len(used))
    return Variation.of(source.flux, error_terms(source, at_worst=True).if_constant + np.diag(echo**2), others)
