"""Coarse versions of an image, and the way back."""

import numpy as np

from nn2.model.flags import PixelFlag
from nn2.numerics.statistics import percentiles
from nn2_kernels.meshes import blend_rows, block_means

LARGE_FRAME = 2**21
"""Pixels. Such a frame has sky and sources to spare, and is examined more coarsely."""
SAMPLE_PIXELS = 100_000
"""Enough for a median good to half a per cent of the scatter."""


def binned(pixels: np.ndarray, mask: np.ndarray, step: int) -> np.ndarray:
    """Means of square blocks; NaN where a block has no data."""
    return block_means(pixels, mask, int(PixelFlag.NO_DATA), step, step)


def expand(coarse: np.ndarray, cell_px: tuple[float, float], shape: tuple[int, int]) -> np.ndarray:
    """Interpolate linearly between the centres of cells, which start at the image's corner."""
    left, right, share = _neighbours(shape[1], cell_px[1], coarse.shape[1])
    rows = coarse.take(left, axis=1) * (1 - share) + coarse.take(right, axis=1) * share
    out = np.empty(shape, np.float32)
    blend_rows(np.ascontiguousarray(rows, np.float32), *_neighbours(shape[0], cell_px[0], coarse.shape[0]), out)
    return out


def sample(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Pixels with data, spread over the image."""
    step = max(1, int(np.sqrt(image.size / SAMPLE_PIXELS)))
    values = image[::step, ::step][has_data(mask[::step, ::step])]
    return values if values.size else image[has_data(mask)]


def has_data(mask: np.ndarray) -> np.ndarray:
    return mask & np.uint8(PixelFlag.NO_DATA) == 0


def middle_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The median, and the standard deviation as judged from the low side alone, where there are no sources."""
    low, middle = percentiles(values, [15.87, 50]).tolist()
    return middle, middle - low


def lower_spread(values: np.ndarray) -> float:
    return middle_and_spread(values)[1]


def _neighbours(size: int, cell_px: float, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    position = np.clip((np.arange(size) + 0.5) / cell_px - 0.5, 0, cells - 1)
    below = position.astype(np.intp)
    return below, np.minimum(below + 1, cells - 1), (position - below).astype(np.float32)
