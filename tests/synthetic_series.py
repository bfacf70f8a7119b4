"""Epochs with known content, already on one grid, and the shortest way from them to light curves."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nn2.detect.bumps import bump_shapes
from nn2.detect.maps import variation_maps
from nn2.detect.peaks import BumpSearch, Peaks, find_peaks, with_lasting
from nn2.detect.sums import add_pairs, search_blocks, valid_pixels
from nn2.model.cover import sampled_cover
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.photometry.blank_sky import BlankSky
from nn2.photometry.curve import measure_curve
from nn2.photometry.epoch_errors import calibrate
from nn2.photometry.photometer import Photometer
from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from nn2.subtraction.fit import fit_kernels
from nn2.subtraction.pairs import choose_pairs
from nn2.subtraction.series import Series, by_convolved
from nn2.subtraction.setup import set_up_kernels
from nn2.vet.blends import vet_with_companions
from nn2.vet.field import judge_series
from nn2.vet.judge import vet_peak
from nn2.vet.tracks import without_copies

SHAPE = (300, 380)


@dataclass
class Night:
    fwhm: float = 3.5
    noise: float = 5.0
    scale: float = 1.0
    stretch: float = 1.0
    """Axis ratio, long in x if above 1."""
    growth: float = 0.0
    """Fractional change of the FWHM from the middle to the right edge."""
    gain: float = 4.0
    extra: list = field(default_factory=list)
    """(x, y, flux) of sources that only this night has."""


def add_star(image, x, y, flux, night):
    fwhm = night.fwhm * (1 + night.growth * (2 * x / image.shape[1] - 1))
    alpha2, reach = fwhm**2 / (4 * (2 ** (1 / 3) - 1)), int(9 * fwhm)
    rows = np.arange(max(0, int(y) - reach), min(image.shape[0], int(y) + reach))
    columns = np.arange(max(0, int(x) - reach), min(image.shape[1], int(x) + reach))
    radius2 = (columns - x) ** 2 / night.stretch + (rows[:, None] - y) ** 2 * night.stretch
    image[np.ix_(rows, columns)] += flux * 2 / (np.pi * alpha2) * (1 + radius2 / alpha2) ** -3


def star_field(count=40, shape=SHAPE, seed=0, avoid=()):
    """(x, y, flux) of well-separated stars."""
    rng, stars = np.random.default_rng(seed), []
    while len(stars) < count:
        x, y = rng.uniform(22, np.array(shape[::-1]) - 22)
        if all(np.hypot(x - other[0], y - other[1]) > 28 for other in [*stars, *avoid]):
            stars.append((x, y, 10 ** rng.uniform(3.7, 5)))
    return stars


def draw(stars, night, rng, shape=SHAPE):
    light = np.zeros(shape)
    for x, y, flux in [*stars, *night.extra]:
        add_star(light, x, y, flux * night.scale, night)
    pixels = rng.normal(light, np.sqrt(night.noise**2 + np.maximum(light, 0) / night.gain)).astype(np.float32)
    return Epoch(pixels, np.full(shape, night.noise**2, np.float32), np.zeros(shape, np.uint8), night.fwhm, night.gain)


def draw_all(stars, nights, seed=1, shape=SHAPE):
    rng = np.random.default_rng(seed)
    return [draw(stars, night, rng, shape) for night in nights]


def subtract_all(epochs, partners=None, gain=None):
    coadd = make_coadd(epochs)
    psfs = [fit_psf(epoch, coadd.stars) for epoch in epochs]
    psfs = [replace(psf, gain=gain or psf.gain) for psf in psfs]
    setup = set_up_kernels(coadd, epochs, psfs)
    basis, stamps = setup.basis, setup.stamps
    sides = [setup.side(epoch, psf) for epoch, psf in zip(epochs, psfs, strict=True)]
    kernels = {}
    for convolved, targets in by_convolved(
        choose_pairs(psfs, sampled_cover(epochs), list(range(len(epochs))), partners)
    ):
        fits = fit_kernels(sides[convolved], [sides[n] for n in targets], stamps, basis)
        kernels.update({(convolved, target): fit.kernel for target, fit in zip(targets, fits, strict=True)})
    psfs = tuple(side.psf for side in sides)
    return Series(tuple(epochs), psfs, coadd, basis, stamps, kernels, setup.variables, setup.leverage)


def photometer_of(series, cameras=()):
    return Photometer(series, calibrate(series, cameras))


def peaks_of(photometer, threshold=5.5):
    series, peaks = photometer.series, []
    for tile in search_blocks(Box(0, 0, *series.shape[::-1]), series.shape):
        sums = np.zeros((len(series.epochs), *tile.shape), np.float32)
        valid = valid_pixels(series, tile)
        add_pairs(sums, valid, series, list(series.kernels), tile, True)
        maps, bumps = variation_maps(sums, valid, series, tile, photometer.calibration.floors), bumps_of(photometer)
        in_time = BumpSearch(len(bumps), tile, photometer.fwhm_px)
        in_time.add_band(maps, bumps)
        peaks.append(with_lasting(find_peaks(maps, tile, threshold), in_time.peaks(threshold), photometer.fwhm_px))
    return Peaks.joined(peaks)


def bumps_of(photometer):
    """For epochs that are evenly spaced."""
    return bump_shapes(np.arange(len(photometer.units), dtype=float))


def detect(photometer, threshold=5.5):
    peaks, bumps, fwhm_px = peaks_of(photometer, threshold), bumps_of(photometer), photometer.fwhm_px
    vet = partial(vet_peak, photometer, bumps=bumps, threshold=threshold, optimal=True)
    found = [each for n in range(len(peaks)) for each in vet_with_companions(vet, peaks, n)]
    return judge_series(without_copies(found, fwhm_px), fwhm_px, np.prod(photometer.series.shape), threshold)


def curve_at(photometer, x, y, neighbours=(), method="optimal"):
    neighbours = np.reshape(neighbours, (-1, 2))
    empty = BlankSky(photometer, np.vstack([neighbours, (x, y)]))
    return measure_curve(photometer, empty, photometer.look(float(x), float(y)), neighbours, method)
