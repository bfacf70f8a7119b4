"""From the maps of variation to a list of places that may vary."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import sep
from scipy import ndimage
from scipy.spatial import KDTree

from nn2.detect.bumps import bump_pulls, lasting_sigmas, signed_chi2
from nn2.detect.maps import Maps
from nn2.errors import FitError
from nn2.model.grid import Box
from nn2.numerics.statistics import best_of_sigmas, chi2_sigmas, vertex_offset

MARGIN_SIGMAS = 0.8
"""The maps use Gaussian filters at whole pixels. They are cut this much lower, and the exact filter decides."""
STANDOUT_SIGMAS, MOST_STANDOUTS = 4.0, 6
"""Noise makes one epoch in 16,000 stand out so far. No epoch counts for more in a bump, so no hit can make one."""
SAMPLES_PER_FWHM = 2
"""A filtered map is wider than the PSF. Between so many samples, a peak loses 4% of its height at most."""
_ROWS_AT_ONCE = 16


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
        self._block, self._fwhm_px, self._bands = block, fwhm_px, 0
        self._step = max(int(fwhm_px / SAMPLES_PER_FWHM), 1)
        self._chi2 = np.zeros((bumps, *(-(-side // self._step) for side in block.shape)), np.float32)
        # Clipped pulls give a bright source a flat top. What was clipped gives it its one summit back.
        self._clipped_chi2 = np.zeros(self._chi2.shape[1:], np.float32)

    def add_band(self, maps: Maps, shapes: np.ndarray) -> None:
        """``shapes``, (bump, epoch), has the bumps at the times of this band's epochs."""
        self._bands += 1
        pulls, shares = (planes[:, :: self._step, :: self._step] for planes in (maps.pulls, maps.shares))
        samples = np.s_[:: self._step, :: self._step]
        clipped_share = 1 - STANDOUT_SIGMAS**2 / np.maximum(maps.largest_chi2[samples], STANDOUT_SIGMAS**2)
        self._clipped_chi2 += clipped_share * maps.plain_chi2[samples]
        for top in range(0, pulls.shape[1] if len(shapes) else 0, _ROWS_AT_ONCE):
            rows = np.s_[:, top : top + _ROWS_AT_ONCE]
            present = np.flatnonzero(shares[rows].view(np.uint16).any(axis=(1, 2)))  # on a survey's tile, most are not
            if not len(present):
                continue
            depths = maps.depths[present, None]
            clipped = np.clip(pulls[rows][present], -STANDOUT_SIGMAS, STANDOUT_SIGMAS).reshape(len(present), -1)
            share = shares[rows][present].reshape(len(present), -1).astype(np.float32)
            of_bumps = bump_pulls(clipped * np.sqrt(share * depths), (share > 0) * depths, shapes[:, present])
            self._chi2[rows] += signed_chi2(of_bumps).reshape(self._chi2[rows].shape)

    def peaks(self, threshold: float) -> Peaks:
        """The places at which some bump is significant."""
        if not len(self._chi2):
            return Peaks()
        chi2 = np.maximum(self._chi2.max(axis=0), -self._chi2.min(axis=0))
        side = 2 * round(self._fwhm_px / self._step / 2) + 1
        height = chi2 + self._clipped_chi2
        is_summit = height == ndimage.maximum_filter(height, max(side, 3))
        rows, columns = np.nonzero(is_summit & (chi2 > threshold**2))
        is_significant = lasting_sigmas(chi2[rows, columns], self._bands, len(self._chi2)) > threshold - MARGIN_SIGMAS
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
