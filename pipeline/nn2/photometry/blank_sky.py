"""Copies of a source at empty places nearby, which measure the errors and check the bias.

Photometry is linear, so a copy comes back with its own flux plus what the empty place gives. Only the latter is
computed.
"""

from collections import OrderedDict

import numpy as np
from scipy.spatial import KDTree

from nn2.model.flags import UNUSABLE
from nn2.model.grid import Box
from nn2.numerics.statistics import median, robust_sigma
from nn2.photometry.fourier import split
from nn2.photometry.pairs import Pairs, Places
from nn2.photometry.photometer import Photometer, Site
from nn2.psf.reach import BLEND_FWHM

COPIES = 30
LEAST_COPIES = 8
CLIP_SIGMAS = 4.0
_CACHE_BYTES = 150e6


class BlankSky:
    """Finds the empty places near a source, and keeps their transforms for its neighbours."""

    def __init__(self, photometer: Photometer, variables: np.ndarray) -> None:
        self._photometer = photometer
        self._clearance = BLEND_FWHM * np.quantile([psf.fwhm_px for psf in photometer.series.psfs], 0.9)
        self.positions = empty = photometer.series.coadd.empty
        if len(variables):
            self.positions = empty[np.isinf(KDTree(variables).query(empty, distance_upper_bound=self._clearance)[0])]
        self._cache: OrderedDict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = OrderedDict()

    def near(self, site: Site, among: np.ndarray | None = None, count: int = COPIES) -> Places | None:
        """The nearest places that all the site's epochs cover; None if there are too few."""
        positions = self.positions if among is None else among
        space, low = self._photometer.space, self._photometer.sky_modes
        squared = (positions[:, 0] - site.x) ** 2 + (positions[:, 1] - site.y) ** 2
        squared[squared <= self._clearance**2] = np.inf
        tried = 10 * count
        farthest = np.partition(squared, tried)[tried] if len(squared) > tried else np.inf
        nearest = np.flatnonzero(squared < farthest)
        positions = self._covered(positions[nearest[np.argsort(squared[nearest], kind="stable")]], site.usable, count)
        if len(positions) < LEAST_COPIES:
            return None
        # The places lie on a lattice. Those of one 2 × 2 block are measured in the stamp at its centre.
        step = self._photometer.series.coadd.empty_step_px
        centres, stamps = np.unique(positions // (2 * step) * 2 * step + step // 2, axis=0, return_inverse=True)
        images, skies = zip(*(self._transform(x, y) for x, y in centres.tolist()), strict=True)
        offsets, corners = np.unique(positions - centres[stamps], axis=0, return_inverse=True)
        phases = np.array([space.phase(*offset) for offset in offsets])[corners]
        return Places(
            images=images,
            stamps=stamps,
            phases=split(phases),
            scales=np.sqrt(site.sky_variance[:, None] / self._photometer.sky_variance(*positions.T)).astype(np.float32),
            skies=split(site.sky[:low] - np.array(skies)[stamps] * phases[:, :low]),
        )

    def _covered(self, positions: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
        """The first ``count`` that have data in all usable epochs. Most have, so few more are looked at."""
        covered = positions[:0]
        for first in range(0, len(positions), 2 * count):
            some = positions[first : first + 2 * count]
            covered = np.vstack([covered, some[self._has_data(some, usable)]])
            if len(covered) >= count:
                break
        return covered[:count]

    def _has_data(self, positions: np.ndarray, usable: np.ndarray) -> np.ndarray:
        series, reach = self._photometer.series, round(2 * self._photometer.fwhm_px)
        x = (positions[:, :1] + reach * np.array([0, -1, 1, -1, 1])).clip(0, series.shape[1] - 1)
        y = (positions[:, 1:] + reach * np.array([0, -1, -1, 1, 1])).clip(0, series.shape[0] - 1)
        masks = np.array([series.epochs[n].mask[y, x] for n in np.flatnonzero(usable)], np.uint8)
        return ~np.any(masks.reshape(len(masks), *x.shape) & UNUSABLE, (0, 2))

    def _transform(self, x: int, y: int) -> tuple[np.ndarray, np.ndarray]:
        if (x, y) not in self._cache:
            photometer = self._photometer
            box = Box.around(x, y, photometer.space.size)
            pixels = photometer.pixels(box)
            centre = photometer.space.size // 2
            # Pixels without data are exactly zero, which spares cutting the masks.
            covers_centre = pixels[:, centre, centre] != 0
            missing = np.logical_or.reduce((pixels == 0)[covers_centre])
            images = photometer.space.planes(pixels)
            self._cache[x, y] = images, photometer.sky_weights(box, missing)[: photometer.sky_modes]
            while len(self._cache) > max(_CACHE_BYTES / images.nbytes, 1):
                self._cache.popitem(last=False)
        self._cache.move_to_end((x, y))
        return self._cache[x, y]


def independent_places(photometer: Photometer, pairs: Pairs) -> np.ndarray:
    """Per epoch, how many independent values the mean of the copies is worth: in poor seeing, neighbours overlap."""
    space, step = photometer.space, photometer.series.coadd.empty_step_px
    block = (1 + 2 * np.cos(space.kx * step)) * (1 + 2 * np.cos(space.ky * step))
    overlap = pairs.sum_variances @ block / np.maximum(pairs.sum_variances.sum(1), 1e-30)
    return max(pairs.blanks.shape[2], 1) / np.maximum(overlap, 1)


def clipped_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance along the last axis, without the few places that hold a defect or a faint variable."""
    deviation = np.abs(values - median(values, -1)[..., None])
    keep = deviation <= CLIP_SIGMAS * robust_sigma(values, -1)[..., None]
    count = keep.sum(-1)
    mean = np.sum(values * keep, -1) / count
    return mean, np.sum((values - mean[..., None]) ** 2 * keep, -1) / np.maximum(count - 1, 1)
