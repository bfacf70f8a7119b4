"""Fit bumps in time to the epochs of one band, at every pixel."""

from typing import Any

import numpy as np

from nn2_kernels.convolve import STRIP, empty_strip, load_strip
from nn2_kernels.jit import read_only, vector_kernel, vector_part
from nn2_kernels.variation import WHOLE_SHARE
from nn2_kernels.vectors import aligned, item, store

_LEAST_INFORMATION = 1e-3
"""Of the epochs' total weight. With less, they cannot tell a bump from a constant; rounding leaves far less."""


def add_bumps(
    pulls: np.ndarray,
    shares: np.ndarray,
    depths: np.ndarray,
    shapes: np.ndarray,
    limit: float,
    chi2: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Fit each bump and a constant, and add the square of the amplitude over its error, with its sign, to a sum.

    Parameters
    ----------
    pulls, shares : (epoch, y, x)
        As `nn2_kernels.variation.add_epoch` leaves them. An epoch without a share has no data.
    depths : (epoch,)
        Their weights.
    shapes : (bump, epoch)
    limit
        No pull counts for more.
    chi2 : (strip, y, bump, STRIP)
        The sums.
    largest : (y, strips × STRIP)
        It receives the largest of their absolute values.
    """
    weights, weighted = (aligned(len(pulls) * STRIP).reshape(-1, STRIP) for _ in range(2))
    inverse_information = aligned(len(shapes) * STRIP).reshape(-1, STRIP)
    present, lines = np.full(len(pulls), -1), aligned(3 * STRIP).reshape(-1, STRIP)
    weights.fill(0)
    weighted.fill(0)
    band = read_only(pulls), read_only(shares), read_only(depths, np.float32), np.float32(limit)
    _add_bumps(
        band, read_only(shapes, np.float32), present, weights, weighted, inverse_information, lines, chi2, largest
    )


@vector_kernel
def _add_bumps(
    band: Any,
    shapes: np.ndarray,
    present: np.ndarray,
    weights: np.ndarray,
    weighted: np.ndarray,
    inverse_information: np.ndarray,
    lines: np.ndarray,
    chi2: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Down each strip, the same epochs have data in row after row, and the bumps' errors stay as they are."""
    total, amount = lines[0], lines[1]
    for strip in range(len(chi2)):
        count_before = 0
        for y in range(chi2.shape[1]):
            count, has_changed = _gather(band, y, strip * STRIP, present, weights, weighted)
            if count and (has_changed or count != count_before):
                _weigh_bumps(shapes, present, count, weights, lines, inverse_information)
            count_before = count
            if not count:
                continue
            _take_out_mean(weighted, weights, count, total, amount)
            store(largest, (y * len(chi2) + strip) * STRIP, empty_strip())
            top = largest[y, strip * STRIP :]
            for bump in range(len(shapes)):
                projection = empty_strip()
                for n in range(count):
                    projection += item(shapes, bump * shapes.shape[1] + present[n]) * load_strip(weighted, n * STRIP)
                store(amount, 0, projection)
                sums, inverse = chi2[strip, y, bump], inverse_information[bump]
                for x in range(len(sums)):
                    sums[x] += amount[x] * abs(amount[x]) * inverse[x]
                    top[x] = max(top[x], abs(sums[x]))


@vector_part
def _gather(
    band: Any, y: int, left: int, present: np.ndarray, weights: np.ndarray, weighted: np.ndarray
) -> tuple[int, bool]:
    """List the epochs that have data in one row of a strip, with their weights and weighted fluxes.

    Returns their number, and whether any of them or its weights differ from what the lists held.
    """
    pulls, shares, depths, limit = band
    width = min(pulls.shape[2] - left, STRIP)
    count, has_changed = 0, False
    for epoch in range(len(pulls)):
        pull, share = pulls[epoch, y, left:], shares[epoch, y, left:]
        has_data = False
        for x in range(width):
            has_data |= share[x] > 0
        if not has_data:
            continue
        depth, depth_per_share = depths[epoch], depths[epoch] / np.float32(WHOLE_SHARE)
        own_weights, own_weighted = weights[count], weighted[count]
        has_changed |= present[count] != epoch
        for x in range(width):
            weight = depth * np.float32(share[x] > 0)
            has_changed |= own_weights[x] != weight
            own_weights[x] = weight
            own_weighted[x] = min(max(pull[x], -limit), limit) * np.sqrt(np.float32(share[x]) * depth_per_share)
        for x in range(width, STRIP):
            own_weights[x] = own_weighted[x] = 0
        present[count] = epoch
        count += 1
    return count, has_changed


@vector_part
def _weigh_bumps(
    shapes: np.ndarray,
    present: np.ndarray,
    count: int,
    weights: np.ndarray,
    lines: np.ndarray,
    inverse_information: np.ndarray,
) -> None:
    """Fill in each amplitude's variance, or zero where there is none; and the total weight, in the first line."""
    total, first_moment, second_moment = lines[0], lines[1], lines[2]
    _add_up(weights, count, total)
    for x in range(len(total)):
        total[x] += np.float32(1e-30)
    for bump in range(len(shapes)):
        first, second = empty_strip(), empty_strip()
        for n in range(count):
            height = shapes[bump, present[n]]
            term = height * load_strip(weights, n * STRIP)
            first += term
            second += height * term
        store(first_moment, 0, first)
        store(second_moment, 0, second)
        inverse = inverse_information[bump]
        for x in range(len(inverse)):
            information = second_moment[x] - first_moment[x] * (first_moment[x] / total[x])
            least = np.float32(_LEAST_INFORMATION) * total[x]
            inverse[x] = np.float32(information > least) / max(information, least)


@vector_part
def _take_out_mean(weighted: np.ndarray, weights: np.ndarray, count: int, total: np.ndarray, mean: np.ndarray) -> None:
    """The fluxes then show nothing of the constant."""
    _add_up(weighted, count, mean)
    for x in range(len(mean)):
        mean[x] /= total[x]
    for place in range(0, count * STRIP, STRIP):
        store(weighted, place, load_strip(weighted, place) - load_strip(weights, place) * load_strip(mean, 0))


@vector_part
def _add_up(strips: np.ndarray, count: int, out: np.ndarray) -> None:
    total = empty_strip()
    for n in range(count):
        total += load_strip(strips, n * STRIP)
    store(out, 0, total)
