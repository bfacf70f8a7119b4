"""The absolute flux scale of a band: from a catalogue's stars, from the headers, or none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.calibrate.standards import Standards
from nn2.calibrate.stars import Unused
from nn2.model.field import EpochInfo
from nn2.model.grid import Patch
from nn2.model.reduction import OUTPUT_ZERO_POINT, CalibrationStars, ColourTerm, FluxScale
from nn2.numerics.statistics import robust_sigma
from nn2.wording import counted

STAR_ERROR_MAG = 0.01
"""No catalogue is trusted beyond this for one star, in a band that is never quite the camera's."""
HEADER_ERROR_MAG = 0.002
"""For headers that state none: it only keeps those that agree from being clipped."""
CLIP_SIGMAS = 3
LEAST_COLOUR_STARS = 8
"""With fewer, one wrong star cannot be told from a slope."""
LARGEST_COLOUR_TERM_ERROR = 0.05
"""Real terms are of this size, so one that is known less well says nothing."""
MEDIAN_VARIANCE = np.pi / 2
"""Over that of a mean."""
_MOST_ROBUST_STARS = 1000
"""The robust first slope looks at all their pairs."""


@dataclass(frozen=True)
class EpochScale:
    """One epoch on one patch."""

    epoch: EpochInfo
    patch: Patch
    scale: float
    """Its pixel values there for one unit of common flux."""


EpochScales = Sequence[EpochScale]


def scale_from_stars(
    cameras: Sequence[CalibrationStars], standards: Standards
) -> tuple[FluxScale | None, list[CalibrationStars]]:
    """Fit the zero point, and a colour term for each camera whose stars allow.

    Parameters
    ----------
    cameras
        The stars of one field and band, as each camera sees them. Those without a reason against them are fitted.
    standards
        Where their catalogue magnitudes come from.

    Returns
    -------
    FluxScale or None
        Right for a source of the stars' median colour; None if there is no star to fit.
    list of CalibrationStars
        The same, with the outliers marked.
    """
    names = "x", "y", "zero_points", "errors", "colours", "patches", "reasons"
    columns = {name: np.concatenate([np.array(getattr(stars, name)) for stars in cameras]) for name in names}
    counts = [len(stars.x) for stars in cameras]
    fitted = np.flatnonzero(columns["reasons"] == "")
    if not len(fitted):
        return None, list(cameras)
    x, y, values, errors, colours, patches = (columns[name][fitted] for name in names[:-1])
    errors, camera = np.hypot(errors, STAR_ERROR_MAG), np.repeat(np.arange(len(cameras)), counts)[fitted]

    levelled = values - _patch_offsets(values, errors, patches).at(patches)
    fits = [
        colour_slope(levelled[own], errors[own], colours[own]) for own in np.eye(len(cameras), dtype=bool)[:, camera]
    ]
    fits = [fit if fit and fit[1] < LARGEST_COLOUR_TERM_ERROR else None for fit in fits]
    pivot = float(np.nanmedian(colours)) if any(fits) else np.nan
    terms = []
    for number, (stars, fit) in enumerate(zip(cameras, fits, strict=True)):
        if fit is not None:
            terms.append(ColourTerm(standards.colour_name, pivot, *fit, stars.camera))
            values = values - (camera == number) * terms[-1].at(colours)

    # A star that several cameras see has one error in the catalogue, so it counts once.
    _, first, star = np.unique(np.c_[x, y], axis=0, return_index=True, return_inverse=True)
    values = np.bincount(star, values / errors**2) / np.bincount(star, errors**-2)
    errors, patches = (np.bincount(star, errors**-2) / np.bincount(star)) ** -0.5, patches[first]
    offsets = _patch_offsets(values, errors, patches)
    mean, scatter_error, kept = _clipped_mean(values - offsets.at(patches), errors)
    noise_error = np.sum(errors[kept] ** -2) ** -0.5
    error = float(np.linalg.norm([max(scatter_error or 0, noise_error), offsets.error, standards.error_mag]))

    reasons = columns["reasons"].astype(object)
    reasons[fitted[~kept[star]]] = str(Unused.OUTLIER)
    own_reasons = np.split(reasons, np.cumsum(counts)[:-1])
    marked = [replace(stars, reasons=tuple(map(str, own))) for stars, own in zip(cameras, own_reasons, strict=True)]
    origin = f"{counted(int(kept.sum()), 'star')} of the catalogue, {standards.origin}"
    field, band = cameras[0].field, cameras[0].band
    return FluxScale(field, band, _factor(mean), True, error, origin, tuple(terms), offsets.by_patch), marked


def scale_from_headers(field: int, band: str, scales: EpochScales) -> FluxScale | None:
    """None if no header has a zero point."""
    claims = [each for each in scales if each.epoch.zero_point is not None]
    if not claims:
        return None
    epochs, patches = np.array([(each.epoch.id, each.patch.name) for each in claims]).T
    on_patches = np.array([(each.epoch.zero_point or 0) - 2.5 * np.log10(each.scale) for each in claims])
    offsets = _patch_offsets(on_patches, np.full(len(claims), HEADER_ERROR_MAG), patches)
    on_patches -= offsets.at(patches)
    values = np.array([np.median(on_patches[epochs == epoch]) for epoch in np.unique(epochs)])
    stated = {each.epoch.id: error for each in claims if (error := each.epoch.zero_point_error) is not None}
    unstated = max(stated.values(), default=HEADER_ERROR_MAG)
    errors = np.array([stated.get(epoch, unstated) for epoch in np.unique(epochs)])
    mean, error, _ = _clipped_mean(values, errors)
    if stated:  # the epochs share their standard stars, so this does not average down
        error = float(np.hypot(error or 0, errors.min()))
    origin = f"the headers of {len(values)} epochs"
    return FluxScale(field, band, _factor(mean), True, error, origin, patch_offsets_mag=offsets.by_patch)


def scale_in_counts(field: int, band: str, scales: EpochScales) -> FluxScale:
    """Counts of the band's reference frame, which is the one that went onto the grid unscaled."""
    reference = min((each.epoch for each in scales), key=lambda epoch: abs(np.log(epoch.scale)))
    counts = [each.scale / reference.scale for each in scales if each.epoch.id == reference.id]
    return FluxScale(field, band, float(np.median(counts)), False, None, reference.name)


def spread_to_all_patches(scale: FluxScale, patches: Sequence[Patch]) -> FluxScale:
    """A patch that has nothing to calibrate it takes the offset of the nearest one that has."""
    known = [patch for patch in patches if patch.name in scale.patch_offsets_mag]
    if not known:
        return scale
    nearest = KDTree([patch.core.centre for patch in known]).query([patch.core.centre for patch in patches])[1]
    offsets = {patch.name: scale.patch_offsets_mag[known[n].name] for patch, n in zip(patches, nearest, strict=True)}
    return replace(scale, patch_offsets_mag=offsets)


@dataclass(frozen=True)
class _Offsets:
    """Of the patches' zero points from their mean."""

    by_patch: dict[str, float]
    error: float
    """Of a typical one."""

    def at(self, patches: np.ndarray) -> np.ndarray:
        return np.array([self.by_patch.get(name, 0.0) for name in patches])


def _patch_offsets(values: np.ndarray, errors: np.ndarray, patches: np.ndarray) -> _Offsets:
    """Each patch's own zero point counts as far as the patches differ by more than their errors explain."""
    names, index, counts = np.unique(patches, return_inverse=True, return_counts=True)
    if len(names) < 2 or counts.max() < 2:
        return _Offsets({}, 0.0)
    medians = np.array([np.median(values[index == n]) for n in range(len(names))])
    can_show = counts[index] > 1
    scatter = robust_sigma((values - medians[index])[can_show])
    variances = MEDIAN_VARIANCE / np.bincount(index, 1 / np.maximum(errors, scatter) ** 2)
    offsets = medians - np.average(medians, weights=1 / variances)
    # The estimate of DerSimonian & Laird (1986) for the variance between groups.
    weights = 1 / variances
    surplus = weights @ offsets**2 - (len(names) - 1)
    between = max(surplus, 0) / (weights.sum() - weights @ weights / weights.sum())
    shares = between / (between + variances)
    by_patch = dict(zip(names.tolist(), (shares * offsets).tolist(), strict=True))
    return _Offsets(by_patch, float(np.sqrt(np.median(shares * variances))))


def colour_slope(values: np.ndarray, errors: np.ndarray, colours: np.ndarray) -> tuple[float, float] | None:
    """The slope of the stars' zero points with their colours, and its error. None if they are too few."""
    known = np.isfinite(colours)
    values, errors, colours = values[known], errors[known], colours[known]
    if len(np.unique(colours)) < LEAST_COLOUR_STARS:
        return None
    few = slice(None, None, -(-len(colours) // _MOST_ROBUST_STARS))
    rough_residuals = values - _median_slope(values[few], colours[few]) * colours
    kept = _clipped_mean(rough_residuals, errors)[2]
    if len(np.unique(colours[kept])) < LEAST_COLOUR_STARS:
        return None
    scatter = np.hypot(errors, robust_sigma(rough_residuals))[kept]
    (slope, _), covariance = np.polyfit(colours[kept], values[kept], 1, w=1 / scatter, cov=True)
    return float(slope), float(np.sqrt(covariance[0, 0]))


def _median_slope(values: np.ndarray, colours: np.ndarray) -> float:
    """Of the lines through all pairs of stars (Theil–Sen). scipy's takes half a second to import."""
    rises, runs = values[:, None] - values, colours[:, None] - colours
    is_redder = runs > 0
    return float(np.median(rises[is_redder] / runs[is_redder]))


def _clipped_mean(values: np.ndarray, errors: np.ndarray) -> tuple[float, float | None, np.ndarray]:
    """The mean of values of which some may be wild, its error from their scatter, and which were kept."""
    variance = errors**2 + robust_sigma(values) ** 2
    kept = (values - np.median(values)) ** 2 < CLIP_SIGMAS**2 * variance
    weights = kept / variance
    mean = float(np.average(values, weights=weights))
    if kept.sum() < 2:
        return mean, None, kept
    mean_square = np.average((values - mean) ** 2, weights=weights)
    return mean, float(np.sqrt(mean_square / (kept.sum() - 1))), kept


def _factor(magnitude_of_unit_flux: float) -> float:
    return float(10 ** (0.4 * (OUTPUT_ZERO_POINT - magnitude_of_unit_flux)))
