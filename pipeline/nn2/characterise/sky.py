"""The sky: a polynomial that passes under the hosts, plus sep's mesh through what the sources leave free."""

from functools import lru_cache

import numpy as np
import sep
from numpy.polynomial.legendre import legvander
from scipy import ndimage
from scipy.linalg import lapack

from nn2.characterise.mesh import binned, expand, middle_and_spread
from nn2.numerics.statistics import median, percentiles

BOX_PX = 128
"""Of the mesh. Hosts and wings are masked, so it need not be larger than they are."""
BINNED_SIDE = 256
"""The sky is measured on a copy binned to about this size, but by no more than `LARGEST_BIN`."""
LARGEST_BIN = 8
ORDERS = (0, 1, 2, 2, 2, 4, 4, 4)
"""The polynomial gains freedom only as the mask closes round the hosts. Vignetting needs the fourth order."""
PX_PER_ORDER = 100
"""A cut-out smaller than this has no room for a gradient beside its sources."""
SOURCE_SIGMAS = 2.5
FIT_POINTS = 4000
REWEIGHTINGS = 4
LEAST_SINGULAR_VALUE = 1e-8
"""Over the largest, in the normal equations of the polynomial."""
PLATEAU_SPREAD = 0.7
"""A raised region whose heights differ by less than this share of their median is no host, but an amplifier's step."""
LEAST_FREE = 0.1
"""Of the frame. Where wings would leave less, the field is crowded and only the sources are masked."""


def sky_model(pixels: np.ndarray, mask: np.ndarray, box_px: int | None = None) -> np.ndarray:
    """The sky under each pixel."""
    step = int(np.clip(np.sqrt(pixels.size) // BINNED_SIDE, 2, LARGEST_BIN))
    small = binned(pixels, mask, step)
    valid = np.isfinite(small)
    level = median(small[valid])
    small = np.where(valid, small - level, np.float32(0))
    surface, free = _under_sources(small, valid, min(pixels.shape) // PX_PER_ORDER)
    box = max(2, (box_px or BOX_PX) // step)
    free = free | _plateaus(small - surface, valid & ~free, box**2)
    mesh = sep.Background(small - surface, mask=~free, bw=box, bh=box, fw=3, fh=3).back()
    if not np.all(np.abs(mesh) <= np.abs(small - surface).max()):  # sep gives -1e30 if no cell is half free
        mesh = median((small - surface)[free])
    return expand(level + surface + mesh, (step, step), pixels.shape)


def _under_sources(small: np.ndarray, valid: np.ndarray, highest_order: int) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial through the sky, and the pixels that are free of sources."""
    free = valid
    cover = ndimage.uniform_filter(valid.astype(np.float32), 3)
    smooth = ndimage.uniform_filter(small, 3) / np.maximum(cover, 0.1)
    for order in ORDERS:
        surface = _polynomial(smooth, free, min(order, highest_order))
        if order > 1:  # a curve may shoot off where nothing holds it, behind a host at the frame's edge
            surface = np.clip(surface, (held := surface[free]).min(), held.max())
        residual = smooth - surface
        values = residual[free][:: max(1, free.size // (4 * FIT_POINTS))]
        middle, spread = middle_and_spread(values)
        sources = valid & (residual > middle + SOURCE_SIGMAS * spread)
        free = valid & ~_with_wings(sources)
        if np.count_nonzero(free) < LEAST_FREE * np.count_nonzero(valid):
            free = valid & ~sources
    return surface, free


def _plateaus(residual: np.ndarray, masked: np.ndarray, least_area: int) -> np.ndarray:
    labels, _ = ndimage.label(masked)
    plateaus, at = np.zeros(masked.shape, bool), np.flatnonzero(masked)
    labels = labels.take(at)
    for label in np.flatnonzero(np.bincount(labels) > least_area):
        region = at[labels == label]
        heights = residual.take(region)
        low, middle, high = percentiles(heights, [40, 60, 85])  # the lowest part is the mask's margin
        if high - low < PLATEAU_SPREAD * middle:
            plateaus.put(region[heights < middle + 2 * (high - low)], True)
    return plateaus


def _with_wings(sources: np.ndarray) -> np.ndarray:
    """Grow each source in proportion to its size, an octave of sizes at a time."""
    grown, blocks, size = _dilated(sources), sources, 1
    while min(blocks.shape) >= 4 and blocks.any():
        blocks, size = _halved(_halved(blocks).T).T, 2 * size
        if size > 2:
            grown |= _dilated(blocks).repeat(size, 0).repeat(size, 1)[: grown.shape[0], : grown.shape[1]]
    return grown


def _halved(region: np.ndarray) -> np.ndarray:
    """Where both rows of a pair are set. An odd last row stands alone."""
    both = region[::2].copy()
    both[: len(region) // 2] &= region[1::2]
    return both


def _dilated(region: np.ndarray) -> np.ndarray:
    tall = region.copy()
    tall[1:] |= region[:-1]
    tall[:-1] |= region[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def _polynomial(image: np.ndarray, free: np.ndarray, order: int) -> np.ndarray:
    """A fit that dark defects and the sources not yet masked do not steer."""
    points = np.flatnonzero(free)
    y, x = np.divmod(points[np.linspace(0, points.size - 1, FIT_POINTS).astype(int)], image.shape[1])
    along_y, along_x = (_legendre(size, order) for size in image.shape)
    j, i = np.nonzero(np.add.outer(np.arange(order + 1), np.arange(order + 1)) <= order)
    design = along_y.take(y, axis=1)[j]  # (term, point)
    design *= along_x.take(x, axis=1)[i]
    terms = _robust_fit(design, image[y, x].astype(float))
    return (along_y[j].T * terms).astype(np.float32) @ along_x[i].astype(np.float32)


def _robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The amount of each row of a design, (term, point), under Cauchy's weights."""
    terms = _solved(design @ design.T, design @ values)
    for _ in range(REWEIGHTINGS):
        misfit = np.abs(values - terms @ design)
        scale = 3 * median(misfit) or 1
        weighted = design * (scale**2 / (scale**2 + misfit**2))
        terms = _solved(weighted @ design.T, weighted @ values)
    return terms


def _solved(normal: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Without the combinations of terms that the free pixels leave open. Mostly there are none, which is quicker."""
    factor, solution, has_failed = lapack.dposv(normal, right_side)
    if has_failed or lapack.dpocon(factor, np.abs(normal).sum(axis=0).max())[0] < 100 * LEAST_SINGULAR_VALUE:
        solution = np.linalg.lstsq(normal, right_side, rcond=LEAST_SINGULAR_VALUE)[0]
    return np.asarray(solution)


@lru_cache(maxsize=32)
def _legendre(size: int, order: int) -> np.ndarray:
    """(degree, pixel)"""
    return np.ascontiguousarray(legvander(np.linspace(-1, 1, size), order).T)
