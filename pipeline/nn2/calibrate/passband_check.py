"""Do the frames see the stars in the passband that their filter's name claims? The stars' colours tell."""

from collections.abc import Sequence

import numpy as np

from nn2.calibrate.standards import Standards
from nn2.calibrate.stars import Unused
from nn2.calibrate.zero_points import STAR_ERROR_MAG, colour_slope
from nn2.model.reduction import CalibrationStars
from nn2.read.filter_sets import how_to_settle
from nn2.read.passbands import stand_in_code

LARGEST_COLOUR_TERM = 0.4
"""The neighbouring passband has a term of about 0.5 (V for g, in g − r) to 1 (V for B, in B − V)."""
SLOPE_SIGMAS = 3
"""Noise takes a term this far from its true value in one band of 400."""


def passband_doubt(cameras: Sequence[CalibrationStars], standards: Standards, is_ambiguous: bool) -> str | None:
    """Why a band's zero point may belong to another passband.

    Parameters
    ----------
    cameras
        The stars of one field and band, as each camera sees them.
    standards
        Where their catalogue magnitudes come from.
    is_ambiguous
        Whether the band's name has two meanings, and nothing has told which. The colours then have to confirm it.

    Returns
    -------
    str or None
        The cause and the way out; None if there is no doubt.
    """
    if not standards.claims_passband:
        return None
    for stars in cameras:
        band = stars.band
        slope, error = _colour_term(stars) or (0.0, np.inf)
        is_wrong = abs(slope) - SLOPE_SIGMAS * error > LARGEST_COLOUR_TERM
        is_confirmed = abs(slope) + SLOPE_SIGMAS * error < LARGEST_COLOUR_TERM
        way_out = how_to_settle(band) if is_ambiguous else f'name the true one, as in bands = {{ "{band}" = "NAME" }}'
        if is_wrong and not stand_in_code(band):
            return (
                f"the stars have a colour term of {slope:+.2f} in {stars.colour_name} against the catalogue "
                f"({standards.origin}), so the frames are in another passband and the magnitudes are wrong; {way_out}"
            )
        if is_ambiguous and not is_confirmed:
            return (
                f"{band} names two filters, and the stars' colours do not show that the catalogue "
                f"({standards.origin}) is in the frames' passband; {way_out}"
            )
    return None


def _colour_term(stars: CalibrationStars) -> tuple[float, float] | None:
    """In a wrong passband the reddest and bluest stars are outliers of the zero point, so those count here."""
    measured = np.isin(stars.reasons, ("", str(Unused.OUTLIER)))
    errors = np.hypot(stars.errors[measured], STAR_ERROR_MAG)
    return colour_slope(stars.zero_points[measured], errors, stars.colours[measured])
