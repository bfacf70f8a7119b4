"""From the maps of variation to a list of places that may vary."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import sep
from scipy import ndimage
from scipy.spatial import KDTree

from nn2.detect.bumps import lasting_sigmas
from nn2.detect.maps import Maps
from nn2.errors import FitError
from nn2.model.grid import Box
from nn2.numerics.statistics import best_of_sigmas, chi2_sigmas, vertex_offset
from nn2_kernels.bumps import add_bumps
from nn2_kernels.convolve import STRIP

MARGIN_SIGMAS = 0.8
"""The maps use Gaussian filters at whole pixels. They are cut this much lower, and the exact filter decides."""
STANDOUT_SIGMAS, MOST_STANDOUTS = 4.0, 6
"""Noise makes one epoch in 16,000 stand out so far. No epoch counts for more in a bump, so no hit can make one."""
SAMPLES_PER_FWHM = 2
"""A filtered map is wider than the PSF. Between so many samples, a peak loses 4% of its height at most."""


@dataclass(frozen=True)
class Peaks:
    """Those of one series. Each array has a row for each peak."""

    xy: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    """On the patch."""
    chi2: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Of the variation, against the noise of the sky."""
    rest_sigmas: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The significance without the epochs that stand out."""
    standouts: np.ndarray = field(default_factory=lambda: np.zeros((0, MOST_STANDOUTS), int))
    """The indices of those, padded with −1."""
    is_lasting: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """A bump in time shows there."""
    is_fixed: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """Nothing else does, so the bump's position is better than any that this band could give."""

    def __len__(self) -> int:
        return len(self.xy)

    @staticmethod
    def joined(parts: Sequence["Peaks"]) -> "Peaks":
        return Peaks(*(np.concatenate([getattr(p, each.name) for p in (Peaks(), *parts)]) for each in fields(Peaks)))


def find_peaks(maps: Maps, block: Box, threshold: float) -> Peaks:
    """The places of a block whose flux varies in one band, with either sign: by their χ², or in a single epoch."""
    least = threshold - MARGIN_SIGMAS
    # Either test needs at least this χ², so the logarithms are taken of few pixels.
    may_vary = maps.chi2 > maps.dof + least * np.sqrt(2 * maps.dof)
    may_flare = maps.largest_chi2 > least**2
    near = np.nonzero(may_vary | may_flare)
    dof = maps.dof[near]
    sigmas = np.maximum(chi2_sigmas(maps.chi2[near], dof), best_of_sigmas(maps.largest_chi2[near], dof + 1))
    # The floor flattens the top of a bright variable, so its peak is taken from the plain statistic.
    image = np.zeros(block.shape, np.float32)
    image[near] = np.where(sigmas > least, np.sqrt(maps.plain_chi2[near]), 0)
    if not image.any():
        return Peaks()
    sep.set_extract_pixstack(max(300_000, image.size + 1))
    sep.set_sub_object_limit(4096)
    try:
        found = sep.extract(image, 1.0, minarea=1, filter_kernel=None, deblend_cont=1e-3, clean=False)
    except Exception as error:  # sep has no class for its overflows
        raise FitError(f"the differences near ({block.x0}, {block.y0}) are too ragged to search: {error}") from None
    x, y = found["xpeak"], found["ypeak"]
    epoch_chi2 = maps.pulls[:, y, x].T ** 2  # (peak, epoch)
    rest_sigmas, standouts = _standouts(epoch_chi2, maps.chi2[y, x], maps.dof[y, x])
    return Peaks(
        xy=np.c_[x + block.x0, y + block.y0].astype(float),
        chi2=found["peak"].astype(float) ** 2,
        rest_sigmas=rest_sigmas,
        standouts=standouts,
        is_lasting=np.zeros(len(x), bool),
        is_fixed=np.zeros(len(x), bool),
    )


class BumpSearch:
    """Adds up the bands of one block, bump by bump."""

    def __init__(self, bumps: int, block: Box, fwhm_px: float) -> None:
        self._block, self._fwhm_px = block, fwhm_px
        self._bumps, self._bands = bumps, 0
        self._step = max(int(fwhm_px / SAMPLES_PER_FWHM), 1)
        rows, columns = (-(-side // self._step) for side in block.shape)
        strips = -(-columns // STRIP)
        self._signed_chi2 = np.zeros((strips, rows, bumps, STRIP), np.float32)
        self._best_chi2 = np.zeros((rows, strips * STRIP), np.float32)
        # Clipped pulls give a bright source a flat top. What was clipped gives it its one summit back.
        self._clipped_chi2 = np.zeros((rows, columns), np.float32)

    def add_band(self, maps: Maps, shapes: np.ndarray) -> None:
        """``shapes``, (bump, epoch), has the bumps at the times of this band's epochs."""
        if not self._bumps:
            return
        self._bands += 1
        samples = np.s_[..., :: self._step, :: self._step]
        clipped_share = 1 - STANDOUT_SIGMAS**2 / np.maximum(maps.largest_chi2[samples], STANDOUT_SIGMAS**2)
        self._clipped_chi2 += clipped_share * maps.plain_chi2[samples]
        pulls, shares = maps.pulls[samples], maps.shares[samples]
        add_bumps(pulls, shares, maps.depths, shapes, STANDOUT_SIGMAS, self._signed_chi2, self._best_chi2)

    def peaks(self, threshold: float) -> Peaks:
        """The places at which some bump is significant."""
        if not self._bumps:
            return Peaks()
        chi2 = self._best_chi2[:, : self._clipped_chi2.shape[1]]
        side = 2 * round(self._fwhm_px / self._step / 2) + 1
        height = chi2 + self._clipped_chi2
        is_summit = height == ndimage.maximum_filter(height, max(side, 3))
        rows, columns = np.nonzero(is_summit & (chi2 > threshold**2))
        is_significant = lasting_sigmas(chi2[rows, columns], self._bands, self._bumps) > threshold - MARGIN_SIGMAS
        rows, columns = rows[is_significant], columns[is_significant]
        offsets = [
            (vertex_offset(height[row], column), vertex_offset(height[:, column], row))
            for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
        ]
        samples = np.c_[columns, rows] + np.reshape(offsets, (-1, 2))
        peak_chi2 = chi2[rows, columns].astype(float)
        return Peaks(
            xy=self._step * samples + (self._block.x0, self._block.y0),
            chi2=peak_chi2,
            rest_sigmas=np.sqrt(peak_chi2),
            standouts=np.full((len(rows), MOST_STANDOUTS), -1),
            is_lasting=np.ones(len(rows), bool),
            is_fixed=np.ones(len(rows), bool),
        )


def with_lasting(own: Peaks, lasting: Peaks, fwhm_px: float) -> Peaks:
    """A band's own peaks, and the lasting ones that are none of those."""
    is_lasting = KDTree(lasting.xy).query(own.xy)[0] < fwhm_px
    is_new = KDTree(own.xy).query(lasting.xy)[0] >= fwhm_px
    new = Peaks(*(getattr(lasting, each.name)[is_new] for each in fields(Peaks)))
    # A peak that this band shows by itself is the stronger here, and is fitted first.
    return Peaks.joined(
        [replace(own, is_lasting=is_lasting), replace(new, chi2=np.minimum(new.chi2, STANDOUT_SIGMAS**2))]
    )


def _standouts(chi2: np.ndarray, total_chi2: np.ndarray, dof: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each (peak, epoch)'s χ²: the significance without the epochs that stand out, and those epochs."""
    padded = np.pad(chi2, ((0, 0), (0, MOST_STANDOUTS)))
    largest = np.argsort(-padded, axis=1, kind="stable")[:, :MOST_STANDOUTS]
    largest_chi2 = np.take_along_axis(padded, largest, 1)
    stands_out = largest_chi2 > STANDOUT_SIGMAS**2
    rest_chi2 = total_chi2 - np.sum(largest_chi2 * stands_out, 1)
    return chi2_sigmas(rest_chi2, dof - stands_out.sum(1)), np.where(stands_out, largest, -1)
