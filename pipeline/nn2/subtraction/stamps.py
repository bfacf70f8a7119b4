"""The stamps that kernels are fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from nn2.model.cover import breadth, has_data, sampled_cover, spread_sample
from nn2.model.flags import FILLED, UNUSABLE, PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.numerics.polynomial import spatial_terms
from nn2.psf.coadd import Coadd, spread_over_field
from nn2.psf.model import Psf, shift_images
from nn2.psf.stars import lasts
from nn2.subtraction.basis import Basis, filter_matrices

MAX_STAMPS = 200
MAX_STAMP_PIXELS = 400_000
"""Bounds the cost where the seeing spans many pixels."""
GOOD_SIGNAL_TO_NOISE = 20.0
FEW_STAMPS = 15
"""A sparse field takes fainter sources until it has this many."""
SAMPLED_EPOCHS = 12
"""So many of the epochs at each place tell whether a stamp there is whole."""
NO_POSITIONS = np.zeros((0, 2))
_SKY_LATTICE = (np.arange(20) + 0.5) / 20
_SKY_BOX_PX = 16
_PER_STAMP = "pixels", "valid", "sky_variance", "variance", "signal", "photons"


@dataclass(frozen=True)
class Stamps:
    """One epoch's pixels around the stamps, with a margin of one kernel radius."""

    pixels: np.ndarray
    valid: np.ndarray
    sky_variance: np.ndarray
    variance: np.ndarray
    """With the photon noise of the pixels that hold the signal."""
    signal: np.ndarray
    """Sum of the squared pixels, less the share of the noise."""
    photons: np.ndarray
    """Sum of the pixels' photon variance."""
    skies: np.ndarray
    """(box, function): means of the convolved image in small boxes all over the patch; NaN without data."""
    variables: dict[int, np.ndarray] = field(default_factory=dict)
    """For each stamp that has some, (image, y, x): the PSF and its first-order changes at each variable."""

    def only(self, chosen: np.ndarray) -> "Stamps":
        """Those of these indices, numbered anew."""
        if len(chosen) == len(self.valid):
            return self
        each = {name: getattr(self, name)[chosen] for name in _PER_STAMP}
        variables = {new: self.variables[old] for new, old in enumerate(chosen.tolist()) if old in self.variables}
        return Stamps(**each, skies=self.skies, variables=variables)


def stamp_size(basis: Basis) -> int:
    return 2 * basis.radius + 5


def choose_stamps(coadd: Coadd, epochs: Sequence[Epoch], basis: Basis) -> np.ndarray:
    """(stamp, 2) integer positions: bright sources of any shape that their epochs see whole, brightest first."""
    size = stamp_size(basis)
    wanted = np.count_nonzero(coadd.sources[:, 2] > GOOD_SIGNAL_TO_NOISE)
    sources = coadd.sources[: wanted + 3 * FEW_STAMPS]  # the brightest may be defects, or lie on an edge
    apart = np.ones(len(sources), bool)
    for brighter, fainter in sorted(KDTree(sources[:, :2]).query_pairs(size / 2, p=np.inf)):
        apart[fainter] &= ~apart[brighter]
    cover = sampled_cover(epochs)
    count = round(breadth(cover) * min(MAX_STAMPS, max(MAX_STAMP_PIXELS // size**2, 40)))
    sources = sources[apart][spread_over_field(sources[apart], coadd.image.shape, 2 * count)]
    positions = sources[:, :2].round().astype(np.int64)
    sample = [epochs[n] for n in spread_sample(cover, SAMPLED_EPOCHS)]
    whole_in = np.sum([_valid(epoch, positions, size, epoch.fwhm_px) for epoch in sample], 0)
    seen = whole_in >= np.maximum(2, has_data(sample, positions).sum(0) / 3)
    seen &= lasts(positions, coadd.fwhm_px, sample)
    seen &= (np.cumsum(seen) <= FEW_STAMPS) | (sources[:, 2] > GOOD_SIGNAL_TO_NOISE)
    return positions[seen][spread_over_field(sources[seen], coadd.image.shape, count)]


def _valid(epoch: Epoch, positions: np.ndarray, size: int, fwhm: float) -> np.ndarray:
    masks = np.array([Box.around(x, y, size).cut(epoch.mask, UNUSABLE) for x, y in positions], np.uint8)
    masks = masks.reshape(-1, size, size)
    radius = np.hypot(*(np.mgrid[:size, :size] - size // 2)) / fwhm
    sound = ~np.any(masks[:, radius < 1] & FILLED, 1) & ~np.any(masks & int(PixelFlag.SATURATED), (1, 2))
    whole = sound & ~np.any(masks & UNUSABLE, (1, 2))
    # A small frame cannot spare a star whose stamp crosses the edge only where there is little but sky.
    return whole if whole.sum() >= FEW_STAMPS / 2 else sound & ~np.any(masks[:, radius < 1.5] & UNUSABLE, 1)


def cut_stamps(epoch: Epoch, psf: Psf, positions: np.ndarray, basis: Basis) -> Stamps:
    size, margin = stamp_size(basis), basis.radius
    wide = size + 2 * margin
    pixels = np.array([Box.around(x, y, wide).cut(epoch.pixels) for x, y in positions], np.float32)
    pixels = pixels.reshape(-1, wide, wide)
    inner = pixels[:, margin:-margin, margin:-margin].reshape(len(pixels), size**2).astype(float)
    height, width = epoch.pixels.shape
    sky = epoch.variance[positions[:, 1].clip(0, height - 1), positions[:, 0].clip(0, width - 1)].astype(float)
    light = np.where(inner > 2 * np.sqrt(sky)[:, None], inner, 0)
    photons = light / (psf.gain or np.inf)
    squares = np.sum(light**2, 1) + sky
    return Stamps(
        pixels=pixels,
        valid=_valid(epoch, positions, size, psf.fwhm_px),
        sky_variance=sky,
        variance=sky + np.sum(light**2 * photons, 1) / squares,
        signal=np.maximum(size**2 * (inner.var(1) - sky), sky),
        photons=photons.sum(1),
        skies=_sky_levels(epoch, basis),
    )


def with_variables(stamps: Stamps, psf: Psf, positions: np.ndarray, variables: np.ndarray) -> Stamps:
    """The stamps with a point source of free flux, centre and shape at each of the variables, (variable, 2)."""
    wide, middle = stamps.pixels.shape[-1], len(psf.modes[0]) // 2
    reach = (wide + 5) / 4 + psf.fwhm_px  # half the stamp without its margin, and the flank of a source beyond
    images: dict[int, list[np.ndarray]] = {}
    for x, y in variables.tolist():
        shapes = shift_images(np.concatenate([psf.image(x, y)[None], psf.modes[1:]]), x - round(x), y - round(y))
        for s in np.flatnonzero(np.abs(positions - (x, y)).max(1) < reach).tolist():
            box = Box.around(middle + positions[s, 0] - round(x), middle + positions[s, 1] - round(y), wide)
            images.setdefault(s, []).append(box.cut_all(list(shapes)))
    return replace(stamps, variables={s: np.concatenate(each).astype(np.float32) for s, each in images.items()})


def _sky_levels(epoch: Epoch, basis: Basis) -> np.ndarray:
    height, width = epoch.pixels.shape
    side = _SKY_BOX_PX + 2 * basis.radius
    levels = np.full((_SKY_LATTICE.size**2, len(basis.to_fitted)), np.nan)
    if side > min(height, width):
        return levels
    y, x = (np.rint(_SKY_LATTICE * size - side / 2).clip(0, size - side).astype(int) for size in (height, width))
    mask = sliding_window_view(np.asarray(epoch.mask), (side, side))
    rows, columns = (each.ravel() for each in np.broadcast_arrays(y[:, None], x))
    is_whole = mask[rows, columns, 0, 0] & UNUSABLE == 0
    is_whole[is_whole] = ~np.any(mask[rows[is_whole], columns[is_whole]] & UNUSABLE, (1, 2))
    pixels = sliding_window_view(np.asarray(epoch.pixels), (side, side))[rows[is_whole], columns[is_whole]]
    averages = filter_matrices(basis, _SKY_BOX_PX).mean(1)
    means = (averages @ pixels @ averages.T)[..., basis.products[:, 1], basis.products[:, 0]]
    levels[is_whole] = means @ basis.to_fitted.T
    return levels


@cache
def sky_terms(count: int) -> np.ndarray:
    """The spatial terms at the places of `Stamps.skies`."""
    return spatial_terms(_SKY_LATTICE - 0.5, _SKY_LATTICE[:, None] - 0.5, (1, 1), count).reshape(-1, count)
