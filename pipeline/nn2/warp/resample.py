"""Warp a frame onto a box of the common grid, conserving flux."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import RectBivariateSpline

from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.frame import CleanFrame, Epoch
from nn2.model.grid import Box
from nn2.model.smooth import SmoothImage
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
    epoch = Epoch(
        np.zeros(box.shape, np.float32),
        SmoothImage.even(box.shape, (summary.noise * placement.scale / zoom) ** 2),
        np.full(box.shape, PixelFlag.NO_DATA, np.uint8),
        summary.fwhm_px * zoom,
        None if summary.gain is None else summary.gain / placement.scale,
    )
    part = box.overlap(placement.bounds)
    if min(part.shape) <= 0:
        return epoch
    fill = _averaged if zoom < FINE_PIXELS else _interpolated
    return fill(frame, placement, part, epoch, part.moved(-box.x0, -box.y0))


def _interpolated(frame: CleanFrame, placement: Placement, part: Box, empty: Epoch, within: Box) -> Epoch:
    """``part`` is on the grid, and ``within`` is the same pixels in the ``empty`` epoch, which is filled."""
    nodes = _nodes(placement, part, frame.summary.meta.surface_brightness, TILE)
    pixels, mask = read_only(frame.pixels, np.float32), read_only(frame.mask, np.uint8)
    smooth, warped = SmoothImage.sampled(frame.variance), SmoothImage.sampled(empty.variance)
    variance = read_only(smooth.samples, np.float32), smooth.step_px
    # A filled pixel passes on its flag only through the four central taps.
    near_flags = grow_mask(mask, UNUSABLE, TAPS // 2) | grow_mask(mask, 0xFF, 1)
    weights, scratch = (weight_table(), weight_polynomials()), aligned((3 + TAPS) * TILE).reshape(-1, TILE)
    bits, target = (int(PixelFlag.NO_DATA), int(PixelFlag.SATURATED)), (empty.pixels, empty.mask)
    resample((pixels, mask, near_flags), variance, nodes, weights, bits, target, within.edges, scratch)
    resample_variance(variance, nodes, (warped.samples, warped.step_px), within.edges)
    return replace(empty, variance=warped)


def _averaged(frame: CleanFrame, placement: Placement, part: Box, empty: Epoch, within: Box) -> Epoch:
    """The same for a frame of finer pixels."""
    from nn2.warp.shrink import BLUR_FWHM_PX, shrink  # reproject is slow to import, and seldom needed

    pixels, variance, mask = shrink(frame, placement, part)
    nodes = _nodes(placement, part, frame.summary.meta.surface_brightness, 1)[:-1, :-1]
    target = empty.pixels, np.array(empty.variance), empty.mask
    for plane, values in zip(target, (pixels * nodes[..., 2], variance * nodes[..., 3], mask), strict=True):
        np.copyto(plane[within.slices], values, where=mask != PixelFlag.NO_DATA)
    return Epoch(*target, float(np.hypot(empty.fwhm_px, BLUR_FWHM_PX)), empty.gain)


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
