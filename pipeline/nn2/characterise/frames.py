"""Characterise one frame: subtract its sky, mend its defects, and measure its noise, sources and seeing."""

import logging

import numpy as np

from nn2.characterise.few_counts import has_few_counts, sky_moments
from nn2.characterise.fill import fill_defects, give_up_wide_holes
from nn2.characterise.lines import flag_lines, striped_share
from nn2.characterise.mesh import has_data, sample
from nn2.characterise.noise import checked_gain, sky_noise
from nn2.characterise.saturation import flag_saturation
from nn2.characterise.sky import sky_model
from nn2.characterise.sources import find_sources, first_look
from nn2.characterise.spots import flag_cosmic_rays, flag_dead
from nn2.characterise.steps import levelled
from nn2.errors import InputError
from nn2.model.flags import PixelFlag
from nn2.model.frame import CleanFrame, Frame, FrameSummary, Hits
from nn2.numerics.statistics import median

log = logging.getLogger(__name__)

LEAST_SIDE_PX = 24
"""Room for one star and some sky."""
MOST_STRIPES = 0.04
"""Of the columns or rows. A poor CCD has jumps at one in a hundred."""
PROVISIONAL_FWHM_PX = 3.0
"""For filling dead columns before the stars that they cut can be measured."""
_NOISE_RANGE = 1e-14, 1e14


def characterise(frame: Frame, sky_box_px: int | None = None) -> CleanFrame:
    """Measure a frame's sky, noise, seeing and sources, and mend its small defects.

    Parameters
    ----------
    frame
        Detrended. It is left unchanged.
    sky_box_px
        Mesh of the sky model. Default: from the seeing and the hosts.

    Returns
    -------
    CleanFrame
        Pixels without the sky, the sky's variance and the mask, all (y, x) and in the frame's unit; and the summary.

    Raises
    ------
    InputError
        If the frame is starless or unusable.
    """
    name, raw, mask = (
        frame.name,
        np.ascontiguousarray(frame.pixels, np.float32),
        np.array(frame.mask, np.uint8, order="C"),
    )
    _check_size(name, mask)
    level = levelled(raw, mask)
    model = sky_model(level, mask, sky_box_px)
    sky = float(median(sample(model, mask)))
    pixels = np.subtract(level, model, out=model)
    if mask.any():
        pixels *= has_data(mask)

    noise = sky_noise(frame, pixels, mask)
    if noise is None:
        raise InputError(name, "has no measurable noise: it is blank, saturated or a model. Check how it was made.")
    variance, sigma = noise.variance, noise.typical
    if not _NOISE_RANGE[0] < sigma < _NOISE_RANGE[1]:
        raise InputError(
            name, f"has a noise of {sigma:.1e}, beyond what single precision can square. Rescale its pixels."
        )
    if has_few_counts(raw, mask):  # there is no read noise, or the zeros would not be exact
        mean, spread = sky_moments(raw, mask)
        gain = frame.meta.gain or (mean / spread if spread > 0 else None)
    else:
        _check_stripes(name, pixels)
        gain = checked_gain(name, frame.meta, sky, sigma)
    saturation = flag_saturation(name, raw, pixels, mask, frame.meta.saturation, sky, sigma)

    flag_lines(pixels, mask, sigma, sky)
    flag_dead(pixels, mask, noise)
    give_up_wide_holes(mask)
    fill_defects(pixels, variance, mask, PROVISIONAL_FWHM_PX)
    stars = first_look(pixels, variance, mask)
    if stars is None:
        raise _starless(name)
    flag_cosmic_rays(pixels, mask, noise, stars, gain)
    struck = np.flatnonzero(mask == np.uint8(PixelFlag.COSMIC_RAY))
    observed = pixels.ravel()[struck]
    rough_fwhm_px = float(np.median(stars.size))
    fill_defects(pixels, variance, mask, rough_fwhm_px)
    is_filled = mask.ravel()[struck] == PixelFlag.COSMIC_RAY

    found = find_sources(pixels, variance, mask, rough_fwhm_px, gain)
    if found is None:
        raise _starless(name)
    sources, fwhm_px = found
    log.info("%s: sky %.5g, noise %.3g, FWHM %.2f px, %d sources", name, sky, sigma, fwhm_px, sources.x.size)
    summary = FrameSummary(
        name, raw.shape, frame.meta, sources, fwhm_px, sky, sigma, gain, saturation, level is not raw
    )
    return CleanFrame(pixels, variance, mask, summary, Hits(struck[is_filled], observed[is_filled]))


def _check_size(name: str, mask: np.ndarray) -> None:
    count = np.count_nonzero(has_data(mask))
    if min(mask.shape) < LEAST_SIDE_PX or count < LEAST_SIDE_PX**2:
        raise InputError(
            name,
            f"is {mask.shape[1]}×{mask.shape[0]} pixels, {count} of them with data, and measuring the sky needs "
            f"{LEAST_SIDE_PX}×{LEAST_SIDE_PX}. Use a larger cut-out.",
        )


def _check_stripes(name: str, pixels: np.ndarray) -> None:
    share = striped_share(pixels)
    if share > MOST_STRIPES:
        raise InputError(
            name,
            f"is covered in stripes: the sky jumps at {share:.0%} of its columns or rows. Check its read-out and bias.",
        )


def _starless(name: str) -> InputError:
    return InputError(name, "has no stars, only noise and defects. Perhaps it was cloudy, or the shutter closed.")
