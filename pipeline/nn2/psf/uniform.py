"""Give a night's stack one PSF, although its exposures cover different pixels.

Where an exposure is missing, at a dithered edge or in a gap between chips, the mean of the others has another mixture
of seeings, which no smooth kernel could follow. So each such region is filtered to the mixture that most of the patch
has. That leaves the rest of the stack as sharp and as deep as it can be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import fft

from nn2.errors import FitError
from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from nn2.psf.profile import Moffat
from nn2.warp.stack import Night, combine

PSF_STARS = 30
HARMLESS_MISMATCH = 0.003
"""The RMS difference of two PSFs over that of one. Kernels leave more than this of any star."""
MOST_MISMATCH = 0.03
"""A region that no filter brings nearer than this is too blurred to be sharpened, and is left out."""
FAINTEST_MODE = 0.005
"""Modes in which a PSF has less than this share of its flux are not known, and are not amplified. That leaves room to
make up for an exposure whose seeing is a third better than the others'."""
_BLOCK_PX, _MARGIN_FWHM = 128, 5
_SAMPLE_STEP_PX = 8


@dataclass(frozen=True)
class _Filter:
    """Takes one mixture of the exposures' PSFs to another."""

    transfer: np.ndarray | None
    """Over the modes of a block with its margin. None if the two cannot be matched."""
    noise_factor: float
    """On the variance of a star's flux."""


def stack_with_one_psf(exposures: Sequence[Sequence[Epoch]]) -> Epoch:
    """The mean of `nn2.warp.stack.combine`, with the same PSF in all its pixels.

    Parameters
    ----------
    exposures
        Each given as its chips, all warped onto one box.
    """
    night = combine(exposures)
    if len(night.exposures) < 2:
        return night.mean
    covered = np.array([exposure.covered for exposure in night.exposures])  # (exposure, y, x)
    usual = _commonest(covered[:, ::_SAMPLE_STEP_PX, ::_SAMPLE_STEP_PX].reshape(len(covered), -1))
    is_odd = covered.any(axis=0) & np.any(covered != usual[:, None, None], axis=0)
    if not is_odd.any():
        return night.mean
    mixer = _Mixer(night, usual)
    height, width = is_odd.shape
    for top, left in product(range(0, height, _BLOCK_PX), range(0, width, _BLOCK_PX)):
        block = Box(left, top, min(left + _BLOCK_PX, width), min(top + _BLOCK_PX, height))
        rows, columns = np.nonzero(is_odd[block.slices])
        for members, at in _mixtures(covered[:, rows + top, columns + left]):
            mixer.correct(members, block, rows[at], columns[at])
    return mixer.result


def _mixtures(covered: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set of exposures that occurs in (exposure, pixel), and the pixels that have it."""
    codes = np.ascontiguousarray(np.packbits(covered, axis=0).T)
    _, firsts, labels = np.unique(codes.view(f"V{codes.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return [(covered[:, first], np.flatnonzero(labels == label)) for label, first in enumerate(firsts)]


def _commonest(covered: np.ndarray) -> np.ndarray:
    """(exposure,): the set that has most of the pixels with data; all, if the sample misses them."""
    mixtures = [(len(at), members) for members, at in _mixtures(covered) if members.any()]
    return max(mixtures, key=lambda each: each[0])[1] if mixtures else np.ones(len(covered), bool)


class _Mixer:
    """Corrects a stack, region by region."""

    def __init__(self, night: Night, usual: np.ndarray) -> None:
        mean = night.mean
        self._pixels, self._variance, self._mask = np.array(mean.pixels), np.array(mean.variance), np.array(mean.mask)
        self.result = replace(mean, pixels=self._pixels, variance=self._variance, mask=self._mask)
        self._night, self._usual = night, usual
        self._weights = np.array([exposure.weight for exposure in night.exposures])
        self._margin = round(_MARGIN_FWHM * max(exposure.image.fwhm_px for exposure in night.exposures))
        self._side = fft.next_fast_len(_BLOCK_PX + 2 * self._margin, real=True)
        self._spectra = np.array([self._spectrum(image) for image in _psf_images(night)])
        self._filters: dict[bytes, _Filter | None] = {}

    def correct(self, members: np.ndarray, block: Box, rows: np.ndarray, columns: np.ndarray) -> None:
        """Correct those pixels of a block that just these exposures cover."""
        if members.tobytes() not in self._filters:
            self._filters[members.tobytes()] = self._filter(members)
        needed = self._filters[members.tobytes()]
        if needed is None:
            return
        at = rows + block.y0, columns + block.x0
        if needed.transfer is None:
            self._pixels[at], self._mask[at] = 0, PixelFlag.NO_DATA
            return
        # The same exposures beyond the region too, so that a star on its border is filtered whole.
        x0, y0 = block.x0 - self._margin, block.y0 - self._margin
        mean = self._mean_of(members, Box(x0, y0, x0 + self._side, y0 + self._side))
        change = fft.irfft2(fft.rfft2(mean) * (needed.transfer - 1), mean.shape)
        self._pixels[at] += change[rows + self._margin, columns + self._margin]
        self._variance[at] *= needed.noise_factor

    def _filter(self, members: np.ndarray) -> _Filter | None:
        """None if the mixture is the usual one, as nearly as matters."""
        own, wanted = (np.average(self._spectra, 0, self._weights * each) for each in (members, self._usual))
        if _mismatch(own, wanted) < HARMLESS_MISMATCH:
            return None
        transfer = (wanted * own.conj() + FAINTEST_MODE**2) / (np.abs(own) ** 2 + FAINTEST_MODE**2)
        if _mismatch(transfer * own, wanted) > MOST_MISMATCH:
            return _Filter(None, 1.0)
        noise_factor = np.sum(np.abs(transfer * wanted) ** 2) / np.sum(np.abs(wanted) ** 2)
        return _Filter(transfer.astype(np.complex64), float(noise_factor))

    def _mean_of(self, members: np.ndarray, box: Box) -> np.ndarray:
        total, weight = np.zeros((2, *box.shape), np.float32)
        for n in np.flatnonzero(members).tolist():
            own_weight = self._weights[n] * box.cut(self._night.used[n])
            total += own_weight * box.cut(self._night.exposures[n].image.pixels)
            weight += own_weight
        return np.divide(total, weight, out=box.cut(self._night.mean.pixels), where=weight > 0)

    def _spectrum(self, psf: np.ndarray) -> np.ndarray:
        """Of unit flux, with its centre at the origin."""
        padded = Box.around(len(psf) // 2, len(psf) // 2, self._side).cut(psf)
        return fft.rfft2(fft.ifftshift(padded / padded.sum()))


def _psf_images(night: Night) -> list[np.ndarray]:
    """Each exposure's PSF, from the stack's stars. If one has none of those, the seeings must do for all."""
    images = [exposure.image for exposure in night.exposures]
    try:
        stars = make_coadd([night.mean]).stars
        return [fit_psf(image, stars, PSF_STARS).modes[0] for image in images]
    except FitError:
        size = 2 * round(_MARGIN_FWHM * max(image.fwhm_px for image in images)) + 1
        return [Moffat(image.fwhm_px).image(size) for image in images]


def _mismatch(spectrum: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(spectrum - wanted) / np.linalg.norm(wanted))
