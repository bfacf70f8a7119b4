"""The flux of one point source among its neighbours, in an image with nothing subtracted.

Everything else on the stamp, stars and host alike, is a grid of points whose fluxes may not be negative. That fit has
a single minimum, so it needs no list of neighbours and no starting values.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from nn2.psf.model import deformations
from nn2.psf.reach import DISC_FWHM, SAME_SOURCE_FWHM

FIT_RADIUS_FWHM = 2.3
GRID_STEP_FWHM = 0.28
"""A coarser grid draws a bright neighbour too broad; a finer one was slower, and no better on a crowded field."""
CORE_FWHM = 0.45
"""The grid has no point nearer to the source than this, since noise would let it take the source's light."""
PSF_ERROR = 0.005
"""Of the light in each pixel, and of the PSF's width. It keeps a bright star's misfit from passing for neighbours."""
PENALTY_SIGMAS = 1.0
"""A point gets light only where the residuals show this much. Else a sheet of points would stand in for the sky, and
a lone star come out too bright."""
CORE_STEP_FWHM = 0.08
"""Of the places at which a star may hide inside the core."""
COUNT_SLOPE = 0.75
"""Stars brighter than f number f to the minus this: 0.3 dex a magnitude, as is usual for stars and galaxies."""
COUNTED_SIGMAS = 10
"""Neighbours this bright are complete, and tell how crowded the stamp is."""
FEWEST_STARS = 0.05
"""On a stamp that shows none. It is what the stars and galaxies of a sparse field give."""
HIDDEN_SHARE = 0.9
"""Of the fitted flux, the most that a hidden star may have. The counts diverge for a source with nothing left."""
RING_FWHM = 0.85
CUSP_SHARE = 0.5
"""A galaxy's core passes for a point source of about this share of the light in the ring between the core and
`RING_FWHM`, as measured on simulated de Vaucouleurs profiles. It is counted as an error."""
LINEAR_SHIFT_FWHM = 0.02
LINEAR_FLUX_CHANGE = 0.2
"""The fit is linear about a position and a flux. If it leaves them by more than these, it is repeated."""
MOST_FITS = 3
FARTHEST_SIGMAS = 3
"""The source stays this near to its position. Else it would walk onto a brighter neighbour."""
_TRIED_AT_ONCE, _MET_SIGMAS = 24, 1e-4
_SHIFTS = slice(4, 6)
"""Among the parameters of a fit, after the source and the sky."""
_HIDDEN_FLUXES = 40
_NUDGE_FWHM = 0.001


@dataclass(frozen=True)
class DeepStamp:
    """A square of odd size. Positions on it are (x, y) from its middle pixel."""

    image: np.ndarray
    variance: np.ndarray
    """Infinite where there is no data."""
    psf: np.ndarray
    fwhm_px: float


@dataclass(frozen=True)
class _Pixels:
    """The fitted pixels of a stamp. Whatever is drawn on them is in units of their noise."""

    stamp: DeepStamp
    position: np.ndarray
    chosen: np.ndarray
    """(y, x)"""
    weights: np.ndarray
    """(pixel,): 1 / noise."""

    def of(self, images: np.ndarray) -> np.ndarray:
        """From (..., y, x) to (..., pixel)."""
        return images.reshape(*images.shape[:-2], self.chosen.size).take(np.flatnonzero(self.chosen), -1) * self.weights

    def taps(self, offsets_px: np.ndarray, axis: int) -> np.ndarray:
        """(offset, stamp pixel, PSF pixel): sinc interpolation along x or y, to the source's place plus the offsets."""
        size, psf_size = len(self.stamp.image), len(self.stamp.psf)
        lags = np.arange(size + psf_size - 1) - size // 2 - psf_size // 2
        sincs = np.sinc(lags - (self.position[axis] + offsets_px)[:, None])
        return sincs.take(np.arange(size)[:, None] + np.arange(psf_size)[::-1], axis=1)

    def at_source(self, images: np.ndarray) -> np.ndarray:
        """(image, pixel), from images of the PSF's size."""
        along_x, along_y = (self.taps(np.zeros(1), axis)[0] for axis in (0, 1))
        return self.of(along_y @ images @ along_x.T)

    def grid(self, step_fwhm: float, inner_fwhm: float, outer_fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        """(point, pixel): point sources on a square grid about the source; and (point, 2), their offsets in FWHM."""
        reach = int(outer_fwhm / step_fwhm)
        indices = np.arange(-reach, reach + 1)
        steps = step_fwhm * indices
        along_x, along_y = (self.taps(steps * self.stamp.fwhm_px, axis) for axis in (0, 1))
        rows = (along_y @ self.stamp.psf).astype(np.float32)
        images = np.tensordot(rows, along_x.astype(np.float32), (2, 2)).swapaxes(1, 2)  # (row, column, y, x)
        distance_fwhm = np.hypot(steps, steps[:, None])
        in_ring = (distance_fwhm >= inner_fwhm) & (distance_fwhm < outer_fwhm)
        kept = in_ring & ((distance_fwhm < DISC_FWHM) | ((indices + indices[:, None]) % 2 == 0))
        return self.of(images[kept]), steps[np.argwhere(kept)[:, ::-1]]

    def slopes(self, offsets_fwhm: np.ndarray) -> np.ndarray:
        """(2, point, pixel): how point sources change as they move by one FWHM in x, and in y."""
        x, y = offsets_fwhm.T * self.stamp.fwhm_px
        nudge_px = _NUDGE_FWHM * self.stamp.fwhm_px
        along_x, along_y = self.taps(x, 0).swapaxes(1, 2), self.taps(y, 1)
        change_x, change_y = self.taps(x + nudge_px, 0).swapaxes(1, 2) - along_x, self.taps(y + nudge_px, 1) - along_y
        changes = [along_y @ self.stamp.psf @ change_x, change_y @ self.stamp.psf @ along_x]
        return self.of(np.array(changes)) / _NUDGE_FWHM


@dataclass(frozen=True)
class _Fit:
    """A linear fit whose first parameter is the flux of the source."""

    design: np.ndarray
    """(parameter, pixel)"""
    values: np.ndarray
    covariance: np.ndarray
    residual: np.ndarray
    free_parameters: float
    """Those that a prior holds count in part."""

    @property
    def misfit(self) -> float:
        """χ² per degree of freedom, and at least 1."""
        return max(float(self.residual @ self.residual) / max(len(self.residual) - self.free_parameters, 1), 1.0)


@dataclass(frozen=True)
class _Blend:
    """The source, and those points of the grid that have light."""

    pixels: _Pixels
    fit: _Fit
    shift_px: np.ndarray
    """Of the source, from where it was drawn."""
    fluxes: np.ndarray
    offsets_fwhm: np.ndarray


def fit_central_point(stamp: DeepStamp, position: np.ndarray, position_error_px: float) -> tuple[float, float]:
    """Fit a point source together with the stars and the host around it.

    Parameters
    ----------
    stamp
        Holds the source near its middle, and reaches `FIT_RADIUS_FWHM` from it.
    position : ndarray, shape (2,)
        Of the source. The fit may move it by about ``position_error_px``.
    position_error_px
        How well that is known.

    Returns
    -------
    flux, error : float
        In the unit of the image; NaN if too few pixels have data. The error includes the light that a star or a host's
        core may hide inside the source.
    """
    pixels = _choose_pixels(stamp, position)
    if pixels is None:
        return np.nan, np.nan
    blend = _fit_until_settled(pixels, position_error_px)
    fit, distance_fwhm = blend.fit, np.hypot(*blend.offsets_fwhm.T)
    hidden_flux, hidden_variance = _hidden_star(blend.pixels, fit, blend.fluxes[distance_fwhm < FIT_RADIUS_FWHM])
    cusp_error = CUSP_SHARE * _ring_flux(blend.fluxes, blend.offsets_fwhm)
    variance = fit.covariance[0, 0] * fit.misfit + hidden_variance + cusp_error**2
    return float(fit.values[0] - hidden_flux), float(np.sqrt(variance))


def _fit_until_settled(pixels: _Pixels, position_error_px: float) -> _Blend:
    """Follow the source to its centre. If it is drawn beside that, the grid takes some of its light."""
    stamp, given = pixels.stamp, pixels.position
    flux = np.linalg.lstsq(_source_and_sky(pixels).T, pixels.of(stamp.image), rcond=None)[0][0]
    for _ in range(MOST_FITS):
        blend = _fit_blend(pixels, max(flux, 0), given - pixels.position, position_error_px)
        offset = pixels.position + blend.shift_px - given
        offset /= max(np.hypot(*offset) / (FARTHEST_SIGMAS * position_error_px), 1)
        shift_fwhm = np.hypot(*(given + offset - pixels.position)) / stamp.fwhm_px
        change, flux = abs(blend.fit.values[0] - flux), blend.fit.values[0]
        flux_error = np.sqrt(blend.fit.covariance[0, 0])
        if shift_fwhm < LINEAR_SHIFT_FWHM and change < max(LINEAR_FLUX_CHANGE * flux, flux_error):
            break
        pixels = replace(pixels, position=given + offset)
    return blend


def _fit_blend(pixels: _Pixels, flux: float, expected_shift_px: np.ndarray, position_error_px: float) -> _Blend:
    data = pixels.of(pixels.stamp.image)
    free, changes = _source_and_sky(pixels), _source_changes(pixels, flux, position_error_px)
    own, own_precision = np.vstack([free, changes]), np.r_[np.zeros(len(free)), np.ones(len(changes))]
    own_expected = np.zeros(len(own))
    own_expected[_SHIFTS] = expected_shift_px / position_error_px
    points, offsets_fwhm = pixels.grid(GRID_STEP_FWHM, CORE_FWHM, FIT_RADIUS_FWHM + SAME_SOURCE_FWHM)
    fluxes = _neighbour_fluxes(points, _solve(own, data, own_precision, own_expected))
    lit = fluxes > 0
    points, offsets_fwhm, fluxes = points[lit], offsets_fwhm[lit], fluxes[lit]
    # The penalty has dimmed the points, and the grid has broadened the stars. So they are fitted again: each flux
    # within its own size, and each place within half a step.
    moves = np.vstack(pixels.slopes(offsets_fwhm) * (GRID_STEP_FWHM / 2 * fluxes[:, None]))
    precision = np.r_[own_precision, fluxes**-2.0, np.ones(len(moves))]
    expected = np.r_[own_expected, fluxes, np.zeros(len(moves))]
    fit = _solve(np.vstack([own, points, moves]), data, precision, expected)
    return _Blend(pixels, fit, position_error_px * fit.values[_SHIFTS], fluxes, offsets_fwhm)


def _choose_pixels(stamp: DeepStamp, position: np.ndarray) -> _Pixels | None:
    y, x = np.indices(stamp.image.shape) - len(stamp.image) // 2
    distance_fwhm = np.hypot(x - position[0], y - position[1]) / stamp.fwhm_px
    chosen = (distance_fwhm < FIT_RADIUS_FWHM) & np.isfinite(stamp.variance)
    has_core_and_sky = np.any(chosen & (distance_fwhm < 1)) and np.any(chosen & (distance_fwhm > 1.5))
    variance = stamp.variance + (PSF_ERROR * stamp.image.clip(0)) ** 2
    return _Pixels(stamp, position, chosen, variance[chosen] ** -0.5) if has_core_and_sky else None


def _source_and_sky(pixels: _Pixels) -> np.ndarray:
    """(parameter, pixel): the source, and a sloping sky."""
    y, x = np.indices(pixels.chosen.shape) / len(pixels.chosen) - 0.5
    return np.vstack([pixels.at_source(pixels.stamp.psf), pixels.of(np.array([np.ones_like(x), x, y]))])


def _source_changes(pixels: _Pixels, flux: float, position_error_px: float) -> np.ndarray:
    """(parameter, pixel): the source's two shifts and three changes of shape, each of the size to be expected."""
    sizes = flux * np.array([position_error_px] * 2 + [PSF_ERROR] * 3)
    return sizes[:, None] * pixels.at_source(deformations(pixels.stamp.psf)[1:])


def _neighbour_fluxes(points: np.ndarray, own_fit: _Fit) -> np.ndarray:
    """(point,): non-negative least squares with a penalty on the light, the source and the sky being free."""
    overlap = points @ own_fit.design.T
    absorbed, norms = overlap @ own_fit.covariance, np.linalg.norm(points, axis=1)
    pull = points @ own_fit.residual - PENALTY_SIGMAS * norms
    # The grid is finer than the PSF, so the normal matrix is singular without a ridge.
    ridge = 1e-7 * np.mean(norms**2 - np.vecdot(absorbed, overlap))
    # Few points get light. So only those that the residuals call for most are tried, until none is left.
    fluxes, unmet = np.zeros(len(points)), pull / norms
    tried = np.zeros(len(points), bool)
    while np.any(wanting := ~tried & (unmet > _MET_SIGMAS)):
        tried[np.argsort(np.where(wanting, -unmet, np.inf))[: min(wanting.sum(), _TRIED_AT_ONCE)]] = True
        some = points[tried]
        root = linalg.cholesky(some @ some.T - absorbed[tried] @ overlap[tried].T + ridge * np.eye(len(some)))
        side = linalg.solve_triangular(root, pull[tried], trans="T")
        fluxes[tried] = optimize.nnls(root, side, maxiter=100 * len(side))[0]
        unmet = (pull - points @ (fluxes[tried] @ some) + absorbed @ (fluxes @ overlap)) / norms
    return fluxes


def _solve(design: np.ndarray, data: np.ndarray, precision: np.ndarray, expected: np.ndarray) -> _Fit:
    """Least squares, with a Gaussian prior of this precision and mean on each parameter."""
    normal = design @ design.T + np.diag(precision)
    covariance = np.linalg.inv(normal + 1e-12 * np.diag(np.diag(normal)))
    values = covariance @ (design @ data + precision * expected)
    return _Fit(
        design, values, covariance, data - values @ design, len(values) - float(precision @ np.diag(covariance))
    )


def _hidden_star(pixels: _Pixels, fit: _Fit, neighbour_fluxes: np.ndarray) -> tuple[float, float]:
    """The mean and the variance of the light that one more star, inside the core, has lent to the source.

    Each place and flux of such a star is weighted by how common it is on this stamp, and by its likelihood: it would
    pull the light off the source's position, and widen it.
    """
    noise = 1 / np.linalg.norm(fit.design[0])
    counted = np.count_nonzero(neighbour_fluxes > COUNTED_SIGMAS * noise) + FEWEST_STARS
    counted_per_place = counted * CORE_STEP_FWHM**2 / (np.pi * FIT_RADIUS_FWHM**2)
    edges = np.geomspace(noise, max(HIDDEN_SHARE * fit.values[0], 2 * noise), _HIDDEN_FLUXES + 1)
    fluxes = np.sqrt(edges[1:] * edges[:-1])
    prior = -counted_per_place * np.diff((edges / (COUNTED_SIGMAS * noise)) ** -COUNT_SLOPE)  # (flux,)
    # The more it has, the fainter is the source; and faint stars are the more common.
    source_share = 1 - np.minimum(fluxes / max(fit.values[0], noise), HIDDEN_SHARE)
    prior *= source_share ** -(1 + COUNT_SLOPE)

    points, _ = pixels.grid(CORE_STEP_FWHM, 0, CORE_FWHM)
    overlap = points @ fit.design.T
    absorbed = overlap @ fit.covariance  # (place, parameter): what the fit would make of a star of unit flux
    unabsorbed = np.sum(points**2, 1) - np.sum(absorbed * overlap, 1)
    chi2_gain = 2 * np.outer(points @ fit.residual, fluxes) - np.outer(unabsorbed, fluxes**2)
    log_odds = np.log(prior) + chi2_gain / (2 * fit.misfit)  # (place, flux), against there being no star
    probability = np.exp(log_odds - np.logaddexp(0, np.logaddexp.reduce(log_odds.ravel())))
    lent = np.outer(absorbed[:, 0], fluxes)
    mean = float(np.sum(probability * lent))
    return mean, max(float(np.sum(probability * lent**2)) - mean**2, 0)


def _ring_flux(fluxes: np.ndarray, offsets_fwhm: np.ndarray) -> float:
    """The light that surrounds the source closely, as a host's does. That of a star lies to one side, and cancels."""
    distance_fwhm = np.hypot(*offsets_fwhm.T)
    in_ring = fluxes * (distance_fwhm < RING_FWHM)
    one_sided = np.linalg.norm(in_ring @ (offsets_fwhm / distance_fwhm[:, None]))
    return float(in_ring.sum() - one_sided)
