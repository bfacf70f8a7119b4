"""An image of which only a part holds data, as an epoch that covers a corner of its patch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nn2.model.smooth import SmoothImage

_WHOLE = int, np.integer


@dataclass(frozen=True)
class Inset:
    """That part, and one value for all the rest. It is indexed like an array: by two slices, or by rows and columns."""

    shape: tuple[int, int]
    top: int
    left: int
    part: np.ndarray | SmoothImage
    rest: float

    @property
    def dtype(self) -> np.dtype:
        return self.part.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:, :], dtype, copy=copy or None)

    def __getitem__(self, index: tuple[Any, Any]) -> np.ndarray:
        rows, columns = index
        if isinstance(rows, _WHOLE) and isinstance(columns, _WHOLE):
            y = int(rows) % self.shape[0] - self.top
            x = int(columns) % self.shape[1] - self.left
            is_inside = 0 <= y < self.part.shape[0] and 0 <= x < self.part.shape[1]
            return self.part[y, x] if is_inside else self.dtype.type(self.rest)
        if not isinstance(rows, slice):
            return self._at(np.mod(rows, self.shape[0]), np.mod(columns, self.shape[1]))
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        if down.step == across.step == 1:
            image = np.empty((len(down), len(across)), self.dtype)
            self.copy_into(image, down.start, across.start)
            return image
        return self._at(np.array(down)[:, None], np.array(across))

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        height, width = self.part.shape
        y, x = rows - self.top, columns - self.left
        nearest_y, nearest_x = np.minimum(np.maximum(y, 0), height - 1), np.minimum(np.maximum(x, 0), width - 1)
        is_inside = (y == nearest_y) & (x == nearest_x)
        return np.where(is_inside, self.part[nearest_y, nearest_x], self.dtype.type(self.rest))

    def copy_into(self, out: np.ndarray, top: int, left: int) -> None:
        """Fill an array with the pixels from this corner on."""
        top, left = top - self.top, left - self.left  # in the pixels of the part
        y0, y1 = max(top, 0), min(top + out.shape[0], self.part.shape[0])
        x0, x1 = max(left, 0), min(left + out.shape[1], self.part.shape[1])
        if (y1 - y0, x1 - x0) != out.shape:
            out[...] = self.rest
        if y1 > y0 and x1 > x0:
            rows, columns = slice(y0 - top, y1 - top), slice(x0 - left, x1 - left)
            out[rows, columns] = self.part[y0:y1, x0:x1]


Image = np.ndarray | SmoothImage | Inset
