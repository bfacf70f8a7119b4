"""The tiles of ``stacks/``, joined around one position."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS, FITSFixedWarning

from nn2.errors import StoreError
from nn2.model.flags import PixelFlag
from nn2.model.grid import Box

_TILE_NAME = re.compile(r"(?:field(\d+)-)?rn?\d+cn?\d+_.*\.fits")
_EDITED_NAME = re.compile(r".*\.edited-\d+\.fits")
_OVERLAP_PX = 2
"""Beyond its core, so that interpolation leaves no seam."""
_DAMAGE = OSError, EOFError, KeyError, ValueError, TypeError, AstropyUserWarning


@dataclass(frozen=True)
class Tile:
    path: Path
    header: fits.Header
    box: Box
    """Its pixels, on the grid of its field."""
    core: Box
    """Those that no other tile has."""

    def is_of_band(self, band: str) -> bool:
        return bool(self.header["FILTER"] == ascii(band)[1:-1])

    def wcs(self) -> WCS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FITSFixedWarning)  # it derives dates from the MJDs
            return WCS(self.header)


def tiles_of(folder: Path, field: int) -> list[Tile]:
    """Those of all bands of a field, which counts from 1. ``folder`` is the run's."""
    tiles = []
    for path in sorted((folder / "stacks").glob("*.fits")):
        name = _TILE_NAME.fullmatch(path.name)
        if name and int(name[1] or 1) == field and not _EDITED_NAME.fullmatch(path.name):
            tiles.append(_read_tile(path))
    return tiles


def north_up_wcs(ra: float, dec: float, pixel_arcsec: float, side_px: int) -> WCS:
    """A tangent plane with this position in its middle, north up and east left."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crval = ra, dec
    wcs.wcs.crpix = (side_px + 1) / 2, (side_px + 1) / 2
    wcs.wcs.cdelt = -pixel_arcsec / 3600, pixel_arcsec / 3600
    wcs.wcs.lonpole = 180
    return wcs


def join_tiles(tiles: list[Tile], region: Box, wcs: WCS, side_px: int) -> np.ndarray:
    """Resample tiles of one band.

    Parameters
    ----------
    tiles
        At least one reaches into ``region``.
    region
        The part of the field's grid that is read.
    wcs, side_px
        Of the square that is made.

    Returns
    -------
    ndarray, shape (y, x)
        NaN where there are no data.
    """
    from reproject import reproject_interp

    total, count = np.zeros((2, side_px, side_px))
    for tile in tiles:
        part = tile.core.grown(_OVERLAP_PX).overlap(tile.box).overlap(region)
        if min(part.shape) > 0:
            resampled, covered = reproject_interp(_read_part(tile, part), wcs, (side_px, side_px))
            total += np.nan_to_num(resampled)
            count += covered
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _read_tile(path: Path) -> Tile:
    try:
        with warnings.catch_warnings(action="error", category=AstropyUserWarning), path.open("rb") as file:
            header = fits.Header.fromfile(file)
        x0, y0 = -header["LTV1"], -header["LTV2"]
        first_x, last_x, first_y, last_y = map(int, re.findall(r"\d+", header["CORESEC"]))
        box = Box(x0=x0, x1=x0 + header["NAXIS1"], y0=y0, y1=y0 + header["NAXIS2"])
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    core = Box(x0=x0 + first_x - 1, x1=x0 + last_x, y0=y0 + first_y - 1, y1=y0 + last_y)
    return Tile(path, header, box, core)


def _read_part(tile: Tile, part: Box) -> tuple[np.ndarray, WCS]:
    rows = slice(part.y0 - tile.box.y0, part.y1 - tile.box.y0)
    columns = slice(part.x0 - tile.box.x0, part.x1 - tile.box.x0)
    try:
        with warnings.catch_warnings(action="error", category=AstropyUserWarning), fits.open(tile.path) as hdus:
            is_blank = (hdus["MASK"].data[rows, columns] & int(PixelFlag.NO_DATA)) > 0
            pixels = np.where(is_blank, np.nan, hdus[0].data[rows, columns])
    except _DAMAGE as error:
        raise _damaged(tile.path, error) from error
    return pixels, tile.wcs()[rows, columns]


def _damaged(path: Path, error: Exception) -> StoreError:
    return StoreError(f"{path}: cannot be read ({error}). Delete it, and repeat the `nn2 run` command.")
