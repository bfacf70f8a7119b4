"""What the first stages hand on: a frame as read, a frame as characterised, and an epoch on the common grid.

Pixel positions are 0-based (x, y), with integers at pixel centres. Images are C-ordered float32, masks are
uint8 bits of `nn2.model.flags.PixelFlag`.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from nn2.model.inset import Image, Inset
from nn2.model.smooth import Plane

FrameKind = Literal["science", "bias", "dark", "flat", "focus"]

UNKNOWN_BAND = UNKNOWN_CAMERA = "unknown"


@dataclass(frozen=True)
class Metadata:
    """What is known of a frame before its pixels are examined. None means unknown."""

    mjd: float | None = None
    """UTC, mid-exposure."""
    exptime_s: float | None = None
    band: str = UNKNOWN_BAND
    gain: float | None = None
    """Electrons per unit of the pixel values."""
    saturation: float | None = None
    zero_point: float | None = None
    """Magnitude of a source whose pixel values sum to 1."""
    zero_point_error: float | None = None
    """In magnitudes, as the header states it."""
    wcs: str | None = None
    """The cleaned celestial WCS as FITS cards: text, because a WCS object is not safe to share."""
    kind: FrameKind = "science"
    camera: str | None = None
    """Name of the mosaic camera's description, if one was recognised."""
    camera_label: str | None = None
    """What the header or the manifest calls the camera."""
    chip: int | None = None
    exposure: str | None = None
    """Shared by the chips of one mosaic exposure."""
    longitude_deg: float | None = None
    """Of the site, east positive; it tells where one night ends."""
    surface_brightness: bool = False
    """Pixels were flat-fielded to an even sky, so a star's flux is their sum times the pixel's area on the sky."""
    instrument: str | None = None
    """Name of the description of the archive or capture program, if one was recognised."""
    pedestal: float = 0.0
    """A constant that was added to the pixels in the file. It is taken off as they are read."""
    sky_offset: bool = False
    """The pixels lie on an electronic offset of unknown size, so the sky's level does not tell the gain."""
    bayer: str | None = None
    """For a raw colour mosaic, the colours of its first two pixels in its first two rows, such as RGGB."""
    colour: str | None = None
    """R, G or B, for one colour of a colour camera's frame."""
    origins: dict[str, str] = field(default_factory=dict)
    """For each value above, the keyword or table that it came from."""
    notes: tuple[str, ...] = ()
    """What was missing, odd or assumed, in words for the user."""

    @property
    def camera_name(self) -> str:
        """Frames of one name share a colour term and their defects, and may be stacked."""
        return self.camera or self.camera_label or UNKNOWN_CAMERA


@dataclass(frozen=True)
class Frame:
    """One image as read (and detrended, if it was raw). Pixels are finite everywhere."""

    name: str
    pixels: np.ndarray
    mask: np.ndarray
    meta: Metadata
    variance: np.ndarray | None = None
    """The file's own variance plane, if it has one."""


@dataclass(frozen=True)
class Sources:
    """The sources of one frame, brightest first, without cosmic rays."""

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    """In an aperture that scales with the seeing and holds nearly all of a star's light."""
    flux_error: np.ndarray
    position_error_px: np.ndarray
    fwhm_px: np.ndarray
    is_star: np.ndarray
    saturated: np.ndarray


@dataclass(frozen=True)
class FrameSummary:
    """All that was measured of a frame, without its pixels."""

    name: str
    shape: tuple[int, int]
    meta: Metadata
    sources: Sources
    fwhm_px: float
    sky: float
    noise: float
    """Typical sky noise per pixel, as it acts on the scale of a star."""
    gain: float | None
    """Electrons per unit, checked against the pixels; None if they cannot tell."""
    saturation: float | None
    had_sky_steps: bool = False


@dataclass(frozen=True)
class Hits:
    """The pixels of a frame that were flagged as cosmic rays."""

    at: np.ndarray
    """Flat indices, in order."""
    values: np.ndarray
    """What they held before they were filled, without the sky."""


@dataclass(frozen=True)
class CleanFrame:
    """A frame with its sky subtracted and its small defects filled."""

    pixels: np.ndarray
    variance: Plane
    """Of the sky alone: smooth, positive everywhere, and as it acts on the scale of a star."""
    mask: np.ndarray
    summary: FrameSummary
    hits: Hits | None = None


@dataclass(frozen=True)
class Epoch:
    """One frame, or one night's stack, on a patch of the common grid.

    The sky is subtracted, and the flux scale is within some per cent of that of the band's other epochs.
    """

    pixels: np.ndarray | Inset
    variance: Image
    """Of the sky alone, as it acts on the scale of a star: resampling does not lower it. Positive everywhere."""
    mask: np.ndarray | Inset
    fwhm_px: float
    """A first estimate of the seeing, in grid pixels."""
    gain: float | None
    """Electrons per unit: a source adds ``pixels / gain`` to the variance. None if unknown."""
