"""Fill the spoiled pixels of a stamp with what the other epochs, and the rest of its own, say was there.

Each epoch is its PSF times a constant scene, plus a point source of free flux and a smooth sky. The values that fit
that model best carry no information of their own, so a flux that is measured with them rests on the sound pixels alone.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from nn2.numerics.statistics import TINY
from nn2.photometry.fourier import StampSpace
from nn2.solver.graph import laplacian_inverse

_MOST_STEPS = 40
_SETTLED_SIGMAS = 0.1
"""The RMS by which the filled pixels may still miss the model."""


class StampModel:
    """The least-squares fit of a constant scene and one variable point source to the stamps of all epochs.

    Parameters
    ----------
    space
        Of the stamps.
    offset : tuple of float
        Of the source from their middle pixel.
    psfs : ndarray, shape (epoch, mode)
    weights : ndarray, shape (epoch,)
        The inverse variance of a pixel; zero for an epoch that does not count.
    sky_filter : ndarray, shape (mode,)
        Takes out the sky.
    """

    def __init__(
        self,
        space: StampSpace,
        offset: tuple[float, float],
        psfs: np.ndarray,
        weights: np.ndarray,
        sky_filter: np.ndarray,
    ) -> None:
        self._space, self._offset, self._psfs = space, offset, psfs
        self._passband = sky_filter * space.taper  # a sharp end of the band would ring around every bright star
        self._weights = weights.astype(np.float32)
        self._matched = self._weights[:, None] * psfs.conj()  # (epoch, mode)
        information = (self._matched * psfs).real
        self._all_information = information.sum(axis=0) + TINY
        self._shares = information / self._all_information
        self._information = information * self._passband
        pair_weights = (self._information @ self._shares.T).astype(float)
        np.fill_diagonal(pair_weights, 0)
        self._flux_covariance = laplacian_inverse((pair_weights + pair_weights.T) / 2).astype(np.float32)

    def residuals(self, pixels: np.ndarray, epochs: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What the fit leaves of the stamps (epoch, y, x) of some epochs, if those of the others are empty.

        Only the scales that carry a flux count: neither the sky, nor what is much finer than the PSF.
        """
        images = self._space.spectra(pixels, *self._offset)
        matched = self._matched[epochs] * images
        coadd = matched.sum(axis=0) / self._all_information
        excess = -(self._information @ coadd.real)  # (epoch,): of each one's filtered flux over the coadd's
        excess[epochs] += matched.real @ self._passband
        flux = self._flux_covariance @ excess
        scene = coadd - flux @ self._shares
        images -= self._psfs[epochs] * (scene + flux[epochs, None])
        images *= self._passband
        return self._space.stamps(images, *self._offset)

    def refilled(self, pixels: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """The stamps, with each pixel drawn towards the model.

        Parameters
        ----------
        pixels, freedom : ndarray, shape (epoch, y, x)
            ``freedom`` is the share of its weight that a pixel has lost: 1 in a hole, and 0 where it is sound.
        """
        epochs = np.flatnonzero(freedom.any(axis=(1, 2)))
        if not len(epochs):
            return pixels
        is_free = freedom[epochs] > 0
        weights = np.broadcast_to(self._weights[epochs, None, None], is_free.shape)[is_free]
        stiffness = 1 / freedom[epochs][is_free] - 1
        changes = np.zeros(is_free.shape, np.float32)

        def response(values: np.ndarray) -> np.ndarray:
            changes[is_free] = values
            return weights * (self.residuals(changes, epochs)[is_free] + stiffness * values)

        misses = weights * self.residuals(pixels)[epochs][is_free]
        normal = LinearOperator((len(misses),) * 2, response, dtype=float)
        scaling = LinearOperator(normal.shape, lambda values: values / (weights * (1 + stiffness)), dtype=float)
        tolerance = _SETTLED_SIGMAS * np.sqrt(weights.sum())
        changes[is_free] = cg(normal, misses.astype(float), atol=tolerance, maxiter=_MOST_STEPS, M=scaling)[0]
        mended = pixels.copy()
        mended[epochs] -= changes
        return mended
