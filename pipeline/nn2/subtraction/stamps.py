"""The stamps that kernels are fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from nn2.model.cover import breadth, has_data, sampled_cover, spread_sample
from nn2.model.flags import FILLED, UNUSABLE, PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box, cut_squares
from nn2.numerics.polynomial import spatial_terms
from nn2.psf.coadd import Coadd, spread_over_field
from nn2.psf.model import Psf, shift_images
from nn2.psf.reach import DISC_FWHM
from nn2.psf.stars import lasts
from nn2.subtraction.basis import Basis, filter_matrices
from nn2.subtraction.pairs import SAMPLED_EPOCHS

MAX_STAMPS = 200
MAX_STAMP_PIXELS = 400_000
"""Bounds the cost where the seeing spans many pixels."""
GOOD_SIGNAL_TO_NOISE = 20.0
FEW_STAMPS = 15
"""A sparse field takes fainter sources until it has this many."""
NO_POSITIONS = np.zeros((0, 2))
_SKY_LATTICE = (np.arange(20) + 0.5) / 20
_SKY_BOX_PX = 16
_FIGURES = "valid", "sky_variance", "variance", "signal", "photons"


@dataclass(frozen=True)
class SmoothedStamps:
    """The valid stamps of a target under one pre-convolution, without their margins. Both mappings are by stamp."""

    pixels: dict[int, np.ndarray]
    squares: np.ndarray
    """(stamp,): the sum of the squared pixels, about their mean."""
    variables: dict[int, np.ndarray]
    """(image, pixel): orthonormal shapes of the free point sources."""


@dataclass(frozen=True)
class Stamps:
    """One epoch's pixels around the stamps, with a margin of one kernel radius."""

    pixels: np.ndarray
    """(valid stamp, y, x). On a survey's patch, an epoch shows only a few of the stamps."""
    valid: np.ndarray
    """(stamp,), like the figures below."""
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
    smoothed: dict[float, SmoothedStamps] = field(default_factory=dict, init=False)
    """By the variance of the pre-convolution, as the pairs ask for them."""

    def figures_of(self, chosen: np.ndarray) -> "Stamps":
        """Those of these indices, numbered anew and without their pixels."""
        each = {name: getattr(self, name)[chosen] for name in _FIGURES}
        return Stamps(pixels=self.pixels[:0], **each, skies=self.skies)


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
    is_covered = has_data([epoch], positions)[0]
    masks = cut_squares(epoch.mask, positions[is_covered], size, UNUSABLE)
    radius = np.hypot(*(np.mgrid[:size, :size] - size // 2)) / fwhm
    sound = ~np.any(masks[:, radius < 1] & FILLED, 1) & ~np.any(masks & int(PixelFlag.SATURATED), (1, 2))
    whole = sound & ~np.any(masks & UNUSABLE, (1, 2))
    # A small frame cannot spare a star whose stamp crosses the edge only where there is little but sky.
    has_its_disc = sound & ~np.any(masks[:, radius < DISC_FWHM] & UNUSABLE, 1)
    valid = np.zeros(len(positions), bool)
    valid[is_covered] = whole if whole.sum() >= FEW_STAMPS / 2 else has_its_disc
    return valid


def cut_stamps(epoch: Epoch, psf: Psf, positions: np.ndarray, basis: Basis) -> Stamps:
    size, margin = stamp_size(basis), basis.radius
    valid = _valid(epoch, positions, size, psf.fwhm_px)
    pixels = cut_squares(epoch.pixels, positions[valid], size + 2 * margin).astype(np.float32, copy=False)
    inner = pixels[:, margin:-margin, margin:-margin].reshape(len(pixels), size**2).astype(float)
    height, width = epoch.pixels.shape
    sky = epoch.variance[positions[:, 1].clip(0, height - 1), positions[:, 0].clip(0, width - 1)].astype(float)
    light = np.where(inner > 2 * np.sqrt(sky[valid, None]), inner, 0)
    gain = psf.gain or np.inf
    photon_variance, excess_squares, photons = np.zeros((3, len(positions)))
    photon_variance[valid] = np.sum(light**3, 1) / gain / (np.sum(light**2, 1) + sky[valid])
    excess_squares[valid] = size**2 * (inner.var(1) - sky[valid])
    photons[valid] = light.sum(1) / gain
    signal = np.maximum(excess_squares, sky)
    return Stamps(pixels, valid, sky, sky + photon_variance, signal, photons, _sky_levels(epoch, basis))


def with_variables(stamps: Stamps, psf: Psf, positions: np.ndarray, variables: np.ndarray) -> Stamps:
    """The stamps with a point source of free flux, centre and shape at each of the variables, (variable, 2)."""
    wide, middle = stamps.pixels.shape[-1], len(psf.modes[0]) // 2
    reach = (wide + 5) / 4 + psf.fwhm_px  # half the stamp without its margin, and the flank of a source beyond
    images: dict[int, list[np.ndarray]] = {}
    for x, y in variables.tolist():
        near = np.flatnonzero(stamps.valid & (np.abs(positions - (x, y)).max(1) < reach))
        if not len(near):
            continue
        shapes = shift_images(np.concatenate([psf.image(x, y)[None], psf.modes[1:]]), x - round(x), y - round(y))
        for s in near.tolist():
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
    centres = np.column_stack([each.ravel() for each in np.meshgrid(x, y)]) + side // 2
    is_whole = has_data([epoch], centres)[0]
    is_whole[is_whole] = ~np.any(cut_squares(epoch.mask, centres[is_whole], side) & UNUSABLE, (1, 2))
    pixels = cut_squares(epoch.pixels, centres[is_whole], side)
    averages = filter_matrices(basis, _SKY_BOX_PX).mean(1)
    means = (averages @ pixels @ averages.T)[..., basis.products[:, 1], basis.products[:, 0]]
    levels[is_whole] = means @ basis.to_fitted.T
    return levels


@cache
def sky_terms(count: int) -> np.ndarray:
    """The spatial terms at the places of `Stamps.skies`."""
    return spatial_terms(_SKY_LATTICE - 0.5, _SKY_LATTICE[:, None] - 0.5, (1, 1), count).reshape(-1, count)
