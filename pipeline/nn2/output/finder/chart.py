"""What a finder chart shows, gathered from a run folder."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from astropy.table import Row, Table
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

from nn2.errors import NN2Error, UsageError
from nn2.model.flags import SourceFlag
from nn2.model.grid import Box
from nn2.output.curves import source_curves
from nn2.output.export.choice import labels_in_words, labels_of, text_of
from nn2.output.finder.brightness import latest_brightness
from nn2.output.finder.stars import STAR_NAMES, offset_stars
from nn2.output.finder.tiles import Tile, join_tiles, north_up_wcs, tiles_of
from nn2.output.finished import FinishedRun
from nn2.output.report.encoding import texts
from nn2.wording import counted

log = logging.getLogger(__name__)

USUAL_ARCMIN = 4.0
"""About the field of a spectrograph's acquisition camera."""
USUAL_FEWEST_PX = 150
"""Coarse pixels get a wider chart, or it would hold no stars."""
FEWEST_PX, MOST_PX = 20, 3000
_CORNER_REACH = 1.6
"""Half sides: to the corner of a turned square, with room for distortion."""
_CAVEATS = {SourceFlag.UNCERTAIN_ZERO: "zero level uncertain", SourceFlag.UNRELIABLE: "photometry unreliable"}


@dataclass(frozen=True)
class Chart:
    """The sky around one candidate, which lies in the middle."""

    title: str
    ra: float
    dec: float
    notes: tuple[str, ...]
    """Lines about its class and its latest magnitude."""
    band: str
    image: np.ndarray
    """(y, x), square, north up and east left; NaN where there are no data."""
    wcs: WCS
    pixel_arcsec: float
    stars: Table
    """With the offsets from each to the target."""


def make_chart(run: FinishedRun, target: Row, band: str | None, size_arcmin: float | None) -> Chart:
    """Join the stacks around a row of the candidates, and choose its offset stars."""
    if np.ma.is_masked(target["ra"]):
        raise NN2Error(
            f"{run.folder}: a finder chart needs RA and Dec, and the field of candidate {target['id']} has no WCS. "
            "Repeat the run with --catalog."
        )
    curve = run.lightcurves[run.lightcurves["id"] == target["id"]]
    tiles = tiles_of(run.folder, target["field"])
    if not tiles or not run.sources.colnames:
        raise NN2Error(
            f"{run.folder}: a finder chart needs stacks/ and sources.ecsv, which an earlier release did not write, "
            "or which were removed. Repeat the `nn2 run` command."
        )
    band, central = _central_tile(run, tiles, target, curve, band)
    tiles = [tile for tile in tiles if tile.is_of_band(band)]
    pixel_arcsec = 3600 * math.sqrt(proj_plane_pixel_area(central.wcs_of(central.box)))
    side_px = _side_px(size_arcmin, pixel_arcsec, tiles, target)
    wcs = north_up_wcs(target["ra"], target["dec"], pixel_arcsec, side_px)
    x, y = round(target["x"]), round(target["y"])
    region = Box(x0=x, x1=x + 1, y0=y, y1=y + 1).grown(math.ceil(_CORNER_REACH * side_px / 2))
    image = join_tiles(tiles, region, wcs, side_px)
    if np.isnan(image).all():
        raise NN2Error(f"{central.path}: has no data near candidate {target['id']}. Try another --band.")
    stars = offset_stars(run, target, band, central.header["FWHM"], image, wcs)
    if len(stars) < len(STAR_NAMES):
        log.warning("The chart holds %s fit for an offset. A larger --size may find more.", counted(len(stars), "star"))
    (source,) = source_curves(Table(target), curve, run.zero_levels)
    caveats = [caveat for flag, caveat in _CAVEATS.items() if target["flags"] & flag]
    nature = "; ".join(labels_in_words(labels_of(target)) + caveats).capitalize()
    notes = nature, *latest_brightness(source, text_of(target, "class"))
    return Chart(source.title, target["ra"], target["dec"], notes, band, image, wcs, pixel_arcsec, stars)


def _central_tile(
    run: FinishedRun, tiles: list[Tile], target: Row, curve: Table, wanted: str | None
) -> tuple[str, Tile]:
    """The band, by default that of the latest flux, and its tile that holds the target."""
    measured = curve[~np.ma.getmaskarray(curve["flux"])]
    latest_first = texts(measured["band"][np.argsort(measured["epoch"])])[::-1]
    bands = dict.fromkeys(latest_first + texts(run.epochs["band"][run.epochs["used"]]))
    holding = [tile for tile in tiles if tile.core.grown(1).contains(target["x"], target["y"])]
    central = {band: tile for band in bands for tile in holding if tile.is_of_band(band)}
    if not central:
        raise NN2Error(f"{run.folder}: no file in stacks/ covers candidate {target['id']}.")
    band = next(iter(central)) if wanted is None else wanted
    if band not in central:
        raise UsageError(f"--band is {band!r}, but the stacks at candidate {target['id']} are: {', '.join(central)}.")
    return band, central[band]


def _side_px(size_arcmin: float | None, pixel_arcsec: float, tiles: list[Tile], target: Row) -> int:
    """Odd, so that the target is on a pixel. By default the chart ends where the field does."""
    pixel_arcmin = pixel_arcsec / 60
    if size_arcmin is None:
        field, x, y = Box.holding([tile.core for tile in tiles]), target["x"], target["y"]
        farthest_edge_px = max(x - field.x0, field.x1 - x, y - field.y0, field.y1 - y)
        usual_px = np.clip(USUAL_ARCMIN / pixel_arcmin, USUAL_FEWEST_PX, MOST_PX)
        return int(min(usual_px, 2 * farthest_edge_px)) | 1
    least, most = FEWEST_PX * pixel_arcmin, MOST_PX * pixel_arcmin
    if not least <= size_arcmin <= most:
        raise UsageError(f"--size is {size_arcmin:g}. With these pixels, give {least:.2g} to {most:.3g} arcminutes.")
    return round(size_arcmin / pixel_arcmin) | 1
