"""A frame that was pieced together has a PSF that jumps, which no smooth kernel can follow.

The seams show in the sizes of the stars. Each sharper piece is then blurred to the broadest, so the frame has one PSF.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from nn2.errors import FitError
from nn2.foreign.excess import Binned, median_of_known
from nn2.model.flags import PixelFlag
from nn2.model.frame import CleanFrame, Epoch
from nn2.numerics.polynomial import spatial_terms, term_count
from nn2.numerics.statistics import median
from nn2.psf.fit import fit_psf

LEAST_JUMP = 0.06
"""Of the stars' size. Optics that no quadratic follows leave smaller steps, and the kernels' errors cover them."""
SEAM_SIGMAS = 7.0
"""Noise reaches about 4.5 on the best of all lines through a frame's stars."""
LEAST_STARS = 4
"""On each side."""
MOST_CUTS = 2
"""In a row: that makes up to four pieces."""
SIZE_ERROR, SIZE_NOISE = 0.015, 2.0
"""Of a star's size: what its place in the pixel does, and the noise times the star's signal-to-noise ratio."""
BLURS_FWHM = (0.2, 0.4, 0.8)
"""Sigmas of the Gaussians in a piece's kernel."""
STARS_USED, PSF_STARS = 300, 30
_ANGLES = np.linspace(0, np.pi, 90, endpoint=False)
_ANGLE_PRIOR = np.where(np.arange(len(_ANGLES)) % (len(_ANGLES) // 2), 1, len(_ANGLES))
"""Half of all seams follow the rows or the columns."""


@dataclass(frozen=True)
class Piece:
    """A part of a frame, and how it gets the frame's PSF."""

    borders: np.ndarray
    """(border, 4): it lies where a x + b y > c for each (a, b, c); the fourth is the error of c, in pixels."""
    kernel: np.ndarray
    fwhm_px: float
    """After that."""


@dataclass(frozen=True)
class _Stars:
    xy: np.ndarray
    log_size: np.ndarray
    widening: np.ndarray
    """By what fraction each is broader than in the partners, apart from the seeing. Optics and galaxies cancel."""
    error: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "_Stars":
        return _Stars(self.xy[chosen], self.log_size[chosen], self.widening[chosen], self.error[chosen])


def find_seams(own: Binned, partners: Sequence[Binned]) -> list[Piece]:
    """The pieces of a frame that are sharper than its broadest. Most frames have none."""
    frame = own.frame
    pieces = _cut(_stars(own, partners), frame.summary.shape, np.zeros((0, 4)))
    if len(pieces) < 2:
        return []
    sizes = [float(np.exp(np.median(stars.log_size[: 2 * LEAST_STARS]))) for _, stars in pieces]
    epoch = Epoch(frame.pixels, frame.variance, frame.mask, max(sizes), frame.summary.gain)
    try:
        psfs = [fit_psf(epoch, stars.xy, PSF_STARS) for _, stars in pieces]
    except FitError:
        return []
    broadest = max(psfs, key=lambda psf: psf.fwhm_px)
    return [
        Piece(borders, _kernel(psf.modes[0], broadest.modes[0], broadest.fwhm_px), broadest.fwhm_px)
        for (borders, _), psf in zip(pieces, psfs, strict=True)
        if psf.fwhm_px * (1 + LEAST_JUMP) < broadest.fwhm_px
    ]


def with_one_psf(frame: CleanFrame, pieces: Sequence[Piece]) -> CleanFrame:
    """Blur the pieces, and flag the pixels that may lie on either side of a seam."""
    if not pieces:
        return frame
    from scipy import signal  # slow to import, and seldom needed

    pixels, mask = np.array(frame.pixels), np.array(frame.mask)
    y, x = np.ogrid[: pixels.shape[0], : pixels.shape[1]]
    has_data = mask & np.uint8(PixelFlag.NO_DATA) == 0
    for piece in pieces:
        depths = [(a * x + b * y - c, error) for a, b, c, error in piece.borders.astype(np.float32)]
        is_inside = np.all([depth > 0 for depth, _ in depths], axis=0)
        may_be_inside = np.all([depth > -error for depth, error in depths], axis=0)
        is_sure = np.all([depth > error for depth, error in depths], axis=0)
        np.copyto(pixels, signal.oaconvolve(frame.pixels, piece.kernel, "same"), where=is_inside & has_data)
        mask[may_be_inside & ~is_sure & has_data] |= np.uint8(PixelFlag.SEAM)
    return replace(frame, pixels=pixels, mask=mask, summary=replace(frame.summary, fwhm_px=pieces[0].fwhm_px))


def _stars(own: Binned, partners: Sequence[Binned]) -> _Stars:
    """Beyond a seam they pass for galaxies, so the partners say which sources are stars, and how large they are."""
    sources, zoom = own.frame.summary.sources, own.placement.mapping.magnification
    on_grid = np.column_stack(own.placement.to_grid(sources.x, sources.y))
    is_star, widenings = sources.is_star.copy(), []
    for partner in partners:
        theirs = partner.frame.summary.sources
        distance_px, same = KDTree(np.column_stack(partner.placement.to_grid(theirs.x, theirs.y))).query(on_grid)
        is_seen = (distance_px < zoom) & ~theirs.saturated[same]
        is_star |= is_seen & theirs.is_star[same]
        # Squared widths add, so another seeing changes those of stars and galaxies alike.
        widening = sources.fwhm_px**2 - (theirs.fwhm_px[same] * partner.placement.mapping.magnification / zoom) ** 2
        if is_seen.any():
            widenings.append(np.where(is_seen, widening - median(widening[is_seen]), np.nan))
    if not widenings:
        return _Stars(np.zeros((0, 2)), *np.zeros((3, 0)))
    widening = median_of_known(widenings) / (2 * own.frame.summary.fwhm_px**2)
    error = np.hypot(SIZE_ERROR, SIZE_NOISE * sources.flux_error / sources.flux)
    stars = _Stars(np.c_[sources.x, sources.y], np.log(sources.fwhm_px), widening, error)
    return stars[np.flatnonzero(is_star & ~sources.saturated & np.isfinite(widening))[:STARS_USED]]


def _cut(stars: _Stars, shape: tuple[int, int], borders: np.ndarray) -> list[tuple[np.ndarray, _Stars]]:
    """The borders and the stars of each piece."""
    seam = _best_seam(stars, shape) if len(borders) < MOST_CUTS else None
    if seam is None:
        return [(borders, stars)]
    is_beyond = stars.xy @ seam[:2] > seam[2]
    beyond = _cut(stars[is_beyond], shape, np.vstack([borders, seam]))
    return beyond + _cut(stars[~is_beyond], shape, np.vstack([borders, seam * (-1, -1, -1, 1)]))


def _best_seam(stars: _Stars, shape: tuple[int, int]) -> np.ndarray | None:
    """The line at which a step, beside a smooth change, best explains the sizes. None if no step is needed."""
    count = len(stars.xy)
    terms = spatial_terms(stars.xy[:, 0], stars.xy[:, 1], shape, term_count(2 if count > 6 * LEAST_STARS else 1))
    if count < 2 * LEAST_STARS + terms.shape[1]:
        return None
    smooth = np.linalg.qr(terms / stars.error[:, None])[0]
    neighbours = KDTree(stars.xy).query(stars.xy, LEAST_STARS + 1)[1][:, 1:]

    def unsmooth(values: np.ndarray) -> np.ndarray:
        """In errors. A blend differs from all its neighbours, and would be cut off as a piece of its own."""
        lowest, highest = values[neighbours].min(axis=1), values[neighbours].max(axis=1)
        pulls = np.clip(values, lowest - 2 * stars.error, highest + 2 * stars.error) / stars.error
        return pulls - smooth @ (smooth.T @ pulls)

    residuals = unsmooth(stars.widening)
    distances = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)] @ stars.xy.T  # (angle, star)
    order = np.argsort(distances, axis=1)
    columns = np.c_[residuals, unsmooth(stars.log_size), 1 / stars.error, smooth] / stars.error[:, None]
    sums = np.cumsum(columns[order], axis=1)[:, LEAST_STARS - 1 : -LEAST_STARS]  # (angle, cut, column)
    precision = np.maximum(sums[..., 2] - np.sum(sums[..., 3:] ** 2, axis=-1), 1e-9)
    chi2 = sums[..., 0] ** 2 / precision
    ordered = np.take_along_axis(distances, order, axis=1)[:, LEAST_STARS - 1 : count - LEAST_STARS + 1]
    gaps = np.diff(ordered, axis=1) + 1e-9
    scatter2 = max((residuals @ residuals - chi2.max()) / count, 1)
    best = np.unravel_index(np.argmax(chi2 / scatter2 / 2 + np.log(gaps * _ANGLE_PRIOR[:, None])), chi2.shape)
    widening, own_jump = sums[best][:2] / precision[best]
    is_own = own_jump * np.sign(widening) > max(LEAST_JUMP, abs(widening) / 2)  # else it is a partner's seam
    if chi2[best] < SEAM_SIGMAS**2 * scatter2 or abs(widening) < LEAST_JUMP or not is_own:
        return None
    angle, half_gap = _ANGLES[best[0]], gaps[best] / 2
    return np.array([np.cos(angle), np.sin(angle), ordered[best] + half_gap, max(half_gap, 1)])


def _kernel(own: np.ndarray, wanted: np.ndarray, fwhm_px: float) -> np.ndarray:
    """Of unit sum: a delta function, some Gaussians, and the two shears of the middle one."""
    from scipy import signal

    size = 2 * int(3 * max(BLURS_FWHM) * fwhm_px) + 1
    delta = signal.unit_impulse((size, size), "mid")
    blurs = [ndimage.gaussian_filter(delta, blur * fwhm_px) for blur in BLURS_FWHM]
    y, x = np.mgrid[:size, :size] - size // 2
    shears = [blurs[1] * pattern / fwhm_px**2 for pattern in (x**2 - y**2, x * y)]
    basis = np.array([delta, *blurs, *shears])
    design = np.array([signal.fftconvolve(own, function, "same").ravel() for function in basis])
    kernel = np.tensordot(np.linalg.lstsq(design.T, wanted.ravel())[0], basis, 1)
    return (kernel / kernel.sum()).astype(np.float32)
