"""Separable convolutions, a strip of pixels at a time.

Every function takes a source with a margin as wide as its filters' reach, and fills an output whose width is a
multiple of `STRIP`. All arrays are C-ordered float32.
"""

from typing import Any

import numpy as np

from nn2_kernels.jit import kernel, read_only, vector_kernel, vector_part
from nn2_kernels.vectors import HAS_WIDE_REGISTERS, aligned, item, loader, store, zeros

STRIP = 64
"""Pixels summed at once: enough vector registers to hide the latency of a fused multiply-add."""
BLOCK_ROWS = 32
"""Rows of a strip that share one set of kernel coefficients."""
HIGHEST_DEGREE = 4
"""Of the filters on one Gaussian. Their sums then fill the processor's registers."""
NO_RING = -1
"""A buffer whose size is a power of two becomes a ring under ``index & (size - 1)``. This mask changes no index."""
_BAND_ROWS = 8
"""So many rows of the basis images stay in the processor's cache."""
_PART = STRIP if HAS_WIDE_REGISTERS else STRIP // 4
"""Of a strip: so many pixels of five filters' sums fit in the registers."""

load_strip, empty_strip = loader(STRIP), zeros(STRIP)
_load_part, _empty_part = loader(_PART), zeros(_PART)


def correlate_separable(source: np.ndarray, along_x: np.ndarray, along_y: np.ndarray, out: np.ndarray) -> None:
    """Correlate with the outer product of two filters of odd length. ``out`` is centred in ``source``."""
    rows = aligned((out.shape[0] + along_y.size - 1) * STRIP)
    _correlate_separable(source, along_x, along_y, rows, out)


@vector_kernel
def _correlate_separable(
    source: np.ndarray, along_x: np.ndarray, along_y: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    height, width = out.shape
    pitch = source.shape[1]
    corner = (source.shape[0] - height - along_y.size + 1) // 2 * pitch + (pitch - width - along_x.size + 1) // 2
    for x in range(0, width, STRIP):
        for y in range(height + along_y.size - 1):
            store(rows, y * STRIP, _weighted_sum(source, corner + y * pitch + x, 1, along_x, 0, along_x.size))
        for y in range(height):
            store(out, y * width + x, _weighted_sum(rows, y * STRIP, STRIP, along_y, 0, along_y.size))


@vector_part
def _weighted_sum(source: np.ndarray, start: int, stride: int, weights: np.ndarray, first: int, count: int) -> Any:
    """Of ``count`` strips that lie ``stride`` apart, with the weights from ``first`` on."""
    total = empty_strip()
    for n in range(count):
        total += item(weights, first + n) * load_strip(source, start + n * stride)
    return total


def correlate_basis(
    source: np.ndarray,
    filters: np.ndarray,
    reach: np.ndarray,
    degrees: np.ndarray,
    mix: np.ndarray,
    out: np.ndarray,
    parts: np.ndarray | None = None,
) -> None:
    """Correlate one image with many spatially varying kernels that share a separable basis.

    The basis images are made once, a few rows at a time, so each further kernel costs one multiply-add per basis
    function and pixel, whatever its size.

    Parameters
    ----------
    source : (height + 2 radius, width + 2 radius)
    filters : (filter, 2 radius + 1)
        For each Gaussian in turn, those of degree 0, 1, ... Each is even or odd, as its degree is.
    reach : (filter,)
        Beyond this a filter is zero. It is the same for all on one Gaussian.
    degrees : (Gaussian,)
        Its functions are the products of a filter in x and one in y, up to this degree in all; by x, then by y.
    mix : (strip, block of rows, kernel, basis function)
        The coefficients.
    out : (kernel, height, width)
    parts : (kernel, 4)
        x0, y0, x1 and y1 of the pixels of ``out`` that each kernel must fill. Default: all.
    """
    if degrees.max() > HIGHEST_DEGREE:
        raise ValueError(f"a basis may have polynomials up to degree {HIGHEST_DEGREE}")
    ring_rows = 1 << (filters.shape[1] + _BAND_ROWS).bit_length()
    across = aligned(len(filters) * ring_rows * STRIP).reshape(len(filters), ring_rows, STRIP)
    basis = aligned(_BAND_ROWS * mix.shape[3] * STRIP)
    if parts is None:
        parts = np.full((len(out), 4), (0, 0, out.shape[2], out.shape[1]))
    _correlate_basis(source, filters, reach, degrees, mix, parts, across, basis, out)


@vector_kernel
def _correlate_basis(
    source: np.ndarray,
    filters: np.ndarray,
    reach: np.ndarray,
    degrees: np.ndarray,
    mix: np.ndarray,
    parts: np.ndarray,
    across: np.ndarray,
    basis: np.ndarray,
    out: np.ndarray,
) -> None:
    """``across`` keeps the latest rows of a strip under each filter along x; ``basis``, a band under each function."""
    kernels, height, width = out.shape
    pitch, functions, radius = source.shape[1], mix.shape[3], filters.shape[1] // 2
    plane = across.shape[1] * STRIP
    for strip in range(width // STRIP):
        for top in range(0, height, _BAND_ROWS):
            bottom, first, function = min(top + _BAND_ROWS, height), 0, 0
            for degree in degrees:
                taps, span = filters[first:], reach[first]
                for y in range(top + span if top else -span, bottom + span):
                    centre = (y + radius) * pitch + strip * STRIP + radius
                    place = first * plane + ((y * STRIP) & (plane - 1))
                    _filter_strip(source, 0, centre, 1, NO_RING, taps, span, degree + 1, across, place, plane)
                for in_x in range(degree + 1):
                    rows, count = (first + in_x) * plane, degree + 1 - in_x
                    for y in range(top, bottom):
                        place = ((y - top) * functions + function) * STRIP
                        _filter_strip(across, rows, y * STRIP, STRIP, plane - 1, taps, span, count, basis, place, STRIP)
                    function += count
                first += degree + 1
            block = (strip * mix.shape[1] + top // BLOCK_ROWS) * kernels
            left = strip * STRIP
            for y in range(top, bottom):
                row = (y - top) * functions * STRIP
                for k in range(kernels):
                    if parts[k, 0] - STRIP < left < parts[k, 2] and parts[k, 1] <= y < parts[k, 3]:
                        total = _weighted_sum(basis, row, STRIP, mix, (block + k) * functions, functions)
                        store(out, (k * height + y) * width + left, total)


@vector_part
def _filter_strip(
    source: np.ndarray,
    start: int,
    centre: int,
    stride: int,
    ring: int,
    taps: np.ndarray,
    reach: int,
    count: int,
    out: np.ndarray,
    place: int,
    spacing: int,
) -> None:
    """Apply the first ``count`` filters of one Gaussian, and store the results ``spacing`` apart.

    The strips lie at ``start + ((centre + offset × stride) & ring)``. Opposite ones share a tap, up to its sign.
    """
    length, middle = taps.shape[1], taps.shape[1] // 2
    for x in range(0, STRIP, _PART):
        even = _load_part(source, start + x + (centre & ring))
        s0, s1, s2, s3, s4 = item(taps, middle) * even, _empty_part(), _empty_part(), _empty_part(), _empty_part()
        if count > 2:
            s2 = item(taps, 2 * length + middle) * even
        if count > 4:
            s4 = item(taps, 4 * length + middle) * even
        for offset in range(1, reach + 1):
            after = _load_part(source, start + x + ((centre + offset * stride) & ring))
            before = _load_part(source, start + x + ((centre - offset * stride) & ring))
            even, tap = after + before, middle + offset
            s0 += item(taps, tap) * even
            if count > 1:
                odd = after - before
                s1 += item(taps, length + tap) * odd
                if count > 2:
                    s2 += item(taps, 2 * length + tap) * even
                    if count > 3:
                        s3 += item(taps, 3 * length + tap) * odd
                        if count > 4:
                            s4 += item(taps, 4 * length + tap) * even
        store(out, place + x, s0)
        if count > 1:
            store(out, place + x + spacing, s1)
        if count > 2:
            store(out, place + x + 2 * spacing, s2)
        if count > 3:
            store(out, place + x + 3 * spacing, s3)
        if count > 4:
            store(out, place + x + 4 * spacing, s4)


@kernel
def subtract_from(target: np.ndarray, sky: np.ndarray, image: np.ndarray) -> None:
    """Replace ``image`` by target − sky − image; ``sky`` is (block of rows, strip)."""
    for y in range(image.shape[0]):
        for strip in range(image.shape[1] // STRIP):
            level = sky[y // BLOCK_ROWS, strip]
            mine, theirs = image[y, strip * STRIP :], target[y, strip * STRIP :]
            for x in range(STRIP):
                mine[x] = theirs[x] - level - mine[x]


@kernel
def place_tile(
    image: np.ndarray,
    convolved_variance: np.ndarray,
    target: np.ndarray,
    target_variance: np.ndarray,
    photons: float,
    passed: float,
    mask: np.ndarray,
    no_data: int,
    top: int,
    left: int,
    pixels: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Put a tile of a difference into the whole image, and complete its variance with that tile of the target."""
    shot, share, missing = np.float32(photons), np.float32(passed), np.uint8(no_data)
    right = min(left + image.shape[1], pixels.shape[1])
    for y in range(image.shape[0]):
        row = top + y
        light, sky, bits = target[y], target_variance[y], mask[row, left:right]
        difference, other = image[y], convolved_variance[y]
        out, out_variance = pixels[row, left:right], variance[row, left:right]
        for x in range(right - left):
            out[x] = difference[x] * np.float32(bits[x] & missing == 0)
        for x in range(right - left):
            out_variance[x] = other[x] + share * (sky[x] + max(shot * light[x], np.float32(-0.5) * sky[x]))


def grow_mask(mask: np.ndarray, bits: int, radius: int) -> np.ndarray:
    """Spread the given bits over a square around each pixel that has them; other bits are dropped."""
    grown = np.zeros(mask.shape, np.uint8)
    line = np.empty(mask.shape[1] + 2 * radius, np.uint8)
    _grow_mask(read_only(mask), np.uint8(bits), radius, line, grown)
    return grown


@kernel
def _grow_mask(mask: np.ndarray, wanted: np.uint8, radius: int, line: np.ndarray, grown: np.ndarray) -> None:
    height, width = mask.shape
    for y in range(height):
        present = np.uint8(0)
        for x in range(width):
            present |= mask[y, x]
        if not present & wanted:
            continue
        for x in range(line.size):
            line[x] = 0
        for shift in range(2 * radius + 1):
            window = line[shift : shift + width]
            for x in range(width):
                window[x] |= mask[y, x] & wanted
        centre = line[radius : radius + width]
        for row in range(max(y - radius, 0), min(y + radius + 1, height)):
            for x in range(width):
                grown[row, x] |= centre[x]
