"""The deep image of one band on one patch, without anything that came and went."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.model.cover import covered_box, sample_points
from nn2.model.flags import FILLED, UNUSABLE, PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.smooth import SmoothImage
from nn2.numerics.polynomial import spatial_terms
from nn2.photometry.error_model import Calibration
from nn2.psf.model import Psf
from nn2.subtraction.series import Series

FLAGGED_SHARE = 0.25
"""A pixel of the stack counts as filled when filled values hold this much of its weight."""
LAST_RESORT = 1e-4
"""The share of its weight that a saturated or spoilt pixel keeps. It shows only where no epoch has a better one."""
BLOT_FWHM, BLOT_SIGMAS = 1.5, 30.0
"""The radius that is left out around a passing source, and the significance at which its wings add one FWHM more."""
PSF_PLACES = 3
"""The PSF is kept at so many places along each side."""


@dataclass(frozen=True)
class Variables:
    """The sources whose varying light is taken out."""

    xy: np.ndarray
    """(source, 2), on the patch."""
    flux: np.ndarray
    """(source, epoch): above the zero level, in the unit of the outputs. NaN where it was not measured."""


@dataclass(frozen=True)
class Blot:
    """Light that only one epoch has: a mover, a hit or a ghost."""

    epoch: int
    x: float
    y: float
    significance: float


@dataclass(frozen=True)
class Stack:
    """In the flux unit of the light curves. The planes are (y, x)."""

    image: np.ndarray
    sky_variance: SmoothImage
    """As it acts on a sum over many pixels. Resampling makes single pixels scatter a little less."""
    mask: np.ndarray
    epochs: np.ndarray
    """How many have data, up to 255."""
    gain: float
    """Electrons for a unit of flux, where the sky's variance is typical. Infinite if unknown."""
    psf_xy: np.ndarray
    """(place, 2): the first is the middle of the patch's core."""
    psfs: np.ndarray
    """(place, y, x): the image of a point source of unit flux."""
    fwhm_px: float

    @property
    def variance(self) -> np.ndarray:
        """With the photons of the sources. Negative pixels count too, or blank sky would gain variance."""
        sky = np.asarray(self.sky_variance)
        typical = np.median(self.sky_variance.samples)
        return sky * np.maximum(1 + self.image / np.float32(self.gain * typical), 1 / 2)


class Stacker:
    """Weights each epoch by the inverse variance of a faint star's flux.

    Parameters
    ----------
    series, calibration
        Of one band on one patch.
    factor
        From their common flux unit to that of the outputs.
    """

    def __init__(self, series: Series, calibration: Calibration, factor: float) -> None:
        self._series, self._calibration = series, calibration
        self._factors = factor / calibration.scales
        self._variance_factors = calibration.noise_factors * self._factors**2
        areas_px = np.array([psf.noise_area_px for psf in series.psfs])
        self._typical_variance = series.coadd.noise**2 / (series.depths * areas_px) * self._variance_factors
        self._merits = np.median(self._typical_variance * areas_px) / (self._variance_factors * areas_px)
        weights = self._merits * self._variance_factors / self._typical_variance
        self._shares = weights / weights.sum()
        self.fwhm_px = float(self._shares @ [psf.fwhm_px for psf in series.psfs])

    def stack(self, variables: Variables, blots: Sequence[Blot], core: Box) -> Stack:
        """Average the epochs. ``core`` is where the PSF is wanted."""
        shape = self._series.shape
        sums = np.zeros((4, *shape), np.float32)
        mask, epochs = np.zeros((2, *shape), np.uint8)
        for n, epoch in enumerate(self._series.epochs):
            box = covered_box(epoch)
            own_mask, own_variance = box.cut(epoch.mask), box.cut(epoch.variance)
            has_data = own_mask & np.uint8(PixelFlag.NO_DATA) == 0
            weights = has_data * np.float32(self._merits[n]) / own_variance
            pixels = box.cut(epoch.pixels) * np.float32(self._factors[n])
            self._take_out(variables, n, box, pixels, weights)
            for blot in (each for each in blots if each.epoch == n):
                radius_px = self._series.psfs[n].fwhm_px * (BLOT_FWHM + np.cbrt(blot.significance / BLOT_SIGMAS))
                _spoil(weights, blot.x - box.x0, blot.y - box.y0, radius_px)
            total, light, variance, filled = (plane[box.slices] for plane in sums)
            flagged = np.divmod(np.flatnonzero(has_data & (own_mask != 0)), box.shape[1])
            flags = own_mask[flagged]
            weights[flagged] *= np.where(flags & UNUSABLE, np.float32(LAST_RESORT), np.float32(1))
            filled[flagged] += weights[flagged] * (flags & FILLED != 0)
            mask[box.slices][flagged] |= flags & np.uint8(PixelFlag.SATURATED)
            epochs[box.slices] += has_data & (epochs[box.slices] < 255)
            total += weights
            light += weights * pixels
            variance += weights**2 * own_variance * np.float32(self._variance_factors[n])
        total, light, variance, filled = sums
        mask[filled > FLAGGED_SHARE * total] |= np.uint8(PixelFlag.BAD)
        is_empty = total == 0
        mask[is_empty], total[is_empty] = PixelFlag.NO_DATA, 1
        variance /= total**2
        variance[is_empty] = np.median(variance[~is_empty])
        places = np.vstack([core.centre, sample_points(core, PSF_PLACES)])
        psfs = self.psfs_at(places, max(len(psf.modes[0]) for psf in self._series.psfs))
        gain = self._gain(float(np.median(variance[::4, ::4])))
        return Stack(light / total, SmoothImage.of(variance), mask, epochs, gain, places, psfs, self.fwhm_px)

    def psfs_at(self, xy: np.ndarray, size: int) -> np.ndarray:
        """(place, y, x): the mixture of the PSFs of those epochs that cover each of the positions, (place, 2)."""
        shape = self._series.shape
        columns, rows = np.rint(xy).astype(int).clip(0, np.array(shape[::-1]) - 1).T
        images, total = np.zeros((len(xy), size * size), np.float32), np.zeros(len(xy))
        for epoch, psf, merit in zip(self._series.epochs, self._series.psfs, self._merits, strict=True):
            weights = merit / epoch.variance[rows, columns] * _shares_of_weight(epoch, rows, columns)
            terms = spatial_terms(xy[:, 0], xy[:, 1], shape, len(psf.variation))  # (place, term)
            amounts = terms @ psf.variation  # (place, mode)
            weighted = (amounts * weights[:, None]).astype(np.float32)
            images += weighted @ _cropped(psf, size)
            total += weights
        return (images / total[:, None].astype(np.float32)).reshape(-1, size, size)

    def _take_out(self, variables: Variables, epoch: int, part: Box, pixels: np.ndarray, weights: np.ndarray) -> None:
        """``pixels`` and ``weights`` are those of a part of the patch."""
        psf, polynomial = self._series.psfs[epoch], self._calibration.throughputs[epoch]
        for (x, y), flux in zip(variables.xy.tolist(), variables.flux[:, epoch].tolist(), strict=True):
            box = Box.around(x, y, len(psf.modes[0]))
            inside = box.overlap(part)
            in_part = inside.moved(-part.x0, -part.y0).slices
            if min(inside.shape) <= 0 or not weights[in_part].any():
                continue
            if np.isnan(flux):
                _spoil(weights, x - part.x0, y - part.y0, 2 * BLOT_FWHM * psf.fwhm_px)
                continue
            terms = spatial_terms(x, y, self._series.shape, len(polynomial))
            throughput = np.exp(polynomial @ terms)
            in_stamp = inside.moved(-box.x0, -box.y0).slices
            unit_source = psf.stamp(x, y)[in_stamp]
            pixels[in_part] -= flux * throughput * unit_source

    def _gain(self, sky_variance: float) -> float:
        """A source adds as many times the sky's variance to the stack as it does to a typical epoch."""
        per_unit_flux = self._factors / (self._calibration.gains * self._typical_variance)
        noise_shares = self._shares**2 * self._typical_variance
        relative_variance = float(noise_shares @ per_unit_flux / noise_shares.sum())
        return 1 / (relative_variance * sky_variance) if relative_variance else np.inf


def _shares_of_weight(epoch: Epoch, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.where(epoch.mask[rows, columns] & np.uint8(PixelFlag.NO_DATA), LAST_RESORT, 1)


def _cropped(psf: Psf, size: int) -> np.ndarray:
    """(mode, pixel): its modes, cut or padded to a side."""
    middle = len(psf.modes[0]) // 2
    return Box.around(middle, middle, size).cut_all(list(psf.modes)).reshape(len(psf.modes), -1)


def _spoil(weights: np.ndarray, x: float, y: float, radius_px: float) -> None:
    box = Box.around(x, y, 2 * int(radius_px) + 3).overlap(Box(0, 0, weights.shape[1], weights.shape[0]))
    if min(box.shape) > 0:
        rows, columns = np.ogrid[box.slices]
        weights[box.slices][np.hypot(columns - x, rows - y) < radius_px] *= LAST_RESORT
