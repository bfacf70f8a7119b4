"""What is known of one detection in one band: its features, and the verdict that they lead to."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np


class Reason(StrEnum):
    """Why a detection is rejected."""

    FAINT = "not significant"
    EDGE = "edge"
    SATURATED = "saturated star or bleed"
    BAD_PIXELS = "bad column or pixels"
    COSMIC_RAY = "cosmic ray or hot pixel"
    LIKE_A_HIT = "one epoch, and cannot be told from a hit"
    DARK = "dark defect"
    NOISY = "noisy pixel"
    LIKE_NOISE = "no stronger than the noisy pixels"
    GHOST = "ghost or changing sky"
    DIPOLE = "dipole"
    RESIDUAL = "bright-star residual"
    EXTENDED = "extended"
    TRAIL = "satellite trail"
    MOVER = "mover"
    BAD_EPOCH = "epoch full of artefacts"


@dataclass(frozen=True)
class Features:
    """Everything that the verdict weighs. NaN stands for what was not measured, and is evidence of nothing."""

    signal_chi2: float = np.nan
    """Of the point source's variation, against the noise and the tolerance of its shape."""
    misshapen_chi2: float = np.nan
    """Of the shifts, sharpness and shears that are left in all epochs, against the same."""
    misshapen_dof: float = np.nan
    along_chi2: float = np.nan
    """Of those, summed along the light curve."""
    ripple_chi2: float = np.nan
    """Of the strongest thing beside it that follows the light curve: the rest of a ring, a trail or a dipole."""
    lobe_chi2: float = np.nan
    """On a star: of the strongest thing that mirrors the light curve, before the host's errors are fitted."""
    lobe_signal_chi2: float = np.nan
    summed_share: float = np.nan
    """How much of its χ² is left when the curves of its close neighbours are added. Those of a moving star cancel."""
    depth_sigmas: float = np.nan
    """How far the image itself goes below the sky, and below the gaps between the stars of a crowd."""
    lit_share: float = np.nan
    """The most light that it ever has, over its change."""
    negative_chance: float = np.nan
    """That noise alone takes the light as far below the sky."""
    positive_sigmas: float = np.nan
    """The significance without those swings."""
    ring_scatter: float = np.nan
    """Of the sky around it, along the light curve, over the noise."""
    noise_sigmas: float = np.nan
    """The significance if the kernels were perfect."""
    other_bands_sigmas: float = 0.0
    """What the other bands add to the significance, in quadrature. A fault of this band's frames cannot explain it."""
    is_saturated: bool = False
    """In most epochs."""
    flare_evidence: float = np.nan
    """The logarithm of the Bayes factor for the PSF against a hit, in the pixels of the peak epoch's own frame."""
    speck_evidence: tuple[float, ...] = ()
    """The same against specks of each of a few shapes."""
    row_chance: float = np.nan
    """How many rows chance would give in its one epoch, as good as the best through it."""
    streak_ratio: float = np.nan
    """The streaks all over that epoch, over the number that spoils it."""
    if_faint: str = Reason.FAINT
    """The best name for it, should it not be significant."""
    if_misshapen: str = Reason.EXTENDED


@dataclass(frozen=True)
class Detection:
    """A located peak, in the pixels of its patch."""

    x: float
    y: float
    significance: float
    reason: str = ""
    """Empty if it is accepted."""
    epoch: int = -1
    """The one epoch that holds the variation or the fault; -1 if there is none."""
    flux: float = 0.0
    """Of the peak epoch over the others."""
    peak_epoch: int = -1
    """The epoch that stands out most."""
    rest_sigmas: float = 0.0
    """The significance of the variation without the peak epoch."""
    features: Features = Features()
    bump_pulls: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    """(2, bump): the amplitude of each bump in time over its error; and the same without the peak epoch."""
    score: float = 0.0
    """The chance that a source in the sky varies there."""
    companion: tuple[float, float] | None = None
    """Where its residuals show a second variable, if they do."""
    start: tuple[float, float] | None = None
    """The peak that its fit started from."""
