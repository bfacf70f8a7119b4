"""The tiles of ``stacks/``, joined around one position."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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

    def wcs_of(self, box: Box) -> WCS:
        """For any part of its field's grid."""
        header = self.header.copy()
        header["CRPIX1"] += self.box.x0 - box.x0
        header["CRPIX2"] += self.box.y0 - box.y0
        header["NAXIS2"], header["NAXIS1"] = box.shape
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FITSFixedWarning)  # it derives dates from the MJDs
            return WCS(header)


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
    """Put the cores of tiles together on the grid that they share, and resample that.

    Parameters
    ----------
    tiles
        Of one field and band.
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

    joined = np.full(region.shape, np.nan, np.float32)
    for tile in tiles:
        part = tile.core.overlap(region)
        if min(part.shape) > 0:
            joined[part.moved(-region.x0, -region.y0).slices] = _read_part(tile, part)
    return reproject_interp((joined, tiles[0].wcs_of(region)), wcs, (side_px, side_px), return_footprint=False)


def _read_tile(path: Path) -> Tile:
    with _opened(path) as hdus:
        header = hdus[0].header
        x0, y0 = -header["LTV1"], -header["LTV2"]
        first_x, last_x, first_y, last_y = map(int, re.findall(r"\d+", header["CORESEC"]))
        box = Box(x0, y0, x0 + header["NAXIS1"], y0 + header["NAXIS2"])
    core = Box(first_x - 1, first_y - 1, last_x, last_y).moved(x0, y0)
    return Tile(path, header, box, core)


def _read_part(tile: Tile, part: Box) -> np.ndarray:
    slices = part.moved(-tile.box.x0, -tile.box.y0).slices
    with _opened(tile.path) as hdus:
        is_blank = (hdus["MASK"].data[slices] & int(PixelFlag.NO_DATA)) > 0
        return np.where(is_blank, np.nan, hdus[0].data[slices])


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    """astropy only warns of a file that is cut short."""
    try:
        with (
            warnings.catch_warnings(action="error", category=AstropyUserWarning),
            path.open("rb") as file,
            fits.open(file) as hdus,
        ):
            yield hdus
    except _DAMAGE as error:
        raise StoreError(f"{path}: cannot be read ({error}). Delete it, and repeat the `nn2 run` command.") from error
