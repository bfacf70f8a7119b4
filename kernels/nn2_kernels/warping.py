"""Resample an image and its mask with a separable kernel of eight taps, and sample its variance."""

from typing import Any

import numpy as np

from nn2_kernels.jit import vector_kernel, vector_part
from nn2_kernels.vectors import LANES, item, load, loader, store, sum_of_lanes, zeros

TAPS = 8
BEFORE = TAPS // 2 - 1
"""Taps to the left of the pixel at or below the wanted position."""
PHASES = 1024
"""Rows of the table of weights: positions are rounded to 0.0005 px at worst."""
DEGREE = 5
"""Of the polynomials in the phase that stand for the table, where a row of pixels is resampled at once."""
TILE = LANES
"""The mapping is linear between nodes this far apart. Suprime-Cam's distortion departs from that by 0.001 px."""

MISSING_SHARE = 0.05
"""A value is lost when absent pixels hold this much of its weights."""
FLAGGED_SHARE = 0.35
"""A lone pixel has at least this weight in some output pixel, so its flag survives."""
SATURATED_SHARE = 0.02
"""A value is spoilt when saturated pixels give more than this share of it, and more than its noise."""


_MOST_DRIFT_PX = 2.0
"""Along a tile's row, from a plain shift. With more, too few neighbours share their taps to be summed together."""

_load_taps, _no_taps, _no_pixels = loader(TAPS), zeros(TAPS), zeros(TILE)


@vector_kernel
def resample(
    source: tuple[np.ndarray, np.ndarray, np.ndarray],
    variance: tuple[np.ndarray, int],
    nodes: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray],
    bits: tuple[int, int],
    target: tuple[np.ndarray, np.ndarray],
    bounds: tuple[int, int, int, int],
    scratch: np.ndarray,
) -> None:
    """Fill a part of the target's pixels and mask. Pixels without data are left as they are.

    Parameters
    ----------
    source
        Pixels, mask, and a map that is zero where no flag can matter to a position that is nearest to the pixel.
    variance
        Of the source: one sample for each square block, and the side of those.
    nodes : (j, i, 4)
        For target pixel (x0 + i TILE, y0 + j TILE): its x and y in the source, and the factors for pixels and variance.
    weights
        As a table (phase, tap), and as polynomials (tap, power) of the phase.
    bits
        Those of "no data" and "saturated".
    target, bounds
        Pixels and mask; and x0, y0, x1 and y1 of the part.
    scratch : (3 + TAPS, TILE)
    """
    (pixels, mask, near_flags), (out, out_mask) = source, target
    (height, width), (table, polynomials), (samples, step) = pixels.shape, weights, variance
    x0, y0, x1, y1 = bounds
    for u in range(TILE):
        scratch[0, u] = u
    for j in range(nodes.shape[0] - 1):
        for i in range(nodes.shape[1] - 1):
            left, right = _reach(nodes, j, i, 0)
            low, high = _reach(nodes, j, i, 1)
            if right < TAPS // 2 or high < TAPS // 2 or left >= width - BEFORE or low >= height - BEFORE:
                continue
            is_inside = left >= 0 and low >= 0 and right <= width and high <= height
            column = x0 + i * TILE
            count = min(TILE, x1 - column)
            for row in range(y0 + j * TILE, min(y0 + (j + 1) * TILE, y1)):
                v = (row - y0 - j * TILE) / TILE
                x, dx = _along_row(nodes, j, i, v, 0)
                y, dy = _along_row(nodes, j, i, v, 1)
                factor, factor_step = _along_row(nodes, j, i, v, 2)
                is_summed = is_inside and TILE * (abs(dx - 1) + abs(dy)) < _MOST_DRIFT_PX
                if is_summed:
                    _sum_row(pixels, _rounded(x), _rounded(dx - 1), _rounded(y), _rounded(dy), polynomials, scratch)
                if is_summed and count == TILE and _is_clear(near_flags, x, dx, y, dy):
                    factors = factor + factor_step * load(scratch, 0)
                    store(out, row * out.shape[1] + column, load(scratch, TILE) * factors)
                    for u in range(TILE):
                        out_mask[np.uintp(row), np.uintp(column + u)] = 0
                    continue
                for u in range(count):
                    fine_x = int(np.floor((x + u * dx) * PHASES + 0.5))
                    fine_y = int(np.floor((y + u * dy) * PHASES + 0.5))
                    near_x, near_y = (fine_x + PHASES // 2) // PHASES, (fine_y + PHASES // 2) // PHASES
                    if not (0 <= near_x < width and 0 <= near_y < height):
                        continue
                    first_x, first_y = fine_x // PHASES - BEFORE, fine_y // PHASES - BEFORE
                    phase_x, phase_y, flags = fine_x % PHASES, fine_y % PHASES, 0
                    has_taps = is_inside or (0 <= first_x <= width - TAPS and 0 <= first_y <= height - TAPS)
                    if near_flags[np.uintp(near_y), np.uintp(near_x)] or not has_taps:
                        if mask[near_y, near_x] & bits[0]:
                            continue
                        noise = samples[near_y // step, near_x // step]
                        value, flags = _flagged_sum(
                            pixels, mask, first_x, first_y, table, phase_x, phase_y, noise, bits
                        )
                        if flags & bits[0]:
                            continue
                    elif is_summed:
                        value = item(scratch, TILE + u)
                    else:
                        value = _sum_pixel(pixels, first_y * width + first_x, table, phase_x, phase_y)
                    place = np.uintp(row), np.uintp(column + u)
                    out[place], out_mask[place] = value * (factor + u * factor_step), flags


@vector_kernel
def resample_variance(
    source: tuple[np.ndarray, int], nodes: np.ndarray, target: tuple[np.ndarray, int], bounds: tuple[int, int, int, int]
) -> None:
    """Give each block of the target that touches the part the source's variance at its middle, or nearest to that.

    The arguments are as for `resample`.
    """
    (samples, step), (out, out_step), (x0, y0, x1, y1) = source, target, bounds
    for row in range(y0 // out_step, -(-y1 // out_step)):
        j, v = divmod(min(max(row * out_step + out_step // 2, y0), y1 - 1) - y0, TILE)
        for column in range(x0 // out_step, -(-x1 // out_step)):
            i, u = divmod(min(max(column * out_step + out_step // 2, x0), x1 - 1) - x0, TILE)
            x, dx = _along_row(nodes, j, i, v / TILE, 0)
            y, dy = _along_row(nodes, j, i, v / TILE, 1)
            factor, factor_step = _along_row(nodes, j, i, v / TILE, 3)
            near_x = min(max(int((x + u * dx + 0.5) / step), 0), samples.shape[1] - 1)
            near_y = min(max(int((y + u * dy + 0.5) / step), 0), samples.shape[0] - 1)
            out[row, column] = samples[near_y, near_x] * (factor + u * factor_step)


@vector_part
def _sum_pixel(pixels: np.ndarray, corner: int, table: np.ndarray, phase_x: int, phase_y: int) -> np.float32:
    """The weighted sum of the square of taps that starts at a flat index."""
    total = _no_taps()
    for k in range(TAPS):
        total += item(table, phase_y * TAPS + k) * _load_taps(pixels, corner + k * pixels.shape[1])
    return sum_of_lanes(total * _load_taps(table, phase_x * TAPS))


@vector_part
def _sum_row(
    pixels: np.ndarray, x: float, drift_x: float, y: float, drift_y: float, polynomials: np.ndarray, scratch: np.ndarray
) -> None:
    """Put the values at (x + u + u drift_x, y + u drift_y) into the second row of ``scratch``. Its first holds u."""
    width, steps, u = pixels.shape[1], load(scratch, 0), 0
    while u < TILE:
        # From this pixel on, a run of them has its taps in step. The sums beyond that run are of no use.
        start_x, start_y = x + u * drift_x, y + u * drift_y
        left, low = int(start_x), int(start_y)
        phase_x, phase_y = start_x - left + drift_x * (steps - u), start_y - low + drift_y * (steps - u)
        for k in range(TAPS):
            store(scratch, (3 + k) * TILE, _weight(polynomials, k, phase_x))
        total = _no_pixels()
        for k in range(TAPS):
            corner, along_x = (low - BEFORE + k) * width + left - BEFORE, _no_pixels()
            for n in range(TAPS):
                along_x += load(scratch, (3 + n) * TILE) * load(pixels, corner + n)
            total += _weight(polynomials, k, phase_y) * along_x
        if u == 0:
            store(scratch, TILE, total)
            if int(x + (TILE - 1) * drift_x) == left and int(y + (TILE - 1) * drift_y) == low:
                break
        store(scratch, 2 * TILE, total)
        scratch[1, u] = scratch[2, u]
        u += 1
        while u < TILE and int(x + u * drift_x) == left and int(y + u * drift_y) == low:
            scratch[1, u] = scratch[2, u]
            u += 1


@vector_part
def _weight(polynomials: np.ndarray, tap: int, phase: Any) -> Any:
    weight = _no_pixels() + item(polynomials, tap * (DEGREE + 1) + DEGREE)
    for power in range(DEGREE - 1, -1, -1):
        weight = weight * phase + item(polynomials, tap * (DEGREE + 1) + power)
    return weight


@vector_part
def _along_row(nodes: np.ndarray, j: int, i: int, v: float, quantity: int) -> tuple[float, float]:
    """A quantity at the left edge of a tile, the fraction `v` of the way up, and its change from pixel to pixel."""
    start = nodes[j, i, quantity] + v * (nodes[j + 1, i, quantity] - nodes[j, i, quantity])
    end = nodes[j, i + 1, quantity] + v * (nodes[j + 1, i + 1, quantity] - nodes[j, i + 1, quantity])
    return start, (end - start) / TILE


@vector_part
def _reach(nodes: np.ndarray, j: int, i: int, axis: int) -> tuple[int, int]:
    """The range of source pixels that a tile's taps can touch, with a margin for the sums beyond a run."""
    a, b, c, d = nodes[j, i, axis], nodes[j, i + 1, axis], nodes[j + 1, i, axis], nodes[j + 1, i + 1, axis]
    return int(np.floor(min(a, b, c, d))) - BEFORE - 3, int(np.floor(max(a, b, c, d))) + TAPS - BEFORE + 3


@vector_part
def _is_clear(mask: np.ndarray, first_x: float, dx: float, first_y: float, dy: float) -> bool:
    """Whether no pixel that is nearest to a position of a tile's row holds a flag."""
    last_x, last_y = first_x + (TILE - 1) * dx, first_y + (TILE - 1) * dy
    flags, left, right = _no_pixels(), int(first_x + 0.499), int(last_x + 0.501) + 1 - TILE
    for y in range(int(min(first_y, last_y) + 0.499), int(max(first_y, last_y) + 0.501) + 1):
        flags += load(mask, y * mask.shape[1] + left) + load(mask, y * mask.shape[1] + right)
    return bool(sum_of_lanes(flags) == 0)


@vector_part
def _rounded(position: float) -> float:
    """Without the noise of its last digits, so that a shift by whole pixels is an exact copy."""
    return np.rint(position * 2**24) / 2**24


@vector_part
def _flagged_sum(
    pixels: np.ndarray,
    mask: np.ndarray,
    x0: int,
    y0: int,
    table: np.ndarray,
    phase_x: int,
    phase_y: int,
    variance: float,
    bits: tuple[int, int],
) -> tuple[np.float32, int]:
    """The value and flags of a pixel whose taps touch a flag or the edge. Absent pixels count as sky."""
    no_data, saturated = bits
    value = missing = leak = share = 0.0
    strongest, flags = 0.0, 0
    for j in range(TAPS):
        for i in range(TAPS):
            x, y, weight = x0 + i, y0 + j, table[phase_y, j] * table[phase_x, i]
            if not (0 <= x < pixels.shape[1] and 0 <= y < pixels.shape[0]) or mask[y, x] & no_data:
                missing += abs(weight)
                continue
            value += weight * pixels[y, x]
            if mask[y, x]:
                share += weight
                leak += weight * pixels[y, x] if mask[y, x] & saturated else 0.0
                if weight > strongest:
                    strongest, flags = weight, int(mask[y, x])
    if missing > MISSING_SHARE:
        return np.float32(0), no_data
    if share < FLAGGED_SHARE:
        flags = 0
    if leak * leak > variance and abs(leak) > SATURATED_SHARE * abs(value):
        flags |= saturated
    return np.float32(value), flags
