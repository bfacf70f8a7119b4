"""The host of a source, by directional light radius (Sullivan et al. 2006; Gupta et al. 2016)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nn2.sky.sources import SkySources

MOST_LIGHT_RADII = 4.0
"""A host has the source within so many of its RMS radii, taken in the source's direction."""
MOST_CHANCE = 0.1
"""That an unrelated galaxy, at least as bright, lies as near (Bloom et al. 2002)."""
KNOT_LIGHT_RADII, KNOT_SHARE = 3.0, 0.15
"""A galaxy within so many radii of another, with less than this share of its light, is a knot in it."""
_NEAREST = 24


@dataclass(frozen=True)
class Surroundings:
    """What the constant sky holds at one position. The rows are those of the field's sources; −1 is none."""

    host: int = -1
    offset_px: float = np.nan
    point: int = -1
    """A star that lies at the position."""


class HostFinder:
    """Knows the constant sources of one field, which cover ``area_px``."""

    def __init__(self, sources: SkySources, area_px: float) -> None:
        self._sources, self._tree = sources, KDTree(sources.xy)
        # Signal-to-noise would make a galaxy brighter where the stack is deeper.
        typical_error = np.ma.median(np.ma.masked_invalid(sources.error), axis=0)
        self._light = np.ma.masked_invalid(sources.flux / typical_error).mean(axis=1).filled(0)
        self._galaxies = np.flatnonzero(sources.is_extended & np.isfinite(sources.ellipses).all(axis=1))
        self._galaxy_tree = KDTree(sources.xy[self._galaxies])
        self._largest = self._galaxies[np.argsort(-sources.ellipses[self._galaxies, 0], kind="stable")[:_NEAREST]]
        self._rising_light, self._area_px = np.sort(self._light[self._galaxies]), area_px

    def at(self, x: float, y: float) -> Surroundings:
        sources, position = self._sources, np.array([x, y])
        distance_px, nearest = self._tree.query(position)
        is_on_star = len(sources) and distance_px < sources.fwhm_px[nearest] / 2 and not sources.is_extended[nearest]
        host = self._host(position)
        offset_px = float(np.hypot(*(sources.xy[host] - position))) if host >= 0 else np.nan
        return Surroundings(host, offset_px, int(nearest) if is_on_star else -1)

    def _host(self, position: np.ndarray) -> int:
        if not len(self._galaxies):
            return -1
        nearest = self._galaxy_tree.query(position, range(1, min(_NEAREST, len(self._galaxies)) + 1))[1]
        near = np.union1d(self._galaxies[nearest], self._largest)
        radii = self._light_radii(near, position)
        for galaxy in near[np.argsort(radii)][: np.count_nonzero(radii < MOST_LIGHT_RADII)].tolist():
            holds_it = self._light_radii(near, self._sources.xy[galaxy]) < KNOT_LIGHT_RADII
            is_knot = np.any(
                holds_it & (self._light[galaxy] < KNOT_SHARE * self._light[near]) & (radii < MOST_LIGHT_RADII)
            )
            if not is_knot and self._chance(galaxy, position) < MOST_CHANCE:
                return galaxy
        return -1

    def _light_radii(self, galaxies: np.ndarray, position: np.ndarray) -> np.ndarray:
        """How far a position is from each galaxy, in that galaxy's radius towards it."""
        major_px, minor_px, angle = self._sources.ellipses[galaxies].T
        offsets = (position - self._sources.xy[galaxies]) @ (1, 1j) * np.exp(-1j * angle)
        return np.hypot(offsets.real / major_px, offsets.imag / minor_px)

    def _chance(self, galaxy: int, position: np.ndarray) -> float:
        as_bright = len(self._rising_light) - np.searchsorted(self._rising_light, self._light[galaxy])
        offset_px = np.hypot(*(self._sources.xy[galaxy] - position))
        return float(-np.expm1(-np.pi * offset_px**2 * as_bright / self._area_px))
