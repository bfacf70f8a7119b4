"""A smooth, positive image, such as the variance of the sky, in a sixteenth of the space."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

STEP_PX = 4
TOLERANCE = 0.01
"""Relative. A variance that is this far off changes an error by half a per cent, and a weighted mean by nothing."""

_EXCEPTION_BYTES = 12
_STRIP_PX = 16 * STEP_PX
"""So many rows stay in the processor's cache."""


@dataclass(frozen=True)
class SmoothImage:
    """One sample for each block of pixels, and the exact value of every pixel that its sample does not stand for.

    It is indexed like an array: by two slices, or by rows and columns.
    """

    shape: tuple[int, int]
    step_px: int
    samples: np.ndarray
    exceptions: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Indices into the flattened image, rising."""
    values: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    @staticmethod
    def even(shape: tuple[int, int], value: float) -> "SmoothImage":
        return SmoothImage(shape, STEP_PX, np.full([-(-size // STEP_PX) for size in shape], value, np.float32))

    @staticmethod
    def of(image: Any) -> "SmoothImage":
        """Pack an image to within `TOLERANCE` in every pixel. One that is not smooth is kept whole."""
        if isinstance(image, SmoothImage):
            return image
        image = np.asarray(image)
        shape = image.shape[0], image.shape[1]
        rows, columns = (np.minimum(np.arange(0, size, STEP_PX) + STEP_PX // 2, size - 1) for size in shape)
        samples = image.take(rows, axis=0).take(columns, axis=1)
        exceptions = np.concatenate([_misfits(image, samples, top) for top in range(0, shape[0], _STRIP_PX)])
        if samples.nbytes + exceptions.size * _EXCEPTION_BYTES >= image.nbytes:
            return SmoothImage(shape, 1, image)
        return SmoothImage(shape, STEP_PX, samples, exceptions, image.take(exceptions))

    def whole(self) -> "SmoothImage":
        """The same with a sample for every pixel."""
        return SmoothImage(self.shape, 1, self[:, :])

    @property
    def dtype(self) -> np.dtype:
        return self.samples.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)

    def __getitem__(self, index: tuple[Any, Any]) -> np.ndarray:
        rows, columns = index
        if isinstance(rows, slice) != isinstance(columns, slice):
            raise IndexError("a SmoothImage takes two slices, or none")
        if not isinstance(rows, slice):
            return self._at(rows % self.shape[0], columns % self.shape[1])
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        if down.step == across.step == 1:
            return self._part(down, across)
        return self._at(np.array(down)[:, None], np.array(across))

    def _at(self, rows: Any, columns: Any) -> np.ndarray:
        values = self.samples[rows // self.step_px, columns // self.step_px]
        if not self.exceptions.size:
            return values
        wanted = np.multiply(rows, self.shape[1], dtype=np.int64) + columns
        nearest = np.minimum(self.exceptions.searchsorted(wanted), self.exceptions.size - 1)
        return np.where(self.exceptions[nearest] == wanted, self.values[nearest], values)

    def _part(self, rows: range, columns: range) -> np.ndarray:
        step, width = self.step_px, self.shape[1]
        samples = self.samples[rows.start // step : -(-rows.stop // step)]
        image = samples.take(np.arange(columns.start, columns.stop) // step, axis=1)
        image = image.take(np.arange(rows.start, rows.stop) // step - rows.start // step, axis=0)
        near = slice(*self.exceptions.searchsorted([rows.start * width, rows.stop * width]))
        y, x = np.divmod(self.exceptions[near], width)
        inside = (x >= columns.start) & (x < columns.stop)
        image[y[inside] - rows.start, x[inside] - columns.start] = self.values[near][inside]
        return image


Plane = np.ndarray | SmoothImage


def _misfits(image: np.ndarray, samples: np.ndarray, top: int) -> np.ndarray:
    """Flat indices of the pixels in one strip that their samples do not stand for."""
    strip = image[top : top + _STRIP_PX]
    own = samples[top // STEP_PX : (top + _STRIP_PX) // STEP_PX].repeat(STEP_PX, axis=1)[:, : image.shape[1]]
    lowest, highest = own / (1 + TOLERANCE), own / (1 - TOLERANCE)
    misfits = np.empty(strip.shape, bool)
    for first in range(STEP_PX):
        rows = strip[first::STEP_PX]
        misfits[first::STEP_PX] = (rows < lowest[: len(rows)]) | (rows > highest[: len(rows)])
    return top * image.shape[1] + np.flatnonzero(misfits)
