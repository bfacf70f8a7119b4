"""Is the series one that the method can do, and does its list of variables look like the sky?"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nn2.checks.doubt import Doubt, MeasuredSource
from nn2.model.reduction import SeriesHandle
from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import chi2_sigmas
from nn2.subtraction.clipping import SHAPE_FLOOR
from nn2.subtraction.fit import LEAST_STAMPS
from nn2.subtraction.series import Series
from nn2.subtraction.variables import on_stamps
from nn2.wording import counted, list_names

LEAST_FWHM_PX = 1.2
"""Below this, a star's image depends on where it falls in its pixel, which no kernel can match."""
LEAST_RADIUS_FWHM = 1.2
"""A kernel that is smaller, for an epoch's FWHM, lacks a tenth of that epoch's light."""
OUTSHINES = 2.0
"""A source's change over the flux of the best star."""
MOST_VARIABLE_SHARE = 0.5
"""Of the stamps. No field on the sky has so many variables."""
TOGETHER_CORRELATION = 0.95
LEAST_TOGETHER = 5
"""With fewer sources or epochs, unrelated curves look alike, or rest on one epoch, by chance."""
STEERING, STEERING_IF_CHANGED = 0.4, 0.15
"""Leverages of a galaxy's stamp with which it could hide a supernova."""
NOTABLE_SKY = 0.01
"""Less is a sliver at the rim of a field, and gets only a warning."""
LEAST_LONE = 3
ONE_FRAME_SHARE = 2 / 3
"""A frame that holds so much of a fault is its cause."""


def check_seeing(series: Series, names: Sequence[str]) -> list[Doubt]:
    """Whether the FWHM of the epochs is within the range of the kernels."""
    fwhm_px = np.array([psf.fwhm_px for psf in series.psfs])
    doubts = []
    if np.median(fwhm_px) < LEAST_FWHM_PX:
        sentence = (
            f"the FWHM is {np.median(fwhm_px):.1f} px, too sharp for the pixels, so bright stars may seem to vary. "
            "Compare the curves with those of stars that are as bright"
        )
        doubts.append(Doubt(sentence))
    too_wide = np.flatnonzero(LEAST_RADIUS_FWHM * fwhm_px > series.basis.radius).tolist()
    if too_wide:
        sentence = (
            f"a FWHM of up to {fwhm_px.max():.0f} px is too wide for kernels of radius {series.basis.radius} px. "
            f"Leave out {list_names([names[n] for n in too_wide])}, or raise kernel_radius_px"
        )
        doubts.append(Doubt(sentence))
    return doubts


def check_constant_stars(constant: np.ndarray, was_found: np.ndarray) -> list[Doubt]:
    """From (stamp,) masks of those that no variable is near, and of the stars that are candidates."""
    if constant.sum() < LEAST_STAMPS:
        sentence = (
            f"the flux scale rests on {counted(int(constant.sum()), 'constant source')}, and nothing would show it if "
            "they varied. Use frames that hold more stars"
        )
        return [Doubt(sentence)]
    if was_found.sum() >= LEAST_STAMPS and was_found.mean() > MOST_VARIABLE_SHARE:
        sentence = (
            f"{was_found.sum()} of the {len(was_found)} brightest sources seem to vary, so the frames are not on one "
            "flux scale. Check the flat field, the linearity and the filters"
        )
        return [Doubt(sentence)]
    return []


def check_faint_stars(flux_error: float, source: MeasuredSource, star_flux: float) -> list[Doubt]:
    """Whether a source outshines stars that fix the flux scale poorly. Its errors then rest on their noisy PSF."""
    is_scale_sound = flux_error < SHAPE_FLOOR
    if is_scale_sound or source.flux_range < OUTSHINES * star_flux:
        return []
    sentence = (
        f"source {source.id} outshines the stars, which fix the flux scale only to {flux_error:.1%} and the PSF no "
        "better, so its fluxes may be off by 5 to 10%. Use frames that hold brighter stars"
    )
    return [Doubt(sentence, (source.id,))]


def check_varying_together(found: Sequence[MeasuredSource], names: Sequence[str]) -> list[Doubt]:
    """Whether most candidates share one light curve, which is then the telescope's."""
    found = [source for source in found if _is_shown(source)]
    if len(found) < LEAST_TOGETHER or len(names) < LEAST_TOGETHER:
        return []
    flux = np.ma.masked_invalid([source.flux for source in found])
    shapes = (flux - flux.mean(1, keepdims=True)).filled(0)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    commonest = np.linalg.svd(shapes, full_matrices=False)[2][0]
    together = np.flatnonzero(np.abs(shapes @ commonest) > TOGETHER_CORRELATION).tolist()
    if len(together) < max(LEAST_TOGETHER, len(found) / 2):
        return []
    worst = int(np.argmax(np.abs(commonest)))
    if commonest[worst] ** 2 > ONE_FRAME_SHARE:
        advice = f"most of all in {names[worst]}. Look at that frame, and run without it"
    else:
        advice = "over many frames. Check the flat field, the linearity and the filters"
    sentence = f"{len(together)} of the {len(found)} candidates that it shows vary together, {advice}"
    return [Doubt(sentence, tuple(found[n].id for n in together))]


def check_single_epochs(found: Sequence[MeasuredSource], epochs: int) -> list[Doubt]:
    """Whether most of the candidates that one band shows were seen once. Flares are rarer; defects are not."""
    shown = [source for source in found if _is_shown(source)]
    lone = [source for source in shown if source.lone_epoch]
    if epochs < LEAST_TOGETHER or len(lone) < LEAST_LONE or 2 * len(lone) <= len(shown):
        return []
    ((worst, in_worst),) = Counter(source.lone_epoch for source in lone).most_common(1)
    if in_worst > ONE_FRAME_SHARE * len(lone):
        advice = f"{in_worst} of them on {worst}. Look at that frame, and run without it"
    else:
        advice = "and may be hits, warm pixels or asteroids. Look at their stamps; raw frames need their darks"
    sentence = f"{len(lone)} of the {len(shown)} candidates that it shows rest on one epoch each, {advice}"
    return [Doubt(sentence, tuple(source.id for source in lone))]


def _is_shown(source: MeasuredSource) -> bool:
    """Whether it varies in this band. Every band has a curve of a source that any one has found."""
    is_measured = np.isfinite(source.flux) & (source.error > 0)
    flux, weights = source.flux[is_measured], source.error[is_measured] ** -2.0
    if source.lone_epoch or len(flux) < 2:
        return bool(source.lone_epoch)
    chi2 = weights @ (flux - np.average(flux, weights=weights)) ** 2
    return bool(chi2_sigmas(chi2, len(flux) - 1) > UNLIKELY_SIGMAS)


def check_searched_sky(planned: Sequence[SeriesHandle], lost: Sequence[SeriesHandle]) -> list[str]:
    """A sentence for each band that has lost a notable part of its sky, from the series that were meant to be."""
    sentences = []
    for band in sorted({handle.band for handle in lost}):
        own = [handle for handle in lost if handle.band == band]
        lost_px = sum(math.prod(handle.patch.core.shape) for handle in own)
        share = lost_px / sum(math.prod(handle.patch.core.shape) for handle in planned if handle.band == band)
        if share >= NOTABLE_SKY:
            sentences.append(
                f"Band {band}: {share:.0%} of the sky was not searched, since it has too few stars to subtract "
                f"({list_names([handle.patch.name for handle in own])}). A larger patch_px helps."
            )
    return sentences


def check_empty_list(suspects: np.ndarray) -> list[Doubt]:
    """For a series in which nothing was found: from the (place, 2) x and y on the grid where something may hide."""
    if not len(suspects):
        return []
    places = list_names([f"({x:.0f}, {y:.0f})" for x, y in suspects.tolist()])
    sentence = (
        "nothing was found, but so few stars fix the kernels that a variable could hide in the bright light at pixel "
        f"{places}. Give its position with --target or --at-pixel"
    )
    return [Doubt(sentence)]


def hiding_places(series: Series, leverage: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(place, 2): galaxies that steer the kernels, or on which a change was seen and not accepted.

    Parameters
    ----------
    series
        With its stamps, and the variables that were set free on them.
    leverage : ndarray, shape (stamp,)
        Of the stamps.
    residuals : ndarray, shape (detection, 2)
        Those that were rejected as what the kernels may leave of constant light.
    """
    from_stars = np.linalg.norm(series.stamps[:, None] - series.coadd.stars, axis=2)
    is_galaxy = np.all(from_stars > series.coadd.fwhm_px, 1)
    changes = np.vstack([series.variables, residuals])
    has_changed = on_stamps(changes, series.stamps, series.basis).any(0)
    return series.stamps[is_galaxy & (leverage > np.where(has_changed, STEERING_IF_CHANGED, STEERING))]
