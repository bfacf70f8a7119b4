"""The stamps that kernels are fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from nn2.model.cover import breadth, has_data, sampled_cover, spread_sample
from nn2.model.flags import FILLED, UNUSABLE, PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box, cut_squares
from nn2.psf.coadd import Coadd, spread_over_field
from nn2.psf.model import Psf, pixel_radii, shift_images
from nn2.psf.reach import DISC_FWHM
from nn2.psf.stars import lasts
from nn2.subtraction.basis import Basis
from nn2.subtraction.pairs import SAMPLED_EPOCHS

MAX_STAMPS = 200
MAX_STAMP_PIXELS = 400_000
"""Bounds the cost where the seeing spans many pixels."""
GOOD_SIGNAL_TO_NOISE = 20.0
FEW_STAMPS = 15
"""A sparse field takes fainter sources until it has this many."""
NO_POSITIONS = np.zeros((0, 2))
_FIGURES = "valid", "sky_variance", "variance", "signal", "photons"


@dataclass(frozen=True)
class StampVariables:
    """The free point sources on one stamp of one epoch."""

    images: np.ndarray
    """(image, y, x): the PSF and its first-order changes at each variable."""
    orthonormal: dict[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """What the pairs have made of them, by the variance of the pre-convolution. Most pairs share one."""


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
    skies: np.ndarray | None = None
    """(box, function): means of the convolved image in small boxes all over the patch; NaN without data."""
    variables: dict[int, StampVariables] = field(default_factory=dict)
    """For each valid stamp that has some."""

    @cached_property
    def rows(self) -> np.ndarray:
        """(stamp,): the place of each valid one in ``pixels``."""
        return np.cumsum(self.valid) - 1

    def figures_of(self, chosen: np.ndarray) -> "Stamps":
        """The chosen ones, numbered anew and without their pixels."""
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
    radius = pixel_radii(size) / fwhm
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
    squared_light = light * light
    photon_variance[valid] = np.vecdot(light, squared_light) / gain / (squared_light.sum(1) + sky[valid])
    excess_squares[valid] = size**2 * (inner.var(1) - sky[valid])
    photons[valid] = light.sum(1) / gain
    signal = np.maximum(excess_squares, sky)
    return Stamps(pixels, valid, sky, sky + photon_variance, signal, photons)


def with_variables(stamps: Stamps, psf: Psf, positions: np.ndarray, variables: np.ndarray) -> Stamps:
    """The stamps with one more point source of free flux, centre and shape at each of the variables, (variable, 2)."""
    wide, middle = stamps.pixels.shape[-1], len(psf.modes[0]) // 2
    reach = (wide + 5) / 4 + psf.fwhm_px  # half the stamp without its margin, and the flank of a source beyond
    is_near = stamps.valid & (np.abs(positions - variables[:, None]).max(axis=2) < reach)  # (variable, stamp)
    free = dict(stamps.variables)
    for n in np.flatnonzero(is_near.any(axis=1)):
        x, y = variables[n].tolist()
        centred = np.concatenate([psf.image(x, y)[None], psf.modes[1:]])
        shapes = list(shift_images(centred, x - round(x), y - round(y)).astype(np.float32))
        for stamp in np.flatnonzero(is_near[n]).tolist():
            stamp_x, stamp_y = positions[stamp].tolist()
            images = Box.around(middle + stamp_x - round(x), middle + stamp_y - round(y), wide).cut_all(shapes)
            free[stamp] = StampVariables(np.concatenate([free[stamp].images, images]) if stamp in free else images)
    return replace(stamps, variables=free)
