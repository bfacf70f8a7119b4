"""The sky that a survey could search: where two epochs of one band have data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nn2.engine.store.products import Store
from nn2.errors import NN2Error
from nn2.model.cover import has_data, sample_points
from nn2.model.grid import Box, Grid
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.register.coordinates import to_pixels, to_sky
from nn2.register.sphere import directions, mean_direction, separation_arcsec
from nn2.steps import series_products as products

SAMPLES_PER_SIDE = 400
"""Of a tile. An edge of the sky is then placed to about a thousandth of its side."""
PIXELS_SIZED = 200
"""Of a tile. Distortion is smooth, so these few give the mean area of its pixels."""


@dataclass(frozen=True)
class Area:
    """The sky that counts for one field."""

    pixels: float
    pixel_area: float
    """The mean, in square degrees; 1 with no WCS."""

    @property
    def size(self) -> float:
        return self.pixels * self.pixel_area


@dataclass(frozen=True)
class SearchedSky:
    """The pointings of a field share a grid, on which tiles do not overlap.

    Two fields may overlap, if they have too few stars in common to be joined. That sky counts for the first of them.
    """

    plain: Reduction
    store: Store

    @cached_property
    def fields(self) -> list[int]:
        return sorted({handle.field for handle in self.plain.series})

    @cached_property
    def has_wcs(self) -> bool:
        without = [field for field in self.fields if self._grid(field).wcs is None]
        if without and len(self.fields) > 1:
            raise NN2Error(
                f"Field {without[0] + 1} has no WCS, so its area cannot be added to that of the others. "
                "Give its frames one, or validate each field alone."
            )
        return not without

    @cached_property
    def areas(self) -> dict[int, Area]:
        """Of each field that has sky of its own."""
        areas = {field: self._area(field) for field in self.fields}
        return {field: area for field, area in areas.items() if area is not None}

    def extent(self, field: int) -> Box:
        """What holds a field's sky, on its grid."""
        return Box.holding([handle.patch.core for handle in self._series(field)])

    def counts_for(self, field: int, xy: np.ndarray) -> np.ndarray:
        """Which positions (point, 2) a field could search, and no field before it."""
        counts = self._is_searched(field, xy)
        for other in self._neighbours[field]:
            if other < field:
                counts[counts] = ~self._is_searched(other, self._onto(other, field, xy[counts]))
        return counts

    def in_later_fields(self, field: int, xy: np.ndarray) -> dict[int, np.ndarray]:
        """The same positions (point, 2) on the grids of later fields; NaN where those could not search them."""
        places = {other: self._onto(other, field, xy) for other in self._neighbours[field] if other > field}
        for other, own in places.items():
            own[~self._is_searched(other, own)] = np.nan
        return places

    def _grid(self, field: int) -> Grid:
        return self.plain.fields[field].grid

    def _series(self, field: int) -> list[SeriesHandle]:
        return [handle for handle in self.plain.series if handle.field == field]

    def _is_searched(self, field: int, xy: np.ndarray) -> np.ndarray:
        is_searched = np.zeros(len(xy), bool)
        for handle in self._series(field):
            patch = handle.patch
            rows = np.flatnonzero(patch.core.overlap(patch.box).contains(*xy.T) & ~is_searched)
            if len(rows):
                epochs = products.load_epochs(self.store, handle)
                is_searched[rows] = has_data(epochs, xy[rows] - patch.corner).sum(axis=0) >= 2
        return is_searched

    def _onto(self, target: int, field: int, xy: np.ndarray) -> np.ndarray:
        ra, dec = to_sky(self._grid(field), *xy.T)
        return np.column_stack(to_pixels(self._grid(target), ra, dec))

    @cached_property
    def _neighbours(self) -> dict[int, list[int]]:
        """For each field, those whose circles on the sky meet its own."""
        if not self.has_wcs:
            return {field: [] for field in self.fields}
        centres, radii = map(np.array, zip(*map(self._circle, self.fields), strict=True))
        meet = separation_arcsec(centres[:, None], centres) < radii[:, None] + radii
        np.fill_diagonal(meet, False)
        return {field: np.compress(row, self.fields).tolist() for field, row in zip(self.fields, meet, strict=True)}

    def _circle(self, field: int) -> tuple[np.ndarray, float]:
        """The direction of a field's centre, and its radius in arcseconds."""
        x0, y0, x1, y1 = self.extent(field).edges
        corners = directions(*to_sky(self._grid(field), np.array([x0, x1, x1, x0]), np.array([y0, y0, y1, y1])))
        centre = mean_direction(corners)
        return centre, float(separation_arcsec(corners, centre).max())

    def _area(self, field: int) -> Area | None:
        pixels = size = 0.0
        for core in dict.fromkeys(handle.patch.core for handle in self._series(field)):
            points = sample_points(core, SAMPLES_PER_SIDE)
            counted = points[self.counts_for(field, points)]
            if len(counted):
                own_pixels = float(np.prod(core.shape)) * len(counted) / len(points)
                few = counted[:: max(len(counted) // PIXELS_SIZED, 1)]
                pixels += own_pixels
                size += own_pixels * (_mean_pixel_deg2(self._grid(field), few) if self.has_wcs else 1)
        return Area(pixels, size / pixels) if pixels else None


def _mean_pixel_deg2(grid: Grid, xy: np.ndarray) -> float:
    x, y = xy.T
    here = directions(*to_sky(grid, x, y))
    along_x = directions(*to_sky(grid, x + 1, y)) - here
    along_y = directions(*to_sky(grid, x, y + 1)) - here
    steradians = np.linalg.norm(np.cross(along_x, along_y), axis=1)
    return float(steradians.mean() * np.degrees(1) ** 2)
