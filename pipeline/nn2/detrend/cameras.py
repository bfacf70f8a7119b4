"""Camera descriptions: everything that nn2 knows of a mosaic camera, read from one TOML file each."""

import re
import tomllib
from collections.abc import Sequence
from datetime import date
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveFloat, ValidationError, model_validator

from nn2.detrend.sections import check_template
from nn2.errors import UsageError

Purpose = Literal["science", "bias", "dark", "dome_flat", "twilight_flat", "focus"]
SectionTemplate = Annotated[str, AfterValidator(check_template)]

_MJD_ZERO = date(1858, 11, 17)


def mjd_of(day: date) -> int:
    """The MJD at which a UTC day begins."""
    return (day - _MJD_ZERO).days


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Scope(_Table):
    """Some chips during some dates. What is left out does not restrict."""

    chips: tuple[int, ...] | None = None
    since: date | None = None
    until: date | None = None

    def covers(self, chip: int, mjd: float | None) -> bool:
        if self.chips is not None and chip not in self.chips:
            return False
        if mjd is None:
            return self.since is None and self.until is None
        return mjd_of(self.since or date.min) <= mjd < mjd_of(self.until or date.max)


class CardNames(_Table):
    """Where the header keeps each fact. The first card that is present counts."""

    chip: tuple[str, ...] = ()
    exposure: tuple[str, ...] = ()
    frame: tuple[str, ...] = ()
    kind: tuple[str, ...] = ()
    filter: tuple[str, ...] = ()
    exptime: tuple[str, ...] = ("EXPTIME",)
    start_mjd: tuple[str, ...] = ()
    start_date: tuple[str, ...] = ()
    start_time: tuple[str, ...] = ()
    saturation: tuple[str, ...] = ()
    airmass: tuple[str, ...] = ("AIRMASS",)
    ra: tuple[str, ...] = ("RA",)
    dec: tuple[str, ...] = ("DEC",)


class AmplifierCards(_Table):
    """The sections of one amplifier, and the card that holds its gain."""

    data: SectionTemplate
    overscan: SectionTemplate | None = None
    parallel_overscan: SectionTemplate | None = None
    gain: str | None = None


class Readout(Scope):
    """One way in which a chip's pixels lie in the raw array."""

    width: int | None = None
    amplifiers: tuple[AmplifierCards, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _overscans_are_named(self) -> Self:
        if len(self.amplifiers) > 1 and any(amplifier.overscan is None for amplifier in self.amplifiers):
            raise ValueError("with several amplifiers, each must name its overscan")
        return self


class NominalWcs(_Table):
    """A chip's place in the mosaic, for raw arrays of the given width."""

    width: int
    crpix: tuple[float, float]
    cdelt: tuple[float, float]


class Chip(_Table):
    gain: PositiveFloat
    saturation: PositiveFloat
    wcs: NominalWcs | None = None


class Distortion(_Table):
    """``r_out = r_in * (c0 + c1 r_in + c2 r_in² + ...)``, with radii from the optical axis in central pixels."""

    maps: Literal["sky_to_detector", "detector_to_sky"]
    coefficients: tuple[float, ...] = Field(min_length=1)


class ZeroPointCard(_Table):
    card: str
    form: Literal["magnitude", "flux", "per_second"]
    extinction_card: str | None = None


class Processed(_Table):
    """How to know a frame that somebody has detrended already, and how to read it."""

    cards: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    file_name: re.Pattern[str] | None = None
    blank: float | None = None
    zero_points: tuple[ZeroPointCard, ...] = ()
    extinction: dict[str, float] = {}


class GuiderShadow(_Table):
    """Rows above ``rows_per_unit * card + offsets[chip]`` are in the shadow."""

    card: str
    rows_per_unit: float
    offsets: dict[int, float]


class Change(_Table):
    """A day across which calibration frames must not be shared."""

    date: date
    chips: tuple[int, ...] | None = None


class Camera(_Table):
    """One camera; ``docs/archives.md`` explains each entry."""

    name: str = Field(min_length=1)
    match: tuple[Annotated[dict[str, tuple[str, ...]], Field(min_length=1)], ...] = Field(min_length=1)
    since: date | None = None
    longitude_deg: float = Field(ge=-180, le=360)
    pixel_scale_arcsec: PositiveFloat
    cards: CardNames = CardNames()
    kinds: dict[Purpose, tuple[str, ...]] = {}
    bands: dict[str, tuple[str, ...]] = {}
    unfringed_bands: tuple[str, ...] = ()
    readouts: tuple[Readout, ...] = Field(min_length=1)
    chips: dict[int, Chip] = Field(min_length=1)
    distortion: Distortion | None = None
    processed: Processed = Processed()
    guider_shadow: GuiderShadow | None = None
    crosstalk: tuple[tuple[float, ...], ...] = ()
    changes: tuple[Change, ...] = ()
    wrong_wcs: tuple[Scope, ...] = ()

    def era_of(self, chip: int | None, mjd: float | None) -> int | None:
        """The number of `changes` that a chip had been through; None if the time is unknown."""
        changes = [each for each in self.changes if each.chips is None or chip in each.chips]
        return sum(mjd >= mjd_of(each.date) for each in changes) if mjd else None

    @model_validator(mode="after")
    def _crosstalk_fits_amplifiers(self) -> Self:
        sizes = {len(self.crosstalk), *map(len, self.crosstalk), *(len(each.amplifiers) for each in self.readouts)}
        if self.crosstalk and len(sizes) > 1:
            raise ValueError("crosstalk must have one row and one column for each amplifier")
        return self


def load_cameras(extra: Sequence[Path] = ()) -> tuple[Camera, ...]:
    """The user's descriptions and those that ship with nn2, in the order in which they are tried.

    The user's come first, and replace shipped ones of the same name. Of the rest, those that ask for more
    cards come first.
    """
    own = [_load(Path(path)) for path in extra]
    folder = resources.files("nn2_data")
    shipped = [_load(entry) for entry in folder.iterdir() if entry.name.endswith(".toml")]
    shipped.sort(key=lambda camera: (-max(map(len, camera.match)), camera.name))
    names = [camera.name for camera in own]
    if len(set(names)) < len(names):
        raise UsageError(f"Camera descriptions share a name ({', '.join(names)}). Give each its own.")
    return (*own, *(camera for camera in shipped if camera.name not in names))


def camera_named(name: str | None, cameras: Sequence[Camera]) -> Camera | None:
    """The description that `nn2.model.frame.Metadata.camera` refers to."""
    return next((camera for camera in cameras if camera.name == name), None)


def _load(source: Path | Traversable) -> Camera:
    try:
        return Camera.model_validate(tomllib.loads(source.read_text(encoding="utf-8")))
    except OSError as error:
        raise UsageError(f"{source}: the camera description cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise UsageError(f"{source}: the camera description is not TOML: {error}.") from None
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, each['loc'])) or 'file'}: {each['msg']}" for each in error.errors())
        raise UsageError(f"{source}: {faults}. See docs/archives.md for the format.") from None
