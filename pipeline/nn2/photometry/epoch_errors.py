"""Tie the epochs of a series to one flux scale, and measure how well they subtract."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from nn2.model.cover import cover_near, has_data
from nn2.numerics.polynomial import LATTICE_SIDE, spatial_terms, term_count
from nn2.photometry import constant_stars
from nn2.photometry.blank_noise import BlankNoise, measure_blank_noise
from nn2.photometry.error_model import Calibration
from nn2.photometry.fourier import joined
from nn2.photometry.photometer import Photometer
from nn2.solver.external import fit_external
from nn2.solver.graph import laplacian_inverse
from nn2.subtraction.pairs import FEW_EPOCHS, FEW_PARTNERS, thinned
from nn2.subtraction.series import Series

SCALE_ORDER = 2
"""Of the polynomial that follows each epoch's throughput over the patch."""
EXTRAPOLATED_WEIGHT = 1e-3
"""Of a kernel far from the sky that its pair shares. There it only keeps the polynomials tame."""
_SCALE_LATTICE = np.array([0.1, 0.37, 0.63, 0.9])


def calibrate(series: Series, cameras: Sequence[str] = (), blank_noise: BlankNoise | None = None) -> Calibration:
    """Measure what the photometry must know of each epoch: its flux scale, its noise and its errors on stars.

    Parameters
    ----------
    series
        With the kernels of its pairs.
    cameras
        The name of each epoch's. Default: all are of one.
    blank_noise
        If it was measured already.

    Returns
    -------
    Calibration
    """
    count = len(series.epochs)
    flux_errors, shape_errors, sum_errors = np.full((3, count, count), np.nan)
    for pair, kernel in series.kernels.items():
        flux_errors[pair] = flux_errors[pair[::-1]] = kernel.flux_error
        shape_errors[pair] = shape_errors[pair[::-1]] = np.hypot(kernel.residual, kernel.flux_error)
        sum_errors[pair] = sum_errors[pair[::-1]] = np.hypot(kernel.sum_error, kernel.flux_error)
    calibration = Calibration(
        scales=np.ones(count),
        flux_errors=_per_epoch(flux_errors),
        shape_errors=_per_epoch(shape_errors),
        noise_factors=np.ones(count),
        gains=_gains(series),
        sum_errors=_per_epoch(sum_errors),
        noise_maps=_noise_maps(series),
    )
    if count > FEW_EPOCHS:
        series = series.part(np.arange(count), thinned(series.linked, series.depths, FEW_PARTNERS, series.cover))
    photometer = Photometer(series, with_flux_scales(series, calibration))
    blank_noise = blank_noise or measure_blank_noise(photometer)
    photometer = photometer.recalibrated(sky_filter=blank_noise.sky_filter, noise_factors=blank_noise.noise_factors)
    stars = constant_stars.measure_stars(photometer)
    camera_numbers = np.unique(list(cameras) or [""] * count, return_inverse=True)[1]
    drifts = constant_stars.measure_drifts(stars, camera_numbers, calibration.flux_errors)
    drifts = np.hstack([drifts, weak_ties(flux_errors)])
    table = constant_stars.scatter_table(stars, drifts)
    return replace(
        photometer.calibration,
        star_scatter=constant_stars.scatter_by_brightness(table),
        linear_flux=constant_stars.linear_range(table),
        margin=constant_stars.floor_margin(table, float(np.median(calibration.flux_errors))),
        psf_errors=constant_stars.psf_errors(photometer),
        drifts=drifts,
    )


def with_flux_scales(series: Series, calibration: Calibration) -> Calibration:
    """The calibration with the flux scales and local throughputs that the series' kernels give."""
    count = len(series.epochs)
    weights = np.zeros((count, count))
    for pair, kernel in series.kernels.items():
        weights[pair] = weights[pair[::-1]] = kernel.flux_error**-2
    unscaled = replace(calibration, scales=np.ones(count), throughputs=np.zeros((1, 1)))
    scales, throughputs = _scales(Photometer(series, unscaled), weights)
    return replace(calibration, scales=scales, throughputs=throughputs)


def _per_epoch(pair_errors: np.ndarray) -> np.ndarray:
    """Each epoch's share of the errors of its pairs, and no less than half the error of its best pair."""
    best_pair = np.fmin.reduce(pair_errors, 1)
    return np.nan_to_num(np.maximum(fit_external(pair_errors), 0.5 * best_pair))


def weak_ties(pair_errors: np.ndarray) -> np.ndarray:
    """The steps of the flux scale between groups of epochs that share few stars, as pointings that barely overlap do.

    All pairs across such a border rest on the same stars, so their error does not average down.

    Parameters
    ----------
    pair_errors : ndarray, shape (epoch, epoch)
        The fractional error of each pair's flux scale; NaN where there is no pair.

    Returns
    -------
    ndarray, shape (epoch, pattern)
        As `Calibration.drifts`. There is no pattern if each epoch's own error explains all pairs.
    """
    own_variance = _per_epoch(pair_errors) ** 2
    excess = np.maximum(pair_errors**2 - own_variance - own_variance[:, None], 0)
    # The best chain of pairs counts, so a few poor pairs within a group make no step.
    step_variance = csgraph.shortest_path(csgraph.csgraph_from_dense(excess, null_value=np.inf), directed=False)
    step_variance[np.isinf(step_variance)] = 0  # epochs that no chain joins share no light curve
    centring = np.eye(len(excess)) - 1 / len(excess)
    variances, patterns = np.linalg.eigh(-centring @ step_variance @ centring / 2)
    is_step = variances > np.median(own_variance)
    return patterns[:, is_step] * np.sqrt(variances[is_step])


def _noise_maps(series: Series) -> np.ndarray:
    """(epoch, lattice point): the typical error of each epoch's kernels, less its partners' share.

    A kernel counts only near the sky that its pair shares. Beyond its own sky, an epoch has its typical value.
    """
    steps = np.linspace(0, 1, LATTICE_SIDE)
    is_shared = cover_near(
        series.cover, np.column_stack([each.ravel() for each in np.meshgrid(steps, steps)]), steps[1]
    )
    of_epochs: list[list[np.ndarray]] = [[] for _ in series.epochs]
    for pair, kernel in series.kernels.items():
        variance = np.where(is_shared[pair] | ~is_shared[pair].any(), kernel.noise_map**2, np.nan)
        for epoch in pair:
            of_epochs[epoch].append(variance)
    variance = np.ma.array([np.ma.median(np.ma.masked_invalid(maps), 0) for maps in of_epochs])
    own = np.ma.maximum(variance - np.ma.median(variance, 0) / 2, variance / 4)
    typical = np.ma.median(own, 1).filled(0)[:, None]
    is_beyond_its_sky = np.ma.getmaskarray(own)
    return np.sqrt(np.where(is_beyond_its_sky, typical, own.filled(0)))


def _gains(series: Series) -> np.ndarray:
    """A gain measured on a few stars is good to a factor of two, so it is drawn halfway to the other epochs'."""
    known = [psf.gain for psf in series.psfs if psf.gain]
    typical = np.median(known) if 2 * len(known) > len(series.psfs) else np.inf
    gains = []
    for epoch, psf in zip(series.epochs, series.psfs, strict=True):
        is_confirmed = epoch.gain and epoch.gain == psf.gain
        gains.append(epoch.gain if is_confirmed else np.sqrt((psf.gain or typical) * typical))
    return np.array(gains)


def _scales(photometer: Photometer, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's flux scale, and (epoch, term) the polynomial of the logarithm of its local throughput.

    Only ratios of epochs can be measured, so at each place the median epoch is taken to have its usual throughput.
    """
    series = photometer.series
    places = np.column_stack([axis.ravel() for axis in np.meshgrid(_SCALE_LATTICE, _SCALE_LATTICE)])
    x, y = (places * series.shape[::-1]).T
    is_shared = cover_near(series.cover, places, np.diff(_SCALE_LATTICE).max() / 2)  # (epoch, epoch, place)
    trust = np.where(is_shared, 1, EXTRAPOLATED_WEIGHT)
    local_weights = np.moveaxis(weights[..., None] * trust, -1, 0)  # (place, epoch, epoch)
    levels = np.array([_log_scales(photometer, *at) for at in zip(x, y, local_weights, strict=True)])
    is_there = np.diagonal(is_shared)  # (place, epoch)
    terms = spatial_terms(x, y, series.shape, term_count(SCALE_ORDER))
    stamp_terms = spatial_terms(series.stamps[:, 0], series.stamps[:, 1], series.shape, terms.shape[1])
    has_stamp = has_data(series.epochs, series.stamps).T  # (stamp, epoch)

    def polynomials(values: np.ndarray) -> np.ndarray:
        """(term, epoch), from values (place, epoch)."""
        roots = np.sqrt(np.where(is_there, 1, EXTRAPOLATED_WEIGHT)).T
        fits = [
            np.linalg.lstsq(terms * root[:, None], own * root)[0] for own, root in zip(values.T, roots, strict=True)
        ]
        return np.transpose(fits)

    typical = _median_of(stamp_terms @ polynomials(levels), has_stamp, 0)
    levels -= _median_of(levels - typical, is_there, 1)[:, None]
    typical = _median_of(stamp_terms @ polynomials(levels), has_stamp, 0)
    return np.exp(typical - np.median(typical)), polynomials(levels - typical).T


def _median_of(values: np.ndarray, counts: np.ndarray, axis: int) -> np.ndarray:
    """Along an axis, of the values that count; of all, where none does."""
    return np.nanmedian(np.where(counts | ~counts.any(axis, keepdims=True), values, np.nan), axis)


def _log_scales(photometer: Photometer, x: float, y: float, weights: np.ndarray) -> np.ndarray:
    """Solve the pairs' flux ratios at one place, like flux differences, for one scale per epoch.

    A ratio is how much of the target's PSF the kernel makes of the other's. Unlike the kernel's sum it does not hang
    on the wings, and unlike the stars' own fluxes it is not upset by crowding.
    """
    psfs, transfers = photometer.psfs(x, y), photometer.transfers
    ratios = np.zeros_like(weights)
    for epoch, links in enumerate(transfers.links):
        is_convolved = ~links.is_target
        if is_convolved.any():
            targets = links.partners[is_convolved]
            target_psfs = psfs[targets] * transfers.smoothers[links.smoothing[is_convolved], 0]
            made = joined(transfers.of(epoch, x, y)) * psfs[epoch]
            ratios[epoch, targets] = np.vecdot(target_psfs, made).real / np.vecdot(target_psfs, target_psfs).real
    logs = np.log(np.where(ratios > 0, ratios, 1))
    weights = weights * ((ratios > 0) | (ratios.T > 0))
    return laplacian_inverse(weights) @ np.sum(weights * (logs - logs.T), 0)
