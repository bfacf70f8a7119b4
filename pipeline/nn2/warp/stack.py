"""Combine a night's exposures into one epoch.

Each exposure has one weight, so the stack's PSF is the same mixture of theirs wherever the same chips contribute.
`nn2.psf.uniform` sees to the rest.
Leaving out a pixel changes that mixture, so on a star it is done only when keeping the pixel would be worse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nn2.characterise.mesh import sample
from nn2.model.flags import FILLED, PixelFlag
from nn2.model.frame import Epoch
from nn2_kernels.stacking import accumulate, mean_of_others

OUTLIER_SIGMAS = 5.0
LEAST_MISMATCH = 0.15
"""Of a star's height. Exposures of equal seeing still differ in elongation, registration and transparency."""
HARMLESS_SIGMAS = 1.0
"""A flagged pixel is left out if the change of PSF alters the stack there by less than this."""
NOISE_PEAK_SIGMAS = 2.5
"""The highest of some tens of pixels of blank sky."""
FLAGGED_SHARE = 0.25
"""A pixel of the stack counts as filled when filled values hold this much of its weight."""

_NO_DATA = np.uint8(PixelFlag.NO_DATA)


@dataclass(frozen=True)
class Exposure:
    """The chips of one exposure as one image."""

    image: Epoch
    covered: np.ndarray
    weight: np.float32
    """Relative to the night's other exposures."""

    @cached_property
    def variance(self) -> np.ndarray:
        """Flat."""
        return np.ravel(self.image.variance)


@dataclass(frozen=True)
class Night:
    """A stack, and what it was made of."""

    mean: Epoch
    exposures: Sequence[Exposure] = ()
    used: Sequence[np.ndarray] = ()
    """For each exposure, its pixels that went into the mean."""


def _sums(night: Sequence[Exposure], used: Sequence[np.ndarray]) -> np.ndarray:
    """Flat rows of weight, weighted pixels and the variance of those, over the exposures used at each pixel."""
    sums = np.zeros((3, used[0].size), np.float32)
    for exposure, where in zip(night, used, strict=True):
        accumulate(np.ravel(exposure.image.pixels), exposure.variance, where.ravel(), exposure.weight, sums)
    return sums


def combine(exposures: Sequence[Sequence[Epoch]]) -> Night:
    """Average the exposures of a night, without their outliers.

    Parameters
    ----------
    exposures
        Each given as its chips, all warped onto one box.

    Returns
    -------
    Night
        With their weighted mean, on the same box and flux scale.
    """
    chips = [[chip for chip in each if np.any(_has_data(chip))] for each in exposures]
    chips = [each for each in chips if each]
    if not chips:
        return Night(next(chip for each in exposures for chip in each))
    night = _weighted([_join(each) for each in chips])
    clean = [np.equal(exposure.image.mask, 0) for exposure in night]
    clean_sums = _sums(night, clean)
    mask = _seams([chip for each in chips for chip in each])
    used = [_choose(exposure, own, clean_sums, night, mask) for exposure, own in zip(night, clean, strict=True)]
    return Night(_mean(night, used, mask), night, used)


def _join(chips: Sequence[Epoch]) -> Epoch:
    """Where chips overlap, which they do only by an error of registration, the later one wins."""
    if len(chips) == 1:
        return chips[0]
    planes = np.array(chips[0].pixels), np.array(chips[0].variance), np.array(chips[0].mask)
    covered = [_has_data(chip) for chip in chips]
    for chip, where in zip(chips[1:], covered[1:], strict=True):
        for plane, values in zip(planes, (chip.pixels, chip.variance, chip.mask), strict=True):
            np.copyto(plane, values, where=where)
    areas = np.array([np.count_nonzero(where) for where in covered])
    fwhm_px = float(np.average([chip.fwhm_px for chip in chips], weights=areas))
    return Epoch(*planes, fwhm_px, _gain(chips, areas / areas.sum()))


def _gain(images: Sequence[Epoch], shares: np.ndarray) -> float | None:
    if any(image.gain is None for image in images):
        return None
    return float(1 / np.sum(shares / np.array([image.gain for image in images], float)))


def _weighted(images: Sequence[Epoch]) -> list[Exposure]:
    """Weight by the inverse variance of a faint star's flux."""
    covered = [_has_data(image) for image in images]
    typical = np.array(
        [np.median(sample(np.asarray(image.variance), np.asarray(image.mask))) for image in images], float
    )
    weights = 1 / (typical * np.array([image.fwhm_px for image in images]) ** 2)
    weights = (weights / weights.sum()).astype(np.float32)
    return [Exposure(*each) for each in zip(images, covered, weights, strict=True)]


class _Others:
    """The mean of the clean pixels of all exposures but one: NaN where there are none."""

    def __init__(self, exposure: Exposure, clean: np.ndarray, sums: np.ndarray, night: Sequence[Exposure]) -> None:
        self.own, self.clean, self.sums = exposure, clean, sums
        planes = np.ravel(exposure.image.pixels), exposure.variance, clean.ravel()
        self.pixels, self.is_exceeded = mean_of_others(*planes, exposure.weight, sums, OUTLIER_SIGMAS)
        ratios = np.array([other.image.fwhm_px for other in night]) / exposure.image.fwhm_px
        self.mismatch = float(np.maximum(ratios, 1 / ratios).max() ** 2 - 1 + LEAST_MISMATCH)
        self.reach = _disc(max(other.image.fwhm_px for other in night), clean.shape[1])

    def weight(self, at: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.pixels[at]), np.nan, self.sums[0, at] - self.own.weight * self.clean.take(at))

    def variance(self, at: np.ndarray) -> np.ndarray:
        own = self.clean.take(at) * self.own.weight**2 * self.own.variance.take(at)
        return np.maximum(self.sums[2, at] - own, 0) / self.weight(at) ** 2

    def psf_error(self, at: np.ndarray) -> np.ndarray:
        """How far the exposure may differ from the others at these flat indices, just by its seeing."""
        highest = np.zeros(at.size, np.float32)
        for offset in self.reach:
            np.fmax(highest, self.pixels.take(at + offset, mode="clip"), out=highest)
        return self.mismatch * np.maximum(highest - NOISE_PEAK_SIGMAS * np.sqrt(self.variance(at)), 0)


def _choose(
    exposure: Exposure, clean: np.ndarray, sums: np.ndarray, night: Sequence[Exposure], mask: np.ndarray
) -> np.ndarray:
    """The pixels of one exposure that go into the stack. Stars that lose an outlier are flagged in `mask`."""
    others = _Others(exposure, clean, sums, night)
    outliers = _outliers(exposure.image, others)
    doubtful = exposure.covered & ~clean
    for offset in _disc(exposure.image.fwhm_px, clean.shape[1], sparse=False):  # a trail's wings are below the limit
        doubtful.put(outliers + offset, True, mode="clip")

    def is_harmless(at: np.ndarray) -> np.ndarray:
        share = exposure.weight / (exposure.weight + others.weight(at))
        return share * others.psf_error(at) < HARMLESS_SIGMAS * np.sqrt(others.variance(at))

    at = np.flatnonzero(doubtful)
    used = exposure.covered.copy()
    used.put(at[is_harmless(at)], False)
    used.put(outliers, False)
    mask.ravel()[outliers[~is_harmless(outliers)]] |= np.uint8(PixelFlag.COSMIC_RAY)
    return used


def _outliers(image: Epoch, others: _Others) -> np.ndarray:
    """Flat indices. Of two exposures that disagree, the one further from the sky is wrong."""
    at = np.flatnonzero(others.is_exceeded)
    expected = others.pixels.take(at)
    variance = others.own.variance.take(at) + others.variance(at) + 2 * np.maximum(expected, 0) / (image.gain or np.inf)
    # A star too faint to show in the others may still show in a much sharper exposure.
    hidden = (others.mismatch - LEAST_MISMATCH) * np.sqrt(others.variance(at)) * NOISE_PEAK_SIGMAS
    limit = OUTLIER_SIGMAS * np.sqrt(variance) + others.psf_error(at) + hidden
    at = at[np.abs(np.take(image.pixels, at) - expected) > limit]
    # Beside a saturated core or an edge, the others do not show how high the star is.
    for offset in others.reach:
        is_blind = np.isnan(others.pixels.take(at + offset, mode="clip"))
        at = at[~(is_blind & (others.pixels.take(at) ** 2 > OUTLIER_SIGMAS**2 * others.variance(at)))]
    return at


def _disc(radius: float, width: int, sparse: bool = True) -> np.ndarray:
    """Flat offsets within a radius; if `sparse`, only about fifty of them."""
    reach = int(np.ceil(radius))
    steps = np.unique(np.rint(np.linspace(-reach, reach, 9 if sparse else 2 * reach + 1)).astype(int))
    return np.add.outer(steps * width, steps)[np.hypot(steps[:, None], steps) <= reach]


def _mean(night: Sequence[Exposure], used: Sequence[np.ndarray], mask: np.ndarray) -> Epoch:
    weight, totals, variances = _sums(night, used).reshape(3, *mask.shape)
    empty = weight == 0
    weight[empty] = 1
    pixels, variance = totals / weight, variances / weight
    variance /= weight
    variance[empty] = variance.max()
    filled_weight = np.zeros(mask.size, np.float32)
    for exposure, where in zip(night, used, strict=True):
        at = np.flatnonzero(where & (exposure.image.mask != 0))
        flags = np.take(exposure.image.mask, at)
        filled_weight[at] += exposure.weight * (flags & FILLED != 0)
        is_filled = filled_weight[at] > FLAGGED_SHARE * weight.take(at)
        mask.ravel()[at] |= np.where(is_filled, flags, flags & ~np.uint8(FILLED))
    mask[empty] = _NO_DATA
    images, weights = [exposure.image for exposure in night], np.array([exposure.weight for exposure in night], float)
    fwhm_px = float(np.sum(weights / np.array([image.fwhm_px for image in images]) ** 2) ** -0.5)
    return Epoch(pixels, variance, mask, fwhm_px, _gain(images, weights**2))


def _seams(chips: Sequence[Epoch]) -> np.ndarray:
    """A mask with SEAM on both sides of every chip's edge that has data on both sides."""
    covered = [_has_data(chip) for chip in chips]
    anywhere = np.logical_or.reduce(covered)
    seam = np.zeros(anywhere.shape, bool)
    for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        changes = np.zeros(anywhere[first].shape, bool)
        for where in covered:
            changes |= where[first] != where[second]
        changes &= anywhere[first] & anywhere[second]
        seam[first] |= changes
        seam[second] |= changes
    return seam * np.uint8(PixelFlag.SEAM)


def _has_data(image: Epoch) -> np.ndarray:
    return np.asarray(image.mask) & _NO_DATA == 0
