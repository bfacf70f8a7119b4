"""What a run knows once its frames are on the common grid."""

from dataclasses import dataclass

from nn2.model.frame import UNKNOWN_CAMERA
from nn2.model.grid import Box, Grid


@dataclass(frozen=True)
class InputRecord:
    """What became of one input image."""

    name: str
    path: str
    mjd: float | None
    band: str
    epoch: str | None
    """Identifier of the epoch that it went into; None if it went into none."""
    reason: str
    """Why it went into none: a refusal, or its use as a calibration frame."""
    camera: str = UNKNOWN_CAMERA
    taken_out: str = ""
    """The foreign light and the jumps that it was rid of, in words."""


@dataclass(frozen=True)
class EpochInfo:
    """One exposure, or one night's stack."""

    id: str
    """Safe in a file name, and the same in every run that has this epoch."""
    name: str
    """For people: the file's name, or the night."""
    mjd: float | None
    band: str
    fwhm_px: float
    scale: float
    """The factor by which the frame's own counts were multiplied on their way to the grid."""
    zero_point: float | None
    """What its headers claim, as the magnitude of one unit on the grid."""
    keys: dict[str, str]
    """For each patch that it covers, the key of its warped `nn2.model.frame.Epoch` in the store."""
    zero_point_error: float | None = None
    """In magnitudes, if its headers state one."""
    frames: tuple[str, ...] = ()
    """Products that lead to the pixels of its frames before the warp."""
    camera: str = UNKNOWN_CAMERA
    extent: Box | None = None
    """The box of the grid that holds its frames. Early releases did not record it."""


@dataclass(frozen=True)
class Field:
    """The inputs of a run, sorted into epochs on one grid."""

    grid: Grid
    inputs: tuple[InputRecord, ...]
    epochs: tuple[EpochInfo, ...]
    """In order of time."""
    is_one_pointing: bool = True
    """Its epochs differ only by their dithers."""


def epoch_product(patch: str, epoch: str) -> str:
    """Name in the store of an epoch's pixels on a patch."""
    return f"patches/{patch}/epochs/{epoch}"
