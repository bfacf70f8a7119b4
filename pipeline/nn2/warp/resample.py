"""Warp a frame onto a box of the common grid, conserving flux."""

import numpy as np
from scipy.interpolate import RectBivariateSpline

from nn2.flags import PixelFlag
from nn2.frame import CleanFrame, Epoch
from nn2.grid import Box
from nn2.register.placement import Placement
from nn2.warp.weights import lanczos_table
from nn2_kernels.lanczos import TILE, resample

MAPPING_STEP_PX = 128
"""The mapping is evaluated this far apart. A cubic spline through that follows a camera's distortion to 1e-4 px."""


def warp(frame: CleanFrame, placement: Placement, box: Box) -> Epoch:
    """The frame on the pixels of `box`, on the band's common flux scale."""
    summary, zoom = frame.summary, placement.mapping.magnification
    pixels = np.zeros(box.shape, np.float32)
    variance = np.full(box.shape, (summary.noise * placement.scale / zoom) ** 2, np.float32)
    mask = np.full(box.shape, PixelFlag.NO_DATA, np.uint8)
    part = _overlap(box, placement.bounds)
    if min(part.shape) > 0:
        resample(
            _planes(frame),
            _nodes(placement, part, summary.meta.surface_brightness),
            lanczos_table(),
            (int(PixelFlag.NO_DATA), int(PixelFlag.SATURATED)),
            (pixels, variance, mask),
            (int(part.x0 - box.x0), int(part.y0 - box.y0), int(part.x1 - box.x0), int(part.y1 - box.y0)),
        )
    gain = None if summary.gain is None else summary.gain / placement.scale
    return Epoch(pixels, variance, mask, summary.fwhm_px * zoom, gain)


def _planes(frame: CleanFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As the kernel is compiled for them; it indexes the pixels as one C-ordered block."""
    return (
        np.require(frame.pixels, np.float32, "CW"),
        np.require(frame.variance, np.float32, "CW"),
        np.require(frame.mask, np.uint8, "CW"),
    )


def _overlap(a: Box, b: Box) -> Box:
    return Box(max(a.x0, b.x0), max(a.y0, b.y0), min(a.x1, b.x1), min(a.y1, b.y1))


def _nodes(placement: Placement, part: Box, surface_brightness: bool) -> np.ndarray:
    """For the corners of the tiles: x and y in the frame, and the factors for pixels and for variance."""
    rows, columns = np.arange(part.y0, part.y1 + TILE, TILE), np.arange(part.x0, part.x1 + TILE, TILE)
    coarse = [np.linspace(a[0], a[-1], 4 + (a[-1] - a[0]) // MAPPING_STEP_PX) for a in (rows, columns)]
    x, y = placement.to_frame(coarse[1][None, :], coarse[0][:, None])
    area = placement.relative_area(x, y)
    gathered = 1 / (area * placement.mapping.magnification**2)  # frame pixels in one grid pixel
    scale = placement.scale * (area if surface_brightness else 1)
    planes = x, y, gathered * scale, gathered * scale**2
    return np.stack([RectBivariateSpline(*coarse, plane)(rows, columns) for plane in planes], axis=-1)
