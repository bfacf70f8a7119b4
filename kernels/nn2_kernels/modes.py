"""Between the grid of a Fourier transform and the list of those of its modes that photometry uses."""

import numpy as np

from nn2_kernels.jit import kernel


@kernel
def take_modes(grids: np.ndarray, places: np.ndarray, factors: np.ndarray, planes: np.ndarray) -> None:
    """Fill ``planes``, (stamp, 2, mode), with ``grids``, (stamp, place), at ``places`` and times ``factors``."""
    for n in range(len(grids)):
        grid, real, imaginary = grids[n], planes[n, 0], planes[n, 1]
        for m in range(len(places)):
            value = grid[places[m]] * factors[m]
            real[m], imaginary[m] = value.real, value.imag


@kernel
def put_modes(spectra: np.ndarray, places: np.ndarray, factors: np.ndarray, grids: np.ndarray) -> None:
    """Put ``spectra``, (stamp, mode), times ``factors`` at ``places`` of ``grids``, (stamp, place)."""
    for n in range(len(spectra)):
        spectrum, grid = spectra[n], grids[n]
        for m in range(len(places)):
            grid[places[m]] = spectrum[m] * factors[m]
