"""An image between its pixels. scipy's general splines take several times as long at this order."""

import numpy as np

from nn2_kernels.jit import kernel, read_only


def bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """At positions of any one shape. NaN beyond the centres of the outer pixels, and beside a pixel that is NaN."""
    values = np.empty(x.shape, np.float32)
    _bilinear(read_only(image, np.float32), read_only(x, float).ravel(), read_only(y, float).ravel(), values.ravel())
    return values


@kernel
def _bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    last_row, last_column = image.shape[0] - 1, image.shape[1] - 1
    for n in range(len(values)):
        if not (0 <= x[n] <= last_column and 0 <= y[n] <= last_row):
            values[n] = np.nan
            continue
        left, top = int(x[n]), int(y[n])
        right, bottom = min(left + 1, last_column), min(top + 1, last_row)
        across, down = x[n] - left, y[n] - top
        upper = (1 - across) * image[top, left] + across * image[top, right]
        lower = (1 - across) * image[bottom, left] + across * image[bottom, right]
        values[n] = (1 - down) * upper + down * lower
