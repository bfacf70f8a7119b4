"""The table of the constant sky."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from nn2.calibrate.magnitudes import magnitudes
from nn2.model.grid import Grid
from nn2.model.reduction import Reduction
from nn2.output.tables import POSITION, Spec, table_of_columns
from nn2.register.coordinates import to_sky
from nn2.sky.sources import SkySources

SOURCES: Spec = {
    "source_id": (int, None, "From 1; it holds for this run of the folder only"),
    **{name: POSITION[name] for name in ("ra", "dec", "x", "y")},
    "field": (int, None, "From 1; each field has its own grid"),
    "extended": (bool, None, "It has more light around its core than the PSF does"),
    "saturated": (bool, None, "In some epoch; it is then measured on its wings"),
    "a": (float, "arcsec", "RMS of its light along the major axis, with the seeing; masked with no WCS"),
    "b": (float, "arcsec", "The same along the minor axis"),
    "position_angle": (float, "deg", "Of a galaxy's major axis, from north through east"),
    "a_px": (float, "pix", "As a, on the grid"),
    "b_px": (float, "pix", "As b, on the grid"),
}


def source_table(reduction: Reduction, bands: Sequence[str], fields: Sequence[SkySources]) -> Table:
    """One row for each star and galaxy, by field."""
    spec = dict(SOURCES)
    for band in bands:
        spec[f"mag_{band}"] = float, "mag", "Total: of the PSF for a star, Kron's for a galaxy; masked below 3 sigma"
        spec[f"magerr_{band}"] = float, "mag", "Without the error of the calibration"
        spec[f"flux_{band}"] = (
            float,
            None,
            "The same in the unit of the light curves; masked where the band has no data",
        )
        spec[f"fluxerr_{band}"] = float, None, "Its error"
    parts = [_columns(reduction, number, bands, own) for number, own in enumerate(fields)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return table_of_columns(spec, columns | {"source_id": np.arange(len(columns["x"])) + 1})


def _columns(reduction: Reduction, field: int, bands: Sequence[str], sources: SkySources) -> dict[str, np.ndarray]:
    grid, (x, y), (major_px, minor_px, angle) = reduction.fields[field].grid, sources.xy.T, sources.ellipses.T
    ra, dec = to_sky(grid, x, y)
    pixel_arcsec = grid.pixel_scale_arcsec if grid.wcs and grid.pixel_scale_arcsec else np.nan
    columns = {
        "ra": ra,
        "dec": dec,
        "x": x,
        "y": y,
        "field": np.full(len(x), field + 1),
        "extended": sources.is_extended,
        "saturated": sources.is_saturated,
        "a": major_px * pixel_arcsec,
        "b": minor_px * pixel_arcsec,
        "position_angle": np.where(sources.is_extended, _position_angle(grid, x, y, np.nan_to_num(angle)), np.nan),
        "a_px": major_px,
        "b_px": minor_px,
    }
    calibrated = {scale.band for scale in reduction.scales if scale.field == field and scale.calibrated}
    for band, flux, error in zip(bands, sources.flux.T, sources.error.T, strict=True):
        columns[f"mag_{band}"], columns[f"magerr_{band}"] = magnitudes(
            flux if band in calibrated else flux * np.nan, error
        )
        columns[f"flux_{band}"], columns[f"fluxerr_{band}"] = flux, error
    return columns


def _position_angle(grid: Grid, x: np.ndarray, y: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """In degrees from north through east, of directions that are given in radians from x towards y."""
    (ra, dec), (next_ra, next_dec) = to_sky(grid, x, y), to_sky(grid, x + np.cos(angle), y + np.sin(angle))
    east = ((next_ra - ra + 180) % 360 - 180) * np.cos(np.radians(dec))
    return np.degrees(np.arctan2(east, next_dec - dec)) % 180
