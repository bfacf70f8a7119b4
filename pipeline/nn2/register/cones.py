"""The parts of the sky for which a catalogue must be fetched."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from nn2.model.grid import Box
from nn2.read.catalogs.server import Cone
from nn2.read.inputs import FrameFile
from nn2.register.sphere import TangentPlane, directions, mean_direction, separation_arcsec, sky_map


def cones_around(files: Sequence[FrameFile]) -> list[Cone]:
    """One cone for each group of frames that overlap."""
    maps = [sky_map(file.meta.wcs, Box(0, 0, *file.shape[::-1])) for file in files if file.meta.wcs]
    circles = [(sky.plane.centre, sky.radius_arcsec / 3600) for sky in maps if sky is not None]
    if not circles:
        return []
    centres, radii = (np.array(values) for values in zip(*circles, strict=True))
    overlap = np.array([separation_arcsec(centres, centre) / 3600 < radii + radius for centre, radius in circles])
    count, groups = connected_components(overlap)
    cones = []
    for members in (groups == group for group in range(count)):
        middle = mean_direction(centres[members])
        reach = separation_arcsec(centres[members], middle) / 3600 + radii[members]
        cones.append(Cone(*TangentPlane(middle).ra_dec, float(reach.max())))
    return cones


def holds(outer: Cone, inner: Cone) -> bool:
    centres = directions(np.array([outer.ra, inner.ra]), np.array([outer.dec, inner.dec]))
    return bool(separation_arcsec(*centres) / 3600 + inner.radius <= outer.radius)
