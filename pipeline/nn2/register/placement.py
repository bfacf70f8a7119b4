"""Where a frame lies on the common grid, and on the common flux scale."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nn2.model.grid import Box
from nn2.register.mapping import Mapping

EDGE_ROUNDING_PX = 1e-6


@dataclass(frozen=True)
class Placement:
    """One frame on the grid. ``Placement(Mapping(shape))`` is the identity."""

    mapping: Mapping
    """From the frame's pixels to the grid's. It is smooth and one-to-one, also far outside the frame."""
    scale: float = 1.0
    """Multiplies the frame's star fluxes to reach the band's common scale.

    With `Metadata.surface_brightness`, a star's flux is its pixel sum times `relative_area`.
    """
    rms_px: float = 0.0
    """Scatter of the matched stars about the fit, per axis, weighted as in the fit, in grid pixels."""
    matches: int = 0

    def to_grid(self, x: np.ndarray | float, y: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        xy = self.mapping.forward(_points(x, y))
        return xy[..., 0], xy[..., 1]

    def to_frame(self, x: np.ndarray | float, y: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        xy = self.mapping.inverse(_points(x, y))
        return xy[..., 0], xy[..., 1]

    def relative_area(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        """Area on the grid of the frame's pixel (x, y), over that of its central pixel."""
        return self.mapping.pixel_area(_points(x, y)) / self.mapping.magnification**2

    @cached_property
    def bounds(self) -> Box:
        """The smallest box of grid pixels that holds the frame."""
        edge = self.mapping.outline() + 0.5
        x0, y0 = np.floor(edge.min(axis=0) + EDGE_ROUNDING_PX)
        x1, y1 = np.ceil(edge.max(axis=0) - EDGE_ROUNDING_PX)
        return Box(int(x0), int(y0), int(x1), int(y1))


def extent_of(placements: Iterable[Placement]) -> Box:
    """The smallest box of grid pixels that holds all these frames."""
    return Box.holding([placement.bounds for placement in placements])


def _points(x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(x, y), axis=-1).astype(float)
