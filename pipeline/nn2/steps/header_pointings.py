"""Where the headers say that the exposures were aimed, for the forecast that comes before any is registered."""

import math
from collections.abc import Sequence

import numpy as np

from nn2.model.pointing import LARGEST_DITHER
from nn2.read.fits.cards import parse_cards
from nn2.read.headers.wcs import pixel_area_sr
from nn2.read.inputs import FrameFile
from nn2.register.sphere import ARCSEC_PER_RAD, TangentPlane, directions, mean_direction, separation_arcsec
from nn2.warp.nights import Exposure, group_epochs


def by_pointing(files: Sequence[FrameFile]) -> list[list[FrameFile]]:
    """Each exposure joins the first that was aimed where it was. Those with no WCS count as one pointing."""
    centres = np.zeros((0, 3))
    pointings: list[list[FrameFile]] = []
    unplaced: list[FrameFile] = []
    for (exposure,) in group_epochs(files, "none"):
        centre, side_arcsec = _centre_and_side(exposure)
        if not side_arcsec > 0:
            unplaced += exposure
        elif (is_near := separation_arcsec(centres, centre) < LARGEST_DITHER * side_arcsec).any():
            pointings[int(is_near.argmax())] += exposure
        else:
            centres = np.vstack([centres, centre])
            pointings.append(list(exposure))
    return [*pointings, unplaced]


def _centre_and_side(exposure: Exposure) -> tuple[np.ndarray, float]:
    """The side is that of a square of the same area, in arcseconds; NaN if the headers do not tell."""
    chips = [(chip.meta.wcs, chip.shape) for chip in exposure if chip.meta.wcs]
    if not chips:
        return np.full(3, np.nan), math.nan
    middles = np.array([_middle(wcs, shape) for wcs, shape in chips])
    area_sr = sum(pixel_area_sr(wcs) * math.prod(shape) for wcs, shape in chips)
    return mean_direction(middles), math.sqrt(area_sr) * ARCSEC_PER_RAD


def _middle(wcs: str, shape: tuple[int, int]) -> np.ndarray:
    """The direction of a chip's middle, by the linear terms alone. A whole WCS takes ten times as long to make."""
    cards = parse_cards(wcs)

    def pair(prefix: str) -> np.ndarray:
        return np.array([cards.number(f"{prefix}{axis}") or 0.0 for axis in (1, 2)])

    offset_px = np.array(shape[::-1]) / 2 - pair("CRPIX")
    offset_deg = np.array([pair("CD1_"), pair("CD2_")]) @ offset_px
    return TangentPlane(directions(*pair("CRVAL"))).deproject(3600 * offset_deg)
