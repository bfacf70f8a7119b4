"""The catalogue of one patch: PSF fluxes for the stars, and Kron fluxes and shapes for the galaxies."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.grid import Patch
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.sky.points import are_extended, confusion_factor, measure_points, stamp_side
from nn2.sky.segments import Segments, find_segments
from nn2.sky.stack import Stack, Stacker

SAME_SOURCE_FWHM = 0.5
"""Two patches place a source on their border within this of each other."""


@dataclass(frozen=True)
class SkySources:
    """Each array has a row for each source."""

    xy: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    """On the grid."""
    is_extended: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    is_saturated: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    ellipses: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    """The RMS of its light along the major and the minor axis, in pixels, and the former's angle from x towards y."""
    flux: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(source, band): the total, in the unit of the outputs. NaN where a band has no data."""
    error: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    fwhm_px: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Of the stacks there."""

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: np.ndarray) -> "SkySources":
        return SkySources(*(getattr(self, each.name)[rows] for each in fields(self)))


def catalogue(
    stackers: Mapping[str, Stacker], stacks: Mapping[str, Stack], bands: Sequence[str], patch: Patch
) -> SkySources:
    """Find the sources on all bands of a patch together, and measure each in every band.

    Parameters
    ----------
    stackers, stacks
        Of the bands that the patch has.
    bands
        All of the run, in the order of the columns of `SkySources.flux`.
    patch
        Only sources on its core are kept, and those within a pixel of it.
    """
    fwhm_px = float(np.mean([stack.fwhm_px for stack in stacks.values()]))
    segments = find_segments(list(stacks.values()), fwhm_px)
    own = np.flatnonzero(patch.own_core.grown(1).contains(*segments.xy.T))
    xy, (flux, error) = segments.xy[own], np.full((2, len(own), len(bands)), np.nan)
    if not len(own):
        return SkySources(flux=flux, error=error)
    columns, rows = np.rint(xy).astype(int).T
    side, is_saturated = stamp_side(fwhm_px), np.zeros(len(own), bool)
    mean_psfs, variances = np.zeros((len(own), side, side), np.float32), {}
    for (band, stack), weights in zip(stacks.items(), segments.band_weights[:, own], strict=True):
        variances[band] = np.where(stack.mask & np.uint8(UNUSABLE), np.float32(np.inf), stack.variance)
        psfs, column = stackers[band].psfs_at(xy, side), bands.index(band)
        points = measure_points(stack.image, variances[band], xy, psfs, fwhm_px)
        flux[:, column], error[:, column] = np.where(weights > 0, [points.flux, points.error], np.nan)
        mean_psfs += psfs * (weights * np.fmax(points.flux, points.error).clip(1e-30))[:, None, None].astype(np.float32)
        is_saturated |= stack.mask[rows, columns] & np.uint8(PixelFlag.SATURATED) > 0
    is_extended = _are_extended(segments, xy, mean_psfs, stacks, fwhm_px) & ~is_saturated
    ellipses = np.tile([fwhm_px / FWHM_PER_SIGMA, fwhm_px / FWHM_PER_SIGMA, 0.0], (len(own), 1))
    if is_extended.any():
        images = {bands.index(band): (stack.image, variances[band]) for band, stack in stacks.items()}
        ellipses[is_extended], kron = _galaxies(segments, own[is_extended] + 1, images)
        for column, values in kron.items():
            has_data = np.isfinite(flux[is_extended, column])
            flux[is_extended, column], error[is_extended, column] = np.where(has_data, values, np.nan)
    return SkySources(xy + patch.corner, is_extended, is_saturated, ellipses, flux, error, np.full(len(own), fwhm_px))


def _are_extended(
    segments: Segments, xy: np.ndarray, psfs: np.ndarray, stacks: Mapping[str, Stack], fwhm_px: float
) -> np.ndarray:
    """``psfs`` are those of the bands, each times the source's light in it."""
    wing_share = np.mean([stack.psfs[0].sum() for stack in stacks.values()])
    psfs = np.nan_to_num(psfs * (wing_share / psfs.sum(axis=(1, 2), keepdims=True)))
    is_empty = np.all([stack.mask & np.uint8(PixelFlag.NO_DATA) for stack in stacks.values()], axis=0)
    variance = np.where(is_empty, np.float32(np.inf), segments.variance)
    points = measure_points(segments.image, variance, xy, psfs, fwhm_px)
    return are_extended(points, confusion_factor(segments.image, variance, psfs[0], fwhm_px))


def _galaxies(
    segments: Segments, labels: np.ndarray, images: Mapping[int, tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Their ellipses; and for each image and variance, (2, galaxy) Kron fluxes and errors in the same apertures."""
    from photutils.segmentation import SegmentationImage, SourceCatalog  # slow to import

    segmentation, fluxes = SegmentationImage(segments.labels), {}
    with warnings.catch_warnings(action="ignore"):  # it warns of each galaxy that lies on masked pixels
        detection = SourceCatalog(segments.image, segmentation, aperture_mask_method="mask").select_labels(labels)
        axes = detection.semimajor_axis.value, detection.semiminor_axis.value, detection.orientation.to_value("rad")
        ellipses = [detection.kron_aperture] if detection.isscalar else detection.kron_aperture
        apertures = [None if each is None else each.to_mask(method="center") for each in ellipses]
    for column, (image, variance) in images.items():
        sums = [
            _kron_sum(mask, label, segments.labels, image, variance)
            for mask, label in zip(apertures, labels, strict=True)
        ]
        fluxes[column] = np.transpose(sums)
    return np.column_stack(axes), fluxes


def _kron_sum(
    aperture: Any, label: int, labels: np.ndarray, image: np.ndarray, variance: np.ndarray
) -> tuple[float, float]:
    """The flux in an aperture and its error, without the pixels of other sources."""
    if aperture is None:
        return np.nan, np.nan
    on_image, on_aperture = aperture.get_overlap_slices(image.shape)
    owners = labels[on_image]
    is_own = (aperture.data[on_aperture] > 0) & ((owners == 0) | (owners == label)) & np.isfinite(variance[on_image])
    return float(image[on_image][is_own].sum()), float(np.sqrt(variance[on_image][is_own].sum()))


def join_patches(parts: Sequence[SkySources], bands: int) -> SkySources:
    """One list for a field, in which a source on the border of two patches stands once."""
    none = replace(SkySources(), flux=np.zeros((0, bands)), error=np.zeros((0, bands)))
    joined = SkySources(
        *(np.concatenate([getattr(part, each.name) for part in (none, *parts)]) for each in fields(none))
    )
    if not len(joined):
        return joined
    patch_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    first, second = KDTree(joined.xy).query_pairs(SAME_SOURCE_FWHM * joined.fwhm_px.max(), output_type="ndarray").T
    return joined[np.setdiff1d(np.arange(len(joined)), second[patch_of[first] != patch_of[second]])]
