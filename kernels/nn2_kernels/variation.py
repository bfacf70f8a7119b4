"""Pixel loops of the search for variation in all the differences."""

from typing import Any

import numpy as np

from nn2_kernels.convolve import BLOCK_ROWS, NO_RING, STRIP, load_strip
from nn2_kernels.jit import read_only, vector_kernel, vector_part
from nn2_kernels.vectors import LANES, aligned, item, load, prefetch, store

WHOLE_SHARE = 65_535
"""An epoch's share of a degree of freedom is kept as an integer, of which this stands for 1."""
_ROWS_AHEAD = 2

Corner = tuple[int, int]
Side = tuple[np.ndarray, np.ndarray, float]
"""Of one epoch of a pair, on the tile: where it is valid, its sum, and the factor with which a flux adds to that."""


def add_pair(
    convolved: np.ndarray,
    sky: np.ndarray,
    target: np.ndarray,
    corners: tuple[Corner, Corner],
    taps: np.ndarray,
    part: tuple[int, int, int, int],
    sides: tuple[Side, Side],
) -> None:
    """Form a difference, filter it for point sources, and add it to the sums of its epochs where both are valid.

    Parameters
    ----------
    convolved : (y, x)
        Whole strips that hold ``part`` and a margin for the filter. Nothing else of it counts.
    sky : (block of rows, strip)
    target
        It counts as zero beyond its edges.
    corners
        x and y of the first pixel of ``convolved``: on the tile, and in ``target``.
    taps
        Of the filter along both axes, which is even.
    part
        x0, y0, x1 and y1 on the tile.
    sides
        The target's, and the convolved epoch's.
    """
    width = convolved.shape[1]
    ring = aligned(width << taps.size.bit_length()).reshape(-1, width)
    lines = aligned(2 * (width + 2 * STRIP)).reshape(2, -1)
    lines.fill(0)
    _add_pair(convolved, sky, read_only(target), corners, taps, part, sides, ring, lines)


@vector_kernel
def _add_pair(
    convolved: np.ndarray,
    sky: np.ndarray,
    target: np.ndarray,
    corners: tuple[Corner, Corner],
    taps: np.ndarray,
    part: tuple[int, int, int, int],
    sides: tuple[Side, Side],
    ring: np.ndarray,
    lines: np.ndarray,
) -> None:
    """``ring`` keeps the latest rows of the difference, filtered along x. x and y are those of ``convolved``."""
    left, top, right, bottom = part
    on_tile, on_target = corners
    (valid, of_target, to_target), (also_valid, of_convolved, to_convolved) = sides
    width, last_row, reach = convolved.shape[1], len(ring) - 1, taps.size // 2
    part_x, part_y = left - on_tile[0], top - on_tile[1]
    reached_x0, reached_x1 = part_x - reach, right - on_tile[0] + reach
    first_x = max(-on_target[0], reached_x0)
    end_x = max(min(target.shape[1] - on_target[0], reached_x1), first_x)
    difference, flux = lines[0], lines[1]
    for y in range(part_y - reach, bottom - on_tile[1] + reach):
        for x in range(reached_x0 // STRIP * STRIP, reached_x1, STRIP):
            store(difference, x, -sky[y // BLOCK_ROWS, x // STRIP] - load_strip(convolved, y * width + x))
        if 0 <= on_target[1] + y < len(target):
            start = (on_target[1] + y) * target.shape[1] + on_target[0]
            for x in range(first_x, end_x - LANES + 1, LANES):
                store(difference, x, load(difference, x) + load(target, start + x))
                prefetch(target, start + x + _ROWS_AHEAD * target.shape[1])
            for x in range(end_x - (end_x - first_x) % LANES, end_x):
                difference[x] += item(target, start + x)
        for x in range(0, right - left, STRIP):
            store(ring, (y & last_row) * width + x, _filtered(difference, 0, part_x + x, NO_RING, 1, taps))
        if y < part_y + reach:
            continue
        for x in range(0, right - left, STRIP):
            store(flux, x, _filtered(ring, x, y - reach, last_row, width, taps))
        row = on_tile[1] + y - reach
        start, whole = row * valid.shape[1] + left, (right - left) // LANES * LANES
        for x in range(0, whole, LANES):
            values = load(flux, x) * load(valid, start + x) * load(also_valid, start + x)
            store(of_target, start + x, load(of_target, start + x) + to_target * values)
            store(of_convolved, start + x, load(of_convolved, start + x) + to_convolved * values)
            prefetch(of_target, start + x + _ROWS_AHEAD * valid.shape[1])
            prefetch(convolved, (y + _ROWS_AHEAD) * width + part_x + x)
        for x in range(left + whole, right):
            value = flux[x - left] * (valid[row, x] & also_valid[row, x])
            of_target[row, x] += to_target * value
            of_convolved[row, x] += to_convolved * value


@vector_part
def _filtered(source: np.ndarray, start: int, centre: int, ring: int, stride: int, taps: np.ndarray) -> Any:
    """An even filter over the strips at ``start + ((centre + offset) & ring) × stride``."""
    reach = taps.size // 2
    total = item(taps, reach) * load_strip(source, start + (centre & ring) * stride)
    for offset in range(1, reach + 1):
        after = load_strip(source, start + ((centre + offset) & ring) * stride)
        before = load_strip(source, start + ((centre - offset) & ring) * stride)
        total += item(taps, reach + offset) * (after + before)
    return total


@vector_kernel
def sum_weights(
    valid: np.ndarray, edges: np.ndarray, partners: np.ndarray, weights: np.ndarray, corner: Corner, total: np.ndarray
) -> None:
    """Fill a part of the tile, from ``corner`` on, with the sum of the partners' weights where they are valid.

    ``valid`` is (epoch, y, x). ``edges``, (epoch, 4), has x0, y0, x1 and y1 of the pixels beyond which it is zero.
    """
    left, top = corner
    for y in range(total.shape[0]):
        row = total[y]
        for x in range(len(row)):
            row[x] = 0
        for partner in partners:
            x0, x1 = max(edges[partner, 0], left), min(edges[partner, 2], left + len(row))
            if x0 < x1 and edges[partner, 1] <= top + y < edges[partner, 3]:
                weight, is_valid, shared = weights[partner], valid[partner, top + y, x0:], row[x0 - left :]
                for x in range(x1 - x0):
                    shared[x] += weight * np.float32(is_valid[x])


@vector_kernel
def add_epoch(
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    corner: Corner,
    others: np.ndarray,
    sky_rows: np.ndarray,
    step: int,
    variance: np.ndarray,
    light: np.ndarray,
    figures: tuple[float, float, float, float],
    totals: np.ndarray,
) -> None:
    """Add an epoch's excess of flux over its partners to the statistics of variation, on a part of the tile.

    Parameters
    ----------
    planes : each (y, x) of the tile
        Its sum of differences, which becomes its excess over the error; where it has data; and one that receives the
        share of a degree of freedom that it brings, in units of 1 / `WHOLE_SHARE`.
    corner
        x and y on the tile of the part's first pixel.
    others : (y, x) of the part
        Its partners' weight. It is overwritten.
    sky_rows : (y / step, x) of the part
        The level of the excess.
    variance : (y, x) of the part
        Of its own flux.
    light : (2, y, x) of the tile
        The coadd's flux, and the part of that which is not smooth.
    figures
        Its weight; the factor on the variance of the excess; the photon variance of a unit of the coadd's flux; and
        the fraction of the rough part that may be left behind.
    totals : (4, y, x) of the tile
        χ² against sky noise alone; χ² against all three errors; the largest single term of the latter; and the
        degrees of freedom, of which an epoch brings less than one.
    """
    weight, factor = np.float32(figures[0]), np.float32(figures[1])
    shot, fraction = np.float32(figures[2]), np.float32(figures[3])
    sums, valid, shares = planes
    left, top = corner
    for y in range(len(others)):
        row = top + y
        own, has_data, own_shares = sums[row, left:], valid[row, left:], shares[row, left:]
        partners, sky, noise = others[y], sky_rows[min(y // step, len(sky_rows) - 1)], variance[y]
        coadd, contrast = light[0, row, left:], light[1, row, left:]
        plain, guarded = totals[0, row, left:], totals[1, row, left:]
        largest, freedom = totals[2, row, left:], totals[3, row, left:]
        for x in range(len(partners)):
            inverse = np.float32(1) / max(partners[x], np.float32(1e-20))
            share = np.float32(has_data[x]) * partners[x] / (partners[x] + weight)
            excess = (own[x] * inverse - sky[x]) * np.float32(share > 0)
            of_sky, left_behind = factor * (noise[x] + inverse), fraction * contrast[x]
            own[x] = excess / np.sqrt(of_sky + shot * coadd[x] + left_behind * left_behind)
            plain[x] += share * excess * excess / of_sky
            freedom[x] += share
            partners[x] = share
        for x in range(len(partners)):
            chi2 = own[x] * own[x]
            guarded[x] += partners[x] * chi2
            largest[x] = max(largest[x], chi2)
        for x in range(len(partners)):
            own_shares[x] = np.int32(np.ceil(partners[x] * np.float32(WHOLE_SHARE - 1)))  # rounding may exceed 1
