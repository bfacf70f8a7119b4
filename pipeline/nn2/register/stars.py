"""The sources that registration works with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from nn2.model.frame import FrameSummary
from nn2.register.mapping import Mapping
from nn2.register.patterns import Triangles, triangles

CATALOG, FIELD = "\0catalogue", "\0field"
"""Among the frames' lists, the names of two that lie on the grid: the catalogue, and the stars of the placed frames."""

MOST_SOURCES = 2000
"""Enough that a frame still has twenty in common with one of a hundredth of its area."""
SHARPEST_SOURCE = 0.5
"""A source narrower than this share of the seeing is a hot pixel, which would match itself in any frame."""
CENTROID_FLOOR_PX = 0.005
"""No centroid is better than this, whatever its photon noise."""
EXTENDED_ERROR_FWHM = 0.02
"""The centroid of a galaxy or a blend moves with the seeing."""
SATURATED_ERROR_FWHM = 0.15
"""Saturated stars identify a field well, but bleeds pull their centroids."""
MATCH_RADIUS_FWHM = 0.5
LEAST_MATCH_RADIUS_PX = 2.0
REACH_NEIGHBOUR = 3
"""Within the usual distance to this neighbour, 93% of the places on a frame have a source."""


@dataclass(frozen=True)
class Stars:
    """Points in a plane, brightest first."""

    xy: np.ndarray
    variance: np.ndarray
    """Of each coordinate."""
    radius: float
    """Two positions this close are the same source."""
    region: Mapping | None
    """The frame that they were seen in; None if they may be anywhere."""

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def frame(self) -> Mapping:
        """The region, for stars that are known to have one."""
        assert self.region is not None
        return self.region

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.xy)

    @cached_property
    def _reach(self) -> float:
        return float(np.median(self.tree.query(self.xy, REACH_NEIGHBOUR + 1)[0][:, -1]))

    def surround(self, xy: np.ndarray) -> np.ndarray:
        """Which points lie among these stars. Unlike the frame's outline, this leaves out padding, gaps and cloud."""
        return self.tree.query(xy)[0] <= self._reach

    @cached_property
    def _triangles(self) -> dict[int, Triangles]:
        return {}

    def triangles(self, depth: int) -> Triangles:
        """Triangles among the brightest points; kept, since one frame is compared with many."""
        if depth not in self._triangles:
            self._triangles[depth] = triangles(self.xy, depth)
        return self._triangles[depth]

    def mapped(self, mapping: Mapping) -> "Stars":
        """A frame's stars in the plane of its mapping."""
        zoom = mapping.magnification
        return Stars(mapping.forward(self.xy), self.variance * zoom**2, self.radius * zoom, mapping)

    def subset(self, rows: np.ndarray) -> "Stars":
        """``rows`` rise."""
        if len(rows) == len(self):
            return self  # with its tree and triangles
        return Stars(self.xy[rows], self.variance[rows], self.radius, self.region)


def usable_rows(frame: FrameSummary) -> np.ndarray:
    """The rows of a frame's source list that `stars_of` keeps."""
    sources = frame.sources
    finite = np.isfinite(sources.x + sources.y) & (np.isfinite(sources.position_error_px) | sources.saturated)
    hot = (sources.fwhm_px < SHARPEST_SOURCE * frame.fwhm_px) & ~sources.saturated & ~sources.is_star
    return np.flatnonzero(finite & ~hot)[:MOST_SOURCES]


def stars_of(frame: FrameSummary) -> Stars:
    """A frame's sources, with errors that include what photon noise does not."""
    sources, rows = frame.sources, usable_rows(frame)
    floor = np.where(sources.is_star, 0, EXTENDED_ERROR_FWHM * frame.fwhm_px)
    error = np.where(
        sources.saturated, SATURATED_ERROR_FWHM * frame.fwhm_px, np.hypot(sources.position_error_px, floor)
    )
    return Stars(
        np.column_stack([sources.x, sources.y])[rows].astype(float),
        error[rows].astype(float) ** 2 + CENTROID_FLOOR_PX**2,
        max(LEAST_MATCH_RADIUS_PX, MATCH_RADIUS_FWHM * frame.fwhm_px),
        Mapping(frame.shape),
    )


def exposure_of(frame: FrameSummary) -> str:
    """A key shared by the chips of one exposure, if a known camera's headers tell how they lie to each other."""
    meta = frame.meta
    return f"{meta.camera} {meta.exposure}" if meta.camera and meta.exposure and meta.wcs else frame.name
