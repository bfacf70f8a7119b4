"""A field's pixel grid, and the patches that it is reduced in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nn2.model.inset import Image, Inset


@dataclass(frozen=True)
class Box:
    """The pixels x0 <= x < x1, y0 <= y < y1. They may lie outside the reference frame, and so be negative."""

    x0: int
    y0: int
    x1: int
    y1: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def centre(self) -> tuple[float, float]:
        return (self.x0 + self.x1 - 1) / 2, (self.y0 + self.y1 - 1) / 2

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    @property
    def edges(self) -> tuple[int, int, int, int]:
        return int(self.x0), int(self.y0), int(self.x1), int(self.y1)

    def moved(self, dx: int, dy: int) -> "Box":
        return Box(self.x0 + dx, self.y0 + dy, self.x1 + dx, self.y1 + dy)

    def overlap(self, other: "Box") -> "Box":
        """A side of its shape is zero or less if there is none."""
        return Box(max(self.x0, other.x0), max(self.y0, other.y0), min(self.x1, other.x1), min(self.y1, other.y1))

    def grown(self, margin: int) -> "Box":
        return Box(self.x0 - margin, self.y0 - margin, self.x1 + margin, self.y1 + margin)

    def contains(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        return np.asarray((x >= self.x0 - 0.5) & (x < self.x1 - 0.5) & (y >= self.y0 - 0.5) & (y < self.y1 - 0.5))

    def cut(self, image: Image, fill: float = 0) -> np.ndarray:
        """Copy this box out of an image whose first pixel is (0, 0), with ``fill`` beyond its edges."""
        return self.cut_all([image], fill)[0]

    def cut_all(self, images: Sequence[Image], fill: float = 0) -> np.ndarray:
        """The same for several images of one shape, along a first axis."""
        x0, y0 = max(self.x0, 0), max(self.y0, 0)
        x1, y1 = min(self.x1, images[0].shape[1]), min(self.y1, images[0].shape[0])
        out = np.empty((len(images), *self.shape), images[0].dtype)
        if (x0, y0, x1, y1) != (self.x0, self.y0, self.x1, self.y1):
            out.fill(fill)
        if x1 > x0 and y1 > y0:
            inside = out[:, y0 - self.y0 : y1 - self.y0, x0 - self.x0 : x1 - self.x0]
            for n, image in enumerate(images):
                if isinstance(image, Inset):
                    image.copy_into(inside[n], y0, x0)
                else:
                    inside[n] = image[y0:y1, x0:x1]
        return out

    @staticmethod
    def holding(boxes: Sequence["Box"]) -> "Box":
        """The smallest that holds them all."""
        x0, y0, x1, y1 = zip(*(box.edges for box in boxes), strict=True)
        return Box(min(x0), min(y0), max(x1), max(y1))

    @staticmethod
    def holding_true(image: np.ndarray) -> "Box":
        """The smallest that holds all pixels that are not zero. Empty if there are none."""
        rows, columns = np.flatnonzero(image.any(1)), np.flatnonzero(image.any(0))
        if not len(rows):
            return Box(0, 0, 0, 0)
        return Box(int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1)

    @staticmethod
    def around(x: float, y: float, size: int) -> "Box":
        """The square whose pixel ``size // 2`` is the one nearest to (x, y)."""
        x0, y0 = round(x) - size // 2, round(y) - size // 2
        return Box(x0, y0, x0 + size, y0 + size)


class Located(Protocol):
    @property
    def x(self) -> float: ...

    @property
    def y(self) -> float: ...


def xy_of(places: Iterable[Located]) -> np.ndarray:
    """(place, 2), even of none."""
    return np.reshape([(place.x, place.y) for place in places], (-1, 2))


def cut_squares(image: Image, centres: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """(centre, y, x): what `Box.around` cuts at each of the centres, (centre, 2)."""
    squares = np.empty((len(centres), size, size), image.dtype)
    for square, (x, y) in zip(squares, centres.tolist(), strict=True):
        square[:] = Box.around(x, y, size).cut(image, fill)
    return squares


@dataclass(frozen=True)
class Patch:
    """The pixels with which one tile of the grid is reduced, on its own."""

    name: str
    box: Box
    """Its pixels. They overlap those of its neighbours."""
    core: Box
    """The part of its tile that two exposures cover: the sources there belong to it. Cores do not overlap."""

    @property
    def corner(self) -> np.ndarray:
        """x and y on the grid of its first pixel."""
        return np.array([self.box.x0, self.box.y0])

    @property
    def own_core(self) -> Box:
        """The core in the patch's own pixels."""
        return self.core.overlap(self.box).moved(-self.box.x0, -self.box.y0)


@dataclass(frozen=True)
class Grid:
    """The pixel grid of the outputs."""

    reference: str | None
    """Name of the frame whose pixels it continues; None for a tangent plane."""
    wcs: str | None
    """FITS cards; None if nothing ties the grid to the sky."""
    pixel_scale_arcsec: float | None
    patches: tuple[Patch, ...]
    key: str = ""
    """Tells one set of pixel coordinates from another. It stays when the field grows, or its WCS is corrected."""

    @property
    def area_px(self) -> int:
        """Of the cores of its patches."""
        return sum(patch.core.shape[0] * patch.core.shape[1] for patch in self.patches)

    def covers(self, xy: np.ndarray) -> np.ndarray:
        """Which positions (point, 2) lie on the core of a patch."""
        is_covered = np.zeros(len(xy), bool)
        for patch in self.patches:
            is_covered |= patch.core.contains(*xy.T)
        return is_covered
