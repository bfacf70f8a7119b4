"""A `Frame` from an image and its planes, whether they came from files or from arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.errors import InputError
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame, Metadata
from nn2.numerics.statistics import SIGMA_PER_MAD
from nn2.read.headers.gains import gain_from_variance
from nn2.read.images.demosaic import flag_ceiling
from nn2.read.images.holes import flag_holes, marker_zeros, not_numbers
from nn2.read.images.masks import MaskMeaning, apply_meaning, guess_defects

# Enough for a median good to one per cent.
_SAMPLE_PIXELS = 200_000
# A "weight" that is this much higher under the brightest pixels is a variance, as Pan-STARRS's are.
_VARIANCE_RISE = 1.5
_BRIGHTEST_PERCENTILE = 99.9


@dataclass(frozen=True)
class PlaneValues:
    """A mask as integers, or a variance, sigma, inverse variance or weight as floats."""

    role: str
    values: np.ndarray
    meaning: MaskMeaning | None = None


def assemble(name: str, pixels: np.ndarray, meta: Metadata, planes: Sequence[PlaneValues]) -> Frame:
    """Mask and fill what holds no measurement. `pixels` is float32, and is changed in place."""
    missing = not_numbers(pixels)
    if meta.kind == "science":  # a bias or a dark may well be zero
        missing |= marker_zeros(pixels)
    if missing.all():
        raise InputError(name, "has no data: every pixel is NaN, blank or zero. Check how the file was made.")
    mask, bad = np.zeros(pixels.shape, np.uint8), np.zeros(pixels.shape, bool)
    variance, notes = None, list(meta.notes)
    for plane in planes:
        if plane.meaning is not None:
            bad |= apply_meaning(plane.values, plane.meaning, mask, notes)
        elif plane.role == "mask":
            bad |= guess_defects(plane.values, _sample(plane.values, ~missing), notes)
        elif variance is None and (found := _variance(plane, pixels, ~missing, notes)) is not None:
            variance, unmeasured = found
            bad |= unmeasured
    if meta.bayer:
        flag_ceiling(pixels, mask, meta.saturation)
    if meta.gain is None and variance is not None:
        meta = _with_gain_of_variance(meta, pixels, variance, ~(missing | bad) & (mask == 0))
    if meta.pedestal:
        pixels -= np.float32(meta.pedestal)
        meta = replace(meta, pedestal=0.0, saturation=meta.saturation and meta.saturation - meta.pedestal)
    # A saturated core stays a saturated core, however wide it is and whatever else is said of it.
    bad &= (mask & np.uint8(PixelFlag.SATURATED)) == 0
    flag_holes(pixels, mask, missing, bad)
    return Frame(name, pixels, mask, replace(meta, notes=tuple(notes)), variance)


def pixel_noise(pixels: np.ndarray) -> float:
    """The scatter of one pixel, from the differences of neighbours along rows; NaN are left out."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(pixels[:: max(pixels.size // _SAMPLE_PIXELS, 1)].astype(float), axis=1)
    steps = np.abs(steps[np.isfinite(steps)])
    return float(SIGMA_PER_MAD * np.median(steps) / np.sqrt(2)) if steps.size else 0.0


def _with_gain_of_variance(meta: Metadata, pixels: np.ndarray, variance: np.ndarray, good: np.ndarray) -> Metadata:
    gain = gain_from_variance(pixels, variance, good)
    return meta if gain is None else replace(meta, gain=gain, origins=meta.origins | {"gain": "the variance plane"})


def _variance(
    plane: PlaneValues, pixels: np.ndarray, has_data: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray] | None:
    """A variance that is positive everywhere, and the pixels for which the plane gave none."""
    role, values = plane.role, plane.values
    with np.errstate(all="ignore"):
        if role == "weight" and _rises_with_flux(values, pixels, has_data):
            notes.append("The weight plane is higher on stars, so it was read as a variance.")
            role = "variance"
        variance = values if role == "variance" else np.square(values) if role == "sigma" else 1 / values
        unmeasured = ~((values > 0) & (variance > 0) & (variance < np.float32(1e29)))
        sample = _sample(variance, has_data & ~unmeasured)
        if sample.size == 0:
            notes.append(f"The {role.replace('_', ' ')} plane has no positive value, and was ignored.")
            return None
        typical = np.median(sample)
        variance = np.where(unmeasured, typical, variance)
        if role == "weight":  # weights are only relative
            noise = pixel_noise(np.where(has_data & ~unmeasured, pixels, np.float32("nan")))
            variance = np.clip(variance / typical * np.float32(noise**2 or typical), 1e-37, 1e37)
    return np.ascontiguousarray(variance, np.float32), unmeasured


def _rises_with_flux(values: np.ndarray, pixels: np.ndarray, has_data: np.ndarray) -> bool:
    usable = has_data & (values > 0)
    weights, fluxes = _sample(values, usable), _sample(pixels, usable)
    if weights.size == 0:
        return False
    brightest = fluxes >= np.percentile(fluxes, _BRIGHTEST_PERCENTILE)
    return bool(np.median(weights[brightest]) > _VARIANCE_RISE * np.median(weights))


def _sample(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    step = max(values.size // _SAMPLE_PIXELS, 1)
    sample = values[::step][wanted[::step]]
    return sample if sample.size else values[wanted]
