"""The absolute flux scale of each field and band: from the catalogue, else from the headers, else none."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.calibrate.standards import Standards
from nn2.calibrate.stars import StarZeroPoints, Unused
from nn2.calibrate.zero_points import EpochScales, scale_from_headers, scale_in_counts, spread_to_all_patches
from nn2.model.reduction import CalibrationStars, FluxScale, Reduction, SeriesHandle, Source

log = logging.getLogger(__name__)

DISAGREEMENT_MAG = 0.1
"""Headers and catalogue may differ by this much through their apertures and passbands alone."""
DISAGREEMENT_SIGMAS = 3
VARIABLE_REACH_FWHM = 1.5
"""A variable or a target this near to a star is that star, or lends it light."""


@dataclass(frozen=True)
class PatchStars:
    """The catalogue's stars on the core of one series."""

    handle: SeriesHandle
    rows: np.ndarray
    """Of the catalogue."""
    xy: np.ndarray
    """(star, 2), on the grid."""


def join_patches(
    parts: Sequence[tuple[PatchStars, StarZeroPoints]], camera: str, standards: Standards
) -> CalibrationStars:
    """One camera's measurements on all patches of a field and band."""
    patches, results = zip(*parts, strict=True)
    rows = np.concatenate([patch.rows for patch in patches])
    x, y = np.concatenate([patch.xy for patch in patches]).T
    return CalibrationStars(
        field=patches[0].handle.field,
        band=patches[0].handle.band,
        x=x.copy(),
        y=y.copy(),
        magnitudes=standards.magnitudes[rows],
        colours=standards.colours[rows],
        colour_name=standards.colour_name,
        zero_points=np.concatenate([result.values for result in results]),
        errors=np.concatenate([result.errors for result in results]),
        reasons=tuple(reason for result in results for reason in result.reasons),
        camera=camera,
        patches=tuple(patch.handle.patch.name for patch in patches for _ in patch.rows),
    )


def without_variables(stars: CalibrationStars, targets: Sequence[Source], reduction: Reduction) -> CalibrationStars:
    """A target never sets the zero point, and a variable only if no other star is left."""
    reasons = np.array(stars.reasons, object)
    reasons[(reasons == "") & _is_near(stars, targets, reduction)] = str(Unused.TARGET)
    varies = _is_near(stars, reduction.found, reduction)
    if np.any((reasons == "") & ~varies):
        reasons[(reasons == "") & varies] = str(Unused.VARIABLE)
    return replace(stars, reasons=tuple(reasons))


def sets_a_zero_point(targets: Sequence[Source], reduction: Reduction) -> bool:
    """Whether one of these is among the stars that fixed a flux scale."""
    used = ((stars, np.array(stars.reasons) == "") for stars in reduction.calibration_stars)
    return any(np.any(_is_near(stars, targets, reduction) & is_used) for stars, is_used in used)


def best_scale(field: int, band: str, from_stars: FluxScale | None, epoch_scales: EpochScales) -> FluxScale:
    """The catalogue's scale if there is one. The user is told if the headers disagree, or if nothing calibrates."""
    from_headers = scale_from_headers(field, band, epoch_scales)
    warning = _disagreement(from_stars, from_headers) if from_stars and from_headers else None
    if scale := from_stars or from_headers:
        scale = spread_to_all_patches(scale, list(dict.fromkeys(each.patch for each in epoch_scales)))
    else:
        scale = scale_in_counts(field, band, epoch_scales)
        warning = f"Band {band} has no zero point, so its fluxes are counts of {scale.origin}. "
        warning += "--catalog calibrates them."
    if warning is None:
        return scale
    log.warning("%s", warning)
    return replace(scale, warnings=(warning,))


def _disagreement(from_stars: FluxScale, from_headers: FluxScale) -> str | None:
    offset_mag = from_stars.unit_magnitude - from_headers.unit_magnitude
    error_mag = np.hypot(from_stars.error_mag or 0, from_headers.error_mag or 0)
    if abs(offset_mag) <= max(DISAGREEMENT_MAG, DISAGREEMENT_SIGMAS * error_mag):
        return None
    change = f"{abs(offset_mag):.2f} mag {'fainter' if offset_mag > 0 else 'brighter'}"
    return (
        f"In band {from_stars.band} the catalogue makes every source {change} than the headers do. "
        f"The catalogue is used ({from_stars.origin}); check that it is in the frames' passband."
    )


def _is_near(stars: CalibrationStars, sources: Sequence[Source], reduction: Reduction) -> np.ndarray:
    xy = np.reshape([(source.x, source.y) for source in sources if source.field == stars.field], (-1, 2))
    distance_px = KDTree(xy).query(np.c_[stars.x, stars.y])[0]
    return distance_px < VARIABLE_REACH_FWHM * reduction.seeing_px(stars.field)
