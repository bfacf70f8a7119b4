"""Every flag, defined once with its meaning."""

from enum import IntFlag
from typing import Self


class DescribedFlag(IntFlag):
    """A bit with a sentence that explains it."""

    meaning: str

    def __new__(cls, value: int, meaning: str = "") -> Self:
        member = int.__new__(cls, value)
        member._value_ = value
        member.meaning = meaning
        return member


class PixelFlag(DescribedFlag):
    """Bits of an image's uint8 mask."""

    NO_DATA = 1, "Outside the frame, or in a hole too large to fill; the pixel is zero."
    SATURATED = 2, "Saturated."
    BAD = 4, "A bad pixel, column or bleed, filled from its neighbours."
    COSMIC_RAY = 8, "A cosmic ray, filled from its neighbours."
    SEAM = 16, "The pieces of a stack or a mosaic meet here, so the PSF may jump."


UNUSABLE = int(PixelFlag.NO_DATA | PixelFlag.SATURATED)
FILLED = int(PixelFlag.BAD | PixelFlag.COSMIC_RAY)


class PointFlag(DescribedFlag):
    """Bits of the ``flags`` column of ``lightcurves.ecsv``."""

    NO_DATA = 1, "The epoch does not cover the source: no flux."
    SATURATED = 2, "Saturated pixels lie under the source: no flux."
    BAD_PIXELS = 4, "Bad pixels lie under the source: the error is larger, or there is no flux."
    COSMIC_RAY = 8, "A cosmic ray lies under the source: the error is larger, or there is no flux."
    BAD_SHAPE = 16, "In this epoch the residual does not have the shape of the PSF: the error is larger."
    BAD_PAIR = 32, "A pair of this epoch broke closure and was down-weighted."
    CHIP_EDGE = 64, "The source lies on a seam of a stack or a mosaic, where the PSF may jump."
    DISCONNECTED = 128, "No chain of pairs joins this epoch to the others: no flux."


class SourceFlag(DescribedFlag):
    """Bits of the ``flags`` column of ``candidates.ecsv``."""

    MISSING_EPOCHS = 1, "Some epochs have no flux."
    BLENDED = 2, "Another variable is close, and the two were fitted together."
    BIASED_COPIES = 4, "Copies of the source at empty places nearby came back with a bias; the errors include it."
    HIGH_CHI2 = 8, "The pairs disagree by more than their noise explains; the errors include it."
    SINGLE_EPOCH = 16, "One epoch holds nearly all of the variation: a flare, or a mover seen once."
    CHIP_EDGE = 32, "The source lies at a chip edge in some epoch."
    NEAR_SATURATION = 64, "A saturated star is close."
    FEW_COPIES = 128, "There were too few empty places nearby to check the errors."
    UNRELIABLE = 256, "One of the run's own checks failed for this source; the doubts in run.json say which."
    APERTURE = 512, "A bright, undersampled star: its curve is from apertures, which measure it better."
    UNCERTAIN_ZERO = 1024, "It may shine in every epoch: its zero level rests on its constant light, or is not known."
