"""A filter for patterns that are locally a few waves, as fringes are.

In overlapping windows, only the spatial frequencies that stand well above the noise are kept. That is a small
share of them, so hardly any noise passes, nor any of a faint source, whose power is spread over all of them.
"""

import numpy as np
from scipy import fft, ndimage

WINDOW = 48
"""Bins. Several periods long, yet short enough for a fringe to be nearly straight."""
THRESHOLD = 5.0
"""Times the noise power. Averaged with its neighbours, noise exceeds it in fewer than one frequency of a thousand."""
ROUNDS = 12

_HOP = WINDOW // 2
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(WINDOW) + 0.5) / WINDOW)] * 2).astype(np.float32)


def noise_spectrum(noise: np.ndarray) -> np.ndarray:
    """The mean power in a window of an image that holds only noise."""
    return _blur(np.mean(np.abs(_spectra(noise)) ** 2, axis=(0, 1))) + np.float32(1e-20)


def keep_waves(image: np.ndarray, trust: np.ndarray, noise_power: np.ndarray) -> np.ndarray:
    """The part of the image that stands above the noise, continued through places of little `trust` (0 to 1).

    The strongest waves are found first, while the edges of the holes are still too weak to pass for waves.
    """
    strongest = float(np.percentile(_blur(np.abs(_spectra(image * trust)) ** 2).max(axis=(2, 3)), 90))
    floors = np.geomspace(strongest / 10 + 1e-30, np.median(noise_power), ROUNDS).tolist()
    waves = np.zeros_like(image)
    for floor in floors:
        waves = _filter(waves + trust * (image - waves), THRESHOLD * np.maximum(noise_power, floor))
    return waves


def _filter(image: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    spectra = _spectra(image)
    spectra *= 1 - (threshold / np.maximum(_blur(np.abs(spectra) ** 2), threshold)) ** 2
    windows = fft.irfft2(spectra, (WINDOW, WINDOW)) * _TAPER
    rows, columns = windows.shape[:2]
    result = np.zeros((rows + 1, _HOP, columns + 1, _HOP), np.float32)
    for j, i in np.ndindex(2, 2):
        quarter = windows[:, :, j * _HOP : (j + 1) * _HOP, i * _HOP : (i + 1) * _HOP]
        result[j : j + rows, :, i : i + columns] += quarter.transpose(0, 2, 1, 3)
    return result.reshape((rows + 1) * _HOP, -1)[_HOP:, _HOP:][: image.shape[0], : image.shape[1]]


def _spectra(image: np.ndarray) -> np.ndarray:
    padded = np.pad(image.astype(np.float32), [(_HOP, _HOP + -size % _HOP) for size in image.shape], "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (WINDOW, WINDOW))[::_HOP, ::_HOP]
    return fft.rfft2(windows * _TAPER)


def _blur(power: np.ndarray) -> np.ndarray:
    weights = [0.25, 0.5, 0.25]
    return ndimage.correlate1d(ndimage.correlate1d(power, weights, -2, mode="wrap"), weights, -1, mode="mirror")
