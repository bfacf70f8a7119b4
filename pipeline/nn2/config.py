"""The settings of a run. Each has a default that is right for most data, or is measured from it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

CATALOG_NAMES = ("gaia", "ps1", "skymapper", "apass", "refcat2")


class Config(BaseModel):
    """Settings of `nn2.run`; the same names work in a TOML file given to ``--config``."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    reference: Path | None = Field(
        None, description="The frame whose pixel grid and header WCS the outputs use. Default: a good, central one."
    )
    target: tuple[str, ...] = Field(
        (), description='Sources to report first, as "NAME=RA,DEC" or "RA,DEC". Each is refitted within about a FWHM.'
    )
    at: tuple[tuple[float, float], ...] = Field((), description="Positions to measure, as [RA, Dec] in degrees.")
    at_pixel: tuple[tuple[float, float], ...] = Field(
        (), description="Positions to measure, as 0-based [x, y] on the reference grid."
    )
    positions: Path | None = Field(None, description="A table of positions to measure: ra and dec, or x and y.")
    catalog: Path | str | None = Field(
        None,
        description="Stars for astrometry and zero points: a table (ra, dec, and mag or one magnitude per band), "
        f"or one to fetch from the catalogue server: {', '.join(CATALOG_NAMES)}.",
    )
    catalog_server: str = Field(
        "https://tapvizier.cds.unistra.fr/TAPVizieR/tap",
        pattern=r"^https?://\S+$",
        description="A TAP service with VizieR's tables. It is asked only for a catalogue that is given by name.",
    )
    catalog_timeout_s: float = Field(120.0, gt=0, description="How long the catalogue server may stay silent.")
    zpsys: Literal["ab", "vega"] | None = Field(
        None,
        description="The magnitude system of the catalogue or the headers. It is recorded, not converted. "
        "Default: vega for UBVRI, JHK and Gaia's bands, else ab.",
    )
    manifest: Path | None = Field(None, description="A table of files whose columns override the headers.")
    keywords: dict[str, str] = Field(
        {}, description='Header keywords to read in place of the usual ones, such as { band = "FILTNAM" }.'
    )
    cameras: tuple[Path, ...] = Field((), description="Descriptions (TOML) of cameras that nn2 does not know.")
    instruments: tuple[Path, ...] = Field((), description="Descriptions (TOML) of instruments that nn2 does not know.")
    bands: dict[str, str] = Field(
        {}, description='The band of each filter name, to join or split bands by hand, such as { rp = "r" }.'
    )
    mask_bits: int | None = Field(
        None, ge=0, description="The bits of an input mask that mark a bad pixel. Default: the instrument's, or all."
    )
    stack: Literal["night", "none"] | None = Field(
        None, description="Stack each night's exposures into one epoch. Default: night for known mosaics, else none."
    )
    sky_box_px: int | None = Field(None, ge=16, description="Mesh of the sky model. Default: 128.")
    patch_px: int | None = Field(
        None,
        ge=200,
        description="Largest side of a sky patch, less its overlap. Default: 2.5 frames, or part of a mosaic's chip.",
    )
    kernel_radius_px: int | None = Field(
        None, ge=2, le=60, description="Half-width of the matching kernels. Default: from the range of seeing."
    )
    spatial_order: int | None = Field(
        None, ge=0, le=4, description="Order of a kernel's variation over the field. Default: from the stamps at hand."
    )
    partners: int | None = Field(
        None, ge=2, description="Subtract each epoch from only this many well-chosen others. Default: all pairs."
    )
    threshold: float = Field(5.5, ge=3, description="Least significance of a candidate, in Gaussian sigmas.")
    method: Literal["optimal", "paper"] = Field(
        "optimal", description="The N-epoch filter, or the procedure of Barris et al. (2005)."
    )
    external_fit: Literal["weighted", "literal"] = Field(
        "weighted", description="How the paper method splits pair errors into epoch errors: by 1/E^4, or unweighted."
    )
    baseline: str = Field(
        "auto", description="The zero level: auto, last, mean, none, or MJD ranges such as 57200:57288,57400:."
    )
    write_differences: bool = Field(False, description="Write every pair's whole difference image as FITS.")
    jobs: int | None = Field(None, ge=1, description="Worker processes. Default: what cores and memory allow.")
    scheduler: str | None = Field(None, description="Address of a dask scheduler, to use more than one machine.")

    @field_validator("catalog")
    @classmethod
    def _name_or_path(cls, value: Path | str | None) -> Path | str | None:
        """Text stays text only if it is a catalogue's name, and no file's."""
        if value is None:
            return None
        is_name = str(value).lower() in CATALOG_NAMES and not Path(value).is_file()
        return str(value).lower() if is_name else Path(value)

    @field_validator("target", mode="before")
    @classmethod
    def _targets_as_text(cls, value: Any) -> Any:
        """Besides text, take (RA, Dec), a list of those, and a table of names with their positions."""
        if isinstance(value, dict):
            return [f"{name}={_as_text(position)}" for name, position in value.items()]
        if isinstance(value, str) or _is_pair(value):
            value = [value]
        return [_as_text(position) for position in value] if isinstance(value, list | tuple) else value


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(item, int | float) for item in value)


def _as_text(position: Any) -> Any:
    return ",".join(map(str, position)) if isinstance(position, list | tuple) else position
