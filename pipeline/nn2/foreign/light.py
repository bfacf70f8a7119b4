"""Foreign light as it is stored, and how it is taken out of its frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.characterise.fill import fill_defects
from nn2.model.frame import CleanFrame
from nn2.model.smooth import TOLERANCE

FLUX_VARIANCE_FWHM2 = 1.5
"""An error of the same height over a whole star shifts its flux as a variance of this × (height × FWHM)² does."""


@dataclass(frozen=True)
class ForeignLight:
    """A model of one trail or one kind of echo, on the pixels of its frame."""

    cause: str
    """For the log, and for ``epochs.ecsv``."""
    at: np.ndarray
    """Flat indices, rising."""
    light: np.ndarray
    errors: np.ndarray
    """By how much the model may miss around each of those pixels, or one value for all."""

    def light_at(self, pixels: np.ndarray) -> np.ndarray:
        """At any flat indices."""
        nearest = np.searchsorted(self.at, pixels)
        return np.append(self.light, np.float32(0))[nearest] * (np.append(self.at, -1)[nearest] == pixels)


def without_light(frame: CleanFrame, models: Sequence[ForeignLight]) -> CleanFrame:
    """Subtract the models. Their photons and their errors stay, as noise."""
    if not models:
        return frame
    pixels, mask, variance = np.array(frame.pixels), np.array(frame.mask), frame.variance
    for model in models:
        pixels.ravel()[model.at] -= model.light
        photons = np.maximum(model.light, 0) / (frame.summary.gain or np.inf)
        noise = photons + FLUX_VARIANCE_FWHM2 * (model.errors * frame.summary.fwhm_px) ** 2
        matters = noise > 10 * TOLERANCE * frame.summary.noise**2
        if matters.any():
            variance = np.array(variance)
            variance.ravel()[model.at[matters]] += noise[matters]
    fill_defects(pixels, variance, mask, frame.summary.fwhm_px)
    return replace(frame, pixels=pixels, variance=variance, mask=mask)
