"""A mask that has few flags, as a list of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_FLAG_BYTES = 9


@dataclass(frozen=True)
class SparseMask:
    """`numpy.asarray` gives the mask back."""

    shape: tuple[int, int]
    at: np.ndarray
    """Indices into the flattened mask."""
    flags: np.ndarray

    @staticmethod
    def of(mask: np.ndarray) -> "SparseMask | np.ndarray":
        """Whichever is smaller."""
        if np.count_nonzero(mask) * _FLAG_BYTES >= mask.nbytes:
            return mask
        at = np.flatnonzero(mask != 0)
        return SparseMask((mask.shape[0], mask.shape[1]), at, mask.take(at))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        mask = np.zeros(self.shape, self.flags.dtype if dtype is None else dtype)
        mask.put(self.at, self.flags)
        return mask
