"""Warp a frame onto a box of the common grid, conserving flux."""

import numpy as np
from scipy.interpolate import RectBivariateSpline

from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.frame import CleanFrame, Epoch
from nn2.model.grid import Box
from nn2.model.smooth import Plane, SmoothImage
from nn2.register.placement import Placement
from nn2.warp.weights import weight_polynomials, weight_table
from nn2_kernels.convolve import grow_mask
from nn2_kernels.jit import read_only
from nn2_kernels.vectors import aligned
from nn2_kernels.warping import TAPS, TILE, resample, resample_variance

MAPPING_STEP_PX = 128
"""The mapping is evaluated this far apart. A cubic spline through that follows a camera's distortion to 1e-4 px."""
FINE_PIXELS = 1 / 1.3
"""A frame's pixel over the grid's. Below this, interpolation would alias the noise onto the scale of a star."""

Planes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Pixels, variance and mask."""


def warp(frame: CleanFrame, placement: Placement, box: Box) -> Epoch:
    """Resample a frame onto the common grid, conserving flux.

    Parameters
    ----------
    frame
        Without its sky.
    placement
        Its mapping to the grid, and its flux scale.
    box
        The pixels of the grid to fill.

    Returns
    -------
    Epoch
        Of the shape of ``box``, on the band's common flux scale.
    """
    summary, zoom = frame.summary, placement.mapping.magnification
    planes = np.zeros(box.shape, np.float32), np.full(box.shape, PixelFlag.NO_DATA, np.uint8)
    typical = SmoothImage.even(box.shape, (summary.noise * placement.scale / zoom) ** 2)
    variance: Plane = typical
    part, blur_px = box.overlap(placement.bounds), 0.0
    if min(part.shape) > 0:
        within = part.moved(-box.x0, -box.y0)
        if zoom < FINE_PIXELS:
            variance = np.array(typical)
            blur_px = _average(frame, placement, part, (planes[0], variance, planes[1]), within)
        else:
            variance = _interpolate(frame, placement, part, planes, typical, within)
    gain = None if summary.gain is None else summary.gain / placement.scale
    return Epoch(planes[0], variance, planes[1], float(np.hypot(summary.fwhm_px * zoom, blur_px)), gain)


def _interpolate(
    frame: CleanFrame,
    placement: Placement,
    part: Box,
    target: tuple[np.ndarray, np.ndarray],
    warped_variance: SmoothImage,
    within: Box,
) -> Plane:
    """Fill the target's pixels and mask, and return its variance. ``within`` is ``part`` in the target's pixels."""
    own_variance = SmoothImage.of(frame.variance)
    if own_variance.step_px == 1 or own_variance.exceptions.size:  # blocks would blur its steps
        own_variance, warped_variance = own_variance.whole(), warped_variance.whole()
    variance = read_only(own_variance.samples, np.float32), own_variance.step_px
    nodes = _nodes(placement, part, frame.summary.meta.surface_brightness, TILE)
    resample_variance(variance, nodes, (warped_variance.samples, warped_variance.step_px), within.edges)

    pixels, mask = read_only(frame.pixels, np.float32), read_only(frame.mask, np.uint8)
    # A filled pixel passes on its flag only through the four central taps.
    near_flags = grow_mask(mask, UNUSABLE, TAPS // 2) | grow_mask(mask, 0xFF, 1)
    weights, scratch = (weight_table(), weight_polynomials()), aligned((3 + TAPS) * TILE).reshape(-1, TILE)
    bits = int(PixelFlag.NO_DATA), int(PixelFlag.SATURATED)
    resample((pixels, mask, near_flags), variance, nodes, weights, bits, target, within.edges, scratch)
    return warped_variance.samples if warped_variance.step_px == 1 else warped_variance


def _average(frame: CleanFrame, placement: Placement, part: Box, target: Planes, within: Box) -> float:
    """Returns the FWHM of the blur that this adds."""
    from nn2.warp.shrink import BLUR_FWHM_PX, shrink  # reproject is slow to import, and seldom needed

    pixels, variance, mask = shrink(frame, placement, part)
    nodes = _nodes(placement, part, frame.summary.meta.surface_brightness, 1)[:-1, :-1]
    for plane, values in zip(target, (pixels * nodes[..., 2], variance * nodes[..., 3], mask), strict=True):
        np.copyto(plane[within.slices], values, where=mask != PixelFlag.NO_DATA)
    return BLUR_FWHM_PX


def _nodes(placement: Placement, part: Box, surface_brightness: bool, step: int) -> np.ndarray:
    """At every `step`-th pixel, to just past the part: the frame's x and y, and the factors for pixels and variance."""
    rows, columns = np.arange(part.y0, part.y1 + step, step), np.arange(part.x0, part.x1 + step, step)
    coarse = [np.linspace(a[0], a[-1], 4 + (a[-1] - a[0]) // MAPPING_STEP_PX) for a in (rows, columns)]
    x, y = placement.to_frame(coarse[1][None, :], coarse[0][:, None])
    area = placement.relative_area(x, y)
    gathered = 1 / (area * placement.mapping.magnification**2)  # frame pixels in one grid pixel
    scale = placement.scale * (area if surface_brightness else 1)
    planes = x, y, gathered * scale, gathered * scale**2
    return np.stack([RectBivariateSpline(*coarse, plane)(rows, columns) for plane in planes], axis=-1)
