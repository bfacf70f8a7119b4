"""Fringes: one pattern from the science frames, and its amplitude in each of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nn2.detrend.denoise import keep_waves, noise_spectrum
from nn2.detrend.dithers import MIN_POINTINGS, without_the_field
from nn2.detrend.night_sky import BIN_PX, WING_SIGMA_BINS, BinnedSky, bin_sky, find_sources, short_waves
from nn2.detrend.recipes import Master
from nn2.detrend.smooth import enlarge, level_and_scatter, weighted_blur
from nn2.model.frame import Frame

MIN_AMPLITUDE = 0.15
"""Of the noise in a bin of a star's size. A weaker pattern adds 1% to that noise, and is left alone."""
UNMIXED_NOISE = 1.5
"""Taking the field out makes a mean of frames about this much noisier. Weaker waves may be that noise."""
MIN_WAVE_SHARE = 0.4
"""Of a pattern's rms. Shadows of dust, and what a galaxy leaves, are too broad or too local to reach it."""
FULL_TRUST_SHARE = 0.4
"""A bin with this share of the usual weight is taken as measured; one with less leans on the waves around it."""


@dataclass(frozen=True)
class _Fit:
    """One frame's part in the pattern."""

    sky: BinnedSky
    amplitude: float
    cover: np.ndarray


def combine_fringes(name: str, frames: Iterable[Frame], notes: list[str], expected: bool = True) -> Master:
    """The binned pattern, with an rms of 1; no pixels if the frames show no fringes.

    Unless they are `expected`, fringes must prove themselves: as waves that stay on the chip while the field moves.
    """
    skies = [bin_sky(frame.pixels, frame.mask == 0) for frame in frames]
    skies = [sky for sky in skies if sky.level > 0 and sky.noise > 0]
    if not expected:
        skies = without_the_field(skies)
    if len(skies) < MIN_POINTINGS:
        if expected:
            notes.append(f"fewer than {MIN_POINTINGS} usable exposures, so any fringes stay")
        return Master(name, "fringe", None)
    # The sky's level is only a first guess of the amplitude: moonlight raises one and not the other.
    fits = [_Fit(sky, sky.level, sky.cover * sky.clear) for sky in skies]
    pattern = _pattern(fits)
    fits = [replace(fit, amplitude=_amplitude(fit.sky.ripple, pattern, fit.cover)) for fit in fits]
    strength = pattern.std() if expected else _wave_strength(pattern)
    least = MIN_AMPLITUDE if expected else max(MIN_AMPLITUDE, UNMIXED_NOISE / np.sqrt(len(skies)))
    if strength * np.percentile([fit.amplitude / fit.sky.noise for fit in fits], 75) < least:
        return Master(name, "fringe", None)
    # Sources are sought against the plain mean. Against the pattern, each of its errors would be masked in
    # every frame, and so never be mended.
    total, weight = _sums(fits)
    mean = np.divide(total, weight, out=pattern, where=weight > 0)
    pattern = _pattern([_fit(sky, mean) for sky in skies])
    return Master(name, "fringe", pattern / pattern.std())


def ready_fringes(name: str, frames: Iterable[Frame]) -> Master:
    """The binned pattern of a ready-made master, without its level and its defects."""
    for frame in frames:
        sky = bin_sky(frame.pixels, frame.mask == 0)
        pattern = np.where(sky.clear, sky.ripple, weighted_blur(sky.ripple, sky.clear, WING_SIGMA_BINS))
        if np.ptp(frame.pixels) > 0 and pattern.any():
            return Master(name, "fringe", pattern / pattern.std())
    return Master(name, "fringe", None)


def subtract_fringes(frame: Frame, pattern: np.ndarray, by_waves: bool = False) -> float:
    """Fit the pattern and subtract it in place. Returns the fringes' rms.

    A fit `by_waves` leaves out what is broad, so that a galaxy that fills the chip cannot steer it.
    """
    sky, fitted = bin_sky(frame.pixels, frame.mask == 0), pattern
    if by_waves:
        sky, fitted = replace(sky, ripple=short_waves(sky.ripple, sky.clear)), short_waves(pattern, sky.clear)
    amplitude = _fit(sky, fitted).amplitude
    # Binning blurs the waves a little, by an amount that their curvature tells.
    sharpened = pattern - ndimage.laplace(pattern, mode="nearest") / 24
    frame.pixels[...] -= enlarge(amplitude * sharpened, BIN_PX, frame.pixels.shape)
    return amplitude


def _wave_strength(pattern: np.ndarray) -> float:
    """The rms of the short waves that cover most of the chip; zero if the pattern is mainly something else."""
    _, typical = level_and_scatter(short_waves(pattern, np.ones(pattern.shape, bool)))
    return typical if typical > MIN_WAVE_SHARE * pattern.std() else 0.0


def _fit(sky: BinnedSky, pattern: np.ndarray) -> _Fit:
    """Faint sources show only once the fringes are gone, so the fit is made twice."""
    residual = sky.ripple - _amplitude(sky.ripple, pattern, sky.cover * sky.clear) * pattern
    cover = sky.cover * (sky.clear & ~find_sources(residual, sky.cover > 0))
    return _Fit(sky, _amplitude(sky.ripple, pattern, cover), cover)


def _amplitude(ripple: np.ndarray, pattern: np.ndarray, cover: np.ndarray) -> float:
    weighted = cover * pattern
    norm = np.sum(weighted * pattern, dtype=float)
    return float(np.sum(weighted * ripple, dtype=float) / norm) if norm else 0.0


def _pattern(fits: list[_Fit]) -> np.ndarray:
    # The early and late halves differ by noise and faint sources alone, which measures both.
    half = len(fits) // 2
    (early, early_weight), (late, late_weight) = _sums(fits[:half]), _sums(fits[half:])
    weight = early_weight + late_weight
    usual = np.float32(np.percentile(weight, 75))
    if not usual:
        return np.zeros_like(weight)
    tiny = usual * np.float32(1e-6)
    mean, trust = (early + late) / (weight + tiny), np.minimum(weight / (FULL_TRUST_SHARE * usual), 1)
    difference = early / (early_weight + tiny) - late / (late_weight + tiny)
    noise_power = noise_spectrum(difference * np.sqrt(early_weight / usual * late_weight / (weight + tiny)))
    return keep_waves(mean, trust, noise_power)


def _sums(fits: list[_Fit]) -> tuple[np.ndarray, np.ndarray]:
    total, weight = np.zeros_like(fits[0].cover), np.zeros_like(fits[0].cover)
    for fit in fits:
        share = fit.cover * np.float32(fit.amplitude / fit.sky.noise**2)
        total += share * fit.sky.ripple
        weight += share * np.float32(fit.amplitude)
    return total, weight
