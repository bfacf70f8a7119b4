"""Stars from which a telescope can be moved blindly to a target."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from astropy.wcs import WCS

from nn2.model.grid import Box
from nn2.output.finished import FinishedRun
from nn2.output.report.encoding import floats
from nn2.output.tables import Spec, build_table
from nn2.vet.detection import Reason

STAR_NAMES = "ABC"
LEAST_SIGMAS = 20.0
"""A fainter point may be a small galaxy, and is hard to see on an acquisition image."""
CLEAR_FWHM = 3.0
NEIGHBOUR_SHARE = 0.1
"""A neighbour within `CLEAR_FWHM` that has this much of a star's light would pull its centroid."""
REACH = 0.92
"""Of the chart's half side: a star's circle must fit."""
NEAR_ARCSEC = 30.0
"""Within this, brightness alone ranks the stars. Beyond it, twice the distance needs four times the light."""

STARS: Spec = {
    "star": (str, None, "Its letter on the chart"),
    "source_id": (int, None, "As in sources.ecsv"),
    "ra": (float, "deg", "Right ascension"),
    "dec": (float, "deg", "Declination"),
    "mag": (float, "mag", "In the band of the chart; masked without a zero point"),
    "east": (float, "arcsec", "From the star to the target, on the sky"),
    "north": (float, "arcsec", "From the star to the target"),
    "position_angle": (float, "deg", "Of the target as seen from the star, from north through east"),
}


def offset_stars(run: FinishedRun, target: Row, band: str, fwhm_px: float, image: np.ndarray, wcs: WCS) -> Table:
    """Up to three, the best first: bright, near, single, unsaturated, and neither varying nor moving.

    Parameters
    ----------
    run
        With its constant sources.
    target
        A row of its candidates.
    band, fwhm_px
        Of the stack.
    image, wcs
        Of the chart, on which the stars must lie whole.
    """
    sources = run.sources[run.sources["field"] == target["field"]]
    centre = SkyCoord(target["ra"], target["dec"], unit="deg")
    places = SkyCoord(floats(sources["ra"]), floats(sources["dec"]), unit="deg")
    east, north = (offset.to_value(units.arcsec) for offset in centre.spherical_offsets_to(places))
    flux = floats(sources[f"flux_{band}"])
    on_chart = np.column_stack(wcs.world_to_pixel_values(places.ra.deg, places.dec.deg))  # (source, 2)
    is_on_chart = np.abs(on_chart - len(image) // 2).max(axis=1) < REACH * len(image) / 2
    is_bright = flux > LEAST_SIGMAS * floats(sources[f"fluxerr_{band}"])
    is_star = ~np.asarray(sources["extended"]) & ~np.asarray(sources["saturated"])
    usable = np.flatnonzero(is_on_chart & is_bright & is_star)
    merit = flux / (east**2 + north**2 + NEAR_ARCSEC**2)
    xy, unsteady, clear_px = _pixels(sources), _unsteady_places(run, target), CLEAR_FWHM * fwhm_px
    rows: list[tuple] = []
    for n in usable[np.argsort(-merit[usable], kind="stable")]:
        is_near = np.abs(xy - xy[n]) < clear_px
        is_single = np.count_nonzero(is_near & (flux > NEIGHBOUR_SHARE * flux[n])) == 1
        is_steady = np.abs(unsteady - xy[n]).min() > clear_px
        if is_single and is_steady and _is_whole(image, on_chart[n], clear_px):
            star = sources[n]["source_id", "ra", "dec"]
            mag = floats(sources[f"mag_{band}"])[n]
            rows.append((STAR_NAMES[len(rows)], *star, mag, *_offsets(places[n], centre)))
        if len(rows) == len(STAR_NAMES):
            break
    return build_table(STARS, rows)


def _is_whole(image: np.ndarray, xy: np.ndarray, radius_px: float) -> bool:
    """The position of a star that the edge of the data cuts may be wrong by its width."""
    x, y = map(round, xy)
    around = Box(x, y, x + 1, y + 1).grown(round(radius_px))
    return bool(np.isfinite(around.cut(image, np.nan)).all())


def _offsets(star: SkyCoord, target: SkyCoord) -> tuple[float, float, float]:
    """East and north as they are at the star, where the telescope starts; and the position angle."""
    east, north = star.spherical_offsets_to(target)
    return east.to_value(units.arcsec), north.to_value(units.arcsec), star.position_angle(target).deg


def _unsteady_places(run: FinishedRun, target: Row) -> np.ndarray:
    """Of the target and the other variables; and of the dipoles, which are stars that have moved."""
    candidates, rejected = run.candidates, run.rejected
    is_variable = ~np.asarray(candidates["forced"]) | (candidates["id"] == target["id"])
    variables = candidates[is_variable & (candidates["field"] == target["field"])]
    dipoles = rejected[(rejected["reason"] == str(Reason.DIPOLE)) & (rejected["field"] == target["field"])]
    return np.concatenate([_pixels(variables), _pixels(dipoles)])


def _pixels(sources: Table) -> np.ndarray:
    """(source,): x + iy."""
    return floats(sources["x"]) + 1j * floats(sources["y"])
