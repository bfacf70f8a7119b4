"""The WCS of one frame as its stars refine it: its place on the grid, and then the grid's WCS."""

import warnings
from typing import TYPE_CHECKING

from nn2.model.grid import Grid
from nn2.register.coordinates import to_sky
from nn2.register.mapping import lattice
from nn2.register.placement import Placement

if TYPE_CHECKING:
    from astropy.wcs import WCS

SIP_DEGREE = 5
"""The highest order of a frame's mapping."""
_POINTS_PER_SIDE = 12


def frame_wcs(placement: Placement, grid: Grid) -> "WCS":
    """A TAN projection with SIP terms. The grid must have a WCS."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import fit_wcs_from_points

    x, y = lattice(placement.mapping.shape, _POINTS_PER_SIDE).reshape(-1, 2).T
    sky = SkyCoord(*to_sky(grid, *placement.to_grid(x, y)), unit="deg")
    centre = SkyCoord(*to_sky(grid, *placement.mapping.centre[:, None]), unit="deg")[0]
    with warnings.catch_warnings(action="ignore"):
        wcs = fit_wcs_from_points((x, y), sky, proj_point=centre, sip_degree=SIP_DEGREE)
    wcs.pixel_shape = placement.mapping.shape[::-1]
    return wcs
