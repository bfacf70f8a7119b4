"""What the photometry of a series needs that does not depend on the source, and the pixels at one position."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.grid import Box
from nn2.numerics.polynomial import spatial_terms
from nn2.numerics.statistics import median, percentiles
from nn2.photometry.error_model import Calibration
from nn2.photometry.fourier import StampSpace, joined
from nn2.photometry.holes import StampModel
from nn2.photometry.masks import judge_masks
from nn2.photometry.transfers import Transfers
from nn2.psf.model import MODES
from nn2.subtraction.pairs import FEW_EPOCHS, FEW_PARTNERS, deep_and_spread, thinned
from nn2.subtraction.series import Series
from nn2_kernels.products import sparse_product

SKY_REACH_FWHM = 8.0
"""Half-width of the local sky. Fitting it costs half a per cent of noise; half this width would cost two."""
SKY_SMOOTHING_FWHM = 0.7
SKY_SOURCE_SIGMAS = 1.5
"""Pixels where the coadd exceeds this much noise count less in the local sky: it may vary, or leave residuals."""
SPILL, SPILL_FWHM = 0.4, 1.1
"""A kernel's errors scatter a star's light over its whole width. They scale with this share, falling off thus."""
KERNEL_NOISE_REACH = 0.6
"""Of a kernel's radius. Farther out its functions are too smooth to hold noise that looks like a star."""
SKY_FILTERS_FWHM = (np.inf, 2.0, 1.2, 0.7)
"""Sigmas of the Gaussians that the sky filters take out, twice over. The first is none."""
_KEPT_PARTS = 4


@dataclass(frozen=True)
class Site:
    """Every epoch's stamp at one position. Fluxes are in units of the coadd's noise, to suit single precision."""

    x: float
    y: float
    pixels: np.ndarray
    """(epoch, y, x), with the holes filled."""
    images: np.ndarray
    """(epoch, mode), with the origin at the position."""
    psfs: np.ndarray
    sky: np.ndarray
    """(mode,): the weights of the local sky."""
    sky_variance: np.ndarray
    """(epoch,)"""
    photons: np.ndarray
    """(epoch, y, x): the variance that source and host add."""
    noise: np.ndarray
    """(epoch,): sky and photon variance per pixel, averaged under the PSF, and raised for filled pixels."""
    filled: np.ndarray
    """(epoch,): share of the filter's weight on filled pixels."""
    usable: np.ndarray
    flags: np.ndarray
    saturation_near: np.ndarray
    """(epoch,)"""
    holes: np.ndarray
    """(y, x): saturated or without data in some usable epoch."""
    hidden_light: np.ndarray
    """(epoch,): the flux that was put into such pixels, weighted by `Photometer.spill`."""
    sky_filter: np.ndarray
    """(epoch,): index in `SKY_FILTERS_FWHM`."""
    confusion: float
    """How far per pixel the gaps of a crowded field lie below its local sky."""
    calibration: Calibration
    """At this position."""

    @cached_property
    def psf_squares(self) -> np.ndarray:
        """(epoch,): the sum of the PSF's squared pixels. A pixel's variance over this is that of a PSF flux."""
        return np.vecdot(self.psfs, self.psfs).real


class Photometer:
    """The PSFs and kernels of a series, transformed once for all its sources."""

    _parts: "dict[tuple[tuple[int, ...], int | None], Photometer | None]"
    """The latest. `lru_cache` on a method would make a cycle, and keep a dropped part's arrays in memory."""

    def __init__(self, series: Series, calibration: Calibration) -> None:
        self.series, self.calibration = series, calibration
        seeings = np.array([psf.fwhm_px for psf in series.psfs])
        self.fwhm_px = float(np.median(seeings))
        self.sharpest_px = float(seeings.min())
        self.space = space = StampSpace(_stamp_size(series, seeings), self.sharpest_px)
        self.units = (calibration.scales * series.coadd.noise).astype(np.float32)
        self._psf_modes = np.vstack([space.spectra(space.centred(psf.modes)) for psf in series.psfs])
        self._psf_rows = np.arange(len(self._psf_modes)).reshape(-1, MODES)
        """(epoch, PSF mode): a part shares the modes of the whole, and picks its own rows."""
        terms = max(len(psf.variation) for psf in series.psfs)
        self._variations = np.zeros((len(series.psfs), terms, MODES))
        for padded, psf in zip(self._variations, series.psfs, strict=True):
            padded[: len(psf.variation)] = psf.variation
        self.cores = np.array([space.centred(psf.modes[0]) for psf in series.psfs]).clip(0)
        self.depths = series.depths
        self.transfers = Transfers(series, space, self.units)
        self._parts = {}

        offsets = np.abs(np.arange(space.size) - space.size // 2)
        # Within a kernel's reach of the stamp's edge, the transform wraps around.
        edge = np.clip((space.size / 2 - 0.5 * series.basis.radius - offsets) / self.fwhm_px, 0, 1)
        self.window = np.outer(edge, edge).astype(np.float32)
        self.radius_fwhm = np.hypot(offsets, offsets[:, None]) / self.fwhm_px
        self.spill = (SPILL * np.exp(-self.radius_fwhm / SPILL_FWHM) * self.window).astype(np.float32)
        """(y, x): the share of each pixel's light with which the errors of a kernel scale at the centre."""
        reach_fwhm = KERNEL_NOISE_REACH * series.basis.radius / self.fwhm_px
        self.kernel_reach = (np.exp(-((self.radius_fwhm / reach_fwhm) ** 2)) * self.window).astype(np.float32)
        """(y, x): how much of a kernel's noise the light of each pixel carries to the centre."""
        blur = space.k * np.float32(SKY_SMOOTHING_FWHM * self.fwhm_px)
        self.sky_modes = int(np.count_nonzero(blur < 4))
        self._sky_blur = np.exp(-(blur**2) / 2) * (blur < 4)
        self.clear_radius_fwhm = (space.size - series.basis.radius) / 2 / self.fwhm_px - 1
        """Within this of the centre, a stamp's differences do not wrap around."""
        self.sky_filters = np.array([_sky_filter(space.k, width * self.fwhm_px) for width in SKY_FILTERS_FWHM])
        """(sky filter, mode)"""

    def recalibrated(self, **changes: Any) -> "Photometer":
        """The same with other fields of its `Calibration`, which must not be the scales."""
        other = copy.copy(self)
        other.calibration = replace(self.calibration, **changes)
        other._parts = {}
        return other

    def at(self, x: float, y: float) -> "tuple[np.ndarray, Photometer]":
        """The epochs that cover a position, and a photometer for just those, so that no statistic sees the others.

        If no two of them were subtracted, it is for all: their masks then tell why there is nothing to measure.
        """
        return self.of(self.series.covering(x, y))

    def of(self, epochs: np.ndarray) -> "tuple[np.ndarray, Photometer]":
        """`at`, for given epochs."""
        part = self.part(epochs)
        return (np.arange(len(self.units)), self) if part is None else (epochs, part)

    def part(self, epochs: np.ndarray, partners: int | None = None) -> "Photometer | None":
        """For some of the epochs, each with at most so many ``partners`` of its choice. None if they have no pair."""
        if partners is None and len(epochs) == len(self.units):
            return self
        key, kept = (tuple(epochs.tolist()), partners), self._parts  # read once: threads share this object
        part = kept[key] if key in kept else self._make_part(*key)
        others = [item for item in kept.items() if item[0] != key]
        self._parts = dict([*others[1 - _KEPT_PARTS :], (key, part)])
        return part

    def _make_part(self, chosen: tuple[int, ...], partners: int | None) -> "Photometer | None":
        epochs = np.array(chosen, int)
        linked = self.series.linked[np.ix_(epochs, epochs)]
        if not linked.any():
            return None
        other = copy.copy(self)
        if partners:
            linked = thinned(linked, self.depths[epochs], partners)
        other.series, other.transfers = self.series.part(epochs, linked), self.transfers.part(epochs, linked)
        other.calibration = self.calibration.of_epochs(epochs)
        other.units, other.depths = self.units[epochs], self.depths[epochs]
        other._psf_rows, other.cores = self._psf_rows[epochs], self.cores[epochs]
        other._variations = self._variations[epochs]
        other._parts = {}
        return other

    def sample_at(self, x: float, y: float) -> "tuple[np.ndarray, Photometer]":
        """Like `at`; but of a long series, only the deepest epochs and some that are spread over time."""
        epochs = self.series.covering(x, y)
        if len(epochs) <= FEW_EPOCHS:
            return self.at(x, y)
        sample = deep_and_spread(self.depths, epochs, FEW_EPOCHS)
        part = self.part(sample, FEW_PARTNERS)
        return (np.arange(len(self.units)), self) if part is None else (sample, part)

    def psfs(self, x: float, y: float) -> np.ndarray:
        """(epoch, mode): what a point source of unit flux gives in each epoch, at its local throughput."""
        polynomials = self.calibration.throughputs
        throughput = np.exp(polynomials @ spatial_terms(x, y, self.series.shape, polynomials.shape[1]))
        terms = spatial_terms(x, y, self.series.shape, self._variations.shape[1])
        amounts = terms @ self._variations * throughput[:, None]  # (epoch, PSF mode)
        starts = MODES * np.arange(len(amounts) + 1)
        psfs = sparse_product(starts, self._psf_rows.ravel(), amounts.ravel(), self._psf_modes.view(np.float32))
        return np.ascontiguousarray(psfs).view(np.complex64)

    def pixels(self, box: Box) -> np.ndarray:
        pixels = box.cut_all([epoch.pixels for epoch in self.series.epochs])
        pixels /= self.units[:, None, None]
        return pixels

    def sky_variance(self, x: np.ndarray | int, y: np.ndarray | int) -> np.ndarray:
        """(epoch, ...) at whole pixels."""
        height, width = self.series.shape
        at = np.clip(y, 0, height - 1), np.clip(x, 0, width - 1)
        planes = np.array([epoch.variance[at] for epoch in self.series.epochs])
        return (planes.T * self.calibration.noise_factors / self.units.astype(float) ** 2).T

    def sky_weights(self, box: Box, missing: np.ndarray | bool, dx: float = 0.0, dy: float = 0.0) -> np.ndarray:
        """The spectrum of smooth weights over a stamp that avoid sources and ``missing`` pixels."""
        light = np.abs(box.cut(self.series.coadd.image))
        limit = max(SKY_SOURCE_SIGMAS * self.series.coadd.noise, 2 * float(median(light[::4, ::4])))
        weights = self.window / (1 + np.square(np.square(np.minimum(light / np.float32(limit), 100))))
        np.multiply(weights, np.float32(1e-3), out=weights, where=missing)
        spectrum = self.space.spectra(weights, dx, dy) * self._sky_blur
        return spectrum / spectrum[0].real

    def look(self, x: float, y: float, *, refill: bool = True) -> Site:
        """Cut and transform the stamps at a position, and judge which epochs can measure it.

        A caller that takes only unflagged epochs need not ``refill`` the holes.
        """
        box, dx, dy = Box.around(x, y, self.space.size), x - round(x), y - round(y)
        pixels = self.pixels(box)
        masks = box.cut_all([epoch.mask for epoch in self.series.epochs], PixelFlag.NO_DATA)
        masked = judge_masks(masks, self.cores, self.radius_fwhm)
        sky_variance = self.sky_variance(round(x), round(y))
        coadd = box.cut(self.series.coadd.image) / self.series.coadd.noise
        if refill and masked.usable.sum() > 1 and (lit_holes := masked.lit_holes(coadd)).any():
            pixels = self.stamp_model(x, y, masked.usable / sky_variance).refilled(pixels, lit_holes)
        holes, hidden_light = np.zeros(box.shape, bool), np.zeros(len(pixels))
        for n in masked.usable_with(UNUSABLE):
            is_hidden = masks[n] & np.uint8(UNUSABLE) > 0
            holes |= is_hidden
            hidden_light[n] = np.vdot(np.abs(pixels[n]) * is_hidden, self.spill)
        photons = pixels / (self.calibration.gains.astype(np.float32) * self.units)[:, None, None]
        return Site(
            x=x,
            y=y,
            pixels=pixels,
            images=self.space.spectra(pixels, dx, dy),
            psfs=self.psfs(x, y),
            sky=self.sky_weights(box, holes, dx, dy),
            sky_variance=sky_variance,
            photons=photons,
            noise=(sky_variance + weighted_photons(self.cores, photons)) / (1 - masked.filled),
            filled=masked.filled,
            usable=masked.usable,
            flags=masked.flags,
            saturation_near=masked.saturation_near,
            holes=holes,
            hidden_light=hidden_light,
            sky_filter=np.broadcast_to(self.calibration.sky_filter, len(pixels)),
            confusion=float(np.ptp(percentiles(block_means(coadd), [2, 75]))),
            calibration=self.calibration.at(x, y, self.series.shape),
        )

    def stamp_model(self, x: float, y: float, weights: np.ndarray, offset: Sequence[float] = (0, 0)) -> StampModel:
        """For the stamps at a position, and a source so far from it.

        Its PSFs are what the kernels make of the sharpest one, so that what it fits also subtracts.
        """
        psfs = self.psfs(x, y)
        sharpest = self.transfers.most_convolved
        links = self.transfers.links[sharpest]
        is_convolved = ~links.is_target
        kernels = joined(self.transfers.of(sharpest, x, y)) * self.transfers.undoers[links.smoothing[is_convolved]]
        psfs[links.partners[is_convolved]] = kernels * psfs[sharpest]
        from_middle = x - round(x) + offset[0], y - round(y) + offset[1]
        return StampModel(self.space, from_middle, psfs, weights, self.sky_filters[1])


def block_means(stamp: np.ndarray) -> np.ndarray:
    """Over squares of four pixels a side."""
    rows = stamp[::4] + stamp[1::4] + stamp[2::4] + stamp[3::4]
    return (rows[:, ::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4]) / 16


def weighted_photons(filters: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """The photon variance per pixel that each epoch's filter meets."""
    filters = filters.reshape(len(filters), -1)
    weighted = np.vecdot(filters * filters, photons.reshape(filters.shape))
    return np.maximum(weighted / np.maximum(np.vecdot(filters, filters), 1e-30), 0)


def _sky_filter(wavenumbers: np.ndarray, sigma_px: float) -> np.ndarray:
    """Takes out any sky that is a cubic over a few ``sigma_px``. It is nowhere quite zero, so it can be divided by."""
    if np.isinf(sigma_px):
        return np.ones_like(wavenumbers)
    return (1 - np.exp(-((wavenumbers * np.float32(sigma_px)) ** 2) / 2)) ** 2 + np.float32(1e-4)


def _stamp_size(series: Series, seeings: np.ndarray) -> int:
    radius = series.basis.radius
    least = radius + 2.5 * np.quantile(seeings, 0.9)
    wanted = min(0.5 * radius + SKY_REACH_FWHM * np.median(seeings), min(series.shape) / 5)
    return 8 * int(fft.next_fast_len(int(np.ceil(max(least, wanted) / 4)), real=True))
