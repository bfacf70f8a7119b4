"""The sky noise of the convolved image, as the functions of the basis see it.

An epoch's variance is that of white noise with the same power on large scales. A frame that was enlarged, averaged or
smoothed has far less on small ones. A fit that took its noise for white would correct the kernel for noise that is not
there, and nothing would hold the kernel on the scales where the image is empty.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nn2.numerics.chance import SUSPECT_SIGMAS
from nn2.numerics.statistics import median
from nn2.subtraction.basis import Basis
from nn2.subtraction.stamps import Stamps

LEAST_TILE_PX = 16
"""A smaller tile blurs the spectrum by more than a quarter of the Nyquist frequency."""
MOST_TILES = 256
"""So many give the power at each frequency to 9%, and a function of the basis averages many frequencies."""


@dataclass(frozen=True)
class NoiseGrams:
    """Gram matrices of the fitted functions, per pixel and per unit of variance. Both are (function, function)."""

    present: np.ndarray
    """On the image's noise."""
    missing: np.ndarray
    """On what the image lacks of white noise. Added to a fit, it holds the kernel where the image is empty."""


def noise_grams(stamps: Stamps, basis: Basis) -> NoiseGrams:
    present = basis.gram_on_noise(noise_power(stamps, basis))
    return NoiseGrams(present, missing=basis.white_gram - present)


def noise_power(stamps: Stamps, basis: Basis) -> np.ndarray:
    """At `Basis.frequencies`: the most power that the sky noise can have, over that of white noise."""
    along_y, along_x = basis.frequencies
    side = max(LEAST_TILE_PX, basis.radius)
    tiles = _tiles(stamps, side)
    if not len(tiles):
        return np.ones((along_y.size, along_x.size))
    taper = np.hanning(side + 2)[1:-1].astype(np.float32)
    window = np.outer(taper, taper) / np.sum(taper**2)
    periodograms = np.abs(fft.fft2(tiles * window)) ** 2  # (tile, y, x)
    # The median passes over the tiles that hold a source. Noise gives a periodogram an exponential distribution.
    power = median(periodograms, 0) / np.log(2)
    fractional_error = 1 / (np.log(2) * np.sqrt(len(tiles)))
    upper_limit = power * (1 + SUSPECT_SIGMAS * fractional_error)
    rows, columns = (np.rint(side * each).astype(int) for each in (along_y, along_x))
    return np.minimum(upper_limit[rows, columns], 1)


def _tiles(stamps: Stamps, side: int) -> np.ndarray:
    """(tile, y, x): squares of the stamps and their margins that have data throughout, in units of the sky noise."""
    # The taper leaves tiles that overlap by half nearly independent.
    step = side // 2
    squares = sliding_window_view(stamps.pixels, (side, side), (1, 2))[:, ::step, ::step]  # (stamp, row, column, y, x)
    count = int(np.prod(squares.shape[:3]))
    chosen = np.linspace(0, count - 1, min(count, MOST_TILES)).astype(int)
    stamp, row, column = np.unravel_index(chosen, squares.shape[:3])
    sigma = np.sqrt(stamps.sky_variance[stamps.valid][stamp], dtype=np.float32)
    tiles = squares[stamp, row, column] / sigma[:, None, None]
    has_data = np.all(tiles != 0, (1, 2))
    return tiles[has_data]
